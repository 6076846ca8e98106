"""Hosting capacity: how much solar a feeder takes before its voltage goes above the band."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import takewhile
from typing import Literal

from equivar_trainer.sweep.cases import Result


@dataclass(frozen=True)
class Level:
    """One PV level, with each figure the worst among the seeds. A failed level has none."""

    pv_scale: float
    status: Literal["holds", "overvoltage", "diverged", "failed"]
    solar_peak_kw: float | None = None
    v_max_pu: float | None = None
    overvoltage_percent: float | None = None
    violation_percent: float | None = None
    """Of steps outside the band on either side."""
    loss_kwh: float | None = None


@dataclass(frozen=True)
class HostingCurve:
    study: str
    controller: str
    v_limit_pu: float | None
    levels: tuple[Level, ...]
    """From the lowest."""
    capacity: Level | None
    """The highest level that holds, along with every level below it."""
    stopped_by: Level | None
    """The level after that; None if every level holds."""


def hosting_curves(results: Iterable[Result], tolerated_percent: float) -> list[HostingCurve]:
    """A level holds if no seed diverges or is above the band for more than that share of steps."""
    groups: dict[tuple[str, str], dict[float, list[Result]]] = defaultdict(dict)
    for result in results:
        groups[result.study, result.controller].setdefault(result.pv_scale, []).append(result)
    curves = []
    for (study, controller), by_scale in groups.items():
        levels = tuple(_level(by_scale[scale], tolerated_percent) for scale in sorted(by_scale))
        held = list(takewhile(lambda level: level.status == "holds", levels))
        limits = (r.metrics["v_limit_pu"] for rs in by_scale.values() for r in rs if r.metrics)
        ends = held[-1] if held else None, next(iter(levels[len(held) :]), None)
        curves.append(HostingCurve(study, controller, next(limits, None), levels, *ends))
    return curves


def _level(seeds: list[Result], tolerated_percent: float) -> Level:
    scale, runs = seeds[0].pv_scale, [result.metrics for result in seeds if result.metrics]
    if len(runs) < len(seeds):
        return Level(scale, "failed")

    def percent(key: str) -> float:
        return float(max(100 * run[key] / run["steps"] for run in runs))

    over = percent("overvoltage_steps")
    diverged, too_high = percent("diverged_steps") > 0, over > tolerated_percent
    return Level(
        pv_scale=scale,
        status="overvoltage" if too_high else "diverged" if diverged else "holds",
        solar_peak_kw=min(run["solar_peak_kw"] for run in runs),
        v_max_pu=max((run["v_max_pu"] for run in runs if run["v_max_pu"]), default=None),
        overvoltage_percent=over,
        violation_percent=percent("violation_steps"),
        loss_kwh=max(run["loss_kwh"] for run in runs),
    )
