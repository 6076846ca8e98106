"""Which bundle the fleet runs, and switching to another's curves and settings at one round."""

import asyncio
import logging
from dataclasses import dataclass
from itertools import compress
from time import monotonic
from typing import Self

from pydantic import ValidationError

from equivar.bundle.manifest import MANIFEST_FILE, Manifest
from equivar.bundle.store import Bundle, read_bundle
from equivar.client.http import RefusedError, Service
from equivar.client.link import back_off_s
from equivar.control.fleet import Fleet
from equivar.errors import EquivarError, InputError, listing
from equivar.simulation.stability import StabilityWatch
from equivar.study.model import Study
from equivar.web.problems import Problem
from equivar_grid.agents.session import Session
from equivar_grid.grid import Grid

STAGING_S = 30.0
"""How long the agents have to fetch a bundle before its roll-out is called off."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Release:
    """A bundle that fits this grid."""

    id: str
    bundle: Bundle
    fleet: Fleet
    files: dict[str, bytes]
    """With the manifest."""
    watch: StabilityWatch

    @classmethod
    def of(cls, bundle: Bundle, study: Study, epsilon: float | None, force: bool) -> Self:
        """Refuses a bundle for another feeder, DERs or controls, or that does not admit the ε."""
        fleet = bundle.fleet(study, epsilon, force=force)
        files = {**bundle.files, MANIFEST_FILE: bundle.manifest.model_dump_json().encode()}
        return cls(bundle.manifest.id, bundle, fleet, files, StabilityWatch(fleet))


class Rollout:
    def __init__(
        self, grid: Grid, trainer: Service | None, epsilon: float | None, force: bool
    ) -> None:
        self._grid, self.trainer, self.epsilon, self.force = grid, trainer, epsilon, force
        self.active: Release | None = None
        self.previous: Release | None = None
        self.staged: Release | None = None
        self.problem: str | None = None
        """Why the trainer's bundle could not be taken up."""

    def prepare(self, bundle: Bundle) -> Release:
        return Release.of(bundle, self._grid.world.study, self.epsilon, self.force)

    def activate(self, release: Release) -> None:
        """Call between rounds."""
        self._record(release)
        self._switch_to(release)

    def held(self, bundle_id: str) -> Release | None:
        releases = filter(None, (self.active, self.staged, self.previous))
        return next((release for release in releases if release.id == bundle_id), None)

    def require_trainer(self) -> Service:
        if self.trainer is None:
            raise Problem(409, "This grid has no trainer. Start it with --trainer URL.")
        return self.trainer

    async def find(self, bundle_id: str) -> Release:
        if release := self.held(bundle_id):
            return release
        return self.prepare(await asyncio.to_thread(download, self.require_trainer(), bundle_id))

    async def roll_out(self, release: Release) -> None:
        """Switch once every living agent holds the bundle. If one cannot, nothing changes."""
        if self.staged:
            raise Problem(409, f"Bundle {self.staged.id} is being rolled out. Wait for that.")
        if self.active and self.active.id == release.id:
            return
        hub, deadline = self._grid.hub, monotonic() + STAGING_S
        self.staged, hub.bundles["next_bundle"] = release, release.id
        for session in hub.sessions.values():
            session.considered = None
            session.nudge()
        try:
            while True:
                async with self._grid.between_rounds:
                    if not (behind := self._without(release)):
                        async with self._grid.recorder.transaction():
                            self._record(release)
                        return self._switch_to(release)
                causes = {s.problem: s for s in behind if s.problem and s.considered == release.id}
                if causes or monotonic() > deadline:
                    behind = [s for s in behind if s.problem] or behind
                    raise Problem(
                        409,
                        f"Nothing was changed: {listing(d for s in behind for d in s.ders)} did "
                        f"not take bundle {release.id}. {listing(causes, 2)}".strip(),
                    )
                await asyncio.sleep(0.05)
        finally:
            self.staged = hub.bundles["next_bundle"] = None

    async def adopt(self) -> None:
        """Take up the trainer's current bundle as soon as it has one, if the grid has none."""
        failures = 0
        while self.trainer and not self.active:
            try:
                release = await self.find("current")
                async with self._grid.between_rounds:
                    if not self.active:
                        self.activate(release)
                await self._grid.recorder.flush()
            except EquivarError as error:
                untrained = isinstance(error, RefusedError) and error.status == 404
                self.problem = "The trainer has no bundle yet." if untrained else str(error)
                failures += 1
                await asyncio.sleep(
                    5 if isinstance(error, InputError) else back_off_s(failures) / 4
                )

    def _record(self, release: Release) -> None:
        """All of a switch that a failed transaction undoes."""
        grid, settings, previous = self._grid, self._grid.settings, self.active or self.previous
        if settings.bundle != release.id:
            settings.bundle, settings.bundle_round = release.id, grid.world.round
        settings.previous_bundle = previous.id if previous else None
        grid.world.retune(release.fleet.tuning)
        grid.recorder.add_bundle(release.id, release.fleet.epsilon, release.files)

    def _switch_to(self, release: Release) -> None:
        grid, self.previous = self._grid, self.active or self.previous
        self.active, self.problem, grid.hub.bundles["bundle"] = release, None, release.id
        capped = compress(release.fleet.ders, release.fleet.curtailing)
        grid.hub.capped_by_bundle = frozenset(der.id for der in capped)
        grid.swings.note_disturbance()
        _log.info("The bundle is active", extra={"bundle": release.id, "round": grid.world.round})
        for warning in release.bundle.certificate.warnings(release.fleet.epsilon):
            _log.warning("%s", warning, extra={"bundle": release.id})

    def _without(self, release: Release) -> list[Session]:
        hub = self._grid.hub
        followers = (s for s in hub.sessions.values() if s.join.follows_bundle)
        living = (s for s in followers if hub.status(s) in ("online", "slow"))
        return [s for s in living if s.considered != release.id or release.id not in s.bundles]


def download(trainer: Service, bundle_id: str) -> Bundle:
    # By its id, as "current" may move on between two files.
    manifest = trainer.request("GET", f"/v1/bundles/{bundle_id}/files/{MANIFEST_FILE}", timeout=3)
    origin = f"bundle {bundle_id} from {trainer.url}"
    try:
        folder = f"/v1/bundles/{Manifest.model_validate_json(manifest.content).id}/files"
    except ValidationError:
        raise InputError(f"{origin}: its manifest cannot be read.") from None
    return read_bundle(lambda name: trainer.request("GET", f"{folder}/{name}").content, origin)
