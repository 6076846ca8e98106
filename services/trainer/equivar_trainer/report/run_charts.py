"""Charts of the whole run: power, voltage and loss against time, and the curves."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from equivar.arrays import Indices, Vector
from equivar.control.curves import BlendedCurve
from equivar.simulation.results import Run
from equivar.simulation.survey import total_power
from equivar.study.model import Study
from equivar.study.spec import CLOSED_LOOP
from equivar_trainer.comparison import Comparison
from equivar_trainer.comparison.controllers import described
from equivar_trainer.report import svg
from equivar_trainer.report.svg import LIMIT, LIMIT_KEY, Chart, Key, key
from equivar_trainer.report.words import Clock

MOST_CURVES = 150
"""Each panel takes time to draw and adds to the page's size."""
_MOST_DOTS, _MOST_JUMPS = 3000, 60
"""More would only overprint."""
_POWER_SHADES = {0.0: "#08306b", 1 / 3: "#2f7fd0", 2 / 3: "#c9a227", 1.0: "#d55e00"}
"""From night to noon: the colour of a curve at each share of its DER's greatest power."""
_TICK_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720)


def time_axis(axes: Axes, clock: Clock, steps: range) -> None:
    """x counts steps, since clock time can jump or repeat. Ticks fall on round times."""
    times = clock.times[steps.start : steps.stop]
    minutes = times.astype("datetime64[m]").astype(np.int64)
    most = 9 if axes.figure.bbox.width / axes.figure.dpi > svg.PANEL[0] else 4
    least = len(steps) * clock.step_minutes / most
    stride = next((m for m in _TICK_MINUTES if m >= least), 1440)
    ticks = np.flatnonzero(np.diff(minutes // stride, prepend=(minutes[0] - 1) // stride))
    ticks = ticks[:: -(-len(ticks) // (most + 1))] if len(ticks) else np.array([0])
    labels = []
    for moment in times[ticks].astype("datetime64[s]").tolist():
        midnight = (moment.hour, moment.minute) == (0, 0) and not clock.one_day
        labels.append(
            f"{moment.day} {moment:%b}" if midnight or stride == 1440 else f"{moment:%H:%M}"
        )
    for step in clock.jumps[:_MOST_JUMPS]:
        axes.axvline(float(step), color=svg.MUTED, linestyle=":", linewidth=1)
    axes.set_xticks(ticks + steps.start, labels)
    axes.set_xlim(steps.start, steps.stop)


def timeline(axes: Axes, study: Study, lines: Sequence[tuple[Vector, str]], unit: str) -> None:
    for values, colour in lines:
        axes.plot(*svg.thinned(values), color=colour, linewidth=0.9)
    axes.set_ylabel(unit)
    time_axis(axes, Clock.of(study), range(len(study.run)))


def power_chart(study: Study) -> Chart:
    legend = Key("Total load", svg.INK), Key("Total solar and other generation", "#e69f00")
    lines = list(zip(total_power(study), (k.colour for k in legend), strict=True))
    draw = partial(timeline, study=study, lines=lines, unit="kW")
    return Chart((svg.wide_panel(draw, "Total load and solar over the run"),), legend)


def voltage_chart(comparison: Comparison) -> Chart:
    names = comparison.baseline.name, comparison.subject.name
    runs = {name: comparison.outcomes[name].run for name in names}

    def draw(axes: Axes, title: str, series: str, limits_pu: set[float]) -> None:
        lines = [(getattr(run, series), described(name).colour) for name, run in runs.items()]
        timeline(axes, comparison.study, lines, "p.u.")
        for limit_pu in sorted(limits_pu):
            svg.draw_limit(axes, limit_pu)
        axes.set_title(title)

    bands = comparison.study.limits.bands
    sides = (
        ("Lowest voltage on the feeder", "lowest_pu", {band.v_min_pu for band in bands}),
        ("Highest voltage on the feeder", "highest_pu", {band.v_max_pu for band in bands}),
    )
    panels = (
        svg.wide_panel(partial(draw, title=title, series=series, limits_pu=limits), title)
        for title, series, limits in sides
    )
    return Chart(tuple(panels), (*map(key, runs), LIMIT_KEY))


def loss_chart(comparison: Comparison) -> Chart:
    study, baseline = comparison.study, comparison.baseline.name
    names = baseline, comparison.subject.name
    loss_kw = {name: comparison.outcomes[name].run.loss_kw for name in (*names, "opf")}
    hours = study.run.profiles.step_minutes / 60

    def each_step(axes: Axes) -> None:
        timeline(axes, study, [(loss_kw[n], described(n).colour) for n in names], "kW")
        axes.set_title("Loss")

    def added_up(axes: Axes) -> None:
        spent_kw = {n: kw + comparison.outcomes[n].run.curtailed_kw for n, kw in loss_kw.items()}
        extra = {n: np.nancumsum(kw - spent_kw[baseline]) * hours for n, kw in spent_kw.items()}
        timeline(axes, study, [(kwh, described(n).colour) for n, kwh in extra.items()], "kWh")
        what = "Loss + curtailed so far" if comparison.curtails else "Running total of loss"
        axes.set_title(f"{what}, against {comparison.baseline.title.lower()}")

    panels = svg.panel(each_step, "Loss at each step"), svg.panel(added_up, "Loss added up")
    return Chart(panels, tuple(map(key, loss_kw)))


def dot_rows(opf: Run) -> Indices:
    """The steps whose setpoints are drawn."""
    rows = np.flatnonzero(opf.converged)
    return rows[:: 1 + len(rows) // _MOST_DOTS]


def dot_style(dots: int) -> dict[str, Any]:
    size, alpha = (2.5, 0.35) if dots > 300 else (4, 0.6)
    return {"color": described("opf").colour, "markersize": size, "alpha": alpha}


def curve_chart(comparison: Comparison) -> Chart:
    """A panel for each of the first `MOST_CURVES` DERs."""
    study, opf, subject = comparison.study, comparison.outcomes["opf"].run, comparison.subject
    assert opf.q_kvar is not None and opf.der_v_pu is not None
    rows = dot_rows(opf)
    v_pu, q_kvar, bands = opf.der_v_pu[rows], opf.q_kvar[rows], study.der_bands
    beside = "ieee1547", "paper" if subject.fleet else CLOSED_LOOP
    drawn = [o for o in comparison.local if o.fleet and (o is subject or o.name in beside)]
    own = subject.run if subject.is_local and not subject.fleet else None
    bottom, top = min(band.v_min_pu for band in bands), max(band.v_max_pu for band in bands)
    margin = (top - bottom) / 6
    grid = np.linspace(v_pu.min(initial=bottom) - margin, v_pu.max(initial=top) + margin, 400)

    most_kw, dots = study.run.peak_der_kw(), dot_style(len(rows))

    def one(n: int) -> Markup:
        der = study.ders[n]

        def draw(axes: Axes) -> None:
            axes.plot(v_pu[:, n], q_kvar[:, n], "o", mew=0, rasterized=True, **dots)
            if own and own.der_v_pu is not None and own.q_kvar is not None:
                style = dots | {"color": described(subject.name).colour}
                points = own.der_v_pu[rows, n], own.q_kvar[rows, n]
                axes.plot(*points, "o", mew=0, rasterized=True, **style)
            for outcome in drawn:
                assert outcome.fleet is not None
                colour, width = described(outcome.name).colour, 2 if outcome is subject else 1.1
                curve = outcome.fleet.curves[n]
                if not isinstance(curve, BlendedCurve):
                    axes.plot(grid, curve(grid), color=colour, linewidth=width)
                    continue
                for share, shade in _POWER_SHADES.items():
                    q = curve(grid, share * most_kw[n])
                    axes.plot(grid, q, color=shade if outcome is subject else colour, linewidth=1.4)
            for edge in bands[n].v_min_pu, bands[n].v_max_pu:
                axes.axvline(edge, color=LIMIT, linestyle="--", linewidth=1)
            axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axes.set(xlabel="Own voltage, p.u.", ylabel="q, kvar", title=svg.shortened(der.id))

        return svg.panel(draw, f"The curve of DER {der.id} at bus {der.bus}", svg.SMALL)

    dots_key = Key("Setpoints of the central OPF", described("opf").colour, "dot")
    keys = [key(outcome.name) for outcome in reversed(drawn)]
    if subject.fleet and subject.fleet.reads_power:
        title = described(subject.name).title
        labels = f"{title}: no power", "⅓", "⅔", "most power"
        keys[:1] = map(Key, labels, _POWER_SHADES.values())
    if own:
        keys.insert(0, Key(f"Setpoints of {subject.name}", described(subject.name).colour, "dot"))
    legend = *keys, dots_key, LIMIT_KEY
    return Chart(tuple(map(one, range(min(len(study.ders), MOST_CURVES)))), legend)
