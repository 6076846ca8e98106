"""From one file to series at even steps, with duplicates and short gaps mended and reported."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from equivar.arrays import Flags, Indices, Vector
from equivar.errors import InputError, listing
from equivar.profiles.formats.detect import open_sheets
from equivar.profiles.reading.axis import Axis, make_axis
from equivar.profiles.reading.clock import Clock, shown
from equivar.profiles.reading.layout import Layout, find_layout
from equivar.profiles.reading.rows import Meter, Readings, RowReader
from equivar.profiles.reading.spill import Piece, Spill
from equivar.profiles.reading.targets import Feed, Mapping, Targets
from equivar.profiles.spec import SourceSpec

_COUNTER_RISES = 20
_FINDINGS = {
    "unsorted": "{count} out of order, first at {first}. The rows were sorted.",
    "repeated": "{count} with a repeated time, first at {first}. Their values were averaged.",
    "off step": "{count} between steps, first at {first}. Each counts for the step it falls in.",
    "filled": "{count} missing, first at {first}. Such gaps were filled by a straight line.",
    "long gap": '{count} missing in gaps longer than "max_gap_minutes", first at {first}.',
}


@dataclass(frozen=True)
class Series:
    """Readings at even steps, in the file's unit. NaN marks a gap that was too long to fill."""

    feeds: list[Feed]
    clock: Clock
    start: int
    step_s: int
    values: Piece

    @property
    def end(self) -> int:
        return self.start + self.step_s * self.values.size


@dataclass
class FileSeries:
    origin: str
    scale: float
    series: list[Series] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    filled_values: int = 0


