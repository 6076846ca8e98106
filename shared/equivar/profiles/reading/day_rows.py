"""A table with one day a row, turned into one with one step a row."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equivar.profiles.formats.sheet import Batch, Cells, Sheet, unmarked
from equivar.profiles.reading.numbers import as_numpy
from equivar.profiles.reading.stamps import DAY_S, clock_in
from equivar.profiles.reading.targets import fold

_FEWEST_STEPS = 24
_BATCH_READINGS = 500_000  # each becomes a row, with a time of its own
_NUMBERED = re.compile(r"(\D*?)(\d{1,4}(?:[.,]\d+)?(?:e[+-]\d\d)?)(\D*)")
_STEP_WORD = re.compile(
    r"(h|he|hh|hr|hour|hour ending|half hour|interval|int|period|slot|value|[km]wh?|)"
)


class DayColumns(NamedTuple):
    columns: list[int]
    clock_s: list[int]
    """The time of day of each: the start of its step, or the end if the last is 24:00 or later."""
    is_numbered: bool
    """The names count the steps, and are no clock times."""


def day_columns(names: list[str], stated: bool | None) -> DayColumns | None:
    """The columns whose names run through a day: `0:30` to `0:00`, `0.0` to `23.5`, `H1` to `H24`.

    Others, such as flags of quality, may lie between them.
    Unless day rows are `stated`, a number counts only beside a word such as "hour".
    """
    if stated is False or not _FEWEST_STEPS <= len(names) <= DAY_S:
        return None
    labels = [_label(name, bool(stated)) for name in names]
    by_form: dict[str | None, list[int]] = {}
    for n, (form, _) in enumerate(labels):
        by_form.setdefault(form, []).append(n)
    for form, columns in by_form.items():
        if form is None or len(columns) < _FEWEST_STEPS:
            continue
        marks = np.array([labels[n][1] for n in columns])
        if form == "clock" and marks[-1] == 0:
            marks[-1] = DAY_S
        pace = marks[1] - marks[0]
        if pace <= 0 or marks[0] not in (0, pace) or not np.allclose(np.diff(marks), pace):
            continue
        # There may be columns for the 25th hour of the day on which the clocks go back.
        for span_s in (DAY_S, DAY_S + 3600):
            step_s, rest = divmod(span_s, len(columns))
            if (
                not rest
                and step_s % 60 == 0 == 3600 % step_s
                and (form != "clock" or pace == step_s)
            ):
                clock_s = step_s * (np.arange(len(columns)) + (marks[0] > 0))
                return DayColumns(columns, clock_s.tolist(), form != "clock")
    return None


def _label(name: str, any_word: bool) -> tuple[str | None, float]:
    """The form of a name, which the columns of one day share, and its time or number."""
    if (clock_s := clock_in(name)) is not None:
        return "clock", clock_s
    if parts := _NUMBERED.fullmatch(fold(name)):
        words = [re.sub(r"[\W_]+", " ", part).strip() for part in (parts[1], parts[3])]
        if any_word or all(map(_STEP_WORD.fullmatch, words)):
            return "#".join(words), float(parts[2].replace(",", "."))
    return None, 0


class DaySheet:
    """The columns of `sheet`, and after its `width` two more: the time of day and the reading."""

    def __init__(self, sheet: Sheet, day: DayColumns, width: int) -> None:
        self.sheet, self.day, self.width = sheet, day, width
        self.origin, self.head, self.notes = sheet.origin, sheet.head, sheet.notes
        self.separator: str | None = getattr(sheet, "separator", None)

    def batches(self, header: int, columns: Sequence[int]) -> Iterator[Batch]:
        """An empty cell gives no row, so that a day can be short. The first of a day does."""
        own, steps = [n for n in columns if n < self.width], len(self.day.columns)
        clocks = pa.array([f"{s // 3600:02}:{s // 60 % 60:02}" for s in self.day.clock_s])
        size = _BATCH_READINGS // steps
        for batch in self.sheet.batches(header, [*own, *self.day.columns]):
            for first in range(0, len(batch.rows), size):
                rows = batch.rows[first : first + size]
                cells = [each.slice(first, size) for each in batch.columns]
                readings = _end_to_end(cells[len(own) :])
                filled = as_numpy(pc.is_valid(readings)).reshape(steps, -1)
                filled[0] = filled.any(axis=0)
                day, step = np.nonzero(filled.T)
                made = {n: each.take(day) for n, each in zip(own, cells, strict=False)}
                made[self.width] = clocks.take(step)
                made[self.width + 1] = readings.take(step * len(rows) + day)
                yield Batch(rows[day], [made[n] for n in columns])


def _end_to_end(columns: list[Cells]) -> Cells:
    if len({cells.type for cells in columns}) == 1:
        return pa.concat_arrays(columns)
    values = (cell for cells in columns for cell in cells.to_pylist())
    texts = (unmarked(cell) if isinstance(cell, float) else cell for cell in values)
    return pa.array([None if cell is None else str(cell) for cell in texts], pa.string())
