"""Where work runs: in this process, on local processes, or on a Dask cluster."""

import logging
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from typing import Any, Protocol, TypeVar

import dask
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster, wait
from threadpoolctl import threadpool_limits

from equivar.errors import InputError, ServiceError
from equivar.progress import Progress
from equivar.web.bind import LOOPBACK

_CONNECT_S, POLL_S = 10, 5
"""A wrong address fails soon, and a wait on the workers wakes often enough to report."""
_KEEP_FREED_MEMORY = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
"""Dask has its workers hand back every large array, which slows a fit."""

Item = TypeVar("Item")
Result = TypeVar("Result")


class Workers(Protocol):
    """Results never depend on which of these gives them."""

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Side by side, where there are several workers."""

    def aside(self, function: Callable[[Item], Result], item: Item) -> Callable[[], Result]:
        """Begin a long job, which `map` then does not queue behind. What this returns awaits it."""


class InProcess:
    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return [function(item) for item in items]

    def aside(self, function: Callable[[Item], Result], item: Item) -> Callable[[], Result]:
        return partial(function, item)


class _OnDask:
    def __init__(self, client: Client, progress: Progress) -> None:
        self._client, self._progress = client, progress
        self._sent: dict[Callable[..., Any], Future[bytes]] = {}
        """Each function travels once, since it carries a feeder and its scenarios."""
        self._long_jobs: dict[str, Future[Any]] = {}
        """By the address of the worker that has it."""

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        free = self._free()
        return self._results([self._submit(function, item, free) for item in items])

    def aside(self, function: Callable[[Item], Result], item: Item) -> Callable[[], Result]:
        last = self._free()[-1:]
        future = self._submit(function, item, last)
        self._long_jobs |= dict.fromkeys(last, future)
        return lambda: self._results([future])[0]

    def _free(self) -> list[str]:
        busy = {worker for worker, job in self._long_jobs.items() if not job.done()}
        return sorted(self._client.nthreads().keys() - busy)

    def _submit(
        self, function: Callable[[Item], Result], item: Item, workers: list[str]
    ) -> Future[Result]:
        """To one of `workers`, or to any if none of them is left."""
        submit: Callable[..., Future[Any]] = self._client.submit
        submit = partial(submit, workers=workers or None, allow_other_workers=bool(workers))
        if function not in self._sent:
            self._sent[function] = submit(bytes, pickle.dumps(function), pure=False)
        return submit(_call, self._sent[function], item, pure=False)

    def _results(self, futures: list[Future[Result]]) -> list[Result]:
        while not all(future.done() for future in futures):
            if self._client.status != "running":
                raise ConnectionError
            if not self._client.nthreads():
                self._progress("Waiting for a Dask worker", 0, 1)
            with suppress(TimeoutError):
                wait(futures, POLL_S)
        return [future.result() for future in futures]


def _call(pickled: bytes, item: Any) -> Any:
    with threadpool_limits(1):
        return _unpickled(pickled)(item)


@lru_cache(maxsize=2)
def _unpickled(pickled: bytes) -> Any:
    return pickle.loads(pickled)


def all_cores() -> int:
    """Those that this process may use."""
    return int(CPU_COUNT)


def check_choice(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("give workers or scheduler, not both.")
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}.")


@contextmanager
def working(workers: int | None, scheduler: str | None, progress: Progress) -> Iterator[Workers]:
    """That many local processes, or those of the scheduler, or else this process."""
    check_choice(workers, scheduler)
    if scheduler is None and workers in (None, 1):
        yield InProcess()
        return
    with connected(scheduler, workers or 1) as client:
        try:
            yield _OnDask(client, progress)
        except KilledWorker:
            raise ServiceError("the Dask workers died, perhaps for lack of memory.") from None
        except (OSError, CancelledError) as error:
            raise ServiceError("the connection to the Dask scheduler was lost.") from error
        except ImportError as error:
            raise ServiceError(
                f"a Dask worker cannot run the search ({error}). It needs this release of "
                "equivar[trainer,opendss]."
            ) from None


@contextmanager
def connected(scheduler: str | None, workers: int) -> Iterator[Client]:
    """A client of that scheduler, or of a new cluster that listens on loopback alone."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Sending large graph")  # a study's files travel in it
        stack.enter_context(dask.config.set(_KEEP_FREED_MEMORY))
        cluster = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=LOOPBACK,
                dashboard_address=None,
                # With the dashboard off, the scheduler still opens a port for its status pages.
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
                memory_limit=None,
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = Client(cluster, timeout=_CONNECT_S)
        except (OSError, ValueError, TypeError) as error:
            raise ServiceError(
                f"no Dask scheduler answers at {scheduler} ({error}). An address looks like "
                "tcp://HOST:8786."
            ) from None
        yield stack.enter_context(client)