def read_file(
    path: Path, origin: str, spec: SourceSpec, targets: Targets, kept: Spill, max_values: int
) -> FileSeries:
    """The series of a file, with their values in `kept`."""
    mapping, raw = Mapping(spec, targets), Spill(origin, max_values)
    try:
        layout = find_layout(open_sheets(path, origin, spec, max_values), spec, mapping)
        reader = RowReader(layout, spec, mapping, raw)
        reader.read()
    except OSError as error:
        raise InputError(f"{origin}: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f'{origin}: its text cannot be decoded. Check "encoding".') from None
    if reader.problems:
        raise InputError(*reader.problems)
    mender = _Mender(layout, spec, mapping, raw, kept)
    for meter in reader.meters.values():
        if meter.columns and any(piece.size for piece in meter.rows):
            mender.add(meter)
    if mender.problems:
        raise InputError(*mender.problems)
    if not mender.file.series:
        raise InputError(
            f"{layout.sheet.origin}: no row has both a time and a value for a load or DER."
            + (' Map its meters under "columns".' if layout.meter is not None else "")
        )
    mender.file.notes[:0] = [*layout.sheet.notes, *reader.notes]
    return mender.finish()


class _Mender:
    def __init__(
        self, layout: Layout, spec: SourceSpec, mapping: Mapping, raw: Spill, kept: Spill
    ) -> None:
        self._layout, self._spec, self._mapping = layout, spec, mapping
        self._raw, self._kept = raw, kept
        self.file = FileSeries(layout.sheet.origin, spec.scale)
        self.problems: list[str] = []
        self._findings: dict[str, tuple[int, str]] = {}
        self._empty: list[str] = []
        self._counters: list[str] = []
        self._changes: dict[str, None] = {}

    def add(self, meter: Meter) -> None:
        rows = self._raw.get(meter.rows).astype(np.int64)

        def place(position: int) -> str:
            return self._layout.place(int(rows[position]), *self._layout.time)

        try:
            clock_s, offset_s = self._raw.get(meter.clock_s), self._raw.get(meter.offset_s)
            axis = make_axis(clock_s, offset_s, self._spec, place)
            self._kept.reserve(axis.count * len(meter.columns))
            for readings in meter.columns.values():
                self._add_column(readings, axis, rows)
        except InputError as error:
            self.problems += [each for each in error.problems if each not in self.problems]
            return
        if axis.count == 1 and not self._spec.row_minutes:
            self.file.notes.append(f"{self.file.origin} has one time only; it counts as 1 min.")
        flags = {"unsorted": axis.unsorted, "repeated": axis.repeated, "off step": axis.off_step}
        for finding, found in flags.items():
            self._find(finding, found, f"row {rows[found.argmax()]}")
        clock = axis.clock
        for at, before, after in zip(clock.changes, clock.offsets, clock.offsets[1:], strict=False):
            if axis.start < at < axis.start + axis.count * axis.step_s:
                way = "forward" if after > before else "back"
                self._changes[f"{way} at {shown(at + before)}"] = None

    def _add_column(self, readings: Readings, axis: Axis, rows: Indices) -> None:
        values = self._raw.get(readings.pieces)
        valid = ~np.isnan(values)
        if not valid.any():
            if self._mapping.names_exactly(readings.name):
                self.problems.append(f"{readings.place}: it has no values.")
            self._empty.append(f'"{readings.name}"')
            return
        counts = np.bincount(axis.slots[valid], minlength=axis.count)
        with np.errstate(invalid="ignore"):
            even = np.bincount(axis.slots[valid], values[valid], axis.count) / counts
        if axis.repeated.any():
            differs = axis.repeated & valid & ~np.isclose(values, even[axis.slots])
            if differs.sum() > max(0.3 * valid.sum(), 3600 / axis.step_s):
                raise InputError(
                    f"{self._layout.place(int(rows[differs.argmax()]), *self._layout.time)}: this "
                    "time came before with another value, as do many. For one row per meter and "
                    'time, set "meter"; for separate columns, time = ["<date>", "<clock>"].'
                )
        if any(feed.is_energy for feed in readings.feeds):
            self._check_energy(readings, axis, even[counts > 0], valid, rows)
        if not counts.all():
            longest = self._spec.max_gap_minutes * 60 / axis.step_s
            filled = _fill(even, max(longest, 1) if longest else 0)
            self.file.filled_values += int(filled.sum())
            for finding, found in (("filled", filled), ("long gap", np.isnan(even))):
                first = f'{axis.shown(int(found.argmax()))} in "{readings.name}"'
                self._find(finding, found, first)
        piece = self._kept.put(even)
        self.file.series.append(Series(readings.feeds, axis.clock, axis.start, axis.step_s, piece))

    def _check_energy(
        self, readings: Readings, axis: Axis, values: Vector, valid: Flags, rows: Indices
    ) -> None:
        if (at := axis.step_change(valid)) is not None:
            raise InputError(
                f'{self._layout.place(int(rows[at]))}: from here "{readings.name}" is not at steps '
                f"of {axis.step_s / 60:g} min, so its energy cannot be turned into power. Give "
                "each step a file of its own."
            )
        rises = np.diff(values)
        if (rises >= 0).all() and (rises > 0).sum() >= _COUNTER_RISES:
            self._counters.append(f'"{readings.name}"')

    def _find(self, finding: str, found: Flags, first: str) -> None:
        if found.any():
            count, first = self._findings.get(finding, (0, first))
            self._findings[finding] = count + int(found.sum()), first

    def finish(self) -> FileSeries:
        origin, notes = self.file.origin, self.file.notes
        if self._empty:
            notes.append(f"{origin}: {listing(self._empty)} has no values and is not used.")
        if self._counters:
            notes.append(
                f"{origin}: {listing(self._counters)} only ever rises, like a meter's running "
                "total, but was read as the energy of each step."
            )
        if self._changes:
            notes.append(
                f"{origin}: the clocks go {listing(self._changes)}. Such a day keeps its true "
                "length; no step was added or removed."
            )
        for finding, (count, first) in self._findings.items():
            thing = "value" if finding in ("filled", "long gap") else "row"
            counted = f"{count:,} {thing}{'s' * (count > 1)}"
            notes.append(f"{origin}: {_FINDINGS[finding].format(count=counted, first=first)}")
        return self.file


def _fill(values: Vector, longest: float) -> Flags:
    """Fill gaps of up to `longest` steps in place, and say where. At either end, hold the value."""
    known, missing = np.flatnonzero(~np.isnan(values)), np.flatnonzero(np.isnan(values))
    bounds, after = np.r_[-1, known, len(values)], np.searchsorted(known, missing)
    short = missing[bounds[after + 1] - bounds[after] - 1 <= longest]
    values[short] = np.interp(short, known, values[known])
    filled = np.zeros(len(values), dtype=bool)
    filled[short] = True
    return filled
