"""Delimited text, in blocks: through Arrow where a block is regular, else row by row."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from equivar.errors import InputError
from equivar.files import CODE_PAGES, STRAY_BYTES, detect_encoding
from equivar.profiles.formats.sheet import HEAD_ROWS, Batch

_HEAD_BYTES = 2**21
_BLOCK_CHARACTERS = 2**23
_SEPARATORS = ",;\t|"


def text_sheets(path: Path, origin: str, encoding: str | None) -> Iterator["TextSheet"]:
    """The file under each separator that it holds, and each code page that it may be in."""
    with path.open("rb") as stream:
        start = stream.read(_HEAD_BYTES)
    detected = detect_encoding(start, origin)
    if encoding is not None and detected in ("utf-8", *CODE_PAGES):
        encodings = [encoding]
    else:
        encodings = [detected, *(CODE_PAGES if detected in CODE_PAGES else ())]
    for name in dict.fromkeys(encodings):
        text = start.decode(name, STRAY_BYTES).lstrip("\ufeff")
        lines = list(islice(io.StringIO(text, newline=None), HEAD_ROWS))
        for separator in [s for s in _SEPARATORS if any(s in line for line in lines)] or [","]:
            sheet = TextSheet(path, origin, name, separator)
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            with suppress(csv.Error):
                for row in reader:
                    sheet.head.append(row)
                    sheet.last_lines.append(reader.line_num)
            if encoding is None and name in CODE_PAGES:
                sheet.notes.append(
                    f"{origin} is not UTF-8 and was read as code page {name}. If that is wrong, "
                    'set "encoding".'
                )
            yield sheet


@dataclass
class TextSheet:
    path: Path
    origin: str
    encoding: str
    separator: str
    head: list[list[str]] = field(default_factory=list)
    last_lines: list[int] = field(default_factory=list)
    """The line on which each row of `head` ends."""
    notes: list[str] = field(default_factory=list)

    def batches(self, header: int, columns: Sequence[int]) -> Iterator[Batch]:
        names, line = self.head[header], self.last_lines[header]
        with self.path.open(encoding=self.encoding, errors=STRAY_BYTES) as stream:
            for _ in range(line):
                stream.readline()
            while block := self._block(stream, line):
                count = block.count("\n")
                rows = np.arange(line + 1, line + 1 + count)
                regular = self._regular(block, rows, names, columns)
                yield regular or self._ragged(block, line, names, columns)
                line += count

    def _block(self, stream: io.TextIOBase, line: int) -> str:
        """Whole lines, not ending inside a quoted cell."""
        block = stream.read(_BLOCK_CHARACTERS)
        block += (rest := stream.readline(_HEAD_BYTES))
        if len(rest) == _HEAD_BYTES:
            line += block.count("\n") + 1 - rest.endswith("\n")
            raise InputError(f"{self.origin}, row {line}: the row is over the limit of 2 MiB.")
        quotes = block.count('"')
        for _ in range(HEAD_ROWS):
            if quotes % 2 == 0:
                break
            block += (rest := stream.readline(_HEAD_BYTES // HEAD_ROWS))
            quotes += rest.count('"')
        if quotes % 2 and not block.endswith("\n"):
            block += stream.readline(_HEAD_BYTES)
        return block if block.endswith("\n") or not block else block + "\n"

    def _regular(
        self, block: str, rows: np.ndarray, names: list[str], columns: Sequence[int]
    ) -> Batch | None:
        spare = range(_width(names), len(names))
        wanted = [str(n) for n in dict.fromkeys([*columns, *spare])]
        content = block.encode(errors="replace")
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(content),
                arrow_csv.ReadOptions(
                    column_names=[str(n) for n in range(len(names))],
                    block_size=len(content) + 1,
                    use_threads=False,
                ),
                arrow_csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()),
                    include_columns=wanted,
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != len(rows) or any(table[str(n)].null_count < len(rows) for n in spare):
            return None
        return Batch(rows, [table[str(n)].combine_chunks() for n in columns])

    def _ragged(self, block: str, line: int, names: list[str], columns: Sequence[int]) -> Batch:
        reader = csv.reader(io.StringIO(block), delimiter=self.separator, skipinitialspace=True)
        rows, kept, width, number = [], [], _width(names), line + 1
        try:
            for cells in reader:
                filled = _width(cells)
                if filled > len(names) or (filled > width and self.separator == ","):
                    hint = " A decimal comma needs quotes or semicolons between the cells."
                    raise InputError(
                        f"{self.origin}, row {number}: the row has {filled} cells and the header "
                        f"{width}.{hint if self.separator == ',' else ''}"
                    )
                if any(cell.count("\n") > 1 and self.separator in cell for cell in cells):
                    raise InputError(f"{self.origin}, row {number}: a quote is never closed.")
                if 1 < len(cells) < width and re.search(r"\d", cells[-1]):
                    self._note_short_row(number)
                if filled:
                    rows.append(number)
                    kept.append([cells[n] or None if n < len(cells) else None for n in columns])
                number = line + reader.line_num + 1
        except csv.Error:
            raise InputError(
                f"{self.origin}, row {number}: a quote is never closed, or a cell is too long."
            ) from None
        by_column = [pa.array([row[n] for row in kept], pa.string()) for n in range(len(columns))]
        return Batch(np.array(rows, dtype=np.int64), by_column)

    def _note_short_row(self, number: int) -> None:
        cause = "is the first with fewer cells than the header. The last cells count as empty."
        if not any(note.endswith(cause) for note in self.notes):
            self.notes.append(f"{self.origin}, row {number} {cause}")


def _width(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)
