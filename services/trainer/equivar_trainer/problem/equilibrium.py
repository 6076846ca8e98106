"""The fleet's equilibrium q = φ(v₀ + X·q) in many scenarios, and its implicit derivative.

Curves are given as knots [D, K], joined by straight lines and flat beyond their ends. Curves that
read p have kvar [H, D, K]: one part for each of H evenly spaced powers, blended in between.
Where active power moves too, it stands among the q as further `Channels`.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from equivar.arrays import Array, Flags, Indices, Matrix, Vector
from equivar.compiled import compiled

_MAX_NEWTON_STEPS = 60
"""Halved steps count too. A scenario that needs more goes on from there at the next Adam step."""
_MAX_KRYLOV_STEPS = 40
"""Bounds the work on a large fleet, whose matrix has far fewer large eigenvalues than this."""
_LEAST_LEFT = 0.1
"""Of the rating. Keeps the slope of a clipped p finite where q takes nearly all of it."""

Knots = tuple[Tensor, Tensor]


def equilibrium(
    knots_pu: Tensor,
    knots_kvar: Tensor,
    idle_pu: Matrix,
    reactance: Matrix,
    low_kvar: Matrix,
    high_kvar: Matrix,
    start_kvar: Matrix,
    tolerance: float = 1e-6,
    power_share: Matrix | None = None,
    clipping: "Clipping | None" = None,
) -> Tensor:
    """q [S, D], differentiable in the knots. `tolerance` is a share of the largest curve's range.

    `power_share` [S, D] places each DER between its first part, at 0, and its last, at 1.

    A change δφ of the curves at the equilibrium's voltages moves it by (I + D·X)⁻¹·δφ, where D
    holds the curves' steepness there. A DER at its capability limit has D = 0 and δφ = 0.
    """
    parts_kvar = knots_kvar.reshape(-1, *knots_pu.shape)
    x, y = (np.ascontiguousarray(part.detach().numpy()) for part in (knots_pu, parts_kvar))
    q_kvar = start_kvar.copy()
    position = np.zeros_like(q_kvar) if power_share is None else power_share * (len(y) - 1)
    at = _OnCurves(
        position,
        np.empty(q_kvar.shape, dtype=np.int64),
        np.empty_like(q_kvar),
        np.empty_like(q_kvar),
        np.empty(q_kvar.shape, dtype=bool),
        np.zeros_like(q_kvar),
        *(clipping or Clipping(np.arange(len(x)), np.full(len(x), np.inf))),
    )
    limit = tolerance * float(np.ptp(y, axis=-1).max()) + 1e-12
    _settle(x, y, idle_pu, reactance, low_kvar, high_kvar, limit, q_kvar, at)
    if not torch.is_grad_enabled():
        return torch.from_numpy(q_kvar)
    result: Tensor = _Implicit.apply(  # type: ignore[no-untyped-call]
        knots_pu, parts_kvar, q_kvar, at, reactance, tolerance
    )
    return result


class Clipping(NamedTuple):
    """By channel: where its DER's q is, and the rating at which it gives way to that, if any."""

    q_channel: Indices
    s_kva: Vector


class _OnCurves(NamedTuple):
    """[S, D] where each DER stands on its curve."""

    position: Matrix
    """Among the parts: 1.25 is three quarters of part 1 and a quarter of part 2."""
    segment: Indices
    along: Matrix
    """From 0 at the segment's left knot to 1 at its right."""
    steepness: Matrix
    limited: Flags
    """Whether the DER's capability holds it, and not its curve."""
    kw_per_kvar: Matrix
    """How a p that reactive priority clips follows its q; otherwise 0."""
    q_channel: Indices
    s_kva: Vector


class _Implicit(torch.autograd.Function):
    """Has the equilibrium's value, and passes gradients to the knots through (I + D·X)⁻ᵀ."""

    @staticmethod
    def forward(
        ctx: Any, knots_pu: Tensor, parts_kvar: Tensor, q_kvar: Matrix, *rest: Any
    ) -> Tensor:
        ctx.shape, ctx.linearised = tuple(parts_kvar.shape), rest
        return torch.from_numpy(q_kvar)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        at, reactance, tolerance = ctx.linearised
        pulled = np.array(gradients[0].numpy(), order="C")
        _pull_back(pulled, at.steepness, reactance, tolerance)
        by_pu, by_kvar = np.zeros(ctx.shape[1:]), np.zeros(ctx.shape)
        _share_among_knots(pulled, at, by_pu, by_kvar)
        return torch.from_numpy(by_pu), torch.from_numpy(by_kvar), None, None, None, None


@compiled
def _share_among_knots(gradient: Matrix, at: _OnCurves, by_pu: Matrix, by_kvar: Array) -> None:
    """Add each DER's gradient in φ to the voltages and kvar of the knots around it."""
    for s in range(len(gradient)):
        for n in range(gradient.shape[1] - 1, -1, -1):  # each p comes after its q
            if at.kw_per_kvar[s, n] != 0:
                gradient[s, at.q_channel[n]] += at.kw_per_kvar[s, n] * gradient[s, n]
            if at.limited[s, n]:
                continue
            part = int(at.position[s, n])
            above, mix = min(part + 1, len(by_kvar) - 1), at.position[s, n] - part
            for side in range(2):
                knot = at.segment[s, n] + side
                share = gradient[s, n] * (at.along[s, n] if side else 1.0 - at.along[s, n])
                by_pu[n, knot] += share * at.steepness[s, n]
                by_kvar[part, n, knot] += share * (1.0 - mix)
                by_kvar[above, n, knot] += share * mix


