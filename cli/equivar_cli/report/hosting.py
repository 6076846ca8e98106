"""A sweep as tables, files and a page of hosting-capacity curves."""

from collections.abc import Sequence
from dataclasses import asdict, astuple, fields
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from equivar_cli.report import svg
from equivar_cli.report.files import csv_text, json_text
from equivar_cli.report.svg import LIMIT, Chart, Key
from equivar_cli.report.templates import fill
from equivar_cli.report.words import CONTROLLERS, amount
from equivar_trainer.sweep import Plan, Result
from equivar_trainer.sweep.hosting import HostingCurve, Level

MOST_PLOTTED = 24
LEVEL_COLUMNS = (
    ("PV level", ""),
    ("Peak solar", "kW"),
    ("Highest voltage", "p.u."),
    ("Above band", "%"),
    ("Out of band", "%"),
    ("Loss", "kWh"),
)
_STOPS = {
    "overvoltage": "the voltage is too high",
    "diverged": "the power flow diverges",
    "failed": "a case failed",
}


def level_cells(level: Level) -> list[str]:
    """Under `LEVEL_COLUMNS`."""
    styles = amount, "{:.4f}".format, "{:.2f}".format, "{:.2f}".format, amount
    figures = zip(styles, astuple(level)[2:], strict=True)
    return [f"{level.pv_scale:g}×", *("–" if v is None else style(v) for style, v in figures)]


def capacity_text(curve: HostingCurve) -> str:
    held, stop = curve.capacity, curve.stopped_by
    size = held and f"{held.pv_scale:g}× ({amount(held.solar_peak_kw or 0)} kW)"
    if stop is None:
        return f"at least {size}, the highest level tried"
    if held is None:
        answer = "unknown" if stop.status == "failed" else "below the lowest level tried"
        return f"{answer}; at {stop.pv_scale:g}× {_STOPS[stop.status]}"
    return f"{size}; at {stop.pv_scale:g}× {_STOPS[stop.status]}"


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
    plan: Plan, results: Sequence[Result], curves: Sequence[HostingCurve], tolerated: float
) -> dict[str, Any]:
    return {
        "keep_ratings": plan.keep_ratings,
        "tolerated_percent": tolerated,
        "failed": sum(result.error is not None for result in results),
        "cases": list(map(asdict, results)),
        "hosting_capacity": list(map(asdict, curves)),
    }


def contents(
    plan: Plan, results: Sequence[Result], curves: Sequence[HostingCurve], tolerated: float
) -> dict[str, str]:
    """The text of each file that a sweep writes, by name."""
    keys = list(next((result.metrics for result in results if result.metrics), {}))
    cases = (
        (r.study, r.seed, r.pv_scale, r.controller, *map((r.metrics or {}).get, keys), r.error)
        for r in results
    )
    levels = (
        (curve.study, curve.controller, *astuple(level), level is curve.capacity)
        for curve in curves
        for level in curve.levels
    )
    level_keys = (field.name for field in fields(Level))
    studies = by_study(curves)
    page = fill(
        "hosting.html.j2",
        plan=plan,
        studies=studies,
        charts={name: _chart(studies[name], tolerated) for name in list(studies)[:MOST_PLOTTED]},
        tolerated=tolerated,
        failures=failures(results),
        cautions=cautions(results),
        columns=LEVEL_COLUMNS,
        cells=level_cells,
        capacity=capacity_text,
    )
    return {
        "results.csv": csv_text(["study", "seed", "pv_scale", "controller", *keys, "error"], cases),
        "results.json": json_text(summary(plan, results, curves, tolerated)),
        "hosting.csv": csv_text(["study", "controller", *level_keys, "is_capacity"], levels),
        "hosting.html": page,
    }


def _chart(curves: Sequence[HostingCurve], tolerated: float) -> Chart | None:
    """None for a study with no result at all."""
    v_limit_pu = next((curve.v_limit_pu for curve in curves if curve.v_limit_pu), None)
    if v_limit_pu is None:
        return None

    def draw(axes: Axes, title: str, figure: str, unit: str, limit: float) -> None:
        for curve in curves:
            colour = CONTROLLERS[curve.controller].colour
            pairs = [(level.solar_peak_kw, getattr(level, figure)) for level in curve.levels]
            points = np.array(pairs, dtype=float)
            if curve.controller == "opf":  # wide and behind, so that a curve as good still shows
                axes.plot(*points.T, color=colour, linewidth=5, alpha=0.5, zorder=1.9)
            else:
                axes.plot(*points.T, "o-", color=colour, markersize=4)
            if held := curve.capacity:
                ring = points[curve.levels.index(held)]
                axes.plot(*ring, "o", color=colour, mfc="none", markersize=11)
        svg.draw_limit(axes, limit)
        axes.set(title=title, xlabel="Peak solar, kW", ylabel=unit)
        axes.margins(0.05, 0.08)

    plots = (
        ("Highest voltage", "v_max_pu", "p.u.", v_limit_pu),
        ("Time above the band", "overvoltage_percent", "% of steps", tolerated),
    )
    panels = (
        svg.panel(partial(draw, title=t, figure=f, unit=u, limit=limit), f"{curves[0].study}: {t}")
        for t, f, u, limit in plots
    )
    marks = Key("Limit", LIMIT, "dashed"), Key("Hosting capacity", svg.INK, "ring")
    return Chart(tuple(panels), (*(svg.key(curve.controller) for curve in curves), *marks))
