"""Curves of a few breakpoints, as field inverters take them."""

from collections.abc import Sequence

import numpy as np
import torch

from equivar.arrays import Matrix, Vector
from equivar.control import ieee1547
from equivar.control.curves import Curve, PiecewiseCurve
from equivar_trainer.problem import CurveLimits, Problem
from equivar_trainer.problem.equilibrium import Knots
from equivar_trainer.shapes import Stack

_NARROWEST_PU = 1.001e-3
"""A hair over 0.001, so that no rounding of the breakpoints makes a segment narrower."""
REACH_PU = 0.02
"""A point that has no effect would wander. It stays this near the band."""
_SEARCHED_PU = np.linspace(0.7, 1.3, 6001)
"""Any voltage that a curve may turn at, at the resolution of an export."""

_DECIMALS = 3
"""As the settings of IEEE 1547 are written."""
_RATE_PU = 3e-4
"""Crosses the whole allowed range within one stage of a fit."""


class Breakpoints:
    """Breakpoints [D, P] from q_max down to q_min, kept in their ranges by projection.

    `bands` are as in `Problem`. `widths_pu` [2, P − 1] bound each segment's width, and `middle_pu`
    the middle segment's centre.
    Voltages are rounded to `decimals` inside the loop, so that writing them down costs nothing.
    """

    def __init__(
        self,
        bands: Matrix,
        limits: CurveLimits,
        v_pu: Matrix,
        q_kvar: Matrix,
        widths_pu: Matrix,
        middle_pu: tuple[float, float],
        decimals: int,
    ) -> None:
        ratings, slope_caps = limits
        self._q_min, self._span = ratings.q_min_kvar[:, None], ratings.span_kvar[:, None]
        self._caps = slope_caps[:, None] / self._span
        self._widths, self._middle, self._decimals = widths_pu, middle_pu, decimals
        self._bottom, self._top = bands[:, :, None]
        self._v = torch.tensor(v_pu, requires_grad=True)
        self._share = torch.tensor((q_kvar - self._q_min) / self._span, requires_grad=True)
        self.constrain()

    def knots(self) -> Knots:
        v_pu = self._v.detach().round(decimals=self._decimals) + (self._v - self._v.detach())
        return v_pu, torch.tensor(self._q_min) + torch.tensor(self._span) * self._share

    def optimiser(self) -> torch.optim.Optimizer:
        rates = (self._v, 0.005 * float((self._top - self._bottom).max())), (self._share, 0.005)
        return torch.optim.Adam([{"params": [x], "lr": lr} for x, lr in rates])

    def constrain(self) -> None:
        v, share = self._v.detach().numpy(), self._share.detach().numpy()
        v.clip(self._bottom - REACH_PU, self._top + REACH_PU, out=v)
        share[:, 0], share[:, -1] = 1.0, 0.0
        share[:] = (
            np.minimum.accumulate(share, axis=1) + np.maximum.accumulate(share[:, ::-1], 1)[:, ::-1]
        ).clip(0, 2) / 2
        widths = np.clip(np.maximum(np.diff(v), -np.diff(share) / self._caps), *self._widths)
        drops = np.minimum(-np.diff(share), self._caps * widths)
        segment = (v.shape[1] - 2) // 2
        middle = slice(segment, segment + 2)
        for values, steps, limits in (v, widths, self._middle), (share, -drops, (0, 1)):
            centre = values[:, middle].mean(axis=1, keepdims=True).clip(*limits)
            path = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)])
            values[:] = centre + path - path[:, middle].mean(axis=1, keepdims=True)
        share.clip(0, 1, out=share)

    def curves(self) -> tuple[PiecewiseCurve, ...]:
        v_pu, q_kvar = (part.detach().numpy().copy() for part in self.knots())
        q_kvar = np.minimum.accumulate(q_kvar, axis=1)
        return tuple(map(PiecewiseCurve, v_pu, q_kvar))


