"""Running cases on Dask, whose scheduler hands a lost worker's cases to the others."""

from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

from distributed import Client, Future, KilledWorker, wait

from equivar.errors import ServiceError
from equivar.progress import Progress, quiet
from equivar_trainer.sweep.cases import Case, Result, describe, run_case
from equivar_trainer.workers import POLL_S, all_cores, connected


def on_dask(
    cases: Iterable[Case],
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = quiet,
) -> Generator[tuple[Case, Result], None, None]:
    """On the scheduler at that address, or else on `workers` local processes, one a core at most.

    No cluster is started or called if there is nothing to run.
    """
    waiting = iter(cases)
    first = list(islice(waiting, workers or all_cores()))
    if not first:
        return
    with connected(scheduler, len(first)) as client:
        try:
            yield from _results(client, chain(first, waiting), progress)
        except (OSError, CancelledError) as error:
            raise ServiceError(
                "the connection to the Dask scheduler was lost. Finished cases are kept: run the "
                "same command again to go on."
            ) from error


def _results(
    client: Client, waiting: Iterator[Case], progress: Progress
) -> Iterator[tuple[Case, Result]]:
    """Only a few cases a worker are sent ahead, since each carries its study's files."""
    sent: dict[Future[Result], Case] = {}
    while True:
        if client.status != "running":
            raise ConnectionError
        workers = len(client.nthreads())
        if not workers:
            progress("Waiting for a Dask worker", 0, 1)
        for case in islice(waiting, max(0, 2 * workers + 2 - len(sent))):
            sent[client.submit(run_case, case, pure=False)] = case
        if not sent:
            return
        with suppress(TimeoutError):
            wait(list(sent), POLL_S, "FIRST_COMPLETED")
        for future in [future for future in sent if future.done()]:
            case = sent.pop(future)
            yield case, _result(future, case)


def _result(future: Future[Result], case: Case) -> Result:
    try:
        return future.result()
    except KilledWorker:
        cause = "every worker that tried it died, perhaps for lack of memory."
    except (OSError, CancelledError):
        raise
    except Exception as error:
        cause = f"the worker could not start it. Is Equivar installed there? {describe(error)}"
    return replace(case.blank, error=cause)
