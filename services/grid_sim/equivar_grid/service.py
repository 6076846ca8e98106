"""Putting a grid together from its options and its store, and keeping its tasks running."""

import asyncio
import logging
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from equivar.bundle.store import Bundle
from equivar.client.http import Service
from equivar.errors import EquivarError, InputError
from equivar.simulation.snapshot import Snapshot, beginning
from equivar.simulation.world import World
from equivar.study.as_is import as_is
from equivar.study.model import Study
from equivar.wire.agent import OwnSettings
from equivar.wire.grid import Mode
from equivar_grid.grid import Grid
from equivar_grid.rollout import Release, Rollout, download
from equivar_grid.runs.format import Checkpoint, Settings, study_digest, way_forward
from equivar_grid.runs.reader import Reader
from equivar_grid.runs.recorder import Recorder
from equivar_grid.runs.totals import resumed_totals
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
    deadline_s: float | None = None
    """In place of the study's; infinite to wait without limit."""
    speed: float = 1.0
    as_is: bool = False
    """The DERs have the ratings and settings of the feeder's own model."""


class GridService:
    """Goes on from the store's checkpoint if that is of the same study; else starts afresh."""

    def __init__(self, study: Study, options: Options) -> None:
        self._as_is = as_is(study) if options.as_is else None
        if self._as_is:
            study = self._as_is.study
            for note in self._as_is.notes:
                _log.warning(note)
        self.options, digest = options, study_digest(study)
        trainer = Service(options.trainer_url, options.token) if options.trainer_url else None
        self._writer = Writer(options.store, study.spec.emulation.retain_mb * 1e6)
        settings = Settings(mode=options.clock, launch_mode=options.clock)
        try:
            with Reader(options.store) as reader:
                checkpoint = None if options.fresh else _checkpoint_of(digest, reader)
                settings = checkpoint.settings if checkpoint else settings
                previous, active = (
                    reader.bundle(name) if name else None
                    for name in (settings.previous_bundle, settings.bundle)
                )
        except InputError as error:
            self._writer.close()
            raise InputError(f"{error} {way_forward(options.store)}") from None
        if settings.launch_mode != options.clock:
            settings.mode = settings.launch_mode = options.clock
        if settings.launch_speed != options.speed:
            settings.speed = settings.launch_speed = options.speed
        if options.models and settings.launch_bundle != options.models.manifest.id:
            settings.launch_bundle = options.models.manifest.id
            if settings.bundle != settings.launch_bundle:
                previous, active = active, options.models

        release = Release.of(active, study, options.epsilon, options.force) if active else None
        if trainer and study.panels and not (release or checkpoint):
            with suppress(EquivarError):  # `adopt` tries again, and says what is wrong
                current = download(trainer, "current")
                release = Release.of(current, study, options.epsilon, options.force)

        world = World(study, checkpoint.world if checkpoint else _start(study, release))
        totals = resumed_totals(checkpoint, world) if checkpoint else None
        recorder = Recorder(self._writer, world, settings, digest, totals)
        self.grid = Grid(world, settings, recorder, options.deadline_s)
        self.rollout = Rollout(self.grid, trainer, options.epsilon, options.force)
        self.views = Views(self.grid, self.rollout, options.as_is)
        with suppress(InputError):  # under a new ε there may be no way back to it
            self.rollout.previous = self.rollout.prepare(previous) if previous else None
        if release:
            self.rollout.activate(release)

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

    def own_settings(self, der_ids: Collection[str]) -> OwnSettings | None:
        """None unless the grid runs `as-is`."""
        if self._as_is is None:
            return None
        fleet, curved = self._as_is.fleet, self._as_is.curved
        inverters = {name: asdict(curved[name]) for name in der_ids if name in curved}
        return OwnSettings(epsilon=fleet.epsilon if fleet else 1.0, inverters=inverters)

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


def _start(study: Study, release: Release | None) -> Snapshot:
    """As in `simulate`, no control first acts or arms on settings that the bundle replaces."""
    start = beginning(len(study.ders), study.spec.event)
    start.tuning = release.fleet.tuning if release else {}
    return start


def _checkpoint_of(digest: str, reader: Reader) -> Checkpoint | None:
    checkpoint = reader.checkpoint()
    if checkpoint is None:
        return None
    if checkpoint.study_digest != digest:
        _log.warning("The study has changed, so the grid starts afresh. Old runs are kept.")
        return None
    _log.info("Going on from the store", extra={"round": checkpoint.world.round})
    return checkpoint
