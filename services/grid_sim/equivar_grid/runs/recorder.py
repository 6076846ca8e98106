"""Gathers rounds and changes on the event loop, and writes them in batches from a thread."""

import asyncio
import sqlite3
import struct
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from equivar.emulation.world import Sample, World
from equivar.web.problems import Problem
from equivar_grid.runs.format import Checkpoint, Header, Settings
from equivar_grid.runs.writer import Batch, Writer, now

_RUNS_KEPT = 4
"""A run ends at this share of the retention limit, so that dropping the oldest keeps the rest."""
_CHANGE_BYTES = 120
_SCALARS = struct.Struct("<qqd")


class Recorder:
    def __init__(self, writer: Writer, world: World, settings: Settings, digest: str) -> None:
        self.run = writer.last_run
        self.problem: str | None = None
        """Why the last batch could not be written."""
        self._writer, self._world, self._settings, self._digest = writer, world, settings, digest
        self._thread = ThreadPoolExecutor(1, "recorder")
        self._written: Future[str | None] | None = None
        self._bundle: tuple[dict[str, Any], Mapping[str, bytes]] | None = None
        self._batch, self._run_bytes = Batch(self.run), 0
        self._batch_limit = min(4e6, writer.retain_bytes / 16)
        self._begin_run()

    @property
    def is_full(self) -> bool:
        return len(self._batch.rows) > self._batch_limit

    def add_round(self, sample: Sample, outcomes: list[int]) -> None:
        rows, solved = self._batch.rows, sample.solved
        rows += _SCALARS.pack(self._world.round, sample.step, solved.loss_kw[0])
        rows += solved.v_pu.tobytes()
        rows += sample.q_kvar.tobytes()
        rows.extend(outcomes)

    def add_change(self, type_: str, data: dict[str, Any]) -> None:
        self._batch.changes.append((self._world.round, now(), type_, data))
        self._run_bytes += _CHANGE_BYTES + len(str(data))

    def add_bundle(self, bundle_id: str, epsilon: float, files: Mapping[str, bytes]) -> None:
        self._bundle = {"id": bundle_id, "epsilon": epsilon}, files
        self._batch.bundles[bundle_id] = files
        self.add_change("bundle", self._bundle[0])

    async def flush(self) -> None:
        """Return once all that was added is on disk, or `problem` says why it is not."""
        batch = self._batch
        if batch.rows or batch.changes or batch.opening:
            checkpoint = Checkpoint(
                study_digest=self._digest,
                settings=self._settings.model_copy(),
                world=self._world.snapshot(with_past=False),
            )
            self._written = self._thread.submit(self._write, batch, checkpoint)
            self._batch = Batch(self.run)
            self._run_bytes += len(batch.rows)
            if self._run_bytes > self._writer.retain_bytes / _RUNS_KEPT:
                self._begin_run()
                return await self.flush()
        if (written := self._written) is not None:
            problem = await asyncio.shield(asyncio.wrap_future(written))
            if problem and batch.run == self.run:
                self._begin_run()  # a run with a hole could not be replayed
            self.problem = problem

    async def commit(self) -> None:
        """As `flush`, before a change is acknowledged."""
        await self.flush()
        if self.problem:
            raise Problem(
                507, f"The change is in effect, but a restart may lose it. {self.problem}"
            )

    async def close(self) -> None:
        await self.flush()
        self._thread.shutdown()

    def _write(self, batch: Batch, checkpoint: Checkpoint) -> str | None:
        try:
            self._writer.write(batch, checkpoint)
        except sqlite3.Error as error:
            return f"Recording fails: {error}."
        return None

    def _begin_run(self) -> None:
        study = self._world.study
        header = Header(
            study_path=str(study.path) if study.path else None,
            study_digest=self._digest,
            nodes=self._world.topology.plant.nodes,
            ders=tuple(der.id for der in study.ders),
            start=self._world.snapshot(),
        )
        self.run += 1
        self._batch, self._run_bytes = Batch(self.run, (study.name, header)), 0
        if self._bundle:
            data, files = self._bundle
            self.add_bundle(data["id"], data["epsilon"], files)