@compiled
def _multiply(matrix: Matrix, vector: Vector, result: Vector) -> None:
    for row in range(len(vector)):
        total = 0.0
        for col in range(len(vector)):
            total += matrix[row, col] * vector[col]
        result[row] = total


@compiled
def _solve_jacobian(
    steepness: Vector, reactance: Matrix, rest: Vector, tolerance: float, x: Vector, work: Matrix
) -> None:
    """Solve (I + D·X)·x = `rest` by conjugate residuals (GCR), leaving the residual in `rest`.

    X has few large eigenvalues, so a handful of products does what a factorisation would.
    """
    size, goal = len(rest), 0.0
    for n in range(size):
        x[n] = 0.0
        goal += (tolerance * rest[n]) ** 2
    for step in range(min(size, _MAX_KRYLOV_STEPS)):
        direction, image = work[2 * step], work[2 * step + 1]
        _multiply(reactance, rest, image)
        for n in range(size):
            direction[n], image[n] = rest[n], rest[n] + steepness[n] * image[n]
        for earlier in range(step):
            overlap = 0.0
            for n in range(size):
                overlap += image[n] * work[2 * earlier + 1, n]
            for n in range(size):
                direction[n] -= overlap * work[2 * earlier, n]
                image[n] -= overlap * work[2 * earlier + 1, n]
        square, along, left = 0.0, 0.0, 0.0
        for n in range(size):
            square, along = square + image[n] ** 2, along + image[n] * rest[n]
        if square == 0.0:
            return
        scale = 1.0 / np.sqrt(square)
        for n in range(size):
            x[n] += direction[n] * (along / square)
            rest[n] -= image[n] * (along / square)
            direction[n], image[n] = direction[n] * scale, image[n] * scale
            left += rest[n] ** 2
        if left <= goal:
            return


@compiled
def _pull_back(gradient: Matrix, steepness: Matrix, reactance: Matrix, tolerance: float) -> None:
    """In place, by (I + Xᵀ·D)⁻¹ = I − Xᵀ·(I + D·Xᵀ)⁻¹·D."""
    ders, transposed = len(reactance), reactance.T.copy()
    work, rest, x = np.empty((2 * _MAX_KRYLOV_STEPS, ders)), np.empty(ders), np.empty(ders)
    for s in range(len(gradient)):
        for n in range(ders):
            rest[n] = steepness[s, n] * gradient[s, n]
        _solve_jacobian(steepness[s], transposed, rest, 10 * tolerance, x, work)
        _multiply(transposed, x, rest)
        for n in range(ders):
            gradient[s, n] -= rest[n]


@compiled
def _clip(at: _OnCurves, s: int, n: int, p_kw: float, q_kvar: float) -> float:
    """What reactive priority leaves of `p_kw`. A clipped p follows the curve of its q."""
    left_kw = np.sqrt(max(at.s_kva[n] ** 2 - q_kvar**2, 0.0))
    at.kw_per_kvar[s, n] = 0.0
    if p_kw <= left_kw:
        return p_kw
    at.kw_per_kvar[s, n] = -q_kvar / max(left_kw, _LEAST_LEFT * at.s_kva[n])
    at.steepness[s, n] = at.kw_per_kvar[s, n] * at.steepness[s, at.q_channel[n]]
    at.limited[s, n] = True
    return float(left_kw)


@compiled
def _settle(
    x: Matrix,
    y: Array,
    idle_pu: Matrix,
    reactance: Matrix,
    low: Matrix,
    high: Matrix,
    limit: float,
    q: Matrix,
    at: _OnCurves,
) -> None:
    """Newton's method on φ(v) − q from the given q, halving any step that does not shrink it."""
    ders, last = len(reactance), x.shape[1] - 2
    work, gap = np.empty((2 * _MAX_KRYLOV_STEPS, ders)), np.empty(ders)
    rise, step = np.empty(ders), np.empty(ders)
    for s in range(len(q)):
        best, length = np.inf, 1.0
        for _ in range(_MAX_NEWTON_STEPS):
            _multiply(reactance, q[s], rise)
            square = 0.0
            for n in range(ders):
                v = idle_pu[s, n] + rise[n]
                inside = min(max(v, x[n, 0]), x[n, last + 1])
                k = min(int((inside - x[n, 0]) / (x[n, last + 1] - x[n, 0]) * (last + 1)), last)
                while inside < x[n, k]:
                    k -= 1
                while inside > x[n, k + 1]:
                    k += 1
                part = int(at.position[s, n])
                above, mix = min(part + 1, len(y) - 1), at.position[s, n] - part
                left = y[part, n, k] + mix * (y[above, n, k] - y[part, n, k])
                right = y[part, n, k + 1] + mix * (y[above, n, k + 1] - y[part, n, k + 1])
                per_pu = 1.0 / (x[n, k + 1] - x[n, k])
                along = (inside - x[n, k]) * per_pu
                target = left + along * (right - left)
                limited = not low[s, n] <= target <= high[s, n]
                at.segment[s, n], at.along[s, n], at.limited[s, n] = k, along, limited
                at.steepness[s, n] = 0.0 if limited or v != inside else (left - right) * per_pu
                target = min(max(target, low[s, n]), high[s, n])
                if at.s_kva[n] < np.inf:
                    target = _clip(at, s, n, target, q[s, at.q_channel[n]] + gap[at.q_channel[n]])
                gap[n] = target - q[s, n]
                square += gap[n] ** 2
            if square <= limit**2:
                break
            if square < best or length < 0.01:
                best, length = square, 1.0
                _solve_jacobian(at.steepness[s], reactance, gap, 1e-3, step, work)
                move = 1.0
            else:
                length /= 2
                move = -length
            for n in range(ders):
                q[s, n] += move * step[n]
