"""What a stack makes sure of before it starts: its packages, its ports and its folder."""

import os
import random
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from equivar.errors import InputError, ServiceError, listing
from equivar.web.bind import LOOPBACK, listen
from equivar.web.program import locked_store

RUNS_FILE = "runs.sqlite"
_GRID_PACKAGES = ("fastapi", "uvicorn", "prometheus_client", "numba", "pandas", "pyarrow")
_TRAINER_PACKAGES = ("torch", "cvxpy", "daqp")
_PORTS = range(10_000, 32_000, 2)
"""In pairs, for grid and trainer. Below the ports that the system gives to outgoing connections,
one of which could otherwise take a service's port while it restarts."""


def require_extra(*, trains: bool) -> None:
    """Name the one extra that brings all that is needed. The trainer's holds the grid's."""
    needed = _GRID_PACKAGES + _TRAINER_PACKAGES if trains else _GRID_PACKAGES
    if missing := [package for package in needed if find_spec(package) is None]:
        extra = "trainer" if trains else "grid"
        raise InputError(
            f'this needs {listing(missing)}. Install Equivar with its "{extra}" extra: '
            f"pip install '.[{extra}]' in its folder."
        )


def require_ports(host: str, port: int, *, insecure: bool = False) -> None:
    """Raise unless the grid may listen on `port` and the trainer on the next."""
    listen(host, port, insecure=insecure).close()
    try:
        listen(host, port + 1, insecure=insecure).close()
    except InputError as error:
        raise InputError(f"the trainer takes the port after the grid's, but {error}") from None


def free_ports(preferred: int | None = None) -> int:
    """The first of two free ports in a row on loopback."""
    others = random.SystemRandom().sample(_PORTS, 100)
    for port in others if preferred is None else [preferred, *others]:
        try:
            require_ports(LOOPBACK, port)
        except InputError as error:
            cause = error
        else:
            return port
    raise ServiceError(f"no free port was found: {cause}")


@contextmanager
def held(store: Path) -> Iterator[None]:
    """Keep the folder to one stack. One that cannot be used is refused before a log is touched."""
    from equivar_grid.runs.writer import Writer

    with locked_store(store / "up.lock", "another `equivar up` is using it"):
        for folder in store, store / "logs", store / "trainer":
            if folder.exists() and not os.access(folder, os.W_OK):
                cause = "it is read-only. Allow writing, or choose another --store."
                raise InputError(f"{folder}: {cause}")
        Writer(store / RUNS_FILE, float("inf")).close()  # the grid would say so only after training
        yield
