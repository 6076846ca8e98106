"""What the regulators and capacitors did over a run."""

from dataclasses import dataclass

import numpy as np

from equivar.arrays import Indices, Matrix
from equivar.plant.base import Switchgear

HUNTING_OPERATIONS = 6
"""Moves undone within one step. Answering the load and then the DERs can undo a few."""


@dataclass(frozen=True)
class ControlTotal:
    name: str
    is_regulator: bool
    operations: int
    """From the end of the first step on. That step only leaves the model's nominal state."""
    hunted: bool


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
    return tuple(map(ControlTotal, switchgear.names, kinds, totals, np.asarray(hunted).tolist()))
