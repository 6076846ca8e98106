import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psutil
import pytest
from distributed import Client

from equivar.errors import ServiceError
from equivar_trainer.sweep import Plan, sweep
from equivar_trainer.sweep.cluster import connected, on_dask
from tests.trainer.comparison.studies import write_study
from tests.waiting import until

LOOPBACK_ONLY = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


@pytest.fixture
def start(tmp_path):
    """Starts one of Dask's own programs."""
    processes = []

    def launch(program, *options):
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *LOOPBACK_ONLY]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        processes.append(subprocess.Popen([*command, *options], cwd=tmp_path, **quiet))
        return psutil.Process(processes[-1].pid)

    yield launch
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def scheduler(start, tmp_path):
    file = tmp_path / "scheduler.json"
    process = start("scheduler", "--port", "0", "--scheduler-file", file)
    until(lambda: file.exists() and file.read_text().rstrip().endswith("\n}"))
    return json.loads(file.read_text())["address"], process


@pytest.mark.parametrize("controller", ["droop", pytest.param("paper", marks=pytest.mark.long)])
def test_a_sweep_that_loses_a_worker_equals_the_serial_one(start, scheduler, tmp_path, controller):
    address, _ = scheduler
    options = address, "--nthreads", "1", "--no-nanny", "--name"
    victim, _ = (start("worker", *options, name) for name in ("victim", "survivor"))
    studies = (write_study(tmp_path / f"{kw}", {3: kw}, f"{kw} kW") for kw in (200, 400))
    plan = Plan(tuple(studies), pv_scales=(1, 2, 3), controllers=("none", controller, "opf"))
    serial = sweep(plan, tmp_path / "serial").results

    with Client(address, set_as_default=False) as watcher, ThreadPoolExecutor() as pool:
        watcher.wait_for_workers(2, timeout=120)
        workers = watcher.scheduler_info()["workers"]
        (at,) = (key for key, worker in workers.items() if worker["name"] == "victim")
        kills = []

        def kill_once_it_holds_work():
            try:
                return until(lambda: watcher.processing()[at] or watcher.has_what()[at])
            finally:
                victim.kill()

        def midway(stage, done, total):
            if done == total // 3:
                victim.suspend()  # so that it cannot finish what it is given
                kills.append(pool.submit(kill_once_it_holds_work))

        execute = partial(on_dask, scheduler=address)
        distributed = sweep(plan, tmp_path / "dask", execute, midway).results
        assert kills[0].result()
        assert len(watcher.nthreads()) == 1
    assert [result.error for result in distributed] == [None] * 18
    assert distributed == serial


def test_a_lost_scheduler_ends_the_sweep_with_advice(scheduler, tmp_path, monkeypatch):
    address, process = scheduler
    monkeypatch.setattr("equivar_trainer.workers._CONNECT_S", 3)

    def kill_scheduler(stage, done, total):
        assert stage == "Waiting for a Dask worker"
        process.kill()

    execute = partial(on_dask, scheduler=address, progress=kill_scheduler)
    with pytest.raises(ServiceError, match="run the same command again"):
        sweep(Plan((write_study(tmp_path),), controllers=("none",)), tmp_path / "store", execute)


def test_the_local_cluster_listens_on_loopback_alone():
    def listeners():
        processes = psutil.Process(), *psutil.Process().children(recursive=True)
        sockets = (socket for process in processes for socket in process.net_connections())
        return {socket.laddr for socket in sockets if socket.status == psutil.CONN_LISTEN}

    before = listeners()
    with connected(None, 1) as client:
        assert "bokeh" not in client.scheduler_info()["services"]
        assert {address.ip for address in listeners() - before} == {"127.0.0.1"}


def test_a_finished_sweep_needs_no_cluster(tmp_path):
    plan = Plan((write_study(tmp_path),), controllers=("none",))
    sweep(plan, tmp_path / "store")
    execute = partial(on_dask, scheduler="nonsense://")
    assert sweep(plan, tmp_path / "store", execute).reused == 1
    with pytest.raises(ServiceError, match="no Dask scheduler answers at nonsense://"):
        sweep(plan, tmp_path / "empty", execute)
