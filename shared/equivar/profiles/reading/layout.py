"""The table in a file: its header, and which columns hold times, meters, units and readings."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice

from equivar.errors import InputError, listing, suggestion
from equivar.profiles.formats.sheet import (
    COLUMNS,
    MAX_COLUMNS,
    NO_HEADER,
    IntervalSheet,
    Sheet,
    filled_width,
)
from equivar.profiles.reading.day_rows import DayColumns, DaySheet, day_columns
from equivar.profiles.reading.header import (
    SAMPLE_ROWS,
    MisfitError,
    column_kind,
    find_header,
    lacks_year,
    positions,
    time_columns,
)
from equivar.profiles.reading.numbers import is_number
from equivar.profiles.reading.stamps import DAY_S
from equivar.profiles.reading.targets import Mapping, fold, is_standard
from equivar.profiles.reading.units import parse_unit
from equivar.profiles.spec import SourceSpec

_UNIT_NAME = re.compile(r"units?( of measure(ment)?)?|uom|einheit|eenheid|unité|unidad")


@dataclass(frozen=True)
class Layout:
    sheet: Sheet
    header: int
    names: list[str]
    """A column that the study chooses by position is named so, as in `#3`."""
    time: list[int]
    """No column, a time column, a date and a clock column, or those from the year or month down."""
    meter: int | None
    others: list[int]
    """The other columns that have a name."""
    channels: list[int] = field(default_factory=list)
    """Further columns that name the meter."""
    unit: int | None = None
    length: int | None = None
    """The column of seconds that each reading covers. Such a format also fixes the unit."""
    lacks_year: bool = False
    counts_hours: bool = False
    """The time of day is a count from midnight, which may differ from the clock at a change."""

    @property
    def meter_columns(self) -> list[int]:
        return [] if self.meter is None else [self.meter, *self.channels]

    def title(self, column: int) -> str:
        """A column's name as the file gives it."""
        row = [] if self.header == NO_HEADER else self.sheet.head[self.header]
        return " ".join(row[column].strip("\ufeff").split()) if column < len(row) else ""

    def samples(self, column: int) -> list[str]:
        """The first cells of a column."""
        return _samples(self.sheet, self.header, column)

    def place(self, row: int | None, *columns: int) -> str:
        names = " and ".join(f'"{self.names[n]}"' for n in columns if self.names[n])
        parts = [self.sheet.origin, f"row {row}" if row else "", names and f"column {names}"]
        return ", ".join(filter(None, parts))


def find_layout(sheets: Iterable[Sheet], spec: SourceSpec, mapping: Mapping) -> Layout:
    sheets = list(sheets)
    if isinstance(sheets[0], IntervalSheet):
        return _of_intervals(sheets[0], spec)
    sheet, header = find_header(sheets, spec, mapping)
    names = _names(sheet, header, spec)
    if not any(map(filled_width, sheet.head[header + 1 :])):
        raise InputError(f"{sheet.origin}: there are no rows below the column names.")
    samples = [_samples(sheet, header, n) for n in range(len(names))]

    def position(name: str, key: str) -> int:
        if fold(name) not in (folded := [fold(each) for each in names]):
            hint = suggestion(name, names) or f" It has {listing(filter(None, names))}."
            raise MisfitError(f'{sheet.origin}: there is no column "{name}" for "{key}".{hint}')
        return folded.index(fold(name))

    meters = [position(name, "meter") for name in spec.meter_columns]
    if spec.value:
        position(spec.value, "value")
    day = _day_of(names, spec, mapping, sheet.origin)
    known = mapping.maps if spec.columns else is_standard
    if not meters and not any(map(known, names)):
        meters = [n for n, cells in enumerate(samples) if any(map(is_standard, cells))][:1]
        if not meters and not day:
            raise MisfitError(_nothing_known(sheet.origin, names, spec))
        if not meters and not spec.columns:
            raise MisfitError(
                f"{sheet.origin} has one day a row. Say what it feeds, and in which unit, as in "
                'columns = { "*" = "load:701:kWh" }.'
            )
    time = [position(name, "time") for name in spec.time]
    if not time and not spec.row_minutes:
        taken = {*meters, *(day.columns if day else ())}
        free = [
            n for n, name in enumerate(names) if not (n in taken or mapping.names_exactly(name))
        ]
        time = time_columns(sheet, names, {n: samples[n] for n in free})
    others = [n for n, name in enumerate(names) if name and n not in meters and n not in time]
    units = [n for n in others if _holds_units(names[n], samples[n])]
    unit = units[0] if len(units) == 1 else None
    layout = Layout(
        sheet,
        header,
        names,
        time,
        meters[0] if meters else None,
        [n for n in others if n != unit],
        channels=meters[1:],
        unit=unit,
        lacks_year=bool(time) and lacks_year([names[n] for n in time], samples[time[0]]),
        counts_hours=len(time) == 2 and any(map(is_number, samples[time[1]])),
    )
    if day and _has_dates_only(layout):
        return _with_day_rows(layout, day)
    if day and (spec.day_rows or not day.is_numbered):
        raise InputError(
            f"{layout.place(None, *time)}: the column names run through a day, so each row needs "
            'a date with no time of day. Name its column with "time", or set day_rows = false.'
        )
    return layout


