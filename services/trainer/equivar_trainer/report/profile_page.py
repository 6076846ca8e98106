"""The page of `equivar check --plot`: a study's profiles, as they were read."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib.dates
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes

from equivar.arrays import Times, Vector
from equivar.plant.base import chunks
from equivar.profiles.model import Column, Profiles
from equivar.profiles.ratings import known_peaks_kw
from equivar.profiles.transform import by_bus
from equivar.study.model import Study
from equivar_trainer.report import svg
from equivar_trainer.report.svg import LIMIT, Chart, Key
from equivar_trainer.report.templates import fill

_dates: Any = matplotlib.dates  # it has no type annotations
_COLOURS = {"load": "#0b63b6", "pv": "#d98a00"}
_MAPS = {"load": "Blues", "pv": "Oranges"}
_TITLES = {"load": "Load", "pv": "Solar and other generation"}
_MOST_COLUMNS = 12  # drawn one by one; the table lists more
_MOST_ROWS = 200
_FEWEST_MAP_DAYS = 3
"""With fewer, a map of days by hours shows no more than the series does."""
_MOST_MAP_ROWS = 96  # quarter-hours; finer would not show
_STRETCHES = 700  # about one for each point of the page's width
_DAY_S = 86_400


@dataclass(frozen=True)
class _Row:
    column: Column
    nominal: float | None
    least: float
    greatest: float
    energy: float

    @property
    def share(self) -> float | None:
        """Its largest value, against the nominal."""
        return max(self.greatest, -self.least) / self.nominal if self.nominal else None

    @property
    def oddness(self) -> float:
        """A peak at half of nominal is the least odd. Too much is worse than too little."""
        if self.share is None:
            return 0.0
        ratio = float(np.log(max(2 * self.share, 1e-6)))
        return max(ratio, -ratio / 2)


def profile_page(study: Study) -> str:
    sources = {"Train": study.train.profiles}
    spec = study.spec.profiles
    is_perturbed = study.run.profiles.times is study.train.profiles.times and not (
        spec and spec.run
    )
    if not is_perturbed:
        sources["Run"] = study.run.profiles
    sections = {title: _section(study, by_bus(profiles)) for title, profiles in sources.items()}
    scales = (spec.load_scale, spec.solar_scale) if spec else (1, 1)
    return fill(
        "profiles.html.j2",
        study=study,
        sections=sections,
        is_perturbed=is_perturbed,
        scales=scales,
        most_rows=_MOST_ROWS,
    )


def _section(study: Study, profiles: Profiles) -> dict[str, Any]:
    rows, totals = _measured(study, profiles)
    rows.sort(key=lambda row: -row.oddness)
    timelines, maps = [], []
    for kind, kw in totals.items():
        own = [row for row in rows if row.column.kind == kind and row.column.unit == "kw"]
        nominal = sum(row.nominal or 0 for row in own)
        title = f"{_TITLES[kind]}, in all"
        draw = partial(_timeline, profiles=profiles, values=kw, kind=kind, nominal=nominal)
        timelines.append(svg.wide_panel(partial(draw, title=title, unit="kW"), title))
        if np.ptp(profiles.times) >= np.timedelta64(_FEWEST_MAP_DAYS - 1, "D"):
            title = f"{_TITLES[kind]}, by day and hour"
            maps.append(svg.panel(partial(_map, profiles=profiles, kw=kw, kind=kind), title))
    legend = (Key("Nominal load, or peak power", LIMIT, "dashed"),)
    singles = tuple(_single(profiles, row) for row in _drawn(rows)) if rows[1:] else ()
    return {
        "profiles": profiles,
        "rows": rows,
        "totals": Chart((*timelines, *maps), legend),
        "columns": Chart(singles, legend),
    }


def _drawn(rows: list[_Row]) -> list[_Row]:
    """Of many columns, one stands for all that are the same series at another size."""
    if len(rows) <= _MOST_COLUMNS:
        return rows
    by_shape: dict[object, _Row] = {}
    for row in rows:
        figures = np.array([row.least, row.greatest, row.energy]) / (row.nominal or 1)
        by_shape.setdefault((row.column.kind, *figures.round(6)), row)
    return list(by_shape.values())[:_MOST_COLUMNS]


def _measured(study: Study, profiles: Profiles) -> tuple[list[_Row], dict[str, Vector]]:
    """A row for each column, and the total kW of each kind at each step."""
    columns, count = profiles.columns, len(profiles)
    kinds = {kind: [c.kind == kind and c.unit == "kw" for c in columns] for kind in _TITLES}
    totals = {kind: np.empty(count) for kind, chosen in kinds.items() if any(chosen)}
    least, greatest = np.full(len(columns), np.inf), np.full(len(columns), -np.inf)
    energy = np.zeros(len(columns))
    for steps in chunks(count, len(columns)):
        values = profiles.table[steps]
        least, greatest = np.minimum(least, values.min(0)), np.maximum(greatest, values.max(0))
        energy += values.sum(0) * profiles.step_minutes / 60
        for kind, total in totals.items():
            total[steps] = values[:, kinds[kind]].sum(1)
    nominal: dict[Column, float | None] = {}
    for bus, kva in zip(study.feeder.buses, study.feeder.load_kva.tolist(), strict=True):
        nominal |= {Column("load", bus, "kw"): kva.real, Column("load", bus, "kvar"): abs(kva.imag)}
    for name, kw in known_peaks_kw(study.feeder, study.ders).items():
        nominal[Column("pv", name, "kw")] = kw
    figures = zip(columns, least.tolist(), greatest.tolist(), energy.tolist(), strict=True)
    rows = [_Row(column, nominal.get(column), *rest) for column, *rest in figures]
    return [row for row in rows if row.column.kind != "own"], totals


def _single(profiles: Profiles, row: _Row) -> Markup:
    n = profiles.columns.index(row.column)
    parts = chunks(len(profiles), len(profiles.columns))
    draw = partial(
        _timeline,
        profiles=profiles,
        values=np.concatenate([profiles.table[steps][:, n].copy() for steps in parts]),
        kind=row.column.kind,
        nominal=row.nominal,
        title=svg.shortened(str(row.column), 28),
        unit="kW" if row.column.unit == "kw" else "kvar",
    )
    return svg.panel(draw, str(row.column), svg.SMALL)


def _timeline(
    axes: Axes,
    profiles: Profiles,
    values: Vector,
    kind: str,
    nominal: float | None,
    title: str,
    unit: str,
) -> None:
    """Against true time, so that steps that were left out show as a blank."""
    step = np.timedelta64(round(60 * profiles.step_minutes), "s")
    starts: Times = np.maximum.accumulate(profiles.times)
    colour, span = _COLOURS[kind], starts[-1] + step - starts[0]
    if span // step <= 2 * _STRETCHES:
        breaks = np.flatnonzero(np.diff(starts) > step) + 1
        for times, part in zip(np.split(starts, breaks), np.split(values, breaks), strict=True):
            edges = _dates.date2num(np.r_[times, times[-1] + step])
            axes.stairs(part, edges, baseline=None, color=colour, linewidth=1)
    else:  # from the least to the greatest value of each stretch
        stretch = ((starts - starts[0]) / span * _STRETCHES).astype(int)
        low, high = np.full(_STRETCHES + 1, np.nan), np.full(_STRETCHES + 1, np.nan)
        np.fmin.at(low, stretch, values)
        np.fmax.at(high, stretch, values)
        edges = np.linspace(_dates.date2num(starts[0]), _dates.date2num(starts[0] + span), len(low))
        low, high = (np.repeat(each[:-1], 2) for each in (low, high))
        axes.fill_between(edges.repeat(2)[1:-1], low, high, color=colour, linewidth=0.5)
    if nominal:
        svg.draw_limit(axes, nominal)
    axes.update_datalim([(_dates.date2num(starts[0]), 0)])
    axes.autoscale_view()
    axes.set(title=title, ylabel=unit)
    _date_axis(axes)


def _map(axes: Axes, profiles: Profiles, kw: Vector, kind: str) -> None:
    """A shift of the clock, or a lost night, shows here at once."""
    seconds = profiles.times.astype("datetime64[s]").astype(np.int64)
    height = int(np.clip(1440 // profiles.step_minutes, 1, _MOST_MAP_ROWS))
    first, days = seconds.min() // _DAY_S, seconds // _DAY_S - seconds.min() // _DAY_S
    cells, size = days * height + seconds % _DAY_S * height // _DAY_S, (days.max() + 1) * height
    with np.errstate(invalid="ignore"):
        means = np.bincount(cells, kw, size) / np.bincount(cells, minlength=size)
    start = _dates.date2num(np.datetime64(int(first), "D"))
    image = axes.imshow(
        means.reshape(-1, height).T,
        cmap=_MAPS[kind],
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        extent=(start, start + days.max() + 1, 0, 24),
    )
    axes.figure.colorbar(image, label="kW")
    axes.set(title=f"{_TITLES[kind]}, by day and hour", ylabel="hour", yticks=range(0, 25, 6))
    axes.set_facecolor("#9aa1ab")
    axes.grid(False)
    _date_axis(axes)


def _date_axis(axes: Axes) -> None:
    is_wide = axes.figure.bbox.width / axes.figure.dpi > svg.PANEL[0]
    locator = _dates.AutoDateLocator(minticks=2, maxticks=10 if is_wide else 5)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(_dates.ConciseDateFormatter(locator, show_offset=False))
