"""Putting a grid together from its options and its store, and keeping its tasks running."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from equivar.bundle.store import Bundle
from equivar.client.http import Service
from equivar.emulation.world import World
from equivar.errors import InputError
from equivar.study.model import Study
from equivar.wire.grid import Mode
from equivar_grid.grid import Grid
from equivar_grid.rollout import Rollout
from equivar_grid.runs.format import Settings, study_digest
from equivar_grid.runs.reader import Reader
from equivar_grid.runs.recorder import Recorder
from equivar_grid.runs.writer import Writer
from equivar_grid.views import Views

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    store: Path
    clock: Mode = "realtime"
    trainer_url: str | None = None
    models: Bundle | None = None
    epsilon: float | None = None
    force: bool = False
    token: str | None = None
    fresh: bool = False


class GridService:
    """Goes on from the store's checkpoint if that is of the same study; else starts afresh."""

    def __init__(self, study: Study, options: Options) -> None:
        self.options, digest = options, study_digest(study)
        trainer = Service(options.trainer_url, options.token) if options.trainer_url else None
        self._writer = Writer(options.store, study.spec.emulation.retain_mb * 1e6)
        settings, start = Settings(mode=options.clock, launch_mode=options.clock), None
        with Reader(options.store) as reader:
            checkpoint = None if options.fresh else reader.checkpoint()
            if checkpoint and checkpoint.study_digest == digest:
                settings, start = checkpoint.settings, checkpoint.world
                _log.info("Going on from the store", extra={"round": start.round})
            elif checkpoint:
                _log.warning("The study has changed, so the grid starts afresh. Old runs are kept.")
            previous, active = (
                reader.bundle(name) if name else None
                for name in (settings.previous_bundle, settings.bundle)
            )
        if settings.launch_mode != options.clock:
            settings.mode = settings.launch_mode = options.clock
        if options.models and settings.launch_bundle != options.models.manifest.id:
            settings.launch_bundle = options.models.manifest.id
            if settings.bundle != settings.launch_bundle:
                previous, active = active, options.models

        world = World(study, start)
        self.grid = Grid(world, settings, Recorder(self._writer, world, settings, digest))
        self.rollout = Rollout(self.grid, trainer, options.epsilon, options.force)
        self.views = Views(self.grid, self.rollout)
        with suppress(InputError):  # under a new ε there may be no way back to it
            self.rollout.previous = self.rollout.prepare(previous) if previous else None
        if active:
            self.rollout.activate(self.rollout.prepare(active))

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """If one of the grid's tasks fails, so does the block."""
        grid = self.grid
        try:
            await grid.recorder.flush()
            async with asyncio.TaskGroup() as group:
                work = grid.keep_time, grid.watch_agents, grid.keep_record, self.rollout.adopt
                tasks = [group.create_task(each()) for each in (*work, self._log_warnings)]
                yield
                for task in tasks:
                    task.cancel()
        finally:
            await grid.recorder.close()
            self._writer.close()

    def dismiss(self) -> None:
        """Let waiting requests end, ahead of a shutdown."""
        self.grid.interrupt()
        for session in list(self.grid.hub.sessions.values()):
            self.grid.hub.leave(session)

    async def _log_warnings(self) -> None:
        logged: list[str] = []
        while True:
            await asyncio.sleep(1)
            for warning in (present := self.views.warnings()):
                if warning not in logged:
                    _log.warning(warning, extra={"round": self.grid.world.round})
            logged = present
