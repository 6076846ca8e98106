"""The fleet's equilibrium q = φ(v₀ + X·q) in many scenarios, and its implicit derivative.

Curves are given as knots [D, K], joined by straight lines and flat beyond their ends.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from equivar.arrays import Indices, Matrix, Vector
from equivar.compiled import compiled

_MAX_NEWTON_STEPS = 60
_MAX_KRYLOV_STEPS = 40


def equilibrium(
    knots_pu: Tensor,
    knots_kvar: Tensor,
    idle_pu: Matrix,
    reactance: Matrix,
    low_kvar: Matrix,
    high_kvar: Matrix,
    start_kvar: Matrix,
    tolerance: float = 1e-6,
) -> Tensor:
    """q [S, D], differentiable in the knots. `tolerance` is a share of the largest curve's range.

    A change δφ of the curves at the equilibrium's voltages moves it by (I + D·X)⁻¹·δφ, where D
    holds the curves' steepness there. A DER at its capability limit has D = 0 and δφ = 0.
    """
    x, y = (np.ascontiguousarray(part.detach().numpy()) for part in (knots_pu, knots_kvar))
    q_kvar, steepness = start_kvar.copy(), np.empty_like(start_kvar)
    segment = np.empty(q_kvar.shape, dtype=np.int64)
    limit = tolerance * float(np.ptp(y, axis=1).max()) + 1e-12
    _settle(x, y, idle_pu, reactance, low_kvar, high_kvar, limit, q_kvar, steepness, segment)
    if not torch.is_grad_enabled():
        return torch.from_numpy(q_kvar)
    left = torch.from_numpy(segment + np.arange(len(x)) * x.shape[1])
    x0, x1, y0, y1 = (k.take(at) for k in (knots_pu, knots_kvar) for at in (left, left + 1))
    v_pu = torch.from_numpy(idle_pu + q_kvar @ reactance.T)
    curve_kvar = y0 + (y1 - y0) * ((v_pu - x0) / (x1 - x0)).clamp(0, 1)
    target = curve_kvar.clamp(torch.from_numpy(low_kvar), torch.from_numpy(high_kvar))
    linearised = steepness, reactance, tolerance
    result: Tensor = _Implicit.apply(target, q_kvar, *linearised)  # type: ignore[no-untyped-call]
    return result


class _Implicit(torch.autograd.Function):
    """Has the equilibrium's value, and passes gradients back through (I + D·X)⁻ᵀ."""

    @staticmethod
    def forward(ctx: Any, target: Tensor, q_kvar: Matrix, *linearised: Any) -> Tensor:
        ctx.linearised = linearised
        return torch.from_numpy(q_kvar)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        pulled = np.array(gradients[0].numpy(), order="C")
        _pull_back(pulled, *ctx.linearised)
        return torch.from_numpy(pulled), None, None, None, None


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
        _solve_jacobian(steepness[s], transposed, rest, 100 * tolerance, x, work)
        _multiply(transposed, x, rest)
        for n in range(ders):
            gradient[s, n] -= rest[n]


@compiled
def _settle(
    x: Matrix,
    y: Matrix,
    idle_pu: Matrix,
    reactance: Matrix,
    low: Matrix,
    high: Matrix,
    limit: float,
    q: Matrix,
    steepness: Matrix,
    segment: Indices,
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
                slope = (y[n, k] - y[n, k + 1]) / (x[n, k + 1] - x[n, k])
                target = y[n, k] - slope * (inside - x[n, k])
                free = v == inside and low[s, n] <= target <= high[s, n]
                segment[s, n], steepness[s, n] = k, slope if free else 0.0
                gap[n] = min(max(target, low[s, n]), high[s, n]) - q[s, n]
                square += gap[n] ** 2
            if square <= limit**2:
                break
            if square < best or length < 0.01:
                best, length = square, 1.0
                _solve_jacobian(steepness[s], reactance, gap, 1e-3, step, work)
                move = 1.0
            else:
                length /= 2
                move = -length
            for n in range(ders):
                q[s, n] += move * step[n]
