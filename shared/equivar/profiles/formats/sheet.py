"""What the readers of all formats give: a sheet of cells, in batches."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import islice
from math import isfinite
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pyarrow as pa

from equivar.arrays import Indices

Cells: TypeAlias = Any
"""An Arrow array: text as written, or the numbers or times of a typed format."""

HEAD_ROWS = 200
MAX_COLUMNS = 50_000
MAX_ROW_BYTES = 2**21
NO_HEADER = -1
_BATCH_READINGS = 50_000  # a few megabytes of Python objects


class Batch(NamedTuple):
    rows: Indices
    """Row numbers as an editor or a spreadsheet shows them."""
    columns: list[Cells]


class Sheet(Protocol):
    """One way to read a file: a worksheet, or text under one separator and encoding."""

    @property
    def origin(self) -> str:
        """The file, and its worksheet if it has several, for messages."""

    @property
    def head(self) -> list[list[str]]:
        """The first rows, as text."""

    @property
    def notes(self) -> list[str]: ...

    def batches(self, header: int, columns: Sequence[int]) -> Iterator[Batch]:
        """Those columns of the rows below `head[header]`, or of all rows. May be called again."""


class RowSheet(Sheet, Protocol):
    """A sheet whose rows may each be of another kind."""

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Every row as text, with its number."""


def filled_width(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def unmarked(number: float) -> str:
    """1.5 as `15e-1`, which reads the same whichever decimal mark the text cells use."""
    if not isfinite(number):
        return str(number)
    if number.is_integer():
        return str(int(number))
    sign, digits, exponent = Decimal(repr(number)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


class Interval(NamedTuple):
    row: int
    meter: str
    start: str
    """In ISO 8601, with its UTC offset."""
    seconds: int
    value: str | None
    unit: str


COLUMNS = Interval._fields[1:]
"""Of an `IntervalSheet`."""


@dataclass
class IntervalSheet:
    """A format of single readings, such as NEM12. `read` goes through the file from its start."""

    origin: str
    read: Callable[[], Iterator[Interval]]
    notes: list[str] = field(default_factory=list)
    separator: str = ","
    head: list[list[str]] = field(default_factory=lambda: [list(COLUMNS)])

    def batches(self, header: int, columns: Sequence[int]) -> Iterator[Batch]:
        kinds = [pa.float64() if name == "seconds" else pa.string() for name in COLUMNS]
        intervals = self.read()
        while part := list(islice(intervals, _BATCH_READINGS)):
            rows, *fields = zip(*part, strict=True)
            yield Batch(np.array(rows), [pa.array(fields[n], kinds[n]) for n in columns])
