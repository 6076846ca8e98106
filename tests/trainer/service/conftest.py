import os
import sys

import httpx
import pytest

from equivar_cli.supervisor.preflight import free_ports
from equivar_cli.supervisor.processes import Supervisor
from tests.waiting import until


class Trainer(httpx.Client):
    """A real trainer process, and a client of it."""

    def __init__(self, supervisor, *options, **env):
        port, self.store = free_ports(), supervisor.logs / "store"
        super().__init__(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False)
        command = [sys.executable, "-m", "equivar_trainer", "--port", port, "--store", self.store]
        self.process = supervisor.start(
            "trainer", [*map(str, [*command, *options])], os.environ | env
        )
        self.wait()

    def wait(self):
        def serving():
            assert self.process.running(), self.process.failure()
            return self.get("/health").is_success

        until(serving)

    def submit(self, **body):
        response = self.post("/v1/jobs", json=body)
        assert response.status_code == 202, response.text
        return response.headers["location"]

    def finished(self, job):
        until(lambda: self.get(job).json()["finished"], 240)
        return self.get(job).json()

    def current(self):
        return self.get("/v1/bundles/current").headers.get("x-bundle-id")


@pytest.fixture
def start_trainer(tmp_path):
    with Supervisor(tmp_path) as supervisor:
        yield lambda *options, **env: Trainer(supervisor, *options, **env)


@pytest.fixture(scope="module")
def trainer(bundle_dir, tmp_path_factory):
    with Supervisor(tmp_path_factory.mktemp("trainer")) as supervisor:
        yield Trainer(supervisor, "--models", bundle_dir)
