"""A recorded run as a table, written piece by piece."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from equivar.errors import InputError
from equivar_grid.runs.format import Header, Outcome
from equivar_grid.runs.reader import Reader, Rows

Format = Literal["csv", "parquet"]
Table = Literal["rounds", "events"]

OUTCOME_NAMES = [outcome.name.lower() for outcome in Outcome]
_PIECE_BYTES = 16_000_000


def export(reader: Reader, run: int, table: Table, format_: Format, target: Path) -> None:
    """Column names start with a fixed word, so a spreadsheet takes none for a formula."""
    pieces = _rounds(reader, run) if table == "rounds" else iter([_events(reader, run)])
    first = next(pieces)
    open_writer = csv.CSVWriter if format_ == "csv" else parquet.ParquetWriter
    with open_writer(str(target), first.schema) as writer:
        writer.write_table(first)
        for piece in pieces:
            writer.write_table(piece)


def export_file(reader: Reader, run: int, target: Path) -> None:
    """The rounds, in the format of the file's suffix. The file appears whole or not at all."""
    formats: dict[str, Format] = {".csv": "csv", ".parquet": "parquet"}
    if target.suffix.lower() not in formats:
        raise InputError(f"{target}: the name must end in .csv or .parquet.")
    try:
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            draft = Path(folder) / "table"
            export(reader, run, "rounds", formats[target.suffix.lower()], draft)
            draft.replace(target)
    except OSError as error:
        raise InputError(f"{target}: it cannot be written: {error.strerror}.") from None


def _rounds(reader: Reader, run: int) -> Iterator[pa.Table]:
    header, gathered = reader.header(run), bytearray()
    for rows in reader.rows(run):
        if len(gathered) > _PIECE_BYTES:
            yield _table(header, np.frombuffer(gathered, header.row))
            gathered = bytearray()
        gathered += rows.tobytes()
    yield _table(header, np.frombuffer(gathered, header.row))


def _table(header: Header, rows: Rows) -> pa.Table:
    columns = {name: rows[name] for name in ("round", "step", "loss_kw")}
    columns |= {f"v:{node}:pu": rows["v_pu"][:, n] for n, node in enumerate(header.nodes)}
    columns |= {f"q:{der}:kvar": rows["q_kvar"][:, n] for n, der in enumerate(header.ders)}
    if header.has_powers:
        caps_kw = np.where(np.isinf(rows["p_max_kw"]), np.nan, rows["p_max_kw"])
        powers = {"available": rows["p_kw"], "p": rows["p_produced_kw"], "p_max": caps_kw}
        for name, kw in powers.items():
            columns |= {f"{name}:{der}:kw": kw[:, n] for n, der in enumerate(header.ders)}
    columns |= {f"tap:{name}": rows["taps"][:, n] for n, name in enumerate(header.controls)}
    arrays = {name: pa.array(values.copy(), from_pandas=True) for name, values in columns.items()}
    for n, der in enumerate(header.ders):
        arrays[f"outcome:{der}"] = pa.array(OUTCOME_NAMES).take(rows["outcome"][:, n].copy())
    return pa.table(arrays)


def _events(reader: Reader, run: int) -> pa.Table:
    numbers = [(name, pa.int64()) for name in ("number", "round")]
    texts = [(name, pa.string()) for name in ("time", "type", "data")]
    records = [
        c.model_dump(mode="json") | {"data": json.dumps(c.data)} for c in reader.changes(run)
    ]
    return pa.Table.from_pylist(records, pa.schema(numbers + texts))
