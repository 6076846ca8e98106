"""Runs a plan, keeping each result as it arrives so that a second run does only what is left."""

import json
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path

import pandas as pd

from equivar.errors import InputError, counted
from equivar.progress import Progress, quiet
from equivar.simulation.results import flat
from equivar_trainer.comparison.controllers import known_controllers
from equivar_trainer.sweep.cases import Case, Plan, Result, cases_of, run_case

Executor = Callable[[Iterable[Case]], Generator[tuple[Case, Result], None, None]]
"""Gives each case with its result, in any order."""


@dataclass(frozen=True)
class Sweep:
    """What `run_sweep` found. Each result has its `metrics`, or the `error` that stopped it.

    Examples:
        >>> from equivar_trainer import Plan, run_sweep
        >>> plan = Plan(studies=("study.toml",), pv_scales=(1, 3), controllers=("none",))
        >>> run_sweep(plan, "cases")
        <Sweep: 2 cases, ... reused, 0 failed>
    """

    results: tuple[Result, ...]
    """In the order of the plan."""
    reused: int
    """How many came from an earlier run."""

    def __repr__(self) -> str:
        failed = sum(result.error is not None for result in self.results)
        cases = counted(len(self.results), "case")
        return f"<Sweep: {cases}, {self.reused:,} reused, {failed:,} failed>"

    def to_frame(self) -> pd.DataFrame:
        """A row for each case: study, seed, pv_scale, controller, warnings, error and metrics."""
        rows = (flat(vars(result)) | flat(result.metrics or {}) for result in self.results)
        return pd.DataFrame(rows).drop(columns="metrics", errors="ignore")


def serially(cases: Iterable[Case]) -> Generator[tuple[Case, Result], None, None]:
    return ((case, run_case(case)) for case in cases)


def run_sweep(
    plan: Plan,
    folder: str | PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = quiet,
) -> Sweep:
    """Run every case of a plan. Running it again does only what is left or has failed.

    Args:
        plan: The studies, seeds, solar levels and controllers.
        folder: Where each finished case is kept.
        workers: Run on this many local processes, with Dask. A script then needs
            `if __name__ == "__main__":`. By default the cases run in this process.
        scheduler: Run on the workers of the Dask scheduler at this address.
        progress: Called with a stage's name, its units done and its units in all.

    Returns:
        A result for each case. One that fails raises nothing: its result has the `error`.

    Raises:
        InputError: For an unknown controller, both `workers` and `scheduler`, or a folder that
            cannot be written.
        ServiceError: If the scheduler cannot be reached, or is lost.

    Examples:
        >>> from equivar_trainer import Plan, run_sweep
        >>> plan = Plan(studies=("study.toml",), pv_scales=(1, 3), controllers=("none",))
        >>> v_max_pu = run_sweep(plan, "cases").to_frame().set_index("pv_scale")["v_max_pu"]
        >>> bool(v_max_pu[3] > v_max_pu[1])
        True
    """
    plan = replace(plan, controllers=known_controllers(plan.controllers))
    if workers is None and scheduler is None:
        return sweep(plan, Path(folder), serially, progress)
    from equivar_trainer.sweep.cluster import on_dask  # these import Dask
    from equivar_trainer.workers import check_choice

    check_choice(workers, scheduler)
    execute = partial(on_dask, scheduler=scheduler, workers=workers, progress=progress)
    return sweep(plan, Path(folder), execute, progress)


def sweep(
    plan: Plan, store: Path, execute: Executor = serially, progress: Progress = quiet
) -> Sweep:
    """`store` is a folder of finished cases. A failed case is not kept, so it is tried again."""
    results: dict[int, Result] = {}
    running: dict[Case, int] = {}
    reused = 0

    def record(number: int, result: Result) -> None:
        results[number] = result
        progress("Sweeping", len(results), len(plan))

    def unfinished() -> Iterator[Case]:
        nonlocal reused
        for number, case in enumerate(cases_of(plan)):
            if isinstance(case, Result):
                record(number, case)
            elif kept := _load(store, case):
                reused += 1
                record(number, kept)
            else:
                running[case] = number
                yield case

    progress("Sweeping", 0, len(plan))
    with closing(execute(unfinished())) as finished:
        for case, result in finished:
            if result.error is None:
                _save(store, case, result)
            record(running.pop(case), result)
    return Sweep(tuple(results[number] for number in range(len(plan))), reused)


def _load(store: Path, case: Case) -> Result | None:
    """None for a missing or damaged file, whose case is then run again."""
    try:
        kept = json.loads((store / f"{case.key}.json").read_bytes())
        return replace(case.blank, metrics=dict(kept["metrics"]), warnings=tuple(kept["warnings"]))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _save(store: Path, case: Case, result: Result) -> None:
    unfinished = store / f"{case.key}.{os.getpid()}.part"
    try:
        store.mkdir(parents=True, exist_ok=True)
        unfinished.write_text(json.dumps(vars(result), allow_nan=False), encoding="utf-8")
        unfinished.replace(store / f"{case.key}.json")
    except OSError as error:
        raise InputError(f"{store}: a result cannot be written: {error.strerror}.") from None
