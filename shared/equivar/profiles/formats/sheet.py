"""What the readers of all formats give."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

from equivar.arrays import Indices

Cells: TypeAlias = Any
"""An Arrow array: text as written, or the numbers or times of a typed format."""

HEAD_ROWS = 200
MAX_COLUMNS = 50_000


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
        """Those columns of the rows below `head[header]`. May be called again."""
