"""Writing to a store: one durable transaction for each batch."""

import fcntl
import json
import os
import sqlite3
import zlib
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from equivar.errors import InputError
from equivar_grid.runs.format import (
    CHECKSUMS,
    Checkpoint,
    Header,
    connect,
    way_forward,
)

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

    @property
    def least_format(self) -> int:
        seeks_by_time = any(
            type_ == "clock" and data.get("time") for *_, type_, data in self.changes
        )
        return max(self.opening[1].least_format if self.opening else 1, 2 if seeks_by_time else 1)


class Writer:
    def __init__(self, path: Path, retain_bytes: float) -> None:
        self.path, self.retain_bytes = path, retain_bytes
        with ExitStack() as opened:
            self._hold_lock(opened)
            try:
                self._database = opened.enter_context(closing(connect(path, write=True)))
                self._database.executescript(
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                    f"PRAGMA foreign_keys = ON; PRAGMA journal_size_limit = 8000000; {CHECKSUMS};"
                )
                self.last_run: int = self._value("SELECT coalesce(max(id), 0) FROM runs")
            except InputError as error:
                raise InputError(f"{error} {way_forward(path)}") from None
            except sqlite3.Error as error:
                cause = f"it cannot be written: {error}"
                raise InputError(f"{path}: {cause}. {way_forward(path)}") from None
            self._opened = opened.pop_all()

    def write(self, batch: Batch, checkpoint: Checkpoint) -> None:
        run, last_round, database = batch.run, checkpoint.world.round, self._database
        with database:
            if batch.opening:
                study, header = batch.opening
                values = run, now(), header.start.round, study, header.model_dump_json()
                database.execute("INSERT INTO runs VALUES (?, ?, ?, 0, ?, ?)", values)
            database.execute("UPDATE runs SET last_round = ? WHERE id = ?", (last_round, run))
            if batch.least_format > self._value("PRAGMA user_version"):
                database.execute(f"PRAGMA user_version = {batch.least_format}")
            if batch.rows:
                chunk = run, last_round, batch.rows
                database.execute("INSERT INTO rounds VALUES (?, ?, ?)", chunk)
                checksum = run, last_round, zlib.crc32(batch.rows)
                database.execute("INSERT INTO checksums VALUES (?, ?, ?)", checksum)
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
            with suppress(sqlite3.OperationalError):  # the batch is on disk, whatever this meets
                database.executescript("PRAGMA incremental_vacuum;")

    def close(self) -> None:
        self._opened.close()

    def _hold_lock(self, opened: ExitStack) -> None:
        path = self.path
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = opened.enter_context(path.with_name(f"{path.name}-lock").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cause = "another grid is recording there. Stop it, or choose another --store."
            raise InputError(f"{path}: {cause}") from None
        except (OSError, ValueError) as error:
            cause = f"it cannot be written: {getattr(error, 'strerror', error)}"
            raise InputError(f"{path}: {cause}. Choose another --store.") from None
        if path.exists() and not os.access(path, os.W_OK):  # SQLite would open it, for reading
            raise InputError(f"{path}: it is read-only. Allow writing, or choose another --store.")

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
