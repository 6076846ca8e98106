"""What the regulators and capacitors did: over a run, and lately in a running world."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from equivar.arrays import Indices, Matrix
from equivar.control.rule import ROUNDS_PER_MINUTE
from equivar.errors import listing
from equivar.plant.base import Switchgear
from equivar.simulation.timeline import Conditions

if TYPE_CHECKING:
    from equivar.simulation.world import World

HUNTING_OPERATIONS = 6
"""Moves undone within one step. Answering the load and then the DERs can undo a few."""


@dataclass(frozen=True)
class ControlTotal:
    name: str
    is_regulator: bool
    operations: int
    """From the end of the first step on. That step only leaves the model's nominal state."""
    hunted: bool
    railed_steps: int = 0
    """Those that a regulator ended at its last tap."""


def control_totals(
    switchgear: Switchgear, taps: Matrix, operations: Indices | None, hunts: Indices | None
) -> tuple[ControlTotal, ...]:
    """From the positions [steps, C], and the running counts at each step's end if there are any."""
    net = np.abs(np.diff(taps, axis=0)).round()
    moved = net if operations is None else np.diff(operations, axis=0)
    hunted = (moved - net >= HUNTING_OPERATIONS).any(axis=0)
    if hunts is not None:
        hunted |= hunts[-1] > 0
    totals = moved.sum(axis=0).astype(int).tolist()
    kinds = switchgear.is_regulator.tolist()
    railed = (np.abs(taps) >= switchgear.last_tap).sum(axis=0).tolist()
    columns = kinds, totals, np.asarray(hunted).tolist(), railed
    return tuple(map(ControlTotal, switchgear.names, *columns))


def control_warnings(controls: Sequence[ControlTotal], steps: int) -> list[str]:
    found = []
    if hunting := [control.name for control in controls if control.hunted]:
        found.append(
            f"Hunting: {listing(hunting, 20)} moved back and forth within a step, so the voltages "
            "of that step are only one side of a cycle. Widen the control's band."
        )
    if railed := [control for control in controls if 2 * control.railed_steps > steps]:
        counts = (f"{each.name} in {each.railed_steps:,} of {steps:,} steps" for each in railed)
        found.append(f"A regulator at its last tap can correct no further: {listing(counts)}.")
    return found


class HuntWatch:
    """A control hunts if a power flow ends with it moving, or it undoes moves under steady load."""

    def __init__(self) -> None:
        self._last: Switchgear | None = None
        self._steady_since: tuple[Conditions, Switchgear] | None = None
        self._hunted_round: dict[str, int] = {}

    def note(self, world: "World") -> None:
        gear = world.plant.switchgear
        if not gear.names:
            return
        if self._steady_since is None or self._steady_since[0] is not world.conditions:
            self._steady_since = world.conditions, gear
        start, last = self._steady_since[1], self._last
        undone = gear.operations - start.operations - np.abs(gear.positions - start.positions)
        hunting = gear.hunts > 0
        if last is not None:
            moved_again = gear.operations > last.operations
            hunting = (gear.hunts > last.hunts) | (moved_again & (undone >= HUNTING_OPERATIONS))
        self._hunted_round |= {gear.names[n]: world.round for n in np.flatnonzero(hunting)}
        self._last = gear

    def hunting(self, world: "World") -> list[str]:
        """Those that hunted in the last minute of rounds."""
        self.note(world)
        recent = world.round - ROUNDS_PER_MINUTE
        return [name for name, round_ in self._hunted_round.items() if round_ > recent]
