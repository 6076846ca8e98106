import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from equivar.client import GridClient
from equivar_cli.supervisor.preflight import free_ports
from tests.helpers import equivar
from tests.waiting import until

pytestmark = [pytest.mark.docker, pytest.mark.timeout(3600)]

ROOT = Path(__file__).parents[2]
COMPOSE = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
TORCH = "import importlib.metadata as m; print(*(d.version for d in m.distributions(name='torch')))"


def output(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout[-4000:] + result.stderr[-4000:]
    return result.stdout.strip()


@contextmanager
def project(file, token=""):
    """Under a name and on ports of its own, so that a stack of the user's is left alone."""
    port = free_ports()
    ports = {"EQUIVAR_GRID_PORT": str(port), "EQUIVAR_TRAINER_PORT": str(port + 1)}
    env = os.environ | ports | {"EQUIVAR_TOKEN": token}

    def compose(*arguments):
        return output(*COMPOSE, "-f", file, "-p", f"equivar-test-{port}", *arguments, env=env)

    try:
        compose("up", "--build", "--detach")
        with GridClient(f"http://127.0.0.1:{port}", token) as grid:
            grid.wait_for(timeout_s=600)
            yield compose, grid, f"http://127.0.0.1:{port + 1}"
    except BaseException:
        print(compose("logs", "--no-color", "--tail", "30"))
        raise
    finally:
        compose("down", "--volumes")


def raises_the_voltage(grid, bus, p_kw):
    grid.set_clock("paused", step=0, hold=True)
    before = grid.run_rounds(200)
    grid.add_load(bus, p_kw)
    sagged = grid.state()
    grid.wait_for()
    after = grid.run_rounds(200)
    assert sagged.v_min_pu < before.v_min_pu - 0.01
    assert after.v_min_pu > sagged.v_min_pu + 0.002
    assert sum(after.q_kvar.values()) > sum(before.q_kvar.values())


def test_the_stack_trains_answers_a_load_and_keeps_its_bundle():
    with project(ROOT / "docker-compose.yml") as (compose, grid, trainer):
        raises_the_voltage(grid, "740", 900)

        def containers():
            return json.loads(output("docker", "inspect", *compose("ps", "-q").split()))

        until(lambda: {each["State"]["Health"]["Status"] for each in containers()} == {"healthy"})
        assert len(containers()) == 7
        for each in containers():
            service = each["Config"]["Labels"]["com.docker.compose.service"]
            assert output("docker", "exec", each["Id"], "id", "-u") != "0"
            torch = output("docker", "exec", each["Id"], "python", "-c", TORCH)
            assert torch.endswith("+cpu") if service == "trainer" else not torch
            for published in (each["HostConfig"]["PortBindings"] or {}).values():
                assert [binding["HostIp"] for binding in published] == ["127.0.0.1"]

        compose("down")
        compose("up", "--detach")
        grid.wait_for(timeout_s=300)
        jobs = until(lambda: httpx.get(f"{trainer}/v1/jobs", trust_env=False).json())
        assert [(job["status"], job["bundle"]) for job in jobs] == [("succeeded", grid.bundle().id)]


def test_a_study_with_its_own_data_runs_behind_a_token(tmp_path):
    rows = [f"2024-06-01T{hour:02}:00,{60 * hour},0" for hour in range(24)]
    (tmp_path / "day.csv").write_text("\n".join(["time,load:740:kw,pv:PV.1:kw", *rows]))
    (study := tmp_path / "study" / "study.toml").parent.mkdir()
    study.write_text(
        '[feeder]\nsource = "ieee37"\n[profiles]\ntrain = "../day.csv"\n'
        '[limits]\nv_min_pu = 0.94\n[[der]]\nid = "PV.1"\nbus = "740"\nq_max_kvar = 1500\n'
    )
    written = equivar("compose", study, "--out", tmp_path / "compose.yml", "--context", ROOT)
    assert written.returncode == 0, written.stderr
    with project(tmp_path / "compose.yml", "only-for-tests") as (_, grid, trainer):
        raises_the_voltage(grid, "740", 900)
        for url in f"{grid.url}/v1/state", f"{trainer}/v1/jobs":
            assert httpx.get(url, trust_env=False).status_code == 401
