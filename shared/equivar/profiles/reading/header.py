"""Finds a file's header, under whichever sheet or separator fits best, and its columns of times."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

from equivar.errors import InputError
from equivar.profiles.formats.delimited import TextSheet
from equivar.profiles.formats.sheet import MAX_COLUMNS, NO_HEADER, Sheet, filled_width
from equivar.profiles.reading.day_rows import day_columns
from equivar.profiles.reading.numbers import is_missing, is_number
from equivar.profiles.reading.stamps import MIDNIGHT, stamp_kind
from equivar.profiles.reading.targets import Mapping, fold
from equivar.profiles.spec import SourceSpec

SAMPLE_ROWS = 20

END_WORDS = re.compile(
    r"\b(end|ending|ends|ende|fin|he)\b|\b(to|bis|tot|until)( ?[(\[].*)?$|^(to|bis|tot) "
)
START_WORDS = re.compile(
    r"\b(start|starting|starts|begin|beginn|beginning|from|von|van|début|hb)\b"
)
_TIME_NAME = re.compile(
    r"time(?! ?zone)|date|datum|zeit|stamp|epoch|fecha|heure|hora|^(utc|local|ts$|t$)"
)
_DATE_NAME = re.compile(r"\b(date|datum|fecha)$")  # as 20240613, or a spreadsheet's serial day
_PARTS = "year", "month", "day", "hour", "minute", "second"
_HOUR_NAME = re.compile(r"time|he|hb|(hour|hr)( (ending|end|beginning|starting|of day))?( .*\))?")


class MisfitError(InputError):
    """The file does not have the columns that its entry in the study calls for."""


class _Score(NamedTuple):
    stated: int = 0
    """Names that the study asks for."""
    likely: int = 0
    """Names of times, and names that a `*` matches."""
    words: int = 0


def spaced(name: str) -> str:
    """`IntervalEnd` and `interval_end` as `interval end`."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name))


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.search(fold(name))) or fold(name) in _PARTS


def positions(spec: SourceSpec) -> set[int]:
    """The columns that the study chooses as `#3`, counted from 0."""
    keys = (key.rpartition(":")[2] for key in spec.columns)
    names = (*spec.time, *spec.meter_columns, spec.value or "", *keys)
    return {int(name[1:]) - 1 for name in map(fold, names) if re.fullmatch(r"#[1-9]\d{0,5}", name)}


def find_header(sheets: Iterable[Sheet], spec: SourceSpec, mapping: Mapping) -> tuple[Sheet, int]:
    """The row, in any of `sheets`, with the most names that are looked for, or `NO_HEADER`."""
    found = [(*_best_row(sheet, spec, mapping), sheet) for sheet in sheets]
    meters = {part for key in spec.columns for part in fold(key).split(":")}

    def accented_meters(sheet: Sheet) -> int:
        """Tells code pages apart when the header reads the same in all."""
        return sum(
            not cell.isascii() and fold(cell) in meters for row in sheet.head for cell in row
        )

    def rank(entry: tuple[_Score, int, Sheet]) -> tuple[int, ...]:
        score, _, sheet = entry
        splits_all = bool(score.words) and _is_split(sheet)  # and not just a title
        return score.stated, score.likely, splits_all, score.words, accented_meters(sheet)

    score, header, sheet = max(found, key=rank)
    chosen = positions(spec)
    is_title = any(score) and filled_width(sheet.head[header]) == 1 and max(chosen, default=0) > 0
    if spec.header is False or (not spec.header and (is_title or not any(score))):
        if spec.header is None and not chosen and any(map(_has_many_clocks, sheet.head)):
            raise InputError(
                f"{sheet.origin}: its columns are named by times of day, but do not run evenly "
                'from midnight to midnight beside a column named "date". Put them in that order.'
            )
        if spec.header is None and not chosen and "*" not in spec.columns:
            last = min(max(map(filled_width, sheet.head), default=1), 2)
            raise MisfitError(
                f"{sheet.origin}: there is no row of column names near the top. In a file without "
                f'one, choose columns by position, as in columns = {{ "#{last}" = "load:701:kW" }}.'
            )
        sheet = max((entry[2] for entry in found), key=lambda s: (_tidiness(s), accented_meters(s)))
        sheet, header = _without_header(sheet, spec), NO_HEADER
    if any(
        other.origin != sheet.origin and (s.stated, s.likely) == (score.stated, score.likely)
        for s, _, other in found
    ):
        sheet.notes.append(f'Only {sheet.origin} was read. Set "sheet" to read another.')
    return sheet, header


def _best_row(sheet: Sheet, spec: SourceSpec, mapping: Mapping) -> tuple[_Score, int]:
    stated = {fold(name) for name in (*spec.time, *spec.meter_columns, spec.value) if name}
    by_position = bool(positions(spec))
    markers = {fold(marker) for marker in spec.missing}
    best, rows_of_data, bare_width = (_Score(), 0), 0, 0
    for number, row in enumerate(sheet.head):
        cells = [cell for cell in row[: MAX_COLUMNS + 1] if cell.strip()]
        words = [cell for cell in cells if _is_word(cell) and fold(cell) not in markers]
        is_day = any(map(is_time_name, words[:50])) and day_columns(row, spec.day_rows) is not None
        if not is_day and _has_stamp(cells):
            rows_of_data += 1
            if rows_of_data > SAMPLE_ROWS:
                break
            if all(map(stamp_kind, words)) and any(map(is_number, cells)):
                bare_width = filled_width(row)
            continue
        asked = sum(fold(cell) in stated for cell in cells)
        if not spec.meter:  # otherwise the keys are meters, which rows of data hold
            asked += sum(map(mapping.names_exactly, cells))
        if by_position and not asked and not is_day and _like_next(sheet.head, number):
            words = []
        if not words and not asked:
            if spec.header and cells and not any(best[0]):
                best = _Score(words=1), number
            bare_width = filled_width(row) if cells else bare_width
            continue
        timed = any(map(is_time_name, words))
        if bare_width >= filled_width(row) and not asked and not timed:
            continue  # a remark among bare numbers
        likely = 2 * timed + sum(map(mapping.maps, cells)) + is_day * len(cells)
        if len(cells) == 1:
            asked, likely = min(asked, 1), min(likely, 1)
        if (score := _Score(asked, likely, len(words))) > best[0]:
            best = score, number
    return best


