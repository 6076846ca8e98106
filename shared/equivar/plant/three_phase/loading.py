"""The loading of an unbalanced network's branches, with the controls held."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from equivar.arrays import Indices, Matrix, Vector
from equivar.compiled import unchecked
from equivar.plant.base import BranchNames
from equivar.plant.loading import Gauges
from equivar.plant.three_phase import kernels
from equivar.plant.three_phase.flow import ControlArrays, Injections, Lanes
from equivar.plant.three_phase.layout import Layout
from equivar.plant.three_phase.network import Entries

_SMALLEST_BATCH = 5
"""Fewer rows at the same taps are solved sooner one at a time."""
_solve_each, _solve_together = unchecked(kernels.solve_each), unchecked(kernels.solve_together)


@dataclass(frozen=True, eq=False)
class MovingGauges:
    """`Gauges` whose weights move with the regulators' taps."""

    names: BranchNames
    amps: Entries
    first: Indices
    count: int

    def at(self, coefficients: Vector, position: Indices) -> Gauges:
        """With these values of the terms, for voltages that hold each node at its `position`."""
        row, col, value, term = self.amps
        weights = value * coefficients[term], (row, position[col])
        return Gauges(
            self.names, sparse.csr_array(weights, (self.count, len(position))), self.first
        )


def held_loading(
    job: tuple[Layout, ControlArrays, Injections],
    q_kvar: Matrix,
    to: kernels.Results,
    gauges: MovingGauges,
    single: Lanes,
    lanes: Lanes,
) -> Matrix:
    """[S, K] at the taps in `to`. The kernels leave the node voltages in the lanes they used."""
    layout, gear, _ = job
    percent = np.empty((len(q_kvar), len(gauges.names.rated)))
    states, state_of = np.unique(to.taps, axis=0, return_inverse=True)
    for state in range(len(states)):
        alike, fixed = np.flatnonzero(state_of == state), None
        width = len(lanes.change) if len(alike) >= _SMALLEST_BATCH else 1
        for start in range(0, len(alike), width):
            rows = alike[start : start + width]
            if len(rows) == 1:
                _solve_each(*job, q_kvar, rows, at := single, to)
            else:
                _solve_together(*job, q_kvar, rows, at := lanes, to)
            fixed = fixed or gauges.at(gear.coefficients, layout.position)
            percent[rows] = fixed.percent(at.u[:, 0, : len(rows)] + 1j * at.u[:, 1, : len(rows)])
    percent[~to.converged] = np.nan
    return percent
