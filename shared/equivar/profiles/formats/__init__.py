"""CSV, xlsx, Parquet, NEM12 and Green Button files as rows of cells, read in batches.

`open_sheets` picks the reader by a file's first bytes, whatever its name.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from equivar.errors import InputError
from equivar.files import STRAY_BYTES, detect_encoding
from equivar.profiles.formats.delimited import text_sheets
from equivar.profiles.formats.green_button import green_button
from equivar.profiles.formats.nem12 import as_nem12
from equivar.profiles.formats.sheet import RowSheet, Sheet
from equivar.profiles.spec import SourceSpec

_START_BYTES = 4096
_XML = re.compile(r"[\ufeff\s]*<(\?xml|!--|!doctype|(\w+:)?(feed|entry)\b)", re.IGNORECASE)
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "this is an old or password-protected workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "this file is compressed. Unpack it first",
    b"%PDF": "this is a PDF. Export the table as CSV, xlsx or Parquet",
}


def open_sheets(path: Path, origin: str, spec: SourceSpec, max_values: int) -> Iterable[Sheet]:
    """Every way to read the file, the likeliest first."""
    with path.open("rb") as stream:
        start = stream.read(_START_BYTES)
    if not start:
        raise InputError(f"{origin}: the file is empty.")
    for mark, cause in _REFUSED.items():
        if start.startswith(mark):
            raise InputError(f"{origin}: {cause}.")
    if start.startswith(b"PAR1"):
        from equivar.profiles.formats.parquet import ParquetSheet

        return [ParquetSheet(path, origin, max_values)]
    if start.startswith(b"PK\x03\x04"):
        from equivar.profiles.formats.workbook import worksheets

        return _nem12_or_all(worksheets(path, origin, spec.sheet, max_values))
    encoding = detect_encoding(start, origin)
    if _XML.match(start.decode(encoding, STRAY_BYTES)):
        return [green_button(path, origin, encoding)]
    return _nem12_or_all(text_sheets(path, origin, spec.encoding))


def _nem12_or_all(sheets: Iterable[RowSheet]) -> list[Sheet]:
    found: list[Sheet] = []
    for sheet in sheets:
        if nem12 := as_nem12(sheet):
            return [nem12]
        found.append(sheet)
    return found
