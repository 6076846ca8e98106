"""The OPF's quadratic programs, with the limit p² + q² ≤ s² as rows, solved in bulk by DAQP."""

from dataclasses import dataclass, replace

import daqp
import numpy as np

from equivar.arrays import Array, Indices, Matrix, Vector
from equivar.control.channels import Channels

UNBOUNDED = 1e30
"""What DAQP takes for infinity."""
_WORKING_ROWS = 64
"""Few voltage limits bind at once, so a program starts with the rows nearest to binding."""
_PRIMAL_TOLERANCE = 1e-9
"""Far inside what counts as a violation, so that a solution on the band's edge is in it."""
_VIOLATION_PRICE = 1e4
"""Loss, in the units of the scaled problem, that is given for one unit less of violation."""
_UNIT_SHARE = 1e-3
"""Of the rating. It weighs as much as 0.01 p.u., so a band that cannot hold gives way first."""


@dataclass(frozen=True, eq=False)
class Programs:
    """For each scenario: minimise ½·xᵀ·hessian·x + gradientᵀx over low ≤ x ≤ high.

    The constraints are floor ≤ rows·x ≤ ceiling. Every quantity is scaled to be of order one.
    """

    hessian: Array
    """[D, D] for all scenarios, or [S, D, D]."""
    gradient: Matrix
    low: Matrix
    high: Matrix
    rows: Array
    floor: Matrix
    ceiling: Matrix
    diagonal: Matrix | None = None
    """[S, D] to add to the hessian."""

    def hessian_of(self, scenario: int) -> Matrix:
        hessian = of_rows(self.hessian, scenario)
        return hessian if self.diagonal is None else hessian + np.diag(self.diagonal[scenario])


def of_rows(matrices: Array, rows: Indices | int) -> Array:
    """Those of some scenarios, from one matrix for each or one for all."""
    return matrices if matrices.ndim == 2 else matrices[rows]


def times(vectors: Matrix, matrices: Array) -> Matrix:
    """[S, D] each scenario's vector times its own matrix, or times the one for all."""
    return vectors @ matrices if matrices.ndim == 2 else (vectors[:, None] @ matrices)[:, 0]


def solve_programs(programs: Programs) -> Matrix:
    """x [S, D]. Where the rows cannot all hold, their worst violation is the least possible."""
    p = programs
    x = times(-p.gradient, np.asarray(np.linalg.inv(p.hessian), dtype=float))
    clipped = np.clip(x, p.low, p.high)
    reached = (p.rows @ clipped[:, :, None])[:, :, 0]
    excess = np.maximum(p.floor - reached, reached - p.ceiling)
    upper, lower = np.hstack([p.high, p.ceiling]), np.hstack([p.low, p.floor])
    unsolved = (excess > 0).any(axis=1) | (x != clipped).any(axis=1)
    if p.diagonal is not None:
        unsolved |= p.diagonal.any(axis=1)
    for s in np.flatnonzero(unsolved).tolist():
        if excess.shape[1] <= _WORKING_ROWS:
            x[s] = _solve(p.hessian_of(s), p.gradient[s], p.rows[s], upper[s], lower[s])[0]
        else:
            x[s] = _solve_on_few_rows(p, s, excess[s], upper[s], lower[s])
    return np.clip(x, p.low, p.high)


def _solve_on_few_rows(p: Programs, s: int, excess: Vector, upper: Vector, lower: Vector) -> Vector:
    """Few buses of a large feeder ever bind, so start from the worst and add any that break."""
    ders, working = p.gradient.shape[1], np.zeros(len(excess), dtype=bool)
    while True:
        working[np.argpartition(-excess, _WORKING_ROWS)[:_WORKING_ROWS]] = True
        bounds = np.r_[np.ones(ders, dtype=bool), working]
        rows = p.rows[s][working]
        x, widening = _solve(p.hessian_of(s), p.gradient[s], rows, upper[bounds], lower[bounds])
        reached = p.rows[s] @ x
        excess = np.maximum(p.floor[s] - reached, reached - p.ceiling[s])
        excess[working] = -np.inf
        if excess.max() <= widening + _PRIMAL_TOLERANCE:
            return x


def _solve(
    hessian: Matrix, gradient: Vector, rows: Matrix, upper: Vector, lower: Vector
) -> tuple[Vector, float]:
    """The solution, and by how much the rows' bounds had to widen."""
    x, _, status, _ = daqp.solve(
        hessian, gradient, rows, upper, lower, primal_tol=_PRIMAL_TOLERANCE
    )
    if status > 0:
        return x, 0.0
    ders, ones = len(hessian), np.ones((len(rows), 1))
    widened = np.eye(ders + 1)
    widened[:ders, :ders] = hessian
    soft_rows = np.block([[rows, -ones], [rows, ones]])
    free = np.full(len(rows), UNBOUNDED)
    soft_upper = np.r_[upper[:ders], UNBOUNDED, upper[ders:], free]
    soft_lower = np.r_[lower[:ders], 0.0, -free, lower[ders:]]
    for price in _VIOLATION_PRICE, _VIOLATION_PRICE / 100:  # the lower one is better conditioned
        priced = np.append(gradient, price)
        x, _, status, _ = daqp.solve(widened, priced, soft_rows, soft_upper, soft_lower)
        if status > 0:
            return x[:ders], float(x[ders])
    raise ArithmeticError(f"DAQP failed with status {status} on a feasible problem")


class Circles:
    """The limit p² + q² ≤ s² of each inverter with reactive priority."""

    def __init__(self, channels: Channels) -> None:
        self._p = np.flatnonzero(np.isfinite(channels.clipping_kva))
        self._q, self._s_kva = channels.readers[self._p], channels.clipping_kva[self._p]
        self._span = channels.span

    def __len__(self) -> int:
        return len(self._p)

    def excess(self, setpoints: Matrix) -> Matrix:
        """[S, circles] of apparent power over the rating, scaled."""
        kva = np.hypot(setpoints[:, self._p], setpoints[:, self._q])
        return np.asarray((kva / self._s_kva - 1) / _UNIT_SHARE)

    def tangents(self, setpoints: Matrix) -> Array:
        """[S, circles, K] the slopes of `excess`, by whole spans."""
        p_kw, q_kvar = setpoints[:, self._p], setpoints[:, self._q]
        kva = np.maximum(np.hypot(p_kw, q_kvar), _UNIT_SHARE * self._s_kva)
        rows = np.zeros((len(setpoints), len(self), setpoints.shape[1]))
        for channel, power in (self._p, p_kw), (self._q, q_kvar):
            slopes = power / kva * self._span[channel] / (self._s_kva * _UNIT_SHARE)
            rows[:, np.arange(len(self)), channel] = slopes
        return rows

    def added_to(self, programs: Programs, setpoints: Matrix, unit_kw: float) -> Programs:
        """With each circle's tangent at `setpoints`.

        On a circle each further kvar costs more kW than the last. Without that curvature, which
        is far greater than that of the loss, q would jump from side to side.
        """
        rows, excess = self.tangents(setpoints), self.excess(setpoints)
        diagonal = np.zeros_like(setpoints)
        diagonal[:, self._q] = (excess > -1) * self._span[self._q] ** 2 / (self._s_kva * unit_kw)
        return replace(
            programs,
            rows=np.concatenate([programs.rows, rows], axis=1),
            floor=np.hstack([programs.floor, np.full_like(excess, -UNBOUNDED)]),
            ceiling=np.hstack([programs.ceiling, -excess]),
            diagonal=diagonal,
        )
