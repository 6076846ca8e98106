"""Finds the table in a file: its sheet or separator, its header, and its time and meter columns."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import takewhile

from equivar.errors import InputError, listing, suggestion
from equivar.profiles.formats.sheet import MAX_COLUMNS, Sheet
from equivar.profiles.reading.stamps import stamp_kind
from equivar.profiles.reading.targets import Mapping, fold, is_standard
from equivar.profiles.spec import SourceSpec

_TIME_NAME = re.compile(r"time|date|datum|zeit|stamp|epoch|fecha|heure|hora|^(utc|local|ts$|t$)")
_END_NAME = re.compile(r"(^|[\W_])(end|ende|to|bis|until)($|[\W_])")
_TIME_PARTS = "year", "month", "day", "hour", "minute", "second"
_SAMPLE_ROWS = 20


class MisfitError(InputError):
    """The file does not have the columns that its entry in the study calls for."""


@dataclass(frozen=True)
class Layout:
    sheet: Sheet
    header: int
    names: list[str]
    time: list[int]
    """No column, a time column, a date and a clock column, or those from the year down."""
    meter: int | None
    others: list[int]
    """The other columns that have a name."""

    def place(self, row: int | None, *columns: int) -> str:
        names = " and ".join(f'"{self.names[n]}"' for n in columns if self.names[n])
        parts = [self.sheet.origin, f"row {row}" if row else "", names and f"column {names}"]
        return ", ".join(filter(None, parts))


def find_layout(sheets: Iterable[Sheet], spec: SourceSpec, mapping: Mapping) -> Layout:
    """The header is the row, in any of `sheets`, with the most names that are looked for."""
    stated = {fold(name) for name in (*spec.time, spec.meter, spec.value) if name}
    found = [(*_best_row(sheet, stated, mapping), sheet) for sheet in sheets]
    meters = {part for key in spec.columns for part in fold(key).split(":")}

    def accented_meters(sheet: Sheet) -> int:
        """Tells code pages apart when the header reads the same in all."""
        return sum(
            not cell.isascii() and fold(cell) in meters for row in sheet.head for cell in row
        )

    score, header, sheet = max(found, key=lambda entry: (entry[0], accented_meters(entry[2])))
    if not score[1]:
        raise MisfitError(f"{sheet.origin}: there is no row of column names near the top.")
    names = [" ".join(cell.strip("\ufeff").split()) for cell in sheet.head[header]]
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{sheet.origin}: it has over the limit of {MAX_COLUMNS:,} columns.")
    if any(other.origin != sheet.origin and s[0] == score[0] for s, _, other in found):
        sheet.notes.append(f'Only {sheet.origin} was read. Set "sheet" to read another.')
    rows = [row for row in sheet.head[header + 1 :] if any(map(str.strip, row))][:_SAMPLE_ROWS]
    if not rows:
        raise InputError(f"{sheet.origin}: there are no rows below the column names.")
    samples = [[row[n] for row in rows if n < len(row)] for n in range(len(names))]

    def position(name: str, key: str) -> int:
        if fold(name) not in (folded := [fold(each) for each in names]):
            hint = suggestion(name, names) or f" It has {listing(filter(None, names))}."
            raise MisfitError(f'{sheet.origin}: there is no column "{name}" for "{key}".{hint}')
        return folded.index(fold(name))

    meter = position(spec.meter, "meter") if spec.meter else None
    if spec.value:
        position(spec.value, "value")
    known = mapping.maps if spec.columns else is_standard
    if meter is None and not any(map(known, names)):
        meter = next((n for n, cells in enumerate(samples) if any(map(is_standard, cells))), None)
        if meter is None:
            raise MisfitError(_nothing_known(sheet.origin, names, spec))
    time = [position(name, "time") for name in spec.time]
    if not time and not spec.row_minutes:
        free = [n for n, name in enumerate(names) if n != meter and not mapping.names_exactly(name)]
        time = _time_columns(sheet, names, {n: samples[n] for n in free})
    others = [n for n, name in enumerate(names) if name and n != meter and n not in time]
    return Layout(sheet, header, names, time, meter, others)


def _best_row(sheet: Sheet, stated: set[str], mapping: Mapping) -> tuple[tuple[int, int], int]:
    """The best row's score, which is its known names and then its words, and its position."""
    best, rows_of_data = ((0, 0), 0), 0
    for number, row in enumerate(sheet.head):
        cells = [cell for cell in row[: MAX_COLUMNS + 1] if cell.strip()]
        if any(map(stamp_kind, cells[:4] + cells[-4:])):
            rows_of_data += 1
            if rows_of_data > _SAMPLE_ROWS:
                break
            continue
        known = sum(
            2 * (fold(cell) in stated or mapping.names_exactly(cell)) or mapping.maps(cell)
            for cell in cells
        )
        known += 2 * any(_TIME_NAME.search(fold(cell)) for cell in cells)
        words = sum(bool(re.search(r"[^\W\d]", cell)) for cell in cells)
        score = known if len(cells) > 1 else min(known, 1), words
        if words and score > best[0]:
            best = score, number
    return best


def _time_columns(sheet: Sheet, names: list[str], samples: dict[int, list[str]]) -> list[int]:
    def doubt(n: int) -> tuple[bool, bool]:
        return bool(_END_NAME.search(fold(names[n]))), not _TIME_NAME.search(fold(names[n]))

    kinds: dict[str | None, list[int]] = {"both": [], "date": [], "clock": [], None: []}
    for n in sorted(samples, key=doubt):
        seen = [stamp_kind(cell) for cell in samples[n]]
        kind = next((kind for kind in ("both", "date", "clock") if kind in seen), None)
        clocks = [cell for cell, each in zip(samples[n], seen, strict=True) if each == "both"]
        if kind == "both" and all(re.search(r"[T ]0?0:00(:00(\.0+)?)?$", c) for c in clocks):
            kind = "date"
        kinds[kind].append(n)
    named = [n for n in kinds[None] if _TIME_NAME.search(fold(names[n]))]
    by_name = {fold(names[n]): n for n in samples}
    parts = [by_name[name] for name in takewhile(by_name.__contains__, _TIME_PARTS)]
    if len(parts) >= 4 and not kinds["both"]:
        return parts
    clock = kinds["clock"] or [n for n in kinds[None] if fold(names[n]) in ("hour", "time")]
    if not kinds["both"] and kinds["date"] and clock:
        return [kinds["date"][0], clock[0]]
    candidates = kinds["both"] or kinds["date"] or kinds["clock"] or named
    if not candidates:
        raise InputError(
            f'{sheet.origin}: no column holds times. Name one with "time", or set "row_minutes" '
            "if the rows simply follow one another."
        )
    if len(candidates) > 1:
        sheet.notes.append(
            f'{sheet.origin}: times were taken from column "{names[candidates[0]]}". Set "time" '
            "to use another."
        )
    return candidates[:1]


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
