import io
import shutil
import sqlite3
from contextlib import closing

import pandas as pd
import pytest

from equivar import InputError, load_study
from equivar.client import Agent
from equivar_grid.runs.reader import Reader
from equivar_grid.runs.replay import replay
from equivar_grid.runs.writer import Writer
from tests.grid.rig import DERS, EVENING, Rig
from tests.helpers import droop_bundle
from tests.in_process import equivar_json
from tests.simulation.studies import amended

FAULTS = """
[[event]]
kind = "meter"
noise_pu = 0.001
[[event]]
kind = "delay"
rounds = 3
"""


class Wayward:
    def step(self, reading):
        return reading.q_kvar + 30


@pytest.fixture(scope="module")
def faulted(tmp_path_factory):
    """A grid, still serving, after 330 rounds in which much went wrong."""
    with Rig(tmp_path_factory.mktemp("faulted")) as rig:
        study = load_study(rig.write_study(FAULTS))
        grid = rig.serve(study, models=droop_bundle(study, epsilon=0.1))
        rig.follow(*DERS[:3])
        rig.follow(DERS[3], epsilon=0.05)
        grid.set_clock("paused", step=EVENING)
        with Agent(rig.url, {DERS[4]: Wayward()}):
            grid.wait_for()
            grid.add_event({"kind": "drop", "probability": 0.2})
            grid.add_event({"kind": "load_noise", "std_share": 0.05, "duration_rounds": 70})
            grid.run_rounds(50)
        collapse = grid.add_load("740", 1e6)
        grid.run_rounds(5)
        grid.remove(collapse.id)
        grid.set_clock("paused", step=720)
        grid.add_event({"kind": "cloud", "depth": 0.8, "ramp_rounds": 20})
        grid.run_rounds(275)
        yield rig


def replayed(store, run=1, study=None):
    with Reader(store) as reader:
        return replay(reader, run, study)


def copied(store, target):
    with closing(sqlite3.connect(store)) as source:
        source.backup(database := sqlite3.connect(target, isolation_level=None))
    return closing(database)


def test_a_faulted_run_replays_identically(faulted):
    outcomes = {each for row in faulted.grid.rows(1) for each in row.outcome.values()}
    assert outcomes == {"curve", "custom", "missed", "rejected", "fault", "collapsed"}
    result = equivar_json("replay", faulted.store)
    assert (result["identical"], result["rounds"]) == (True, 330)


def test_a_replay_finds_where_a_record_stops_being_true(faulted, tmp_path):
    with copied(faulted.store, tmp_path / "copy") as database:
        database.execute("UPDATE changes SET data = replace(data, '0.8', '0.81')")
    result = replayed(tmp_path / "copy")
    assert result.first_different_round == 56
    assert result.largest_difference_pu > 1e-5


def test_a_replay_takes_a_moved_study_and_refuses_a_changed_one(faulted, tmp_path):
    moved = shutil.copy(faulted.folder / "study.toml", tmp_path / "study.toml")
    assert replayed(faulted.store, study=moved).identical
    moved.write_text(moved.read_text().replace("rounds = 3", "rounds = 2"))
    with pytest.raises(InputError, match="not as it was"):
        replayed(faulted.store, study=moved)


@pytest.mark.parametrize("format_", ["csv", "parquet"])
def test_pages_and_exports_hold_every_round_exactly(faulted, format_):
    grid = faulted.grid
    rows, content = list(grid.rows(1)), io.BytesIO(grid.export(1, format_))
    assert [row.round for row in rows] == list(range(1, 331))
    assert rows[-1].voltages_pu == grid.state().voltages_pu
    if format_ == "csv":
        table = pd.read_csv(content, float_precision="round_trip")
    else:
        table = pd.read_parquet(content)
    assert table["q:pv740:kvar"].tolist() == [row.q_kvar["pv740"] for row in rows]
    assert table["v:740:pu"].fillna(0).tolist() == [row.voltages_pu["740"] or 0 for row in rows]
    assert table["outcome:pv731"].tolist() == [row.outcome["pv731"] for row in rows]


def test_changes_are_listed_at_their_rounds(faulted):
    changes = list(faulted.grid.changes(1))
    found = [(change.round, change.type) for change in changes if change.type != "agent"]
    assert found[-4:] == [(50, "add"), (55, "remove"), (55, "clock"), (55, "add")]
    page = faulted.http.get("/v1/runs/1/events?after=1&limit=2").json()
    assert ([item["number"] for item in page["items"]], page["next"]) == ([2, 3], 3)
    table = pd.read_csv(io.BytesIO(faulted.http.get("/v1/runs/1/export?table=events").content))
    assert table["type"].tolist() == [change.type for change in changes]


def test_retention_drops_the_oldest_runs_and_the_rest_replay(rig):
    study = load_study(rig.write_study(FAULTS + "[emulation]\nretain_mb = 1\n"))
    grid = rig.serve(study, models=droop_bundle(study, epsilon=0.1))
    rig.follow(*DERS)
    grid.wait_for()
    grid.add_event({"kind": "load", "bus": "740", "p_kw": 1e6, "duration_rounds": 2700})
    grid.run_rounds(3500)
    runs = grid.runs()
    rig.close()
    assert runs[0].last_round == 3500
    assert 0 < runs[-1].first_round < 2700
    assert [run.first_round for run in runs[:-1]] == [run.last_round for run in runs[1:]]
    assert rig.store.stat().st_size < 1.05e6
    assert all(replayed(rig.store, run.id).identical for run in runs)


def test_a_store_is_never_misread_or_overwritten(faulted, tmp_path):
    with pytest.raises(InputError, match="another grid is recording"):
        Writer(faulted.store, 1e6)
    with copied(faulted.store, tmp_path / "newer") as database:
        database.execute("PRAGMA user_version = 4")
    with closing(sqlite3.connect(tmp_path / "foreign")) as database:
        database.execute("CREATE TABLE meters (id)")
    (tmp_path / "text").write_text("time,load\n" * 100)
    for name, cause in ("newer", "format is 4"), ("foreign", "not a store"), ("text", "cannot be"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(InputError, match=cause):
            Writer(tmp_path / name, 1e6)
        assert (tmp_path / name).read_bytes() == before


def test_a_restart_keeps_what_was_set_unless_told_otherwise(rig, study):
    old, new = (droop_bundle(study, gain=gain) for gain in (40, 50))

    def restarted(study=study, **options):
        rig.close()
        state = rig.serve(study, **options).state()
        return state.mode, len(rig.grid.events()), state.bundle

    grid = rig.serve(study, clock="fast", models=old)
    grid.set_clock("paused")
    grid.add_load("740", 100)
    assert restarted(clock="fast", models=old) == ("paused", 1, old.manifest.id)
    assert restarted(clock="realtime", models=new) == ("realtime", 1, new.manifest.id)
    assert rig.grid.roll_back().id == old.manifest.id
    assert restarted(models=new) == ("paused", 1, old.manifest.id)
    assert restarted(fresh=True) == ("paused", 0, None)
    rig.grid.add_load("740", 100)
    assert restarted(amended(study, hold_rounds=1)) == ("paused", 0, None)
    assert len(rig.grid.runs()) == 6
