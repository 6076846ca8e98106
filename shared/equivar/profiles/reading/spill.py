"""Arrays put aside in memory while they are few, and in a temporary file after that."""

import mmap
import tempfile
import weakref
from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.errors import InputError

IN_MEMORY_VALUES = 4_000_000


class Piece(NamedTuple):
    start: int
    size: int


class Spill:
    """Holds up to `max_values` numbers. The file has no name, and goes when this object does."""

    def __init__(self, origin: str, max_values: int) -> None:
        self._origin, self._max_values = origin, max_values
        self._memory = bytearray()
        self._file: IO[bytes] | None = None
        self._size = 0

    def reserve(self, count: int) -> None:
        """Refuse now if `count` more values would pass the limit."""
        if self._size + count > self._max_values:
            raise InputError(
                f"{self._origin}: this comes to more than the limit of {self._max_values:,} "
                "values. Use fewer columns, a shorter period or a longer step."
            )

    def put(self, values: np.ndarray) -> Piece:
        self.reserve(len(values))
        piece, content = Piece(self._size, len(values)), values.astype(np.float64).tobytes()
        self._size += len(values)
        if self._size <= IN_MEMORY_VALUES:
            self._memory += content
            return piece
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                content, self._memory = bytes(self._memory) + content, bytearray()
            self._file.write(content)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"{self._origin}: cannot write a temporary file ({error.strerror}). Set TMPDIR to "
                "a folder with room."
            ) from None
        return piece

    def get(self, pieces: Sequence[Piece]) -> Vector:
        """The pieces end to end. The file is mapped only meanwhile, so that pages do not stay."""
        if self._file is None:
            return _gather(self._memory, pieces)
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
            return _gather(mapped, pieces)


def _gather(content: bytearray | mmap.mmap, pieces: Sequence[Piece]) -> Vector:
    values = np.frombuffer(content)
    return np.concatenate([np.empty(0), *(values[start : start + n] for start, n in pieces)])


class SpilledTable:
    """Columns of one length."""

    def __init__(self, spill: Spill, columns: Sequence[Piece]) -> None:
        self._spill, self._columns = spill, columns

    def __getitem__(self, steps: slice, /) -> Matrix:
        first, stop, _ = steps.indices(self._columns[0].size)
        count = max(stop - first, 0)
        values = self._spill.get([Piece(column.start + first, count) for column in self._columns])
        return np.ascontiguousarray(values.reshape(len(self._columns), count).T)
