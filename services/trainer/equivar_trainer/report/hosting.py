"""A sweep as tables, files and a page of hosting-capacity curves."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from equivar.metrics import OPERATIONS, Operations, amount
from equivar_trainer.comparison.controllers import COMPARED
from equivar_trainer.report import svg
from equivar_trainer.report.files import columns_of, csv_text, json_text
from equivar_trainer.report.svg import LIMIT, Chart, Key
from equivar_trainer.report.templates import fill
from equivar_trainer.sweep import Plan, Result
from equivar_trainer.sweep.hosting import HostingCurve, Level, Tolerances

MOST_PLOTTED = 24
LEVEL_COLUMNS = (
    ("PV level", ""),
    ("Peak solar", "kW"),
    ("Highest voltage", "p.u."),
    ("Above band", "%"),
    ("Out of band", "%"),
    ("Loss", "kWh"),
    ("Highest loading", "%"),
    ("Curtailed", "%"),
)
_CSV_BEFORE_CAPACITY = 7
"""`is_capacity` follows this many fields of a level: those that it is judged on."""
_STOPS = {
    "overvoltage": "the voltage is too high",
    "loading": "{loading_max_branch} is loaded to {loading_max_percent:.1f} %",
    "curtailment": "{curtailed_percent:.2f} % of the DERs' energy is curtailed",
    "diverged": "the power flow diverges",
    "failed": "a case failed",
}


def operations_in(curves: Sequence[HostingCurve]) -> list[Operations]:
    """The kinds of control that move at any level of these curves."""
    levels = [level for curve in curves for level in curve.levels]
    return [kind for kind in OPERATIONS if any(getattr(level, kind.name) for level in levels)]


def _title(kind: Operations) -> str:
    return f"{kind.noun.capitalize()}s"


def level_columns(kinds: Sequence[Operations]) -> list[tuple[str, str]]:
    return [*LEVEL_COLUMNS, *((_title(kind), "") for kind in kinds)]


def level_cells(level: Level, kinds: Sequence[Operations] = ()) -> list[str]:
    """Under `level_columns`."""
    figures = (
        (amount, level.solar_peak_kw),
        ("{:.4f}".format, level.v_max_pu),
        ("{:.2f}".format, level.overvoltage_percent),
        ("{:.2f}".format, level.violation_percent),
        (amount, level.loss_kwh),
        ("{:.1f}".format, level.loading_max_percent),
        ("{:.2f}".format, level.curtailed_percent),
        *(("{:,}".format, getattr(level, kind.name)) for kind in kinds),
    )
    return [f"{level.pv_scale:g}×", *("–" if v is None else style(v) for style, v in figures)]


def capacity_text(curve: HostingCurve) -> str:
    """The capacity with the limits that bind, and that by voltage alone where it is another."""
    held, stop = curve.overall_capacity, curve.overall_stopped_by
    text = _size(held, stop)
    if stop is not None:
        causes = (_STOPS[limit].format(**vars(stop)) for limit in curve.binding_limits)
        text += f"; at {stop.pv_scale:g}× {' and '.join(causes)}"
    if curve.capacity is not held:
        text += f". By voltage alone, {_size(curve.capacity, curve.stopped_by)}"
    return text


def _size(held: Level | None, stop: Level | None) -> str:
    if held is None:
        return "unknown" if stop and stop.status == "failed" else "below the lowest level tried"
    size = f"{held.pv_scale:g}× ({amount(held.solar_peak_kw or 0)} kW)"
    return size if stop else f"at least {size}, the highest level tried"


def unrated_text(curves: Sequence[HostingCurve]) -> str | None:
    """What the capacities of one study leave unchecked for want of ratings."""
    curve = next((curve for curve in curves if curve.rated_branches is not None), None)
    if curve is None:
        return None
    if not curve.rated_branches:
        return "The feeder gives no ratings of lines or transformers, so loading is not checked."
    if not curve.unrated_branches:
        return None
    total = curve.rated_branches + curve.unrated_branches
    return (
        f"Loading is not checked on {curve.unrated_branches:,} of the {total:,} lines and "
        "transformers, for want of a rating."
    )


def by_study(curves: Sequence[HostingCurve]) -> dict[str, list[HostingCurve]]:
    studies: dict[str, list[HostingCurve]] = {}
    for curve in curves:
        studies.setdefault(curve.study, []).append(curve)
    return studies


def failures(results: Sequence[Result]) -> list[str]:
    """A line for each study and cause."""
    groups: dict[tuple[str, str], list[Result]] = {}
    for result in results:
        if result.error is not None:
            groups.setdefault((result.study, result.error), []).append(result)
    lines = []
    for (study, error), (first, *rest) in groups.items():
        seed = "" if first.seed is None else f", seed {first.seed}"
        more = f", and {len(rest)} more" if rest else ""
        lines.append(f"{study} ({first.controller} at {first.pv_scale:g}×{seed}{more}): {error}")
    return lines


def cautions(results: Sequence[Result]) -> list[str]:
    """What the runs warned of, once for each study."""
    return list(dict.fromkeys(f"{r.study}: {text}" for r in results for text in r.warnings))


def summary(
    plan: Plan,
    results: Sequence[Result],
    curves: Sequence[HostingCurve],
    tolerated: float | Tolerances,
) -> dict[str, Any]:
    """A number for `tolerated` is the share of steps above the band, beside the other defaults."""
    limits = _tolerances(tolerated)
    return {
        "keep_ratings": plan.keep_ratings,
        "tolerated_percent": limits.overvoltage,
        "max_loading_percent": limits.loading,
        "tolerated_curtailment_percent": limits.curtailment,
        "failed": sum(result.error is not None for result in results),
        "cases": list(map(asdict, results)),
        "hosting_capacity": list(map(asdict, curves)),
    }


def contents(
    plan: Plan,
    results: Sequence[Result],
    curves: Sequence[HostingCurve],
    tolerated: float | Tolerances,
) -> dict[str, str]:
    """The text of each file that a sweep writes, by name."""
    keys = columns_of(result.metrics or {} for result in results)
    cases = (
        (r.study, r.seed, r.pv_scale, r.controller, *map((r.metrics or {}).get, keys), r.error)
        for r in results
    )
    levels = [_level_row(curve, level) for curve in curves for level in curve.levels]
    studies, limits = by_study(curves), _tolerances(tolerated)
    page = fill(
        "hosting.html.j2",
        plan=plan,
        studies=studies,
        charts={name: _chart(studies[name], limits) for name in list(studies)[:MOST_PLOTTED]},
        limits=limits,
        unrated=unrated_text,
        failures=failures(results),
        cautions=cautions(results),
        operations_in=operations_in,
        columns=level_columns,
        cells=level_cells,
        capacity=capacity_text,
    )
    return {
        "results.csv": csv_text(["study", "seed", "pv_scale", "controller", *keys, "error"], cases),
        "results.json": json_text(summary(plan, results, curves, tolerated)),
        "hosting.csv": csv_text(list(next(iter(levels), {})), (row.values() for row in levels)),
        "hosting.html": page,
    }


def _tolerances(tolerated: float | Tolerances) -> Tolerances:
    return tolerated if isinstance(tolerated, Tolerances) else Tolerances(tolerated)


def _level_row(curve: HostingCurve, level: Level) -> dict[str, Any]:
    row = asdict(level)
    operations = {kind.name: row.pop(kind.name) for kind in OPERATIONS}
    figures = list(row.items())
    return {
        "study": curve.study,
        "controller": curve.controller,
        **dict(figures[:_CSV_BEFORE_CAPACITY]),
        "is_capacity": level is curve.capacity,
        **dict(figures[_CSV_BEFORE_CAPACITY:]),
        "limits_broken": list(level.limits_broken),
        "is_overall_capacity": level is curve.overall_capacity,
        **operations,
    }


def _chart(curves: Sequence[HostingCurve], limits: Tolerances) -> Chart | None:
    """None for a study with no result at all."""
    v_limit_pu = next((curve.v_limit_pu for curve in curves if curve.v_limit_pu), None)
    if v_limit_pu is None:
        return None

    def draw(axes: Axes, title: str, figure: str, unit: str, limit: float | None) -> None:
        for curve in curves:
            colour = COMPARED[curve.controller].colour
            pairs = [(level.solar_peak_kw, getattr(level, figure)) for level in curve.levels]
            points = np.array(pairs, dtype=float)
            if curve.controller == "opf":  # wide and behind, so that a curve as good still shows
                axes.plot(*points.T, color=colour, linewidth=5, alpha=0.5, zorder=1.9)
            else:
                axes.plot(*points.T, "o-", color=colour, markersize=4)
            if held := curve.overall_capacity:
                ring = points[curve.levels.index(held)]
                axes.plot(*ring, "o", color=colour, mfc="none", markersize=11)
        if limit is not None:
            svg.draw_limit(axes, limit)
        axes.set(title=title, xlabel="Peak solar, kW", ylabel=unit)
        axes.margins(0.05, 0.08)
        if not limit and not any(getattr(level, figure) for level in levels):
            axes.set_ylim(-0.08, 1)  # or else it is scaled to rounding

    plots: list[tuple[str, str, str, float | None]] = [
        ("Highest voltage", "v_max_pu", "p.u.", v_limit_pu),
        ("Time above the band", "overvoltage_percent", "% of steps", limits.overvoltage),
    ]
    levels = [level for curve in curves for level in curve.levels]
    if any(level.loading_max_percent for level in levels):
        plots.append(("Highest loading", "loading_max_percent", "% of rating", limits.loading))
    if any(level.curtailed_percent for level in levels):
        plots.append(("Curtailed energy", "curtailed_percent", "%", limits.curtailment))
    plots += [(_title(kind), kind.name, "in the run", None) for kind in operations_in(curves)]
    panels = (
        svg.panel(partial(draw, title=t, figure=f, unit=u, limit=limit), f"{curves[0].study}: {t}")
        for t, f, u, limit in plots
    )
    marks = Key("Limit", LIMIT, "dashed"), Key("Hosting capacity", svg.INK, "ring")
    return Chart(tuple(panels), (*(svg.key(curve.controller) for curve in curves), *marks))
