"""Green Button XML (ESPI): an Atom feed whose links tie blocks of readings to their unit.

The entries come in any order, so one pass finds what each block holds and a second reads it.
"""

import calendar
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

from equivar.errors import InputError
from equivar.profiles.formats.sheet import MAX_COLUMNS, Interval, IntervalSheet
from equivar.profiles.formats.xml_stream import Element, elements

_UNITS = {"72": "Wh", "73": "varh", "71": "VAh", "38": "W", "63": "var", "61": "VA"}
_FLOWS = {"0": "import", "1": "import", "19": "export", "4": "net"}
_RUNNING_TOTALS = ("1", "3", "9")  # bulk quantity, cumulative, summation
_ELECTRICITY = "0"
_RESOURCES = ("usagepoint", "meterreading", "readingtype", "localtimeparameters", "intervalblock")
_FIELDS = {
    *("uom", "poweroftenmultiplier", "flowdirection", "accumulationbehaviour", "kind"),
    *("tzoffset", "dstoffset", "dststartrule", "dstendrule"),
}
_MAX_LINKS = 100  # of one entry; real ones have under ten
_NO_RULE = 0xFFFFFFFF
_LAST_START = 7_258_118_400  # the year 2200


@dataclass
class _Entry:
    kind: str = ""
    line: int = 0
    href: str = ""
    up: str = ""
    related: list[str] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)
    seconds: str = ""
    """The length of its first reading."""

    @property
    def collection(self) -> str:
        """The address under which its owner links to it."""
        return self.up or self.href.rpartition("/")[0]


class _LocalTime(NamedTuple):
    offset_s: int = 0
    summer_s: int = 0
    start_rule: int = _NO_RULE
    end_rule: int = _NO_RULE

    def written(self, instant: int) -> str:
        standard = datetime.fromtimestamp(instant + self.offset_s, UTC).replace(tzinfo=None)
        offset_s = self.offset_s
        if self.summer_s:
            start, end = (_change(rule, standard.year) for rule in (self.start_rule, self.end_rule))
            end -= timedelta(seconds=self.summer_s)
            is_summer = start <= standard < end if start < end else not end <= standard < start
            offset_s += self.summer_s if is_summer else 0
        return datetime.fromtimestamp(instant, timezone(timedelta(seconds=offset_s))).isoformat()


class _Channel(NamedTuple):
    name: str
    unit: str
    power_of_ten: int
    local: _LocalTime


def green_button(path: Path, origin: str, encoding: str) -> IntervalSheet:
    """Meters are named `<usage point>:import`, `:export` or `:net`."""
    entries, blocks = _survey(path, origin, encoding)
    if not blocks:
        raise InputError(
            f"{origin}: this XML has no IntervalReading, so it is not Green Button usage data. "
            "Export the table as CSV, xlsx or Parquet."
        )
    notes: list[str] = []
    channels = _channels(entries, origin, notes)
    by_block = [channels.get(collection) for collection in blocks]
    return IntervalSheet(origin, partial(_intervals, path, origin, encoding, by_block), notes)


def _ends_entry(element: Element) -> bool:
    return element.name == "entry" or not element.parent


def _survey(path: Path, origin: str, encoding: str) -> tuple[list[_Entry], list[str]]:
    """The entries, with one for each collection of blocks, and the collection of every block."""
    entries, blocks, entry = [], [], _Entry()
    collections: dict[str, str] = {}
    for element in elements(path, origin, encoding):
        if element.name == "link" and element.parent == "entry":
            relation, href = element.attributes.get("rel"), element.attributes.get("href", "")
            if relation == "self":
                entry.href = href.rstrip("/")
            elif relation == "up":
                entry.up = href.rstrip("/")
            elif len(entry.related) < _MAX_LINKS:
                entry.related.append(href.rstrip("/"))
        elif element.name in _FIELDS:
            entry.fields.setdefault(element.name, element.text)
        elif (element.name, element.parent) == ("duration", "timeperiod"):
            entry.seconds = entry.seconds or element.text
        elif element.name == "intervalreading":
            entry.seconds = entry.seconds or "0"
        elif element.name in _RESOURCES:
            entry.kind, entry.line = element.name, element.line
        if _ends_entry(element):
            if entry.seconds:
                if entry.collection not in collections:
                    entries.append(entry)
                blocks.append(collections.setdefault(entry.collection, entry.collection))
            elif entry.kind:
                entries.append(entry)
            if len(entries) > 4 * MAX_COLUMNS:
                raise InputError(f"{origin}: over the limit of {MAX_COLUMNS:,} meters.")
            entry = _Entry()
    return entries, blocks


class _Links:
    """Follows the links between entries. The only entry of a kind needs no link."""

    def __init__(self, entries: list[_Entry]) -> None:
        self._by_href = {(entry.kind, entry.href): entry for entry in entries if entry.href}
        self._linking = {(e.kind, href): e for e in entries for href in e.related}
        counts = Counter(entry.kind for entry in entries)
        self._only = {entry.kind: entry for entry in entries if counts[entry.kind] == 1}

    def owner(self, entry: _Entry, kind: str) -> _Entry | None:
        return (
            self._linking.get((kind, entry.collection))
            or self._linking.get((kind, entry.href))
            or self._by_href.get((kind, entry.collection.rpartition("/")[0]))
            or self._only.get(kind)
        )

    def related(self, entry: _Entry | None, kind: str) -> _Entry | None:
        found = (self._by_href.get((kind, href)) for href in (entry.related if entry else ()))
        return next(filter(None, found), self._only.get(kind))


