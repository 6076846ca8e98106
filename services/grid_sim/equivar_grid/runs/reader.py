"""Reading a store, also while a grid writes to it."""

import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from equivar.bundle.store import Bundle, read_bundle
from equivar.errors import InputError, listing
from equivar.wire.grid import Change, RunInfo
from equivar_grid.runs.format import Checkpoint, Header, connect

Rows = NDArray[Any]
"""An array of `Header.row`."""


class NoSuchRunError(InputError):
    pass


class Reader:
    """Inside a `with` block it sees the store as it was at one moment."""

    def __init__(self, path: Path) -> None:
        self.path, self._database = path, connect(path)

    def __enter__(self) -> Self:
        self._database.execute("BEGIN")
        return self

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        self._database.close()
        if isinstance(error, sqlite3.DatabaseError | ValidationError):
            cause = error if isinstance(error, sqlite3.Error) else "a record cannot be read"
            raise InputError(f"{self.path}: the store is damaged: {cause}.") from None

    def runs(self) -> list[RunInfo]:
        query = "SELECT id, study, started, first_round, last_round FROM runs ORDER BY id DESC"
        found = self._database.execute(query)
        return [RunInfo(**dict(zip(RunInfo.model_fields, row, strict=True))) for row in found]

    def header(self, run: int) -> Header:
        if run not in (kept := [info.id for info in self.runs()]):
            names = listing(map(str, kept)) or "none"
            raise NoSuchRunError(f"there is no run {run}. The store holds: {names}.")
        found = self._database.execute("SELECT header FROM runs WHERE id = ?", (run,))
        return Header.model_validate_json(found.fetchone()[0])

    def rows(self, run: int, after: int = 0) -> Iterator[Rows]:
        """The rounds after round `after`, in pieces."""
        row = self.header(run).row
        query = "SELECT rows FROM rounds WHERE run = ? AND last_round > ? ORDER BY last_round"
        for (content,) in self._database.execute(query, (run, after)):
            rows = np.frombuffer(content, row)
            yield rows[rows["round"] > after]

    def changes(self, run: int, after: int = 0) -> Iterator[Change]:
        self.header(run)
        query = """SELECT number, round, time, type, data FROM changes
            WHERE run = ? AND number > ? ORDER BY number"""
        for number, round_, time, type_, data in self._database.execute(query, (run, after)):
            yield Change(number=number, round=round_, time=time, type=type_, data=json.loads(data))

    def checkpoint(self) -> Checkpoint | None:
        found = self._database.execute("SELECT content FROM checkpoint").fetchone()
        return None if found is None else Checkpoint.model_validate_json(found[0])

    def bundle(self, bundle_id: str) -> Bundle:
        query = "SELECT name, content FROM files WHERE bundle = ?"
        files = dict(self._database.execute(query, (bundle_id,)))
        return read_bundle(lambda name: files.get(name, b""), f"{self.path}, bundle {bundle_id}")