def _of_intervals(sheet: IntervalSheet, spec: SourceSpec) -> Layout:
    keys = "time", "meter", "value", "row_minutes", "day_rows", "intervals"
    if stated := [key for key in keys if getattr(spec, key)]:
        raise MisfitError(
            f'{sheet.origin}: this format gives its own times and meters. Leave out "{stated[0]}".'
        )
    meter, start, seconds, value, unit = range(len(COLUMNS))
    names = ["value" if n == value else "" for n in range(len(COLUMNS))]
    return Layout(sheet, 0, names, [start], meter, [value], unit=unit, length=seconds)


def _names(sheet: Sheet, header: int, spec: SourceSpec) -> list[str]:
    if header == NO_HEADER:
        names = [f"#{n + 1}" for n in range(max(map(filled_width, sheet.head), default=0))]
    else:
        names = [" ".join(cell.strip("\ufeff").split()) for cell in sheet.head[header]]
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{sheet.origin}: it has over the limit of {MAX_COLUMNS:,} columns.")
    written = set(names)
    for n in positions(spec):
        if n < len(names) and f"#{n + 1}" not in written:
            names[n] = f"#{n + 1}"
    return names


def _samples(sheet: Sheet, header: int, column: int) -> list[str]:
    rows = (row for row in sheet.head[header + 1 :] if any(map(str.strip, row)))
    return [row[column] for row in islice(rows, SAMPLE_ROWS) if column < len(row)]


def _holds_units(name: str, cells: list[str]) -> bool:
    """Values such as `A` and `VA` are too common to count as units here."""
    return bool(_UNIT_NAME.fullmatch(fold(name))) and any(
        parse_unit(cell) for cell in cells if "w" in cell.lower() or "var" in cell.lower()
    )


def _day_of(names: list[str], spec: SourceSpec, mapping: Mapping, origin: str) -> DayColumns | None:
    """Numbered columns are meters, not steps, if the study tells them apart."""
    day = None if spec.row_minutes else day_columns(names, spec.day_rows)
    if day is None and spec.day_rows:
        raise MisfitError(
            f'{origin}: "day_rows" needs columns whose names run evenly through a day, such as '
            "0:30 to 24:00, or 1 to 48."
        )
    if day and day.is_numbered and not spec.day_rows:
        labels = [names[n] for n in day.columns]
        if any(map(mapping.names_exactly, labels)):
            return None
        if not spec.meter and len({mapping.entry(label).to for label in labels}) > 1:
            return None
    return day


def _has_dates_only(layout: Layout) -> bool:
    if len(layout.time) == 1:
        return column_kind(layout.samples(layout.time[0])) in ("date", None)
    return len(layout.time) == 3 - layout.lacks_year


def _with_day_rows(layout: Layout, day: DayColumns) -> Layout:
    """The readings are one column, `value`, and the other columns are not for use."""
    width, origin = len(layout.names), layout.sheet.origin
    first, last = (layout.names[day.columns[n]] for n in (0, -1))
    note = f'{origin} has one day a row: "{first}" to "{last}" were read as its steps.'
    layout.sheet.notes.append(note + " If they are meters, set day_rows = false." * day.is_numbered)
    return replace(
        layout,
        sheet=DaySheet(layout.sheet, day, width),
        names=[*layout.names, "", "value"],
        time=[*layout.time, width],
        others=[width + 1],
        counts_hours=day.is_numbered or day.clock_s[-1] > DAY_S,
    )


def _nothing_known(origin: str, names: list[str], spec: SourceSpec) -> str:
    has = listing(f'"{name[:40]}"' for name in names if name)
    if spec.columns:
        key = next(iter(spec.columns))
        return (
            f'{origin}: none of the names under "columns", such as "{key}", is among its columns '
            f'({has}).{suggestion(key, names)} For one row per meter and time, set "meter".'
        )
    return (
        f"{origin}: none of its columns ({has}) is named like load:<bus>:kw or pv:<der id>:kw. "
        'Rename them, or map them in the study, as in { file = "...", columns = { "House 1" = '
        '"load:701:kw" } }.'
    )
