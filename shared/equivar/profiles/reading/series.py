"""From one file to series at even steps, with all that was mended or assumed reported."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np

from equivar.arrays import Flags, Indices, Vector
from equivar.errors import InputError, listing
from equivar.profiles.formats import open_sheets
from equivar.profiles.model import Column
from equivar.profiles.reading import doubts, gaps
from equivar.profiles.reading.clock import Clock, shown
from equivar.profiles.reading.findings import Findings
from equivar.profiles.reading.layout import Layout, find_layout
from equivar.profiles.reading.meters import Meter
from equivar.profiles.reading.rows import RowReader
from equivar.profiles.reading.spill import Piece, Spill
from equivar.profiles.reading.stamps import DAY_S
from equivar.profiles.reading.stepping import Stepper
from equivar.profiles.reading.targets import Feed, Mapping, Targets
from equivar.profiles.reading.timeline import Timelines
from equivar.profiles.spec import LongGaps, SourceSpec

Item = TypeVar("Item")

MOST_REGISTERS = 12  # of one load; more series than this are meters of their own
_SHARED_STEPS = 0.1  # of the shorter: the steps in which one register hands over to the other


@dataclass(frozen=True)
class Series:
    """Readings at even steps, in the file's unit. NaN marks a gap that was too long to fill."""

    feeds: list[Feed]
    clock: Clock
    start: int
    step_s: int
    values: Piece
    name: str = ""
    long_gaps: LongGaps | None = None
    zone_is_inferred: bool = False
    rows: Piece | None = None
    """The file's row at each step from the instant `rows_start`, or 0."""
    rows_start: int = 0

    @property
    def end(self) -> int:
        return self.start + self.step_s * self.values.size

    @property
    def is_solar(self) -> bool:
        return any(feed.column.kind == "pv" for feed in self.feeds)

    def instants(self) -> Indices:
        return np.arange(self.start, self.end, self.step_s)

    def row_at(self, instant: int, spill: Spill) -> int | None:
        step = (instant - self.rows_start) // self.step_s
        if self.rows is None or not 0 <= step < self.rows.size:
            return None
        return int(spill.get([Piece(self.rows.start + step, 1)])[0]) or None


@dataclass
class FileSeries:
    origin: str
    scale: float
    series: list[Series] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    filled_values: int = 0
    is_typical: bool = False


