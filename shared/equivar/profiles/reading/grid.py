"""The steps that several files share, and the values of each series on them."""

from dataclasses import dataclass, replace

import numpy as np

from equivar.arrays import Flags, Indices, Vector
from equivar.profiles.reading import gaps
from equivar.profiles.reading.clock import TYPICAL_YEAR_S, Clock, in_typical_year, shown
from equivar.profiles.reading.findings import Findings
from equivar.profiles.reading.series import FileSeries, Series
from equivar.profiles.reading.spill import Spill
from equivar.profiles.transform import means

_CACHED_CLOCKS = 4  # each costs an array as long as the profile


def common_clock(every: list[Series]) -> Clock:
    """The clock of the series that show the most of local time, with the changes of them all."""

    def rank(series: Series) -> tuple[bool, bool, bool]:
        is_local = bool(series.clock.changes or any(series.clock.offsets))
        return is_local and not series.zone_is_inferred, is_local, series.clock.is_utc

    best = max(map(rank, every))
    offsets: dict[int, int] = {}
    for series in every:
        if rank(series) == best:
            instants = np.array([series.start, *series.clock.changes])
            leads = series.clock.times(instants) - instants
            offsets |= zip(instants.tolist(), leads.tolist(), strict=True)
    merged = Clock.of_offsets(np.array([*offsets]), np.array([*offsets.values()]))
    return replace(merged, is_utc=best[-1])


def span_on(clock: Clock, every: list[Series]) -> tuple[int, int]:
    """From the first start to the last end."""
    ends = np.array([s.clock.convert(np.array([s.start, s.end - 1]), clock) for s in every])
    return int(ends[:, 0].min()), int(ends[:, 1].max()) + 1


@dataclass(eq=False)
class Grid:
    clock: Clock
    instants: Indices
    step_s: int
    spill: Spill

    def __post_init__(self) -> None:
        self.times = self.clock.times(self.instants)
        self.filled_values = 0
        self._findings: dict[str, Findings] = {}
        self._converted: dict[tuple[Clock, bool], Indices] = {}
        self._spans: dict[int, tuple[int, int]] = {}
        self._shape: tuple[object, Vector] | None = None

    def own_instants(self, file: FileSeries, series: Series) -> Indices:
        """The instant in the series at which each step starts."""
        key = series.clock, file.is_typical
        if key not in self._converted:
            if len(self._converted) == _CACHED_CLOCKS:
                self._converted.clear()
            instants = self.clock.convert(self.instants, series.clock)
            if file.is_typical:
                lead_s = series.clock.offsets[0]
                instants = in_typical_year(instants + lead_s) - lead_s
            self._converted[key] = instants
        return self._converted[key]

    def measured(self, file: FileSeries, series: Series) -> Vector:
        """In the series' own unit, with NaN in its long gaps and outside it."""
        values = self.spill.get([series.values])
        offsets = self.own_instants(file, series) - series.start
        if file.is_typical and len(values) * series.step_s == TYPICAL_YEAR_S:
            values, offsets = np.tile(values, 2), offsets % TYPICAL_YEAR_S  # it wraps round
        return means(values, series.step_s, offsets, self.step_s)

    def values(self, file: FileSeries, series: Series) -> Vector:
        """As `measured`, with the gaps that lie within its file filled as the study asks."""
        values = self.measured(file, series)
        if series.long_gaps in (None, "drop") or not np.isnan(values).any():
            return values
        wanted = np.isnan(values)
        if not file.is_typical:
            start, end = self.span(file)
            wanted &= (self.instants >= start) & (self.instants + self.step_s <= end)
        if series.long_gaps == "zero":
            values[wanted] = 0
            self._count("zero", file, series, wanted)
            return values
        is_load = series.feeds[0].column.kind == "load"
        filled = gaps.fill_from_similar_days(values, self.times, wanted, by_week=is_load)
        self._count("similar day", file, series, filled)
        if (wanted & ~filled).any():
            filled = gaps.fill_from_shape(values, self._shape_of(file, series), wanted)
            self._count("peers", file, series, filled)
        return values

    def span(self, file: FileSeries) -> tuple[int, int]:
        if id(file) not in self._spans:
            self._spans[id(file)] = span_on(self.clock, file.series)
        return self._spans[id(file)]

    def notes(self) -> list[str]:
        return [note for findings in self._findings.values() for note in findings.notes()]

    def _shape_of(self, file: FileSeries, series: Series) -> Vector:
        """At each step, how the file's meters of that kind stand against their own means."""

        def kind(each: Series) -> object:
            feed = each.feeds[0]
            return id(file), feed.column.kind, feed.column.unit, feed.scale > 0

        if self._shape is None or self._shape[0] != kind(series):
            total, usual = np.zeros(len(self.times)), np.zeros(len(self.times))
            for peer in file.series:
                if kind(peer) == kind(series):
                    kw = self.measured(file, peer) * peer.feeds[0].kw_per_reading(peer.step_s)
                    if (known := ~np.isnan(kw)).any():
                        total[known] += kw[known]
                        usual[known] += kw[known].mean()
            self._shape = kind(series), total / np.where(usual == 0, np.nan, usual)
        return self._shape[1]

    def _count(self, kind: str, file: FileSeries, series: Series, filled: Flags) -> None:
        findings = self._findings.setdefault(file.origin, Findings(file.origin))
        first = f'{shown(self.times[filled.argmax()])} in "{series.name}"'
        findings.count(kind, filled.sum(), first)
        self.filled_values += int(filled.sum())
