"""The running grid: a world, its clock, its agents and its record."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from math import isinf
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from equivar.plant.timers import ROUND_S
from equivar.simulation.clock import find_position
from equivar.simulation.stability import SwingWatch
from equivar.simulation.switching import HuntWatch
from equivar.simulation.timeline import Entry
from equivar.simulation.world import World
from equivar.study.events import Event, Load
from equivar.web.problems import Problem
from equivar.wire.agent import DEAD_AFTER_S
from equivar.wire.grid import ClockRequest, ResetRequest
from equivar_grid.agents.hub import Hub
from equivar_grid.idle import IdleFeeder
from equivar_grid.runs.format import Settings
from equivar_grid.runs.recorder import Recorder

_MUSTER_S = 5.0
"""How long a clock that starts out running waits for agents that were started with it."""
_WATCH_S = 0.1
_FLUSH_S = 0.5
_log = logging.getLogger(__name__)


class Stepping(NamedTuple):
    """What came of a request for rounds. The tables leave out a DER whose count is 0."""

    asked_rounds: int
    rounds: int
    missed_rounds: dict[str, int]
    refused_rounds: dict[str, int]


class Grid:
    def __init__(
        self, world: World, settings: Settings, recorder: Recorder, deadline_s: float | None = None
    ) -> None:
        self.world, self.settings, self.recorder = world, settings, recorder
        self.hub = Hub(world, deadline_s)
        self.round_seconds = 0.0
        self.rounds_run = 0
        self.between_rounds = asyncio.Lock()
        """No round runs while another holds this."""
        self._stepping = asyncio.Lock()
        self._clock_set = asyncio.Event()
        self._clock_changes = 0
        self._begin_episode()

    @asynccontextmanager
    async def changing(self) -> AsyncIterator[None]:
        """A change falls between two rounds. When the block ends it is on disk, or undone."""
        async with self.between_rounds:
            async with self.recorder.transaction():
                yield
            self.swings.note_disturbance()

    async def add(self, event: Event) -> Entry:
        async with self.changing():
            entry = self.world.add(event)
            data = {"id": str(entry.number), "event": event.model_dump(mode="json")}
            self.recorder.add_change("add", data)
        self._tell("Added an event", data)
        return entry

    async def remove(self, event_id: str, *, loads_only: bool = False) -> None:
        async with self.changing():
            entry = {str(n): entry for n, entry in self.world.entries.items()}.get(event_id)
            if entry is None or (loads_only and not isinstance(entry.event, Load)):
                what = "perturbation" if loads_only else "event"
                raise Problem(404, f'There is no {what} "{event_id}". It may have ended.')
            self.world.remove(entry.number)
            self.recorder.add_change("remove", {"id": event_id})
        self._tell("Removed an event", {"id": event_id})

    async def set_clock(self, request: ClockRequest) -> None:
        world = self.world
        find_position(world.study, request.step, request.time)  # a bad request hurries no round
        with self._hurrying():
            async with self.changing():
                world.set_clock(request.step, request.hold, time=request.time)
                self.settings.mode, self.settings.speed = request.mode, request.speed
                data = request.model_dump() | {"position": world.position}
                self.recorder.add_change("clock", data)
        self.interrupt()
        self._tell("Set the clock", data)

    async def reset(self, request: ResetRequest) -> None:
        """Pause at round 0 of a new episode, which is recorded as a new run."""
        with self._hurrying():
            async with self.changing():
                self.world.reset(**dict(request))
                self.settings.mode, self.settings.bundle_round = "paused", 0
                self.recorder.begin_episode()
        self.interrupt()
        self._begin_episode()
        self._tell("Reset the grid", {"run": self.recorder.run})

    def interrupt(self) -> None:
        """End the rounds that were asked for under the old setting of the clock."""
        self._clock_changes += 1
        self._clock_set.set()

    async def run_rounds(
        self, count: int, abandoned: Callable[[], bool] = lambda: False
    ) -> Stepping:
        """Each round waits for every living agent. They end early once `abandoned`."""
        if self.settings.mode != "paused":
            raise Problem(409, 'The clock is running. First PUT {"mode": "paused"} to /v1/clock.')
        hub, setting, done = self.hub, self._clock_changes, 0
        async with self._stepping:
            while hub.expects_agents() and not abandoned():  # noqa: ASYNC110, time too ends it
                await asyncio.sleep(_WATCH_S / 10)
            missed, refused = list(hub.missed_rounds), list(hub.refused_rounds)
            while done < count and not abandoned():
                if not await self._round(setting, hub.deadline_s, patient=True):
                    break
                done += 1
            result = Stepping(
                count,
                done,
                self._rise(missed, hub.missed_rounds),
                self._rise(refused, hub.refused_rounds),
            )
        await self.recorder.flush()
        return result

    async def keep_time(self) -> None:
        hub, patience = self.hub, monotonic() + _MUSTER_S
        while monotonic() < patience and not self._clock_changes:
            if all(hub.status(session) == "online" for session in hub.owners):
                break
            await asyncio.sleep(_WATCH_S)
        while True:
            self._clock_set.clear()
            setting, mode = self._clock_changes, self.settings.mode
            while mode == "fast" and await self._round(setting, hub.deadline_s):
                pass
            if mode == "realtime":
                await self._keep_pace(setting, ROUND_S / self.settings.speed)
            await self._clock_set.wait()

    async def watch_agents(self) -> None:
        while True:
            for session, status in self.hub.watch():
                data = {"ders": list(session.ders), "status": status}
                self.recorder.add_change("agent", data)
                self._tell("An agent's status changed", data)
            await asyncio.sleep(_WATCH_S)

    async def keep_record(self) -> None:
        while True:
            await self.recorder.flush()
            await asyncio.sleep(_FLUSH_S)

    async def _keep_pace(self, setting: int, period_s: float) -> None:
        """Agents that cannot keep up with a raised speed slow the clock, and miss no round."""
        deadline_s, due = self.hub.deadline_s, monotonic()
        if not isinf(deadline_s):
            deadline_s = min(deadline_s, max(period_s, ROUND_S))
        while not self._clock_set.is_set():
            due = max(due + period_s, monotonic() - ROUND_S)  # a stall is not made up for
            with suppress(TimeoutError):
                await asyncio.wait_for(self._clock_set.wait(), max(due - monotonic(), 0))
            await self._round(setting, deadline_s)

    async def _round(self, setting: int, deadline_s: float, *, patient: bool = False) -> bool:
        """Run one round, unless the clock has been set since."""
        async with self.between_rounds:
            if setting != self._clock_changes:
                return False
            started = monotonic()
            answered = await self.hub.gather(deadline_s, patient=patient)
            sample = self.world.advance(np.array(answered.setpoints_kvar), answered.p_max_kw())
            self.recorder.add_round(sample, answered.outcomes)
            self.swings.note_round(sample.q_kvar)
            self.hunts.note(self.world)
            self.idle.note_round()
            self.round_seconds += monotonic() - started
            self.rounds_run += 1
        if self.recorder.is_full:
            await self.recorder.flush()
        return True

    @contextmanager
    def _hurrying(self) -> Iterator[None]:
        """Setting the clock is the way out of a round that would wait without limit."""
        patience_s = self.world.study.spec.emulation.deadline_s + DEAD_AFTER_S
        timer = asyncio.get_running_loop().call_later(patience_s, self.hub.stop_waiting)
        try:
            yield
        finally:
            timer.cancel()

    def _begin_episode(self) -> None:
        self.hunts, self.swings = HuntWatch(), SwingWatch(self.world)
        self.idle = IdleFeeder(self.world)
        self.hub.begin_episode(self.recorder.totals.episode)

    def _rise(self, before: list[int], after: list[int]) -> dict[str, int]:
        counts = zip(self.world.ders, before, after, strict=True)
        return {der.id: new - old for der, old, new in counts if new > old}

    def _tell(self, message: str, data: dict[str, Any]) -> None:
        _log.info(message, extra={"round": self.world.round, **data})
