"""What keeps an OPF from holding the band, read from the sensitivities at its setpoints."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from equivar.arrays import Flags, Indices, Matrix, Vector
from equivar.control.der import VIOLATION_TOLERANCE_PU
from equivar.control.limits import Limits
from equivar.plant.base import Linearisation
from equivar_trainer.opf.passes import Ranges

HIGH, LOW = 0, 1
"""The rows of an array over the two ends of each node's band."""
_LEAST_WEIGHT = 1e-3
"""The weights of a conflict add up to 1. A limit with less than this is no part of it."""


@dataclass(frozen=True, eq=False)
class Obstacles:
    """One scenario, as the OPF leaves it. No capacitor is bound to whole steps here."""

    v_pu: Vector
    excess_pu: Matrix
    """[2, N] how far each node is over its band, and under it."""
    least_pu: Matrix
    """[2, N] the same, were every setpoint used for that node alone."""
    slopes: Matrix
    """[N, K] of the voltages, by whole spans."""
    down: Vector
    """[K] how many spans each setpoint can fall, as a negative number."""
    up: Vector
    tangents: Matrix
    """[circles, K] with `room`, the limits of inverters' ratings: tangents·move ≤ room."""
    room: Vector

    @property
    def alone(self) -> Flags:
        """[2, N] the limits that no setpoints could hold, even were there no other."""
        return self.least_pu > VIOLATION_TOLERANCE_PU

    def holding(self, columns: Indices) -> "Obstacles":
        """With those setpoints kept where they are, in a `conflict`."""
        down, up = self.down.copy(), self.up.copy()
        down[columns] = up[columns] = 0.0
        return replace(self, down=down, up=up)

    def conflict(self) -> Matrix:
        """[2, N] weights on the few limits, not `alone`, that cannot be held together; or zeros.

        A linear program makes the worst violation least, and these are the prices of its rows.
        """
        rows = np.stack([self.slopes, -self.slopes])
        most_pu = self.excess_pu + np.maximum(rows * self.down, rows * self.up).sum(axis=2)
        at_risk, found = (most_pu > 0) & ~self.alone, np.zeros_like(self.excess_pu)
        if not (self.excess_pu[at_risk] > VIOLATION_TOLERANCE_PU).any():
            return found
        widening = np.r_[-np.ones(at_risk.sum()), np.zeros(len(self.room))]
        solved = linprog(
            np.r_[np.zeros(len(self.up)), 1.0],
            A_ub=np.column_stack([np.vstack([rows[at_risk], self.tangents]), widening]),
            b_ub=np.r_[-self.excess_pu[at_risk], self.room],
            bounds=[*zip(self.down, self.up, strict=True), (0.0, None)],
        )
        # Half, so that rounding leaves no step without a cause.
        if solved.success and solved.fun > VIOLATION_TOLERANCE_PU / 2:
            found[at_risk] = -solved.ineqlin.marginals[: at_risk.sum()]
        return np.where(found > _LEAST_WEIGHT, found, 0.0)


def obstacles(
    model: Linearisation, setpoints: Matrix, ranges: Ranges, limits: Limits
) -> Iterator[Obstacles]:
    """Of each scenario. `model` is taken at the OPF's `setpoints`."""
    v_pu, (down_pu, up_pu) = model.at.v_pu, ranges.swing(model.dv_dq, setpoints)
    excess_pu = np.stack([v_pu - limits.v_max_pu, limits.v_min_pu - v_pu], axis=1)
    least_pu = excess_pu + np.stack([down_pu, -up_pu], axis=1)
    down, up = ((end - setpoints) / ranges.span for end in (ranges.low, ranges.high))
    circles = ranges.circles.tangents(setpoints), (-ranges.circles.excess(setpoints)).clip(0)
    return map(Obstacles, v_pu, excess_pu, least_pu, model.dv_dq * ranges.span, down, up, *circles)
