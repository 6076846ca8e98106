"""From a file's first bytes, whatever its name, to the reader for its format."""

from collections.abc import Iterable
from pathlib import Path

from equivar.errors import InputError
from equivar.profiles.formats.delimited import text_sheets
from equivar.profiles.formats.sheet import Sheet
from equivar.profiles.spec import SourceSpec

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "this is an old or password-protected workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "this file is compressed. Unpack it first",
    b"%PDF": "this is a PDF. Export the table as CSV, xlsx or Parquet",
}


def open_sheets(path: Path, origin: str, spec: SourceSpec, max_values: int) -> Iterable[Sheet]:
    """Every way to read the file, the likeliest first."""
    with path.open("rb") as stream:
        start = stream.read(4)
    if not start:
        raise InputError(f"{origin}: the file is empty.")
    for mark, cause in _REFUSED.items():
        if start.startswith(mark):
            raise InputError(f"{origin}: {cause}.")
    if start == b"PAR1":
        from equivar.profiles.formats.parquet import ParquetSheet

        return [ParquetSheet(path, origin, max_values)]
    if start == b"PK\x03\x04":
        from equivar.profiles.formats.workbook import worksheets

        return worksheets(path, origin, spec.sheet, max_values)
    return text_sheets(path, origin, spec.encoding)
