"""A grid, its trainer and its agents: started in order, watched, and stopped together."""

import os
import shlex
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn, Self

from equivar.bundle.manifest import Manifest
from equivar.client import GridClient, RefusedError
from equivar.client.http import Service
from equivar.control.inverter import AS_IS
from equivar.errors import InputError, ServiceError, listing
from equivar.progress import Progress, quiet
from equivar.study.model import Study
from equivar.web.bind import LOOPBACK, local_url
from equivar.web.credentials import TOKEN_VARIABLE, agent_credential, operator_token
from equivar.web.guard import HOSTS_VARIABLE
from equivar.wire.agent import Transport
from equivar.wire.grid import Mode, Status, check_timing
from equivar_cli.supervisor.agents import agent_groups
from equivar_cli.supervisor.preflight import (
    RUNS_FILE,
    free_ports,
    held,
    require_extra,
    require_ports,
)
from equivar_cli.supervisor.processes import Process, Supervisor

START_TIMEOUT_S = 300.0
_INHERITED = (
    TOKEN_VARIABLE,
    HOSTS_VARIABLE,
    "EQUIVAR_LOG_LEVEL",
    "EQUIVAR_JOB_MINUTES",
    "EQUIVAR_JOB_MEMORY_MB",
)
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_RESTART_AFTER_S = 1.0
"""Keeps a process that dies at once from spinning."""
_MOST_QUICK_DEATHS = 5
_QUICK_S = 30.0
"""That many deaths in this time are a fault that no restart will mend."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    models: Path | None = None
    """A bundle to serve. Without one, the trainer trains the study."""
    with_trainer: bool = True
    store: Path | None = None
    """For bundles, runs and logs. Default: a temporary folder."""
    host: str = LOOPBACK
    port: int | None = None
    """The grid's; the trainer takes the next. Default: free ones."""
    insecure: bool = False
    clock: Mode = "paused"
    resume: bool = False
    """Go on from where the store's last run stopped, not from round 0."""
    epsilon: float | None = None
    force: bool = False
    transport: Transport = "websocket"
    ders_per_process: int | None = None
    external: Collection[str] = ()
    """DERs that get no agent; `*` is all. A string is one DER."""
    deadline_s: float | None = None
    """How long an agent has to answer, in place of the study's; `math.inf` for no limit."""
    speed: float = 1.0
    """Of the real-time clock."""
    as_is: bool = False
    """The agents run the model's own settings. That takes no bundle and no trainer."""

    def __post_init__(self) -> None:
        check_timing(self.deadline_s, self.speed)