def _has_stamp(cells: list[str]) -> bool:
    """Also where the row was split at the wrong separator."""
    outer = (re.split(r"[;\t|]", cell, maxsplit=1)[0] for cell in cells[:4] + cells[-4:])
    return any(map(stamp_kind, outer))


def _has_many_clocks(row: list[str]) -> bool:
    return sum(stamp_kind(cell) == "clock" for cell in row[:50]) > SAMPLE_ROWS


def _is_word(cell: str) -> bool:
    return bool(re.search(r"[^\W\d]", cell)) and not is_number(cell) and not is_missing(cell)


def _like_next(head: list[list[str]], number: int) -> bool:
    """Whether a row has numbers and times just where the next has, as rows of data do."""
    rows = head[number : number + 2]
    shapes = [[is_number(cell) or stamp_kind(cell) for cell in row[:50]] for row in rows]
    return len(shapes) == 2 and shapes[0] == shapes[1] and any(shapes[0])


def _is_split(sheet: Sheet) -> bool:
    return sum(len(row) > 1 for row in sheet.head) > len(sheet.head) / 2


def _tidiness(sheet: Sheet) -> tuple[float, bool]:
    """The share of cells that are numbers or times. In a tie, a comma is a decimal mark."""
    cells = [cell for row in sheet.head[:SAMPLE_ROWS] for cell in row[:50] if cell.strip()]
    tidy = sum(is_number(cell) or bool(stamp_kind(cell)) for cell in cells)
    if _is_split(sheet) and getattr(sheet, "separator", ",") != ",":
        return 1.0, True
    return tidy / max(len(cells), 1), False


def _without_header(sheet: Sheet, spec: SourceSpec) -> Sheet:
    """No header shows whether `0,5` is one column or two."""
    if spec.header is None:
        sheet.notes.append(f"{sheet.origin} has no row of column names, so all its rows are data.")
    if not isinstance(sheet, TextSheet) or sheet.separator != "," or spec.decimal == ".":
        return sheet
    lines = [",".join(row).strip() for row in sheet.head]
    split = [line for line, row in zip(lines, sheet.head, strict=True) if len(row) > 1]
    if not split or not all(re.fullmatch(r"[+-]?\d+,\d+", line) for line in split):
        return sheet
    if spec.decimal == ",":
        return replace(sheet, separator=";", head=[[line] for line in lines])
    if max(positions(spec), default=0) > 0:
        return sheet
    raise InputError(
        f'{sheet.origin}: "{split[0]}" may be one number or two columns. For the first, set '
        'decimal = ","; for the second, decimal = ".".'
    )


def lacks_year(names: list[str], first_cells: list[str]) -> bool:
    """Whether time columns, given by their names and the first one's cells, start at the month."""
    if fold(names[0]) in _PARTS:
        return fold(names[0]) == "month" and len(names) > 1
    numbers = [int(cell) for cell in first_cells if re.fullmatch(r"\s*[0-9]{1,4}\s*", cell)]
    return len(names) > 2 and 0 < max(numbers, default=0) <= 12


def time_columns(sheet: Sheet, names: list[str], samples: dict[int, list[str]]) -> list[int]:
    """One column, a date and a clock, or the parts from the year or the month down."""

    def doubt(n: int) -> tuple[bool, bool]:
        return bool(END_WORDS.search(spaced(names[n]))), not _TIME_NAME.search(fold(names[n]))

    kinds: dict[str | None, list[int]] = {"both": [], "date": [], "clock": [], None: []}
    for n in sorted(samples, key=doubt):
        kinds[column_kind(samples[n])].append(n)
    by_name = {fold(names[n]): n for n in samples}
    has_year = "year" in by_name
    expected = _PARTS if has_year else _PARTS[1:]
    parts = [by_name[name] for name in takewhile(lambda name: name in by_name, expected)]
    reaches_hour = len(parts) > expected.index("hour")
    if reaches_hour and not kinds["both"] and (has_year or not kinds["date"]):
        return parts
    clock = kinds["clock"] or [n for n in kinds[None] if _HOUR_NAME.fullmatch(spaced(names[n]))]
    dates = kinds["date"] or [n for n in kinds[None] if _DATE_NAME.search(spaced(names[n]))]
    if not kinds["both"] and dates and clock:
        return [dates[0], clock[0]]
    if not kinds["both"] and not kinds["date"] and len(parts) == 2 + has_year:
        return parts + clock[:1]
    named = [n for n in kinds[None] if _TIME_NAME.search(fold(names[n]))]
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


def column_kind(cells: list[str]) -> str | None:
    """As `stamp_kind`, for a column. Times that are all at midnight are dates."""
    seen = [stamp_kind(cell) for cell in cells]
    kind = next((kind for kind in ("both", "date", "clock") if kind in seen), None)
    with_clock = (cell for cell, each in zip(cells, seen, strict=True) if each == "both")
    at_midnight = all(re.search(MIDNIGHT, cell) for cell in with_clock)
    return "date" if kind == "both" and at_midnight else kind
