"""Fewer iterations, for a caller that needs no more than a few digits of each voltage."""

from collections.abc import Iterator
from contextlib import contextmanager

from equivar.plant.base import Plant
from equivar.plant.three_phase.plant import ThreePhasePlant

ROUGH_PU = 1e-5
"""Of a power flow's last change. What is left is smaller still, and it takes a third as long."""


@contextmanager
def roughly(plant: Plant, tolerance_pu: float = ROUGH_PU) -> Iterator[None]:
    """Meanwhile a compiled three-phase plant stops at that tolerance. Others stay as they are."""
    if not isinstance(plant, ThreePhasePlant):
        yield
        return
    before, plant.tolerance_pu = plant.tolerance_pu, max(plant.tolerance_pu, tolerance_pu)
    try:
        yield
    finally:
        plant.tolerance_pu = before
