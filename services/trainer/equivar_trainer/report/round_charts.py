"""Charts of single steps, round by round."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from equivar.arrays import Indices
from equivar_trainer.comparison import Comparison
from equivar_trainer.comparison.closeup import CloseUp, Trace
from equivar_trainer.comparison.controllers import described
from equivar_trainer.report import svg
from equivar_trainer.report.run_charts import time_axis
from equivar_trainer.report.svg import LIMIT_KEY, Chart, Key, key
from equivar_trainer.report.words import Clock, count

RULE_ROUNDS = 40
_DER_COLOURS = ("#0b63b6", "#d55e00", "#00875f", "#cc79a7", "#e69f00", "#7b52ab")
_SOLID = 4
"""Lines after this many are dashed, so that they differ by more than colour."""
_OTHERS = "#c3c9d1"


def _named(close: CloseUp) -> Indices:
    """The DERs that get a colour, spread from the lowest final q to the highest."""
    ranked = np.argsort(close.own.q_kvar[-1], kind="stable")
    return np.unique(ranked[np.linspace(0, len(ranked) - 1, len(_DER_COLOURS)).round().astype(int)])


def setpoint_chart(
    comparison: Comparison, close: CloseUp, traces: dict[str, Trace], rounds: int
) -> Chart:
    """A panel for each titled trace, on one scale, and another of p if the fleet caps it."""
    ders, named = comparison.study.ders, _named(close)
    others = np.setdiff1d(np.arange(len(ders)), named)
    fleet, units = comparison.subject.fleet, {"q_kvar": "q, kvar"}
    if fleet and fleet.curtails:
        units["p_kw"] = "p, kW"

    def draw(axes: Axes, title: str, series: str) -> None:
        everything = np.array([getattr(trace, series)[: rounds + 1] for trace in traces.values()])
        margin = 0.06 * np.ptp(everything) or 1.0
        values = getattr(traces[title], series)[: rounds + 1]
        if len(others):
            axes.plot(values[:, others], color=_OTHERS, linewidth=0.6, rasterized=True)
        for n, der in enumerate(named):  # dashes let a DER show through one that moves alike
            axes.plot(values[:, der], color=_DER_COLOURS[n], dashes=(3, 3) if n >= _SOLID else ())
        axes.set(title=title, xlabel="Round", ylabel=units[series])
        axes.set_ylim(everything.min() - margin, everything.max() + margin)

    marks = ["dashed" if n >= _SOLID else "line" for n in range(len(named))]
    legend = list(map(Key, (ders[der].id for der in named), _DER_COLOURS, marks))
    legend += [Key(count(len(others), "other DER"), _OTHERS)] if len(others) else []
    panels = (
        svg.panel(partial(draw, title=title, series=series), f"Setpoints of {unit}: {title}")
        for series, unit in units.items()
        for title in traces
    )
    return Chart(tuple(panels), tuple(legend))


def window_chart(comparison: Comparison, close: CloseUp) -> Chart:
    """The highest voltage is shown too if it is the nearer to its limit."""
    study, window, name = comparison.study, close.window, comparison.subject.name
    baseline = comparison.baseline.name
    rounds = np.arange(len(close.window_traces[0].loss_kw))
    within = np.append(rounds / study.rounds_per_step, 1.0)
    x = np.concatenate([step + within for step in window])

    def draw(axes: Axes, title: str, series: str, limits_pu: set[float]) -> None:
        for other in baseline, "opf":
            values = getattr(comparison.outcomes[other].run, series)[window.start : window.stop]
            edges = np.arange(window.start, window.stop + 1).repeat(2)[1:-1]
            axes.plot(edges, values.repeat(2), color=described(other).colour)
        held = (np.pad(getattr(trace, series), (0, 1), "edge") for trace in close.window_traces)
        axes.plot(x, np.concatenate(list(held)), color=described(name).colour, lw=2.2, zorder=1.9)
        for limit_pu in sorted(limits_pu):
            svg.draw_limit(axes, limit_pu)
        axes.set(title=title, ylabel="p.u." if limits_pu else "kW")
        time_axis(axes, Clock.of(study), window)

    bands, idle = study.limits.bands, comparison.outcomes["none"].run.worst
    plots = [
        ("Lowest voltage", "lowest_pu", {band.v_min_pu for band in bands}),
        ("Loss", "loss_kw", set()),
    ]
    if idle.over_pu[close.step] > idle.under_pu[close.step]:
        plots.insert(0, ("Highest voltage", "highest_pu", {band.v_max_pu for band in bands}))
    panels = (
        svg.panel(partial(draw, title=title, series=series, limits_pu=limits), f"{title}, close up")
        for title, series, limits in plots
    )
    return Chart(tuple(panels), (key(baseline), key(name), key("opf"), LIMIT_KEY))
