"""Stores that are full, read-only, in use or damaged."""

import os
import resource
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import psutil
import pytest

from equivar import InputError
from equivar.client import RefusedError
from equivar_cli.supervisor.preflight import free_ports
from equivar_grid.runs.export import export_file
from equivar_grid.runs.reader import Reader
from equivar_grid.runs.writer import Writer
from equivar_grid.service import GridService, Options
from tests.grid.rig import DERS, Rig
from tests.grid.test_runs import replayed
from tests.helpers import droop_bundle
from tests.in_process import equivar
from tests.waiting import until


def unprivileged(module, *arguments):
    """Run a module so that file permissions bind it, also where the tests run as root."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    if os.geteuid() == 0:
        if not shutil.which("setpriv"):
            pytest.skip("root ignores permissions, and there is no setpriv to give that up")
        command = ["setpriv", "--bounding-set=-dac_override", *command]
    return subprocess.run(command, capture_output=True, text=True, check=False, timeout=120)


@pytest.fixture(scope="module")
def recorded(study, tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("recorded")) as rig:
        grid = rig.serve(study)
        for _ in range(3):
            grid.run_rounds(40)
    return rig.store


@pytest.fixture
def store(recorded, tmp_path):
    (tmp_path / "store").mkdir()
    return shutil.copy(recorded, tmp_path / "store" / "runs.sqlite")


@pytest.mark.skipif(sys.platform != "linux", reason="it limits another process's file size")
def test_a_load_refused_for_a_full_disk_is_not_doubled_by_a_retry(rig):
    process, grid = psutil.Process(rig.start_grid().pid), rig.grid
    grid.wait_for([], timeout_s=180)
    before, limits = grid.state(), process.rlimit(resource.RLIMIT_FSIZE)
    process.rlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    with pytest.raises(RefusedError, match="Nothing was changed") as refusal:
        grid.add_load("740", 100)
    assert (refusal.value.status, grid.state().voltages_pu) == (507, before.voltages_pu)
    process.rlimit(resource.RLIMIT_FSIZE, limits)
    assert grid.add_load("740", 100).id == "1"
    assert len(grid.events()) == 1


def test_no_kind_of_change_takes_effect_unless_it_is_recorded(rig, study, monkeypatch):
    def disk_full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    def seen():
        state = grid.state().model_dump(exclude={"run", "warnings"})
        return state, grid.events(), grid.bundle(), grid.summary()

    rig.serve(study, models=droop_bundle(study, gain=50))
    rig.close()
    grid = rig.serve(study, models=droop_bundle(study, epsilon=0.1))
    rig.follow(*DERS)
    grid.wait_for()
    load = grid.add_load("740", 100)
    grid.add_event({"kind": "delay", "rounds": 2})
    grid.run_rounds(5)
    before = seen()
    with monkeypatch.context() as patch:
        patch.setattr(Writer, "write", disk_full)
        for change in (
            lambda: grid.add_event({"kind": "source", "scale": 0.9}),
            lambda: grid.remove(load.id),
            lambda: grid.set_clock("fast", step=600, speed=2),
            lambda: grid.reset(seed=3),
            grid.roll_back,
        ):
            with pytest.raises(RefusedError, match=r"Nothing was changed.*disk is full"):
                change()
            assert seen() == before
        assert "disk is full" in grid.run_rounds(2).warnings[0]
    until(lambda: not grid.state().warnings)
    state = grid.run_rounds(2)
    result = replayed(rig.store, state.run)
    assert (state.run, result.identical, state.bundle) == (3, True, before[2].id)
    assert result.rounds >= 2


def test_a_read_only_store_is_refused_for_recording_and_can_still_be_exported(store, tmp_path):
    store.chmod(0o444)
    refused = unprivileged("equivar_grid", "--port", 0, "--store", store)
    assert (refused.returncode, "it is read-only" in refused.stderr) == (2, True), refused.stderr
    store.parent.chmod(0o555)
    refused = unprivileged("equivar_cli", "up", "--store", store.parent, "--port", free_ports())
    assert refused.returncode == 2
    assert refused.stderr.endswith("Permission denied. Choose another --store.\n")
    exported = unprivileged("equivar_cli", "replay", store, "--export", tmp_path / "run.csv")
    assert exported.returncode == 0, exported.stderr
    assert len((tmp_path / "run.csv").read_text().splitlines()) == 121


@pytest.mark.parametrize(
    ("damage", "good_round"),
    [
        ("DELETE FROM rounds WHERE last_round > 40 AND last_round <= 80", 40),
        ("DELETE FROM rounds WHERE last_round > 80", 80),
        ("UPDATE rounds SET rows = zeroblob(length(rows)) WHERE last_round > 80", 80),
        ("UPDATE rounds SET rows = substr(rows, 2) WHERE last_round > 40", 40),
        ("UPDATE rounds SET rows = NULL", 0),
    ],
)
def test_lost_rounds_are_noticed_even_without_checksums(store, tmp_path, damage, good_round):
    with closing(sqlite3.connect(store)) as database:
        database.executescript(f"DROP TABLE checksums; {damage}")
    cause = f"damaged: run 1 cannot be read past round {good_round}"
    with pytest.raises(InputError, match=cause), Reader(store) as reader:
        export_file(reader, 1, tmp_path / "run.csv")


def test_exporting_a_store_with_one_wrong_voltage_fails_and_writes_nothing(store, tmp_path):
    with Reader(store) as reader:
        voltage = next(reader.rows(1))["v_pu"][0, 5].tobytes()
    store.write_bytes(store.read_bytes().replace(voltage, bytes(8), 1))
    result = equivar("replay", store, "--export", tmp_path / "run.csv")
    assert (result.returncode, "the store is damaged" in result.stderr) == (2, True)
    assert not (tmp_path / "run.csv").exists()


@pytest.mark.parametrize("damage", ["cut short", "not a database", "checkpoint"])
def test_a_store_that_cannot_be_opened_is_left_alone_with_a_way_forward(study, store, damage):
    content = store.read_bytes()
    damaged = {
        "cut short": content[: len(content) // 2],
        "not a database": b"time,load\n" * 100,
        "checkpoint": content.replace(b'"settings"', b'"sett1ngs"'),
    }[damage]
    store.write_bytes(damaged)
    with pytest.raises(InputError, match=r"Choose another --store, or move runs\.sqlite away"):
        GridService(study, Options(store))
    assert store.read_bytes() == damaged
    store.rename(store.with_name("kept"))
    with Rig(store.parent) as rig:
        assert rig.serve(study).run_rounds(1).run == 1
