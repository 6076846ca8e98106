"""Writing to a store: one durable transaction for each batch."""

import fcntl
import json
import sqlite3
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from equivar.errors import InputError
from equivar_grid.runs.format import Checkpoint, Header, connect

_PRUNE_FILES = """
DELETE FROM files WHERE bundle NOT IN (
    SELECT json_extract(data, '$.id') FROM changes WHERE type = 'bundle' UNION SELECT ?
)"""


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


@dataclass
class Batch:
    run: int
    opening: tuple[str, Header] | None = None
    """The study's name and the header, if the run starts with this batch."""
    rows: bytearray = field(default_factory=bytearray)
    changes: list[tuple[int, str, str, dict[str, Any]]] = field(default_factory=list)
    """Round, time, type and data."""
    bundles: dict[str, Mapping[str, bytes]] = field(default_factory=dict)


class Writer:
    def __init__(self, path: Path, retain_bytes: float) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = path.with_name(f"{path.name}-lock").open("w")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path}: another grid is recording there.") from None
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: it cannot be written: {error}.") from None
        self.path, self.retain_bytes = path, retain_bytes
        self._database = connect(path, write=True)
        try:
            self._database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;"
                "PRAGMA journal_size_limit = 8000000;"
            )
            self.last_run: int = self._value("SELECT coalesce(max(id), 0) FROM runs")
        except sqlite3.Error as error:
            raise InputError(f"{path}: it cannot be written: {error}.") from None

    def write(self, batch: Batch, checkpoint: Checkpoint) -> None:
        run, last_round, database = batch.run, checkpoint.world.round, self._database
        with database:
            if batch.opening:
                study, header = batch.opening
                values = run, now(), header.start.round, study, header.model_dump_json()
                database.execute("INSERT INTO runs VALUES (?, ?, ?, 0, ?, ?)", values)
            database.execute("UPDATE runs SET last_round = ? WHERE id = ?", (last_round, run))
            if batch.rows:
                chunk = run, last_round, batch.rows
                database.execute("INSERT INTO rounds VALUES (?, ?, ?)", chunk)
            database.executemany(
                "INSERT INTO changes VALUES (NULL, ?, ?, ?, ?, ?)",
                [(run, *change, json.dumps(data)) for *change, data in batch.changes],
            )
            for bundle, files in batch.bundles.items():
                named = [(bundle, *file) for file in files.items()]
                database.executemany("INSERT OR IGNORE INTO files VALUES (?, ?, ?)", named)
            content = checkpoint.model_dump_json()
            database.execute("INSERT OR REPLACE INTO checkpoint VALUES (1, ?)", (content,))
            pruned = self._prune(run, checkpoint.settings.previous_bundle or "")
        if pruned:
            database.executescript("PRAGMA incremental_vacuum;")

    def close(self) -> None:
        self._database.close()
        self._lock.close()

    def _prune(self, current_run: int, previous_bundle: str) -> bool:
        pruned = False
        while self._used_bytes() > self.retain_bytes:
            oldest = self._value("SELECT min(id) FROM runs")
            if oldest == current_run:
                break
            self._database.execute("DELETE FROM runs WHERE id = ?", (oldest,))
            self._database.execute(_PRUNE_FILES, (previous_bundle,))
            pruned = True
        return pruned

    def _used_bytes(self) -> int:
        pages = self._value("PRAGMA page_count") - self._value("PRAGMA freelist_count")
        return int(pages * self._value("PRAGMA page_size"))

    def _value(self, query: str) -> Any:
        return self._database.execute(query).fetchone()[0]
