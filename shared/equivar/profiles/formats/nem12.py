"""NEM12, the interval data of Australia's market: a 200 record per channel, a 300 record a day."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import lru_cache, partial

from equivar.errors import InputError
from equivar.profiles.formats.sheet import Interval, IntervalSheet, RowSheet

_MARKET_TIME = "+10:00"  # all year, in every state of the market
_DAY_MINUTES = 1440
_QUALITY = re.compile(r"[AEFNSV](\d\d)?", re.IGNORECASE)
_FEWEST_DAY_CELLS = 26  # of a 300 record: its kind, its date and 24 hours
_NO_DATA = "N"


@dataclass(frozen=True)
class _Channel:
    name: str
    unit: str
    minutes: int


@dataclass
class _Day:
    row: int
    channel: _Channel
    day: date
    values: list[str | None]

    def intervals(self) -> Iterator[Interval]:
        channel, day = self.channel, self.day.isoformat()
        for clock, value in zip(_clocks(channel.minutes), self.values, strict=True):
            yield Interval(
                self.row, channel.name, day + clock, 60 * channel.minutes, value, channel.unit
            )


def as_nem12(sheet: RowSheet) -> IntervalSheet | None:
    """The sheet's readings, if it is NEM12. Some retailers leave out the 100 record."""
    rows = [_trimmed(row) for row in sheet.head]
    versions = {row[1].upper() for row in rows if len(row) > 1 and row[0] == "100"}
    if "NEM13" in versions:
        raise InputError(
            f"{sheet.origin}: this is NEM13, which holds a total for each billing period. Ask for "
            "interval data, which is NEM12."
        )
    has_channel = any(
        len(row) > 8 and row[0] == "200" and row[7].isalpha() and row[8].isdigit() for row in rows
    )
    has_day = any(len(row) >= _FEWEST_DAY_CELLS and row[0] == "300" for row in rows)
    if "NEM12" not in versions and not (has_channel and has_day):
        return None
    separator = getattr(sheet, "separator", "")
    return IntervalSheet(sheet.origin, partial(_intervals, sheet), sheet.notes, separator)


def _intervals(sheet: RowSheet) -> Iterator[Interval]:
    channel, day, ended = None, None, False
    for number, row in sheet.rows():
        cells = _trimmed(row)
        if not cells:
            continue
        kind = cells[0].removesuffix(".0")
        if not kind[:1].isdigit() and len(cells) < _FEWEST_DAY_CELLS:
            continue  # a title or a remark
        if day and kind != "400":
            yield from day.intervals()
            day = None
        try:
            if kind == "200":
                channel, ended = _channel(cells), False
            elif kind == "300":
                day = _day(number, channel, cells)
            elif kind == "400" and day:
                _blank_null_intervals(day, cells)
            elif kind == "900":
                ended = True
            elif kind not in ("100", "400", "500") and channel and not ended:
                raise InputError(f'"{kind[:40]}" starts no record of NEM12.')
        except InputError as error:
            raise InputError(f"{sheet.origin}, row {number}: {error}") from None
    if day:
        yield from day.intervals()
    if not ended:
        sheet.notes.append(f"{sheet.origin} does not end in a 900 record, so it may be cut short.")


def _channel(cells: list[str]) -> _Channel:
    minutes = _whole(cells[8]) if len(cells) > 8 else 0
    if not minutes or _DAY_MINUTES % minutes:
        raise InputError("the ninth cell of a 200 record must be the interval, such as 30 minutes.")
    return _Channel(f"{cells[1]}:{cells[4]}", cells[7], minutes)


def _day(row: int, channel: _Channel | None, cells: list[str]) -> _Day:
    if channel is None:
        raise InputError("this 300 record has no 200 record above it to name its meter.")
    day, written = None, "".join(cells[1:2]).removesuffix(".0")
    with suppress(ValueError):
        day = date.fromisoformat(written)
    if day is None:
        raise InputError(f'"{written[:40]}" is not a date. NEM12 writes dates as 20240601.')
    end = next((n for n, cell in enumerate(cells) if _QUALITY.fullmatch(cell)), len(cells))
    count = _DAY_MINUTES // channel.minutes
    if end - 2 != count:
        raise InputError(
            f"the record has {end - 2} values before its quality flag, and a day of "
            f"{channel.minutes} min intervals has {count}."
        )
    if end < len(cells) and cells[end].upper() == _NO_DATA:
        return _Day(row, channel, day, [None] * count)
    return _Day(row, channel, day, [cell or None for cell in cells[2:end]])


def _blank_null_intervals(day: _Day, cells: list[str]) -> None:
    """A 400 record gives the quality of a range. Intervals without data are written as 0."""
    if len(cells) > 3 and cells[3].upper() == _NO_DATA:
        first, last = _whole(cells[1]), _whole(cells[2])
        if not 1 <= first <= last <= len(day.values):
            raise InputError(f"a 400 record must name intervals from 1 to {len(day.values)}.")
        day.values[first - 1 : last] = [None] * (last - first + 1)


@lru_cache
def _clocks(minutes: int) -> list[str]:
    return [f"T{m // 60:02}:{m % 60:02}{_MARKET_TIME}" for m in range(0, _DAY_MINUTES, minutes)]


def _whole(cell: str) -> int:
    digits = cell.removesuffix(".0")
    return int(digits) if re.fullmatch("[0-9]{1,4}", digits) else 0


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip(" \t\xa0\"'\ufeff\x1a") for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells
