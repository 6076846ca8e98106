"""Runs a plan, keeping each result as it arrives so that a second run does only what is left."""

import json
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from equivar.errors import InputError
from equivar.progress import Progress, quiet
from equivar_trainer.sweep.cases import Case, Plan, Result, cases_of, run_case

Executor = Callable[[Iterable[Case]], Generator[tuple[Case, Result], None, None]]
"""Gives each case with its result, in any order."""


@dataclass(frozen=True)
class Sweep:
    results: tuple[Result, ...]
    """In the order of the plan."""
    reused: int
    """How many came from an earlier run."""


def serially(cases: Iterable[Case]) -> Generator[tuple[Case, Result], None, None]:
    return ((case, run_case(case)) for case in cases)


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
    partial = store / f"{case.key}.{os.getpid()}.part"
    try:
        store.mkdir(parents=True, exist_ok=True)
        partial.write_text(json.dumps(vars(result), allow_nan=False), encoding="utf-8")
        partial.replace(store / f"{case.key}.json")
    except OSError as error:
        raise InputError(f"{store}: a result cannot be written: {error.strerror}.") from None
