"""Hosting capacity: how much solar a feeder takes before it meets a limit."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, Literal

from equivar.metrics import OPERATIONS
from equivar.plant.loading import FULL_PERCENT
from equivar_trainer.sweep.cases import Result

TOLERATED_CURTAILMENT_PERCENT = 3.0
"""The share of a plant's yearly energy that German grid planning may count on curtailing."""

Limit = Literal["overvoltage", "loading", "curtailment", "diverged", "failed"]


@dataclass(frozen=True)
class Level:
    """One PV level, with each figure the worst among the seeds. A failed level has none."""

    pv_scale: float
    status: Literal["holds", "overvoltage", "diverged", "failed"]
    """By voltage alone."""
    solar_peak_kw: float | None = None
    v_max_pu: float | None = None
    overvoltage_percent: float | None = None
    violation_percent: float | None = None
    """Of steps outside the band on either side."""
    loss_kwh: float | None = None
    loading_max_percent: float | None = None
    """None where the feeder has no ratings."""
    loading_max_branch: str | None = None
    curtailed_percent: float | None = None
    """Of the energy that the DERs could have produced."""
    limits_broken: tuple[Limit, ...] = ()
    tap_operations: int | None = None
    """None for an OPF that sets the taps, as is `capacitor_operations`. They limit nothing."""
    capacitor_operations: int | None = None


@dataclass(frozen=True)
class HostingCurve:
    """One study under one controller at each PV level, from `hosting_curves`.

    Examples:
        >>> from equivar_trainer import Plan, hosting_curves, run_sweep
        >>> plan = Plan(studies=("study.toml",), pv_scales=(1, 3), controllers=("none",))
        >>> (curve,) = hosting_curves(run_sweep(plan, "cases").results, tolerated_percent=0)
        >>> [level.pv_scale for level in curve.levels]
        [1, 3]
        >>> curve.levels[-1].solar_peak_kw > curve.levels[0].solar_peak_kw
        True
    """

    study: str
    controller: str
    v_limit_pu: float | None
    levels: tuple[Level, ...]
    """From the lowest."""
    capacity: Level | None
    """By voltage alone: the highest level that holds, along with every level below it."""
    stopped_by: Level | None
    """The level after that; None if every level holds."""
    overall_capacity: Level | None = None
    """The highest level that breaks no limit of any kind, along with every level below it."""
    overall_stopped_by: Level | None = None
    binding_limits: tuple[Limit, ...] = ()
    """Those that `overall_stopped_by` breaks."""
    rated_branches: int | None = None
    unrated_branches: int | None = None
    """Lines and transformers whose loading is not known, and so limits nothing."""


@dataclass(frozen=True)
class Tolerances:
    """Each in percent."""

    overvoltage: float
    """Of the steps."""
    loading: float = FULL_PERCENT
    """Of a branch's rating, at any step."""
    curtailment: float = TOLERATED_CURTAILMENT_PERCENT
    """Of the energy that the DERs could have produced."""


def hosting_curves(
    results: Iterable[Result],
    tolerated_percent: float,
    *,
    max_loading_percent: float = FULL_PERCENT,
    tolerated_curtailment_percent: float = TOLERATED_CURTAILMENT_PERCENT,
) -> list[HostingCurve]:
    """Find how much solar each study takes under each controller.

    A level breaks a limit if any of its seeds does.

    Args:
        results: The `results` of a `Sweep`.
        tolerated_percent: Of the steps, that may be above the band.
        max_loading_percent: Of its rating, that a line or transformer may carry at any step.
        tolerated_curtailment_percent: Of the DERs' energy, that may be curtailed.

    Returns:
        A curve for each study and controller.

    Examples:
        >>> from equivar_trainer import Plan, hosting_curves, run_sweep
        >>> plan = Plan(studies=("study.toml",), pv_scales=(1, 3), controllers=("none",))
        >>> (curve,) = hosting_curves(run_sweep(plan, "cases").results, tolerated_percent=0)
        >>> curve.levels[-1].status
        'overvoltage'
    """
    tolerances = Tolerances(tolerated_percent, max_loading_percent, tolerated_curtailment_percent)
    groups: dict[tuple[str, str], dict[float, list[Result]]] = defaultdict(dict)
    for result in results:
        groups[result.study, result.controller].setdefault(result.pv_scale, []).append(result)
    curves = []
    for (study, controller), by_scale in groups.items():
        levels = tuple(_level(by_scale[scale], tolerances) for scale in sorted(by_scale))
        any_run = next((r.metrics for seeds in by_scale.values() for r in seeds if r.metrics), {})
        overall, stop = _edge(levels, lambda level: not level.limits_broken)
        curves.append(
            HostingCurve(
                study,
                controller,
                any_run.get("v_limit_pu"),
                levels,
                *_edge(levels, lambda level: level.status == "holds"),
                overall_capacity=overall,
                overall_stopped_by=stop,
                binding_limits=stop.limits_broken if stop else (),
                rated_branches=any_run.get("rated_branches"),
                unrated_branches=any_run.get("unrated_branches"),
            )
        )
    return curves


def _edge(
    levels: Sequence[Level], holds: Callable[[Level], bool]
) -> tuple[Level | None, Level | None]:
    """The last level before the first that does not hold, and that one."""
    held = list(takewhile(holds, levels))
    return held[-1] if held else None, next(iter(levels[len(held) :]), None)


def _level(seeds: list[Result], tolerances: Tolerances) -> Level:
    scale, runs = seeds[0].pv_scale, [result.metrics for result in seeds if result.metrics]
    if len(runs) < len(seeds):
        return Level(scale, "failed", limits_broken=("failed",))

    def percent(key: str) -> float:
        return float(max(100 * run[key] / run["steps"] for run in runs))

    over, curtailed = percent("overvoltage_steps"), max(map(_curtailed_percent, runs))
    most_loaded = max(runs, key=lambda run: run.get("loading_max_percent") or 0)
    loading = most_loaded.get("loading_max_percent")
    broken: dict[Limit, bool] = {
        "overvoltage": over > tolerances.overvoltage,
        "loading": loading is not None and loading > tolerances.loading,
        "curtailment": curtailed > tolerances.curtailment,
        "diverged": percent("diverged_steps") > 0,
    }
    too_high, diverged = broken["overvoltage"], broken["diverged"]
    return Level(
        pv_scale=scale,
        status="overvoltage" if too_high else "diverged" if diverged else "holds",
        solar_peak_kw=min(run["solar_peak_kw"] for run in runs),
        v_max_pu=max((run["v_max_pu"] for run in runs if run["v_max_pu"]), default=None),
        overvoltage_percent=over,
        violation_percent=percent("violation_steps"),
        loss_kwh=max(run["loss_kwh"] for run in runs),
        loading_max_percent=loading,
        loading_max_branch=most_loaded.get("loading_max_branch"),
        curtailed_percent=curtailed,
        limits_broken=tuple(limit for limit, is_broken in broken.items() if is_broken),
        **{kind.name: _most(run.get(kind.name) for run in runs) for kind in OPERATIONS},
    )


def _most(counts: Iterable[int | None]) -> Any:
    return max((count for count in counts if count is not None), default=None)


def _curtailed_percent(run: Mapping[str, Any]) -> float:
    if not (run.get("curtailed_kwh") and run.get("der_available_kwh")):
        return 0.0
    return float(100 * run["curtailed_kwh"] / run["der_available_kwh"])
