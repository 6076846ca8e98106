"""The report's section on curtailment: who pays, when, and the curves that cap p."""

from dataclasses import dataclass

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from equivar.control.channels import CAP
from equivar.control.curves import PiecewiseCurve
from equivar_trainer.comparison import Comparison
from equivar_trainer.comparison.controllers import described
from equivar_trainer.report import svg
from equivar_trainer.report.payers import payer_rows, percent, worst_share
from equivar_trainer.report.run_charts import MOST_CURVES, dot_rows, dot_style, timeline
from equivar_trainer.report.svg import LIMIT, LIMIT_KEY, Chart, Key, key

_CURVE_REACH_PU = 0.015
"""How far past the band's top the curves are drawn: enough to see where they end."""


@dataclass(frozen=True)
class Section:
    controllers: tuple[str, ...]
    rows: list[list[str]]
    """A DER's id, and then its cell for each of `controllers`."""
    worst_shares: list[str]
    over_time: Chart
    curves: Chart | None


def section(comparison: Comparison) -> Section | None:
    """None where nothing can be curtailed."""
    if not comparison.curtails:
        return None
    names, rows = payers(comparison)
    worst = [percent(worst_share(comparison.outcomes[name].run)) for name in names]
    return Section(names, rows, worst, _time_chart(comparison), _curve_chart(comparison))


def _time_chart(comparison: Comparison) -> Chart:
    names = dict.fromkeys(("opf", comparison.subject.name))
    title = "Curtailed power of all DERs"

    def draw(axes: Axes) -> None:
        lines = [(comparison.outcomes[n].run.curtailed_kw, described(n).colour) for n in names]
        timeline(axes, comparison.study, lines, "kW")
        axes.set_title(title)

    return Chart((svg.wide_panel(draw, title),), tuple(map(key, reversed(names))))


def _curve_chart(comparison: Comparison) -> Chart | None:
    """A panel for each of the first `MOST_CURVES` DERs with `curtail`."""
    study, opf, subject = comparison.study, comparison.outcomes["opf"].run, comparison.subject
    drawn = [
        (outcome.name, outcome.fleet)
        for outcome in comparison.local
        if outcome.fleet and outcome.fleet.curtails
        if outcome is subject or outcome.name in ("ieee1547-pair", "droop", *comparison.fairness)
    ]
    if not drawn:
        return None
    assert opf.der_v_pu is not None and opf.p_kw is not None
    rows, bands, most_kw = dot_rows(opf), study.der_bands, study.run.peak_der_kw()
    v_pu, p_kw = opf.der_v_pu[rows], opf.p_kw[rows]
    middle_pu = min(band.v_min_pu + band.v_max_pu for band in bands) / 2
    top_pu = max(band.v_max_pu for band in bands)
    own = subject.fleet.all_curves[len(study.ders) :] if subject.fleet else ()
    ends_pu = [curve.v_pu[-1] for curve in own if isinstance(curve, PiecewiseCurve)]
    grid = np.linspace(middle_pu, max([v_pu.max(initial=top_pu), *ends_pu]) + _CURVE_REACH_PU, 400)

    def one(n: int) -> Markup:
        der = study.ders[n]

        def draw(axes: Axes) -> None:
            axes.plot(v_pu[:, n], p_kw[:, n], "o", mew=0, rasterized=True, **dot_style(len(rows)))
            for name, fleet in drawn:
                if curve := fleet.curves_of(n).get(CAP):
                    width = 2 if name == subject.name else 1.1
                    axes.plot(grid, curve(grid, most_kw[n]), color=described(name).colour, lw=width)
            axes.axvline(bands[n].v_max_pu, color=LIMIT, linestyle="--", linewidth=1)
            axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axes.set(xlabel="Own voltage, p.u.", ylabel="p, kW", title=svg.shortened(der.id))
            axes.set_xlim(grid[0], grid[-1])

        return svg.panel(draw, f"The {CAP.title} curve of DER {der.id}", svg.SMALL)

    capped = [n for n, der in enumerate(study.ders) if der.curtail][:MOST_CURVES]
    dots = Key("Power under the central OPF", described("opf").colour, "dot")
    return Chart(tuple(map(one, capped)), (*(key(n) for n, _ in reversed(drawn)), dots, LIMIT_KEY))


def payers(comparison: Comparison) -> tuple[tuple[str, ...], list[list[str]]]:
    """The subject and the other controllers that curtail, with their `payer_rows`."""
    subject = comparison.subject
    others = (o for o in comparison.outcomes.values() if o is not subject and o.curtails)
    shown = subject, *others
    return tuple(o.name for o in shown), payer_rows([o.run for o in shown], subject.run)
