"""Time and peak memory at ten times the buses, DERs and steps, each job in a fresh process."""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import Row, synthetic_study
from equivar import load_study, simulate
from equivar_cli.testing.rig import droop_bundle


class Size(NamedTuple):
    buses: int
    ders: int
    days: int

    def __str__(self) -> str:
        return f"{self.buses:,} buses, {self.ders} DERs, {1440 * self.days:,} steps"


_PAIRS = (
    ("Simulate", Size(300, 10, 1), Size(3000, 10, 1)),
    ("Simulate", Size(300, 10, 1), Size(300, 100, 1)),
    ("Simulate", Size(120, 10, 36), Size(120, 10, 365)),
    ("Train", Size(120, 10, 1), Size(1200, 10, 1)),
    ("Train", Size(1200, 10, 1), Size(1200, 100, 1)),
    ("Train", Size(120, 10, 1), Size(120, 10, 10)),
)


def rows() -> Iterator[Row]:
    for job, small, large in _PAIRS:
        (small_s, small_mb, _), (large_s, large_mb, outcome) = (
            _run(job, s) for s in (small, large)
        )
        yield Row(
            f"{job}: {large}",
            f"{large_s:.3g} s, {large_mb:,.0f} MB",
            f"{small}: {small_s:.3g} s, {small_mb:,.0f} MB",
            f"{large_s / small_s:.1f}× the time, {large_mb / small_mb:.1f}× the memory",
            outcome,
        )


@cache
def _run(job: str, size: Size) -> tuple[float, float, str]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_work, job, size).result()


def _work(job: str, size: Size) -> tuple[float, float, str]:
    with tempfile.TemporaryDirectory() as folder:
        study = load_study(synthetic_study(Path(folder), *size))
    uncontrolled = simulate(study)
    if job == "Train":
        from equivar_trainer import train

        start = time.perf_counter()
        bundle = train(study)
        elapsed, run = time.perf_counter() - start, simulate(study, bundle)
    else:
        fleet = droop_bundle(study).fleet(study)
        start = time.perf_counter()
        run = simulate(study, fleet)
        elapsed = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    outcome = f"steps out of band: {uncontrolled.violation_steps:,} to {run.violation_steps:,}"
    return elapsed, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024), outcome