def _channels(entries: list[_Entry], origin: str, notes: list[str]) -> dict[str, _Channel]:
    """By collection of blocks. Of several for one flow, the finest has the plain name."""
    links, channels = _Links(entries), {}
    finest: dict[str, str] = {}
    for block in sorted((e for e in entries if e.seconds), key=lambda e: e.seconds.zfill(12)):
        reading = links.owner(block, "meterreading")
        point = links.owner(reading or block, "usagepoint")
        kind, place = links.related(reading, "readingtype"), f"{origin}, row {block.line}"
        if kind is None:
            raise InputError(f"{place}: no ReadingType is linked to this block to give its unit.")
        unit = _UNITS.get(kind.fields.get("uom", ""))
        if unit is None or (point and point.fields.get("kind", _ELECTRICITY) != _ELECTRICITY):
            notes.append(f"{place}: these readings are not electric power, and are not used.")
            continue
        flow = kind.fields.get("flowdirection", "1")
        name = f"{(point and point.href.rpartition('/')[2]) or 1}:{_FLOWS.get(flow, flow)}"
        if unit != "Wh":
            name += f" {unit}"
        elif kind.fields.get("accumulationbehaviour") in _RUNNING_TOTALS:
            name += " total"
        if finest.setdefault(name, block.seconds) != block.seconds:
            notes.append(f'{place}: these readings repeat "{name}" more coarsely; not used.')
            continue
        power = _number(kind, "poweroftenmultiplier", 12, origin)
        local = _local_time(links.related(point, "localtimeparameters"), origin, notes)
        channels[block.collection] = _Channel(name, unit, power, local)
    return channels


def _number(entry: _Entry, name: str, most: int, origin: str) -> int:
    text = entry.fields.get(name) or "0"
    if not re.fullmatch(r"[+-]?[0-9]{1,9}", text) or abs(int(text)) > most:
        raise InputError(
            f'{origin}, row {entry.line}: {name} is "{text[:40]}", and must be a whole number '
            f"within ±{most}."
        )
    return int(text)


def _local_time(entry: _Entry | None, origin: str, notes: list[str]) -> _LocalTime:
    if entry is None:
        notes.append(f'{origin} gives no local time, so it is in UTC unless "time_zone" is set.')
        return _LocalTime()
    offset_s = _number(entry, "tzoffset", 14 * 3600, origin)
    try:
        start, end = (int(entry.fields[name], 16) for name in ("dststartrule", "dstendrule"))
        has_summer = _change(start, 2001) != _change(end, 2001)
    except (KeyError, ValueError, OverflowError):
        return _LocalTime(offset_s)
    summer_s = _number(entry, "dstoffset", 7200, origin) if has_summer else 0
    return _LocalTime(offset_s, summer_s, start, end)


@lru_cache
def _change(rule: int, year: int) -> datetime:
    """The clock time of a change. Its bits: month, operator, day, weekday, hour and second."""
    month, operator, day = rule >> 28, rule >> 25 & 7, rule >> 20 & 31
    weekday, hour, second = rule >> 17 & 7, rule >> 12 & 31, rule & 0xFFF
    if operator == 7:  # the last such weekday of the month
        day = calendar.monthrange(year, month)[1] - 6
    elif operator >= 2:  # the first to the fifth
        day = 1 + 7 * (operator - 2)
    moment = datetime(year, month, 1) + timedelta(days=day - 1, hours=hour, seconds=second)
    return moment + timedelta((weekday - moment.isoweekday()) % 7 if operator else 0)


def _intervals(
    path: Path, origin: str, encoding: str, by_block: list[_Channel | None]
) -> Iterator[Interval]:
    block, has_readings = 0, False
    found: dict[str, str] = {}
    for element in elements(path, origin, encoding):
        if element.parent in ("timeperiod", "intervalreading"):
            if element.name in ("start", "duration", "value"):
                found[element.name] = element.text
        elif element.name == "intervalreading":
            if block < len(by_block) and (channel := by_block[block]):
                yield _interval(channel, found, element.line, origin)
            found, has_readings = {}, True
        if has_readings and _ends_entry(element):
            block, has_readings = block + 1, False


def _interval(channel: _Channel, found: dict[str, str], line: int, origin: str) -> Interval:
    try:
        start, seconds = float(found["start"]), float(found["duration"])
        value = float(found["value"]) * 10.0**channel.power_of_ten if found.get("value") else None
        if not (0 <= start < _LAST_START and 0 <= seconds < _LAST_START):
            raise ValueError
    except (KeyError, ValueError):
        raise InputError(
            f"{origin}, row {line}: an IntervalReading needs a start in Unix seconds, a duration "
            "and a value, each as a number."
        ) from None
    written, text = channel.local.written(round(start)), None if value is None else repr(value)
    return Interval(line, channel.name, written, round(seconds), text, channel.unit)
