"""A Parquet file, streamed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from equivar.errors import InputError
from equivar.profiles.formats.sheet import Batch, Cells

_BATCH_CELLS = 2_000_000
_MAX_BATCH_ROWS = 200_000
_MAX_CELL_CHARACTERS = 1000


class ParquetSheet:
    """Rows are numbered from 1, without the column names."""

    def __init__(self, path: Path, origin: str, max_values: int) -> None:
        self.path, self.origin = path, origin
        self.notes: list[str] = []
        self._max_values = max_values
        with self._opened() as file:
            self._fields = list(file.schema_arrow)
        self.head = [[field.name for field in self._fields]]
        plain = [n for n, field in enumerate(self._fields) if _is_plain(field.type)]
        for batch in self._read(plain, 20) if plain else ():
            texts = {
                n: pc.cast(cells, pa.string()).to_pylist()
                for n, cells in zip(plain, batch.columns, strict=True)
            }
            for row in range(len(batch.rows)):
                self.head.append(
                    [texts[n][row] or "" if n in texts else "" for n in range(len(self._fields))]
                )
            break

    def batches(self, header: int, columns: Sequence[int]) -> Iterator[Batch]:
        for field in (self._fields[n] for n in columns):
            if not _is_plain(field.type):
                raise InputError(
                    f'{self.origin}, column "{field.name}": it holds {field.type}, not numbers, '
                    "times or text."
                )
        with self._opened() as file:
            if file.metadata.num_rows * len(columns) > self._max_values:
                raise InputError(
                    f"{self.origin}: {file.metadata.num_rows:,} rows of {len(columns)} columns "
                    f"are over the limit of {self._max_values:,} values."
                )
        return self._read(columns, min(_BATCH_CELLS // len(columns) + 1, _MAX_BATCH_ROWS))

    def _read(self, columns: Sequence[int], size: int) -> Iterator[Batch]:
        names, number = [self._fields[n].name for n in columns], 1
        with self._opened(read_dictionary=names) as file:
            self._refuse_large_groups(file.metadata)
            for batch in file.iter_batches(size, columns=list(set(names)), use_threads=False):
                cells = [self._expanded(batch[name]) for name in names]
                yield Batch(np.arange(number, number + len(batch)), cells)
                number += len(batch)

    def _refuse_large_groups(self, metadata: Any) -> None:
        """By row group: Arrow aborts the process when asked about one damaged column."""
        most = 8 * self._max_values
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            if group.total_byte_size > most:
                raise InputError(
                    f"{self.origin}: a row group unpacks to over the limit of {most // 10**6:,} "
                    "MB. Write the file with smaller row groups."
                )

    def _expanded(self, cells: Cells) -> Cells:
        """Text is read as a dictionary, so that one huge cell cannot be repeated in memory."""
        if not pa.types.is_dictionary(cells.type):
            return cells
        words = pc.cast(cells.dictionary, pa.string())
        return pc.utf8_slice_codeunits(words, 0, _MAX_CELL_CHARACTERS).take(cells.indices)

    @contextmanager
    def _opened(self, **options: Any) -> Iterator[Any]:
        try:
            with pq.ParquetFile(self.path, buffer_size=2**16, pre_buffer=False, **options) as file:
                yield file
        except (pa.ArrowException, OSError, KeyError, UnicodeError):
            raise InputError(
                f"{self.origin}: this Parquet file is damaged, or repeats a column name."
            ) from None


def _is_plain(kind: Any) -> bool:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    tests = ("integer", "floating", "decimal", "temporal", "string", "large_string", "null")
    return any(getattr(pa.types, f"is_{test}")(kind) for test in tests)
