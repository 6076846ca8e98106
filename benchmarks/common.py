"""What every benchmark shares: a row of the table, a timer, and the work to be done."""

import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import tomli_w

from equivar import Bundle, Study, load_study

Result = TypeVar("Result")


class Row(NamedTuple):
    work: str
    equivar: str
    beside: str
    ratio: str
    check: str


def best_time(work: Callable[[], Result], repeats: int = 5) -> tuple[float, Result]:
    """The shortest of several runs in seconds, so that compiling and caching are left out."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def agreement(ours: Any, theirs: Any, tolerance: float, unit: str) -> str:
    """Stops the benchmark if the two sides did not compute the same thing."""
    gap = float(np.abs(np.asarray(ours) - np.asarray(theirs)).max())
    if not gap <= tolerance:
        raise SystemExit(f"The answers differ by {gap:.1e} {unit}, more than {tolerance:g}.")
    return f"agree to {gap:.0e} {unit}"


def faster(ours_s: float, theirs_s: float) -> str:
    return f"{theirs_s / ours_s:,.1f}× as fast"


@cache
def trained() -> tuple[Study, Bundle]:
    """The built-in study and its default bundle."""
    from equivar_trainer import train

    study = load_study()
    return study, train(study)


def synthetic_study(folder: Path, buses: int, ders: int, days: int = 1) -> Path:
    """A seeded random 20 kV tree carrying 9 MW, whose DERs share 6 Mvar and 12 MW of solar."""
    rng = np.random.default_rng(0)
    feeder = {
        "source": [{"bus": "b0", "kv": 20}],
        "line": [
            {"from": f"b{rng.integers(n // 2, n)}", "to": f"b{n}", "r_ohm": 0.4, "x_ohm": 0.4}
            for n in range(1, buses)
        ],
        "load": [
            {"bus": f"b{n}", "p_kw": 9e3 / buses, "q_kvar": 3e3 / buses} for n in range(1, buses)
        ],
    }
    sites = rng.choice(np.arange(1, buses), ders, replace=False)
    rating = {"q_max_kvar": 6e3 / ders, "p_peak_kw": 12e3 / ders}
    study = {
        "feeder": {"source": "feeder.toml"},
        "limits": {"v_min_pu": 0.97, "v_max_pu": 1.03},
        "profiles": {"train": {"source": "synthetic", "days": days}},
        "der": [{"id": f"pv{n}", "bus": f"b{n}", **rating} for n in sites],
    }
    for name, content in ("feeder.toml", feeder), ("study.toml", study):
        (folder / name).write_text(tomli_w.dumps(content))
    return folder / "study.toml"
