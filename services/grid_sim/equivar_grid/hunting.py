"""Which regulators and capacitors have lately moved back and forth."""

import numpy as np

from equivar.control.rule import ROUNDS_PER_MINUTE
from equivar.plant.base import Switchgear
from equivar.simulation.switching import HUNTING_OPERATIONS
from equivar.simulation.world import World


class HuntWatch:
    """A control hunts if a power flow ends with it moving, or it undoes moves under steady load."""

    def __init__(self) -> None:
        self._last: Switchgear | None = None
        self._steady_since: tuple[int, Switchgear] | None = None
        self._hunted_round: dict[str, int] = {}

    def note(self, world: World) -> None:
        gear = world.plant.switchgear
        if not gear.names:
            return
        if self._steady_since is None or self._steady_since[0] != world.changed_round:
            self._steady_since = world.changed_round, gear
        start, last = self._steady_since[1], self._last
        undone = gear.operations - start.operations - np.abs(gear.positions - start.positions)
        hunting = gear.hunts > 0
        if last is not None:
            moved_again = gear.operations > last.operations
            hunting = (gear.hunts > last.hunts) | (moved_again & (undone >= HUNTING_OPERATIONS))
        self._hunted_round |= {gear.names[n]: world.round for n in np.flatnonzero(hunting)}
        self._last = gear

    def hunting(self, world: World) -> list[str]:
        """Those that hunted in the last minute of rounds."""
        self.note(world)
        recent = world.round - ROUNDS_PER_MINUTE
        return [name for name, round_ in self._hunted_round.items() if round_ > recent]
