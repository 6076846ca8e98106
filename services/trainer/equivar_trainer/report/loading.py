"""The report's section on the loading of lines and transformers."""

from dataclasses import dataclass
from math import isfinite

from matplotlib.axes import Axes

from equivar.errors import listing
from equivar.plant.loading import FULL_PERCENT, Loading
from equivar_trainer.comparison import Comparison
from equivar_trainer.comparison.controllers import described
from equivar_trainer.report import svg
from equivar_trainer.report.run_charts import time_axis
from equivar_trainer.report.svg import LIMIT, Chart, Key
from equivar_trainer.report.words import Clock, opening

_LISTED_BRANCHES = 5


@dataclass(frozen=True)
class Row:
    controller: str
    cells: tuple[str, ...]
    """Highest loading, where, when, what q adds, and the steps overloaded."""
    is_overloaded: bool


@dataclass(frozen=True)
class Section:
    rows: tuple[Row, ...]
    chart: Chart
    most_loaded: str
    """The first few branches under the report's subject, with their highest loading."""
    rated: int
    unrated: tuple[str, ...]


def section(comparison: Comparison) -> Section | None:
    """None where no loading is known."""
    loadings = _loadings(comparison)
    if (subject := loadings.get(comparison.subject.name)) is None:
        return None
    clock = Clock.of(comparison.study)
    known = [pair for pair in subject.branch_percent.items() if isfinite(pair[1])]
    highest = sorted(known, key=lambda pair: -pair[1])[:_LISTED_BRANCHES]
    return Section(
        rows=tuple(_row(name, loading, clock) for name, loading in loadings.items()),
        chart=_chart(comparison, loadings, clock),
        most_loaded=listing(
            (f"{name} ({percent:.1f} %)" for name, percent in highest), len(highest)
        ),
        rated=len(subject.branch_percent),
        unrated=subject.unrated,
    )


def overload_point(comparison: Comparison) -> str | None:
    """A sentence for the verdict, if the report's subject overloads a branch."""
    loadings, clock = _loadings(comparison), Clock.of(comparison.study)
    subject, before = map(loadings.get, (comparison.subject.name, comparison.baseline.name))
    if subject is None or subject.peak is None or not subject.overload_steps:
        return None
    peak = subject.peak
    text = (
        f"A line or transformer is overloaded for {clock.length(subject.overload_steps)}. The "
        f"worst is {peak.branch}, at {peak.percent:.1f} % of its rating at {clock.at(peak.step)}."
    )
    if before and before.peak:
        condition = opening(comparison.baseline.condition)
        text += f" {condition} the highest loading is {before.peak.percent:.1f} %."
    return text


def _loadings(comparison: Comparison) -> dict[str, Loading]:
    found = {name: outcome.run.loading for name, outcome in comparison.outcomes.items()}
    return {name: loading for name, loading in found.items() if loading and loading.peak}


def _row(controller: str, loading: Loading, clock: Clock) -> Row:
    peak = loading.peak
    assert peak is not None
    from_q = "–" if peak.from_q_percent is None else f"{peak.from_q_percent:+.1f}"
    where = f"{peak.percent:.1f}", peak.branch, clock.at(peak.step)
    cells = *where, from_q, f"{loading.overload_steps:,}"
    return Row(controller, cells, peak.percent > FULL_PERCENT)


def _chart(comparison: Comparison, loadings: dict[str, Loading], clock: Clock) -> Chart:
    names = [
        name for name in (comparison.subject.name, comparison.baseline.name) if name in loadings
    ]
    title = "Highest loading on the feeder"

    def draw(axes: Axes) -> None:
        for name in names:  # the baseline goes on top, since q seldom lowers the loading
            steps, percent = svg.thinned(loadings[name].highest_percent)
            axes.plot(steps, percent, color=described(name).colour, linewidth=0.9)
        svg.draw_limit(axes, FULL_PERCENT)
        axes.set(title=title, ylabel="% of rating")
        time_axis(axes, clock, range(len(clock.times)))

    legend = *map(svg.key, names), Key("Rating", LIMIT, "dashed")
    return Chart((svg.wide_panel(draw, title),), legend)
