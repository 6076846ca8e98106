"""Gathers rounds and changes on the event loop, and writes them in batches from a thread."""

import asyncio
import sqlite3
import struct
from collections.abc import AsyncIterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from copy import deepcopy
from typing import Any

import numpy as np

from equivar.simulation.running_plant import Sample
from equivar.simulation.world import World
from equivar.web.problems import Problem
from equivar_grid.runs.format import (
    Checkpoint,
    Header,
    Settings,
    Totals,
    sampled_powers,
    way_forward,
)
from equivar_grid.runs.totals import count_round, no_totals
from equivar_grid.runs.writer import Batch, Writer, now

_RUNS_KEPT = 4
"""A run ends at this share of the retention limit, so that dropping the oldest keeps the rest."""
_CHANGE_BYTES = 120
_SCALARS = struct.Struct("<qqd")


class Recorder:
    def __init__(
        self,
        writer: Writer,
        world: World,
        settings: Settings,
        digest: str,
        totals: Totals | None = None,
    ) -> None:
        self.run = self._last_written_run = writer.last_run
        self.problem: str | None = None
        """Why the last batch could not be written."""
        self._writer, self._world, self._settings, self._digest = writer, world, settings, digest
        self._thread = ThreadPoolExecutor(1, "recorder")
        self._writing = asyncio.Lock()
        self._bundle: tuple[str, float, Mapping[str, bytes]] | None = None
        self._batch, self._run_bytes = Batch(self.run), 0
        self._batch_limit = min(4e6, writer.retain_bytes / 16)
        self._begin_run()
        self.totals = totals or no_totals(self.run, world)

    @property
    def is_full(self) -> bool:
        return len(self._batch.rows) > self._batch_limit

    def add_round(self, sample: Sample, outcomes: list[int]) -> None:
        rows, solved = self._batch.rows, sample.solved
        rows += _SCALARS.pack(self._world.round, sample.step, solved.loss_kw[0])
        rows += solved.v_pu.tobytes()
        rows += sample.q_kvar.tobytes()
        rows.extend(outcomes)
        if self._world.moves_power:
            for values in sampled_powers(self._world):
                rows += values.tobytes()
        if self._controls:  # by name, since switching can bring in a control that the run lacks
            gear = self._world.sampled.switchgear
            taps = dict(zip(gear.names, gear.positions.tolist(), strict=True))
            rows += np.array([taps.get(name, np.nan) for name in self._controls]).tobytes()
        count_round(self.totals, self._world, sample, outcomes)

    def add_change(self, type_: str, data: dict[str, Any]) -> None:
        self._batch.changes.append((self._world.round, now(), type_, data))
        self._run_bytes += _CHANGE_BYTES + len(str(data))

    def add_bundle(self, bundle_id: str, epsilon: float, files: Mapping[str, bytes]) -> None:
        """Call once the world has its settings."""
        self._bundle = bundle_id, epsilon, files
        self._batch.bundles[bundle_id] = files
        settings = {"tuning": tuning} if (tuning := self._world.topology.tuning) else {}
        self.add_change("bundle", {"id": bundle_id, "epsilon": epsilon, **settings})

    async def flush(self) -> None:
        """Return once all that was added is on disk, or `problem` says why it is not."""
        async with self._writing:
            await self._write_or_start_over()

    async def commit(self) -> None:
        """As `flush`, but a failure is raised."""
        await self.flush()
        if self.problem:
            raise Problem(507, self.problem)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[None]:
        """What the block does to the world and the settings is on disk when it ends, or undone.

        No round may run meanwhile, and the block must not wait for anything.
        """
        async with self._writing:
            await self._write_or_start_over()
            world, settings = self._world.snapshot(), dict(self._settings)
            bundle, totals = self._bundle, self.totals
            yield
            if not await self._write_batch():
                self._world.restore(world)
                for name, value in settings.items():
                    setattr(self._settings, name, value)
                self._bundle, self.totals = bundle, totals
                self._start_over()
                raise Problem(507, f"Nothing was changed. {self.problem}")

    def begin_episode(self) -> None:
        """Begin a run and its totals with the world as it stands. Call it in a `transaction`."""
        notes = [change for change in self._batch.changes if change[2] == "agent"]
        self._start_over()
        self.totals = no_totals(self.run, self._world)
        for _, _, type_, data in notes:
            self.add_change(type_, data)

    async def close(self) -> None:
        await self.flush()
        self._thread.shutdown()

    async def _write_or_start_over(self) -> None:
        if not await self._write_batch():
            self._start_over()

    async def _write_batch(self) -> bool:
        """False if something was lost."""
        batch = self._batch
        if not (batch.rows or batch.changes or batch.opening):
            return True
        checkpoint = Checkpoint(
            study_digest=self._digest,
            settings=self._settings.model_copy(),
            world=self._world.snapshot(with_past=False),
            totals=deepcopy(self.totals),
        )
        written = self._thread.submit(self._write, batch, checkpoint)
        self._batch = Batch(self.run)
        self._run_bytes += len(batch.rows)
        if self._run_bytes > self._writer.retain_bytes / _RUNS_KEPT:
            self._begin_run()
        self.problem = await asyncio.shield(asyncio.wrap_future(written))
        if self.problem is None:
            self._last_written_run = batch.run
        return self.problem is None

    def _write(self, batch: Batch, checkpoint: Checkpoint) -> str | None:
        try:
            self._writer.write(batch, checkpoint)
        except sqlite3.OperationalError as error:
            return f"Recording fails: {error}. Make room for {self._writer.path}."
        except sqlite3.Error as error:
            return f"Recording fails: {error}. {way_forward(self._writer.path)}"
        return None

    def _start_over(self) -> None:
        """Drop what is not on disk, and begin a run: one with a hole could not be replayed."""
        self.run = self._last_written_run
        self._begin_run()

    def _begin_run(self) -> None:
        study, self._controls = self._world.study, self._world.plant.switchgear.names
        header = Header(
            study_path=str(study.path) if study.path else None,
            study_digest=self._digest,
            nodes=self._world.topology.plant.nodes,
            ders=tuple(der.id for der in study.ders),
            start=self._world.snapshot(),
            compiled=self._world.plant.is_compiled,
            has_powers=self._world.moves_power,
            controls=self._controls,
        )
        self.run += 1
        self._batch, self._run_bytes = Batch(self.run, (study.name, header)), 0
        if self._bundle:
            self.add_bundle(*self._bundle)