class Stack:
    """A context manager, which is entered once the grid serves and its agents have joined."""

    grid: Process
    client: GridClient

    def __init__(self, study: Study, settings: Settings, progress: Progress = quiet) -> None:
        self.study, self.settings, self._progress = study, settings, progress
        self._groups = agent_groups(study, settings.ders_per_process, settings.external)
        self._token, self._port = operator_token(), settings.port or free_ports()
        self.url = local_url(settings.host, self._port)
        self.trainer_url = local_url(settings.host, self._port + 1)
        self.trainer: Process | None = None
        self.agents: dict[str, Process] = {}
        """By DER id."""
        self.asked_bundle: str | None = None
        """The id of `models`, or of the bundle trained for the study. It needs the trainer."""

    @property
    def dashboard_url(self) -> str:
        """Holds no secret, so that it can be printed."""
        return f"{self.url}/" + (f"#token=<{TOKEN_VARIABLE}>" if self._token else "")

    def __enter__(self) -> Self:
        settings = self.settings
        require_extra(trains=settings.with_trainer and not settings.models)
        require_ports(settings.host, self._port, insecure=settings.insecure)
        with ExitStack() as stack:
            self.store = settings.store or Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix="equivar-"))
            )
            self.supervisor = Supervisor(self.store / "logs")
            stack.enter_context(held(self.store))
            stack.enter_context(self.supervisor)
            self.client = stack.enter_context(GridClient(self.url, self._token))
            if settings.with_trainer:
                self._start_trainer()
            self._start_fleet()
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._exit.close()

    def start_agent(self, command: Sequence[str], *der_ids: str) -> Process:
        """Run a program as the agent of these DERs, without waiting for it to join.

        It gets EQUIVAR_GRID_URL, EQUIVAR_DER and, with a token, its own credential as
        EQUIVAR_TOKEN. `{grid}` and `{der}` in its arguments are filled in too.
        """
        ders = ",".join(der_ids)
        env = _ONE_THREAD | _environment() | {"EQUIVAR_GRID_URL": self.url, "EQUIVAR_DER": ders}
        if self._token:
            env[TOKEN_VARIABLE] = agent_credential(self._token, der_ids)
        words = [str(word).replace("{grid}", self.url).replace("{der}", ders) for word in command]
        process = self.supervisor.start(f"agent {der_ids[0]}", words, env)
        self.agents |= dict.fromkeys(der_ids, process)
        return process

    def wait_for_agents(self, timeout_s: float = START_TIMEOUT_S) -> None:
        """Until the grid serves and every agent started here has joined. Raises if one exits."""
        self._await_statuses(("online", "outage"), timeout_s)

    def _await_statuses(self, wanted: Collection[Status], timeout_s: float) -> None:
        absent, count = ["the grid does not answer"], len(self.agents)

        def joined() -> bool:
            found = self.client.agents()
            statuses = ((der, found[der].status) for der in self.agents)
            absent[:] = [f"{der} is {status}" for der, status in statuses if status not in wanted]
            if count:
                self._progress("Starting the agents", count - len(absent), count)
            return not absent

        if not self._wait(joined, {self.grid, *self.agents.values()}, timeout_s):
            raise ServiceError(f"after {timeout_s:g} s, {listing(absent)}.")

    def _start_trainer(self) -> None:
        models = ["--models", self.settings.models] if self.settings.models else []
        options = ["--store", self.store / "trainer", *models]
        self.trainer = self._start_service("trainer", self._port + 1, options)
        with closing(Service(self.trainer_url, self._token)) as trainer:

            def has_bundle() -> bool:
                jobs = trainer.request("GET", "/v1/jobs").json()
                if any(entry["current"] for entry in trainer.request("GET", "/v1/bundles").json()):
                    return True
                job = jobs[0]
                if job["finished"]:
                    raise InputError(f"training {job['status']}. {job['error'] or ''}".strip())
                if job["stage"]:
                    self._progress(job["stage"], job["done"], job["total"])
                return False

            if not self._wait(lambda: bool(trainer.request("GET", "/health")), [self.trainer]):
                raise ServiceError(f"the trainer does not answer; see {self.trainer.log}.")
            self._wait(has_bundle, [self.trainer], float("inf"))
            content = trainer.request("GET", "/v1/bundles/current").content
            manifest = Manifest.model_validate_json(content)
            self.asked_bundle = manifest.id
            if self.settings.epsilon and not self.settings.force:
                manifest.certificate.require(self.settings.epsilon, f"bundle {manifest.id}")

    def _start_fleet(self) -> None:
        settings = self.settings
        trainer = ["--trainer", self.trainer_url] if self.trainer else []
        options: list[object] = ["--clock", settings.clock, "--store", self.store / RUNS_FILE]
        options += ["--speed", settings.speed]
        options += ["--deadline", settings.deadline_s] if settings.deadline_s else []
        options += [*trainer, *(["--models", settings.models] if settings.models else [])]
        options += ["--epsilon", settings.epsilon] if settings.epsilon else []
        options += ["--force"] if settings.force else []
        options += ["--as-is"] if settings.as_is else []
        fresh = [] if settings.resume else ["--fresh"]
        self.grid = self._start_service("grid", self._port, [*options, *fresh])
        self.grid.command = [word for word in self.grid.command if word not in fresh]  # on restart
        self._await_statuses((), START_TIMEOUT_S)  # with no agents yet, that is for the grid alone
        if self.trainer and not self._wait(lambda: bool(self.client.state().bundle), [self.grid]):
            raise ServiceError(f"the grid has no bundle. {' '.join(self.client.state().warnings)}")
        for group in self._groups:
            ders = [word for der_id in group for word in ("--der", der_id)]
            options = [*ders, "--grid", self.url, *trainer, "--transport", settings.transport]
            options += ["--controller", AS_IS] if settings.as_is else []
            self.start_agent(_module("agent", options), *group)
        # An agent that a user kills the moment it is online must not fail the start.
        self._await_statuses(("online", "outage", "dead"), START_TIMEOUT_S)

    def _start_service(self, name: str, port: int, options: Sequence[object]) -> Process:
        common: list[object] = ["--host", self.settings.host, "--port", port]
        common += ["--study", self.study.path] if self.study.path else []
        common += ["--insecure"] if self.settings.insecure else []
        return self.supervisor.start(name, _module(name, [*common, *options]), _environment())

    def _wait(
        self,
        ready: Callable[[], bool],
        needed: Collection[Process],
        timeout_s: float = START_TIMEOUT_S,
    ) -> bool:
        deadline = time.monotonic() + timeout_s
        while time.monotonic() < deadline:
            try:
                if ready():
                    return True
            except RefusedError:
                raise
            except ServiceError:
                pass  # it is not listening yet
            for process in needed:
                if not process.running():
                    raise process.failure()
            time.sleep(0.1)
        return False


def watch(stack: Stack, warn: Callable[[list[str]], None], *, restart: bool = False) -> NoReturn:
    """Until interrupted, or the grid is gone. The fleet outlives an agent or the trainer."""
    processes = stack.supervisor.processes
    deaths: dict[Process, list[float]] = {process: [] for process in processes}
    due: dict[Process, float] = {}
    while True:
        now = time.monotonic()
        for process in processes:
            warn(process.new_warnings())
            if process in due:
                if due[process] <= now:
                    del due[process]
                    process.start()
            elif not process.running():
                deaths[process] = [*(t for t in deaths[process] if now - t < _QUICK_S), now]
                if restart and len(deaths[process]) < _MOST_QUICK_DEATHS:
                    due[process] = now + _RESTART_AFTER_S
                    warn([f"{process.ending()}; starting it again."])
                elif process is stack.grid:
                    raise process.failure()
                else:
                    due[process] = float("inf")
                    again = f"To bring it back: {shlex.join(process.command)}"
                    warn([f"{process.ending()}; the rest goes on. Its log: {process.log}\n{again}"])
        time.sleep(0.25)


def _module(name: str, options: Sequence[object]) -> list[str]:
    """-P keeps a `random.py` in the user's folder from standing in for Python's own."""
    return [sys.executable, "-P", "-m", f"equivar_{name}", *map(str, options)]


def _environment() -> dict[str, str]:
    """Without the variables that a service would read as options."""
    return {
        name: value
        for name, value in os.environ.items()
        if name in _INHERITED or not name.startswith("EQUIVAR_")
    }
