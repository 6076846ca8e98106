import json
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import httpx
import psutil
import pytest

from equivar import InputError, load_bundle
from equivar.bundle.store import make_bundle
from equivar.client import GridClient
from equivar_cli.supervisor.agents import agent_groups
from equivar_cli.supervisor.preflight import free_ports
from equivar_trainer.service.catalog import Catalog, study_digest
from tests.helpers import droop_bundle
from tests.in_process import equivar
from tests.waiting import alive, until


@contextmanager
def up(folder, *options):
    command = [sys.executable, "-m", "equivar_cli", "up", "--json", *map(str, options)]
    with (folder / "stderr").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=log)
    with process:
        try:
            line = process.stdout.readline()
            assert line, (folder / "stderr").read_text()
            yield process, json.loads(line)
        finally:
            process.kill()


def test_up_serves_a_bundle_outlives_an_agent_and_stops_on_ctrl_c(bundle_dir, tmp_path):
    port = free_ports()
    options = "--models", bundle_dir, "--port", port, "--clock", "paused"
    with up(tmp_path, *options) as (process, started):
        grid, children = GridClient(started["grid"]), psutil.Process(process.pid).children()
        assert started["trainer"] == f"http://127.0.0.1:{port + 1}"
        assert httpx.get(f"{started['trainer']}/v1/jobs", trust_env=False).json() == []
        assert grid.bundle().id == load_bundle(bundle_dir).manifest.id
        assert len({agent.pid for agent in grid.agents().values()}) == 5

        psutil.Process(started["pids"]["agent pv740"]).kill()
        until(lambda: "agent pv740 was killed" in (tmp_path / "stderr").read_text())
        grid.add_load("740", 100)
        assert grid.run_rounds(5).round == 5

        psutil.Process(started["pids"]["agent pv736"]).suspend()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
        assert not alive(children)
        assert "Traceback" not in (tmp_path / "stderr").read_text()

    more = "--restart", "--ders-per-process", 4, "--external", "pv731"
    with up(tmp_path, *options, *more) as (process, started):
        assert (grid.state().round, grid.events(), len(grid.runs())) == (0, [], 2)
        pid = started["pids"]["agent pv740"]
        assert [agent.pid for agent in grid.agents().values()] == [pid] * 4 + [None]
        psutil.Process(pid).kill()
        until(lambda: grid.agents()["pv740"].pid != pid)

        children = psutil.Process(process.pid).children()
        psutil.Process(started["pids"]["grid"]).suspend()
        process.kill()
        until(lambda: not alive(children))


def test_a_start_runs_what_the_study_asks_for_and_keeps_its_store_to_itself(study, tmp_path):
    store, ids = tmp_path / "store", {}
    catalog = Catalog(store / "trainer")
    for method, gain in ("closed-loop", 40), ("paper", 50):  # as after a retrain with `paper`
        droop = droop_bundle(study, gain)
        bundle = make_bundle(study, droop.curves, droop.certificate, method)
        catalog.write(bundle)
        catalog.publish(bundle.manifest, current=True, digest=study_digest(study))
        ids[method] = bundle.manifest.id
    options = "--store", store, "--external", "*", "--deadline", "inf", "--speed", 5
    with up(tmp_path, *options, "--port", free_ports()) as (_, started):
        with GridClient(started["grid"]) as grid:
            state = grid.state()
        assert started["bundle"]["id"] == state.bundle == ids["closed-loop"]
        assert (state.deadline_s, state.speed) == (None, 5)

        logs = {log: log.read_bytes() for log in (store / "logs").iterdir()}
        second = equivar("up", *options, "--port", free_ports())
        assert (second.returncode, "another `equivar up`" in second.stderr) == (2, True)
        assert all(text and log.read_bytes().startswith(text) for log, text in logs.items())


@pytest.mark.parametrize(("options", "extra"), [([], "trainer"), (["--models", "m"], "grid")])
def test_on_a_base_install_up_advises_the_one_extra_that_is_enough(options, extra, tmp_path):
    absent = ["fastapi", "numba", "pandas", "scipy", "torch"]
    hide = f"import sys; sys.modules |= dict.fromkeys({absent})"
    code = f"{hide}; from equivar_cli.main import main; main()"
    command = [sys.executable, "-c", code, "up", "--port", str(free_ports()), *options]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=False)
    assert (result.returncode, f"pip install '.[{extra}]'" in result.stderr) == (2, True)


def test_sigterm_during_training_leaves_nothing_behind(tmp_path):
    command = [sys.executable, "-m", "equivar_cli", "up", "--port", str(free_ports())]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("Reading the study" in line for line in process.stderr)
            descendants = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.terminate()
        assert process.wait(60) == 0
    assert len(descendants) == 3  # the reaper, the trainer and its job
    until(lambda: not alive(descendants))


@pytest.mark.parametrize("offset", [0, 1], ids=["grid", "trainer"])
def test_an_occupied_port_is_named(offset, tmp_path):
    port = free_ports()
    with socket.create_server(("127.0.0.1", port + offset)):
        result = equivar("up", "--port", port, cwd=tmp_path)
    assert result.returncode == 2
    assert f"port {port + offset} on 127.0.0.1 is already in use" in result.stderr
    assert not list(tmp_path.iterdir())


def test_a_misspelt_external_der_is_refused(study):
    with pytest.raises(InputError, match='Did you mean "pv740"'):
        agent_groups(study, external=["pv74O"])