def standard_shape(problem: Problem) -> Stack[PiecewiseCurve]:
    """Four points per DER, and two more with `curtail`, kept inside the ranges of IEEE 1547."""
    bands, ratings, (of_q, *of_caps) = problem.bands, problem.ratings, problem.limits
    v_pu = np.linspace(bands[0], bands[1], 4).T.copy()
    q_kvar = np.outer(ratings.q_max_kvar, [1, 0.2, 0, 0])
    q_kvar += np.outer(ratings.q_min_kvar, [0, 0, 0.2, 1])
    ramp = ieee1547.SHORTEST_RAMP_PU, ieee1547.OUTER_REACH_PU - ieee1547.DEADBAND_REACH_PU
    widths = np.array([ramp, (0, 2 * ieee1547.DEADBAND_REACH_PU), ramp]).T
    widths += [[_NARROWEST_PU], [-_NARROWEST_PU]]  # rounding never reaches a limit
    first = Breakpoints(bands, of_q, v_pu, q_kvar, widths, ieee1547.V_REF_RANGE_PU, _DECIMALS)
    s_kva, top_pu = ratings.s_kva[ratings.curtails], bands[1, ratings.curtails]
    ramps = (Ramp(top_pu, np.minimum(ranges.span_kvar, s_kva), caps) for ranges, caps in of_caps)
    return Stack(first, *ramps)


def nearest_shape(problem: Problem, curves: Sequence[Curve], points: int) -> Stack[PiecewiseCurve]:
    """`points` breakpoints near the curve of each channel."""
    shapes, widths = [], np.array([[_NARROWEST_PU], [0.3]])
    each_bands = problem.bands, problem.bands[:, problem.ratings.curtails]
    for limits, bands in zip(problem.limits, each_bands, strict=False):
        own, curves = curves[: len(limits.slope_caps)], curves[len(limits.slope_caps) :]
        v_pu = np.array([_nearest_breakpoints(curve, points) for curve in own])
        values = np.array([curve(at_pu) for curve, at_pu in zip(own, v_pu, strict=True)])
        shapes.append(Breakpoints(bands, limits, v_pu, values, widths, (0.7, 1.3), 4))
    return Stack(*shapes)


def _nearest_breakpoints(curve: Curve, points: int) -> Vector:
    """Start from where the curve leaves its limits, and keep adding the worst-fitted voltage."""
    q_kvar = curve(_SEARCHED_PU)
    moving = np.abs(q_kvar[:, None] - q_kvar[[0, -1]]).min(axis=1) >= 0.002 * np.ptp(q_kvar)
    chosen = list(np.flatnonzero(moving)[[0, -1]])
    while len(chosen) < points:
        error = np.abs(np.interp(_SEARCHED_PU, _SEARCHED_PU[chosen], q_kvar[chosen]) - q_kvar)
        chosen = sorted([*chosen, (error * moving).argmax()])
    return _SEARCHED_PU[chosen]


class Ramp:
    """Caps of two points within the ranges of IEEE 1547, each falling as far as it may."""

    def __init__(self, top_pu: Vector, top_kw: Vector, slope_caps: Vector) -> None:
        self._top_kw, self._caps = torch.tensor(top_kw), torch.tensor(slope_caps)
        width_pu = np.maximum(top_kw / slope_caps, ieee1547.CAP_RAMP.shortest_pu)
        v_pu = top_pu[:, None] + np.outer(width_pu, [-0.5, 0.5])
        self._v = torch.tensor(v_pu, requires_grad=True)
        self._top_pu = top_pu
        self.constrain()

    def knots(self) -> Knots:
        v_pu = self._v.detach().round(decimals=_DECIMALS) + (self._v - self._v.detach())
        least_kw = (self._top_kw - self._caps * (v_pu[:, 1] - v_pu[:, 0])).clamp(min=0.0)
        return v_pu, torch.stack([self._top_kw, least_kw], dim=1)

    def optimiser(self) -> torch.optim.Optimizer:
        return torch.optim.Adam([self._v], lr=_RATE_PU)

    def constrain(self) -> None:
        first, second = self._v.detach().numpy().T
        lowest_pu, shortest_pu, highest_pu = ieee1547.CAP_RAMP
        shortest_pu += _NARROWEST_PU  # rounding both ends never reaches the limit
        # Where no ramp can hold the band, the fit would move it out of the way to save energy.
        latest_pu = self._top_pu.clip(lowest_pu, highest_pu - shortest_pu)
        first.clip(lowest_pu, latest_pu, out=first)
        second.clip(first + shortest_pu, highest_pu, out=second)

    def curves(self) -> tuple[PiecewiseCurve, ...]:
        return tuple(map(PiecewiseCurve, *(part.detach().numpy().copy() for part in self.knots())))
