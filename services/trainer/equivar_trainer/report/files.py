"""Writing results, so that a bad path is found early and a spreadsheet runs no formula."""

import csv
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from equivar.errors import InputError
from equivar.export.table import as_text


def check_writable(path: Path) -> None:
    """Refuse now a file that could not be written after the work. Creates nothing."""
    try:
        nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    if path.is_dir():
        raise InputError(f"{path}: this is a folder, and a file name is needed.")
    if nearest != path and not nearest.is_dir():
        raise InputError(f"{path}: {nearest} is a file, not a folder.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{path}: there is no permission to write in {nearest}.")


def write_file(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: it cannot be written: {error.strerror}.") from None


def json_text(result: Mapping[str, Any]) -> str:
    return json.dumps(result, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def csv_text(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """A missing value is an empty cell, and text that looks like a formula gains an apostrophe."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return buffer.getvalue()


def columns_of(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """The keys that any row has, but for those of nested tables, which fit no cell."""
    pairs = (pair for row in rows for pair in row.items())
    return list(dict.fromkeys(key for key, value in pairs if not isinstance(value, Mapping)))


def _cell(value: Any) -> Any:
    if isinstance(value, list | tuple):
        value = " ".join(value)
    if isinstance(value, str):
        return as_text(value)
    return None if value != value else value  # NaN