def read_file(
    path: Path,
    origin: str,
    spec: SourceSpec,
    targets: Targets,
    kept: Spill,
    max_values: int,
    is_alone: bool = True,
) -> FileSeries:
    """The series of a file, with their values in `kept`. `is_alone`: there is no other file."""
    mapping, raw = Mapping(spec, targets), Spill(origin, max_values)
    try:
        layout = find_layout(open_sheets(path, origin, spec, max_values), spec, mapping)
        reader = RowReader(layout, spec, mapping, raw)
        reader.read()
        if reader.problems:
            raise InputError(*reader.problems)
        meters = list(reader.meters.values())
        file = _Mender(layout, spec, mapping, raw, kept).mended(meters, is_alone)
    except OSError as error:
        raise InputError(f"{origin}: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f'{origin}: its text cannot be decoded. Check "encoding".') from None
    if not file.series:
        names = listing(meter.name for meter in meters if meter.name)
        raise InputError(
            f"{layout.sheet.origin}: no row has both a time and a value for a load or DER."
            + (f' Map its meters under "columns": {names}.' if names else "")
        )
    file.notes[:0] = [*layout.sheet.notes, *reader.notes]
    return file


class _Mender:
    def __init__(
        self, layout: Layout, spec: SourceSpec, mapping: Mapping, raw: Spill, kept: Spill
    ) -> None:
        self._layout, self._spec, self._mapping = layout, spec, mapping
        self._raw, self._kept = raw, kept
        self._file = FileSeries(layout.sheet.origin, spec.scale, is_typical=spec.typical_year)
        self._findings = Findings(layout.sheet.origin)
        self._timelines = Timelines(layout, spec, raw, self._findings)
        self._problems: list[str] = []
        self._energies: dict[Column, dict[str, float]] = {}

    def mended(self, meters: list[Meter], is_alone: bool) -> FileSeries:
        for meter in meters:
            try:
                if meter.columns and meter.row_count:
                    self._add(meter)
            except InputError as error:
                self._problems += error.problems
        if self._problems:
            raise InputError(*dict.fromkeys(self._problems))
        every = [readings for meter in meters for readings in meter.columns.values()]
        doubts.note_sums(every, self._spec.scale, self._findings)
        doubts.note_total_column(self._energies.values(), self._findings)
        self._join_turns()
        sets_period = is_alone or not all(series.is_solar for series in self._file.series)
        self._file.series = [self._filled(series, sets_period) for series in self._file.series]
        self._file.notes += self._findings.notes()
        return self._file

    @cached_property
    def _span(self) -> tuple[int, int]:
        every = self._file.series
        return min(series.start for series in every), max(series.end for series in every)

    def _add(self, meter: Meter) -> None:
        timeline, spec = self._timelines.of(meter), self._spec
        axis = timeline.axis
        doubts.note_daily_sum(meter, axis.step_s, spec, self._findings)
        self._kept.reserve(axis.count * len(meter.columns))
        rows = np.zeros(axis.count)
        rows[axis.slots] = timeline.rows
        row_piece = self._kept.put(rows)
        for readings in meter.columns.values():
            values = self._raw.get(readings.pieces)[timeline.kept]
            if np.isnan(values).all():
                if self._mapping.names_exactly(readings.name):
                    self._problems.append(f"{readings.place}: it has no values.")
                self._findings.name("empty", f'"{readings.name}"')
                continue
            entry = self._mapping.entry(readings.name)
            is_total = spec.running_total if entry.running_total is None else entry.running_total
            stepper = Stepper(self._layout, spec, self._findings, timeline, readings)
            start, even = stepper.stepped(values, is_total)
            doubts.note_unit(readings, axis.step_s, spec, self._mapping, self._findings)
            for feed in readings.feeds:
                kwh = np.nansum(even) * feed.kw_per_reading(axis.step_s) * axis.step_s / 3600
                self._energies.setdefault(feed.column, {})[readings.name] = float(kwh)
            self._file.series.append(
                Series(
                    readings.feeds,
                    axis.clock,
                    start,
                    axis.step_s,
                    self._kept.put(even),
                    name=readings.name,
                    long_gaps=entry.long_gaps or spec.long_gaps,
                    zone_is_inferred=timeline.zone_is_inferred,
                    rows=row_piece,
                    # The energy of a step shows in the total that is read at its end.
                    rows_start=axis.start + (axis.lag_s - axis.step_s) * is_total,
                )
            )

    def _join_turns(self) -> None:
        """Registers of one load, such as day and night rates, are 0 while another is read."""
        every = self._file.series
        for group in _by_load(every):
            clock = max((every[n].clock for n in group), key=lambda each: len(each.changes))
            known = [self._known(every[n], clock)[0] for n in group]
            for rota in rotas(known):
                instants = np.unique(np.concatenate([known[n] for n in rota]))
                for n in (group[member] for member in rota):
                    every[n] = self._zero_at(every[n], clock, instants)
                    self._findings.name("turns", f'"{every[n].name}"')

    def _known(self, series: Series, clock: Clock) -> tuple[Indices, Vector]:
        """The instants on `clock` at which the series has a value, and those values."""
        values = self._kept.get([series.values])
        known = ~np.isnan(values)
        return series.clock.convert(series.instants()[known], clock), values[known]

    def _zero_at(self, series: Series, clock: Clock, instants: Indices) -> Series:
        start, step = int(instants[0]), series.step_s
        count = int(instants[-1] - start) // step + 1
        self._kept.reserve(count)
        values, (own, readings) = np.full(count, np.nan), self._known(series, clock)
        values[(instants - start) // step] = 0
        values[(own - start) // step] = readings
        rows_start = int(series.clock.convert(np.array([series.rows_start]), clock)[0])
        piece = self._kept.put(values)
        return replace(series, clock=clock, start=start, values=piece, rows_start=rows_start)

    def _filled(self, series: Series, sets_period: bool) -> Series:
        """With its nights and short gaps filled. Long gaps wait for the steps of all files.

        An unbroken day of sun gains the night around it only to meet the period of other files.
        """
        longest = self._spec.max_gap_minutes * 60 / series.step_s
        values = self._kept.get([series.values])
        wants_nights = series.is_solar and longest and series.long_gaps != "drop"
        is_shorter = (series.start, series.end) != self._span
        if wants_nights and (np.isnan(values).any() or is_shorter or not sets_period):
            series = self._with_nights(series)
            values = self._kept.get([series.values])
        if np.isnan(values).any():
            self._count(
                "filled", series, gaps.fill_short(values, max(longest, 1) if longest else 0)
            )
            self._kept.overwrite(series.values, values)
            if series.long_gaps in (None, "drop"):
                self._count("long gap", series, np.isnan(values))
        return series

    def _with_nights(self, series: Series) -> Series:
        day = DAY_S // series.step_s
        values = np.pad(self._kept.get([series.values]), day, constant_values=np.nan)
        instants = series.start + series.step_s * (np.arange(len(values)) - day)
        nights = gaps.unlogged_nights(values, series.clock.times(instants), series.step_s)
        if not nights.any():
            return series
        values[nights] = 0
        known = np.flatnonzero(~np.isnan(values))
        span = slice(min(known[0], day), max(known[-1] + 1, len(values) - day))
        series = replace(series, start=int(instants[span][0]), values=self._kept.put(values[span]))
        self._count("night", series, nights[span])
        return series

    def _count(self, kind: str, series: Series, found: Flags) -> None:
        first = series.clock.times(np.array([series.start + found.argmax() * series.step_s]))[0]
        self._findings.count(kind, found.sum(), f'{shown(first)} in "{series.name}"')
        if kind != "long gap":
            self._file.filled_values += int(found.sum())


def _by_load(every: list[Series]) -> list[list[int]]:
    """The series with the same targets and steps. Where they are many, those of each meter."""

    def key_of(series: Series) -> object:
        phase_s = series.clock.times(np.array([series.start]))[0] % series.step_s
        return frozenset(feed.column for feed in series.feeds), series.step_s, phase_s

    groups: dict[object, list[int]] = {}
    keys = [key_of(series) for series in every]
    sizes = Counter(keys)
    for n, key in enumerate(keys):
        meter = every[n].name.rpartition(":")[0] if sizes[key] > MOST_REGISTERS else ""
        groups.setdefault((key, meter), []).append(n)
    return [group for group in groups.values() if 1 < len(group) <= MOST_REGISTERS]


def first_fit(items: Iterable[Item], fits: Callable[[Item, Item], bool]) -> list[list[Item]]:
    """Each item joins the first group all of whose members it fits, or else starts one."""
    groups: list[list[Item]] = []
    for item in items:
        group = next((g for g in groups if all(fits(item, other) for other in g)), None)
        if group is None:
            groups.append([item])
        else:
            group.append(item)
    return groups


def rotas(instants: list[Indices]) -> list[list[int]]:
    """Groups of series that take turns, given the rising instants at which each has a value."""
    groups = first_fit(range(len(instants)), lambda n, m: _take_turns(instants[n], instants[m]))
    return [group for group in groups if len(group) > 1]


def _take_turns(a: Indices, b: Indices) -> bool:
    shared = int((b[np.searchsorted(b, a).clip(max=len(b) - 1)] == a).sum())
    overlap_s = min(a[-1], b[-1]) - max(a[0], b[0])
    alternate = overlap_s > min(a[-1] - a[0], b[-1] - b[0]) / 2
    return shared <= (_SHARED_STEPS * min(len(a), len(b)) if alternate else 0)
