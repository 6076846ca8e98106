"""What a file's header says of its units, its time zone, and which end of a step a time marks."""

import re
from typing import Generic, NamedTuple, TypeVar
from zoneinfo import ZoneInfo

from equivar.profiles.reading.day_rows import DaySheet
from equivar.profiles.reading.header import END_WORDS, START_WORDS, spaced
from equivar.profiles.reading.layout import Layout
from equivar.profiles.reading.stamps import DAY_S
from equivar.profiles.reading.targets import fold, is_standard
from equivar.profiles.reading.units import parse_unit, unit_in
from equivar.profiles.spec import StampKind, fixed_offset_s, fixed_zone

Said = TypeVar("Said")

_ZONES = {
    "utc gmt": ("UTC",),
    "cet mez": ("Europe/Berlin", "UTC+1"),
    "eet": ("Europe/Helsinki", "UTC+2"),
    "est": ("UTC-5", "America/New_York"),
    "cst": ("UTC-6", "America/Chicago"),
    "mst": ("UTC-7", "America/Denver"),
    "pst": ("UTC-8", "America/Los_Angeles"),
    "aest": ("UTC+10", "Australia/Sydney"),
    "cest mesz": ("Europe/Berlin",),
    "bst": ("Europe/London",),
    "edt ept": ("America/New_York",),
    "cdt cpt": ("America/Chicago",),
    "mdt": ("America/Denver",),
    "pdt ppt": ("America/Los_Angeles",),
    "aedt": ("Australia/Sydney",),
}
"""The name of a standard time is often used all year. The first zone is the usual meaning."""


class Hint(NamedTuple, Generic[Said]):
    said: Said
    place: str


def unit_hint(layout: Layout, column: int, meter: str) -> Hint[str] | None:
    """From the row of units below the header, the column's name, or the meter's."""
    head, below = layout.sheet.head, layout.header + 1
    if below < len(head) and column < len(head[below]):
        cell = head[below][column].strip("[]()\"' ")
        if parse_unit(cell):
            row = getattr(layout.sheet, "last_lines", range(1, len(head) + 1))[below]
            return Hint(cell, layout.place(row, column))
    place = layout.place(None, column)
    named = layout.sheet.day.columns[0] if isinstance(layout.sheet, DaySheet) else column
    title = layout.title(named)
    if not is_standard(title) and (unit := unit_in(title)):
        return Hint(unit, place)
    if not is_standard(meter) and (unit := unit_in(meter)):
        return Hint(unit, f'{place}, meter "{meter}"')
    return None


def stamps_hint(layout: Layout) -> Hint[StampKind] | None:
    if layout.length is not None:
        return Hint("start", layout.sheet.origin)
    if isinstance(layout.sheet, DaySheet):
        day = layout.sheet.day
        kind: StampKind = "end" if day.clock_s[-1] >= DAY_S and day.clock_s[0] else "start"
        return Hint(kind, layout.place(None, day.columns[0]))
    for column in reversed(layout.time):
        name = spaced(layout.title(column))
        if START_WORDS.search(name):
            return Hint("start", layout.place(None, column))
        if END_WORDS.search(name):
            return Hint("end", layout.place(None, column))
    for column in layout.others:
        name = layout.title(column)
        # A unit shows that it holds readings, and is not a second column of times.
        if unit_in(name) and re.search(r"\b(hour|interval|period) ending\b", spaced(name)):
            return Hint("end", layout.place(None, column))
    return None


def zone_hint(layout: Layout) -> Hint[tuple[str, ...]] | None:
    """From a time column's name, or from a `Time Zone` among the rows above the header."""
    for column in layout.time:
        if zones := _zones_in(layout.title(column)):
            return Hint(zones, layout.place(None, column))
    above = layout.sheet.head[: max(layout.header, 0)]
    for row, below in zip(above, [*above[1:], []], strict=False):
        for n, cell in enumerate(row):
            if re.fullmatch(r"time ?zone:?", fold(cell)):
                for value in (*row[n + 1 : n + 2], *below[n : n + 1]):
                    if zones := _zones_in(value) or _of_hours(value):
                        return Hint(zones, f'{layout.sheet.origin}, "{cell.strip()}"')
    return None


def _zones_in(text: str) -> tuple[str, ...]:
    text = text.replace("−", "-")
    if found := re.search(r"(?i)(utc|gmt) ?[+-]\d\d?(:?\d\d)?", text):
        return (found[0].upper(),) if fixed_offset_s(found[0]) is not None else ()
    if found := re.search(r"[A-Z][a-z]+(/[A-Z][A-Za-z_]{2,30}){1,2}", text):
        try:
            return (ZoneInfo(found[0]).key,)
        except (KeyError, ValueError, OSError):
            pass
    words = set(re.findall(r"[a-z]+", spaced(text)))
    named = [zones for names, zones in _ZONES.items() if words & set(names.split())]
    if not named or (named == [("UTC",)] and "local" in words):
        return ()
    return tuple(zone for zone in named[0] if all(zone in other for other in named))


def _of_hours(cell: str) -> tuple[str, ...]:
    if not re.fullmatch(r"[+-]?\d\d?([.,]\d+)?", cell.strip()):
        return ()
    zone = fixed_zone(round(3600 * float(cell.replace(",", "."))))
    return () if fixed_offset_s(zone) is None else (zone,)
