"""What a run's rows do not hold: time, load, solar, and the feeder without control.

A `World` with idle DERs and no bundle's settings is led through the run's changes. That costs a
power flow for each change of the conditions, not for each round.
"""

import asyncio
from collections import deque
from collections.abc import Iterable
from time import monotonic

import numpy as np

from equivar.arrays import Indices
from equivar.simulation.clock import ROUND
from equivar.simulation.world import World
from equivar.study.as_is import without_settings
from equivar.study.events import Event
from equivar.study.model import Study
from equivar.wire.grid import Change
from equivar_grid.history.series import Envelope, Mark, resampled
from equivar_grid.runs.format import Header
from equivar_grid.runs.replay import apply_change

_SERIES = (
    "load_kw",
    "solar_kw",
    "other_generation_kw",
    "uncontrolled:v_min_pu",
    "uncontrolled:v_max_pu",
    "uncontrolled:loss_kw",
)
_TURN_S = 0.002
"""How long it keeps the event loop before the live rounds get their turn."""


class Twin:
    """Used from the event loop only, like every other `World`: an engine is not thread-safe."""

    def __init__(self, study: Study, header: Header) -> None:
        none = [0] * len(study.ders)
        idle = {"q_kvar": [0.0] * len(none), "silent_rounds": none, "controls": {}, "p_max_kw": {}}
        start = header.start.model_copy(update=idle | {"tuning": {}})
        self._world = World(without_settings(study), start)
        self._nodes, self._first_round = header.nodes, header.start.round
        self._stretch = np.dtype(
            [
                ("last_round", "i8"),
                ("end_time", "datetime64[ms]"),
                ("hold", "?"),
                ("values", "f8", (len(_SERIES),)),
                ("v_pu", "f8", (len(header.nodes),)),
            ]
        )
        self._stretches = bytearray()
        """An array of `_stretch`: rounds in a row with the same conditions."""
        self._changes: deque[Change] = deque()
        self._active: dict[int, Event] = {}
        self.last_change = 0
        self.marks: list[Mark] = []

    @property
    def round(self) -> int:
        """The last round that it has reached."""
        return self._world.round

    def expect(self, changes: Iterable[Change]) -> None:
        for change in changes:
            self.last_change = change.number
            if change.type != "agent":
                self._changes.append(change)

    async def walk(self, until: int, deadline: float) -> None:
        """Go on to round `until`, or as far as `deadline` allows."""
        turn_ends = monotonic() + _TURN_S
        while self.round < until:
            if self._changes and self._changes[0].round <= self.round:
                self._apply(self._changes.popleft())
            else:
                self._mark_events()
                self._pass(min(until, self._changes[0].round) if self._changes else until)
            if monotonic() > deadline:
                return
            if monotonic() > turn_ends:
                await asyncio.sleep(0)
                turn_ends = monotonic() + _TURN_S

    def series(
        self, after: int, last_round: Indices, nodes: tuple[int, ...]
    ) -> tuple[list[str], Envelope]:
        """The names and extremes of its series, over points that it has reached."""
        known = np.frombuffer(self._stretches, self._stretch)
        values = np.hstack([known["values"], known["v_pu"][:, nodes]])
        names = [*_SERIES, *(f"uncontrolled:v:{self._nodes[n]}:pu" for n in nodes)]
        return names, resampled(known["last_round"], values, after, last_round)

    def times(self, rounds: Indices) -> list[str]:
        """The profile's time at the end of rounds that it has reached."""
        known = np.frombuffer(self._stretches, self._stretch)
        found = np.searchsorted(known["last_round"], rounds)
        earlier = np.where(known["hold"][found], 0, known["last_round"][found] - rounds)
        times = known["end_time"][found] - earlier * np.timedelta64(ROUND)
        return [str(time) for time in times.astype("datetime64[ms]")]

    def _apply(self, change: Change) -> None:
        position = self._world.position
        apply_change(self._world, change)
        if self.round == self._first_round:
            return  # there is nothing before it to set apart
        if self._world.position != position:
            mark = Mark(round=self.round, kind="seek")
        elif change.type == "bundle":
            mark = Mark(round=self.round, kind="bundle")
        else:
            return
        if mark not in self.marks[-1:]:  # a drag of the slider is many seeks
            self.marks.append(mark)

    def _mark_events(self) -> None:
        world, before = self._world, self._active
        self._active = {n: world.entries[n].event for n in sorted(world.conditions.active)}
        for n in sorted(before.keys() - self._active.keys()):
            self.marks.append(Mark(round=self.round, kind="end", event=before[n]))
        for n in sorted(self._active.keys() - before.keys()):
            self.marks.append(Mark(round=self.round, kind="start", event=self._active[n]))

    def _pass(self, until: int) -> None:
        """Pass the rounds for which the present conditions hold, but none after `until`."""
        world = self._world
        began, time, scenario = world.round, world.time, world.scenario
        # The scenario nets the feeder's own generators against perturbations.
        own_kva = world.study.run[world.step : world.step + 1].extra_kva
        generation_kw = 0.0 if own_kva is None else 0.0 - own_kva.real.sum()
        load_kw = scenario.net_load_kva.real.sum() + generation_kw
        solved = world.skip(until - began).solved
        if not world.hold:
            time += ROUND * (world.round - began)
        v_pu = solved.v_pu[0]
        powers = load_kw, scenario.der_kw.sum(), generation_kw
        values = *powers, *world.study.limits.extremes_pu(v_pu), solved.loss_kw[0]
        stretch = world.round, time, world.hold, values, v_pu
        self._stretches += np.array(stretch, self._stretch).tobytes()
