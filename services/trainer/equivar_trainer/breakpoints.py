"""Curves of a few breakpoints, as field inverters take them, optimised in closed loop."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from equivar.arrays import Matrix, Vector
from equivar.control import ieee1547
from equivar.control.curves import BlendedCurve, Curve, PiecewiseCurve
from equivar.control.der import Band
from equivar.control.fleet import Fleet
from equivar.control.ratings import Ratings
from equivar.errors import InputError
from equivar.progress import Progress, quiet
from equivar.study.certify import certify_curves
from equivar.study.model import Study
from equivar_trainer.channels import curtailing_as, watt_ratings
from equivar_trainer.fitting.closed_loop import Shape, fit_closed_loop
from equivar_trainer.fitting.pair import Pair, split_pair
from equivar_trainer.fitting.slopes import pair_slope_caps
from equivar_trainer.fitting.surrogate import Knots
from equivar_trainer.fitting.threads import one_thread
from equivar_trainer.fitting.watt_ramp import WattRamp
from equivar_trainer.scenarios import training_set

_NARROWEST_PU = 1.001e-3
"""A hair over 0.001, so that no rounding of the breakpoints makes a segment narrower."""
REACH_PU = 0.02
"""A point that has no effect would wander. It stays this near the band."""
_SEARCHED_PU = np.linspace(0.7, 1.3, 6001)
"""Any voltage that a curve may turn at, at the resolution of an export."""


class _Breakpoints:
    """Breakpoints [D, P] from q_max down to q_min, kept in their ranges by projection.

    `widths_pu` [2, P − 1] bound each segment's width, and `middle_pu` the middle segment's centre.
    Voltages are rounded to `decimals` inside the loop, so that writing them down costs nothing.
    """

    def __init__(
        self,
        band: Band,
        ratings: Ratings,
        slope_caps: Vector,
        v_pu: Matrix,
        q_kvar: Matrix,
        widths_pu: Matrix,
        middle_pu: tuple[float, float],
        decimals: int,
    ) -> None:
        self._q_min, self._span = ratings.q_min_kvar[:, None], ratings.span_kvar[:, None]
        self._caps = slope_caps[:, None] / self._span
        self._widths, self._middle, self._decimals = widths_pu, middle_pu, decimals
        self._band = band
        self._v = torch.tensor(v_pu, requires_grad=True)
        self._share = torch.tensor((q_kvar - self._q_min) / self._span, requires_grad=True)
        self.constrain()

    def knots(self) -> Knots:
        v_pu = self._v.detach().round(decimals=self._decimals) + (self._v - self._v.detach())
        return v_pu, torch.tensor(self._q_min) + torch.tensor(self._span) * self._share

    def optimiser(self) -> torch.optim.Optimizer:
        rates = (self._v, 0.005 * (self._band.v_max_pu - self._band.v_min_pu)), (self._share, 0.005)
        return torch.optim.Adam([{"params": [x], "lr": lr} for x, lr in rates])

    def constrain(self) -> None:
        v, share = self._v.detach().numpy(), self._share.detach().numpy()
        v.clip(self._band.v_min_pu - REACH_PU, self._band.v_max_pu + REACH_PU, out=v)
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


def ieee1547_shape(study: Study) -> Shape[tuple[PiecewiseCurve, ...]]:
    """Four points per DER, and two more with `curtail`, kept inside the ranges of IEEE 1547."""
    band, ratings = study.band, Ratings.of(study.ders)
    v_pu = np.tile(np.linspace(band.v_min_pu, band.v_max_pu, 4), (len(study.ders), 1))
    q_kvar = np.outer(ratings.q_max_kvar, [1, 0.2, 0, 0])
    q_kvar += np.outer(ratings.q_min_kvar, [0, 0, 0.2, 1])
    ramp = ieee1547.SHORTEST_RAMP_PU, ieee1547.OUTER_REACH_PU - ieee1547.DEADBAND_REACH_PU
    widths = np.array([ramp, (0, 2 * ieee1547.DEADBAND_REACH_PU), ramp]).T
    widths += [[_NARROWEST_PU], [-_NARROWEST_PU]]  # rounding never reaches a limit
    caps, watt_caps = pair_slope_caps(study)
    var = _Breakpoints(band, ratings, caps, v_pu, q_kvar, widths, ieee1547.V_REF_RANGE_PU, 3)
    if not len(watt_caps):
        return var
    rated_kw = np.minimum(watt_ratings(study).span_kvar, ratings.s_kva[ratings.curtails])
    return Pair(var, WattRamp(band, rated_kw, watt_caps))


@one_thread()
def fit_ieee1547(study: Study, progress: Progress = quiet) -> Fleet:
    """Four points per DER, and an ε, all inside the ranges that IEEE 1547-2018 allows.

    The voltages are absolute, and Vref is midway between V2 and V3.
    """
    fleet = _fit(study, ieee1547_shape(study), progress, "Optimising IEEE 1547 curves")
    fastest, slowest = map(ieee1547.epsilon_for, ieee1547.RESPONSE_RANGE_S)
    if fleet.watt_curves:
        slowest = ieee1547.epsilon_for(ieee1547.WATT_RESPONSE_RANGE_S[1])
    return replace(fleet, epsilon=min(max(fleet.epsilon, slowest), fastest))


@one_thread()
def reduce_fleet(study: Study, fleet: Fleet, points: int, progress: Progress = quiet) -> Fleet:
    """`points` breakpoints per DER: first the nearest to the fleet's curves, then optimised.

    The result reads v alone. A curve that also reads p starts from its shape at its mean power.
    """
    if points < 2:
        raise InputError(f"a curve needs at least 2 points, not {points}.")
    ders, study = study.ders, curtailing_as(study, fleet)
    if fleet.reads_power:
        fleet = _at_mean_power(study, fleet)
    caps, watt_caps = pair_slope_caps(study)
    shape = _nearest_shape(study, Ratings.of(study.ders), caps, fleet.curves, points)
    if fleet.watt_curves:
        watt_curves = fleet.all_curves[len(fleet.ders) :]
        watt = _nearest_shape(study, watt_ratings(study), watt_caps, watt_curves, points)
        shape = Pair(shape, watt)
    return replace(_fit(study, shape, progress, f"Optimising {points}-point curves"), ders=ders)


def _at_mean_power(study: Study, fleet: Fleet) -> Fleet:
    base = training_set(study)
    mean_kw = (base.weights @ base.scenarios.der_kw).tolist()
    curves, watt_curves = (
        tuple(
            curve.at_power(p_kw) if isinstance(curve, BlendedCurve) else curve
            for curve, p_kw in zip(given, mean_kw, strict=False)
        )
        for given in (fleet.curves, fleet.watt_curves)
    )
    return replace(fleet, curves=cast(tuple[Curve, ...], curves), watt_curves=watt_curves)


def _nearest_shape(
    study: Study, ratings: Ratings, caps: Vector, curves: Sequence[Curve], points: int
) -> Shape[tuple[PiecewiseCurve, ...]]:
    v_pu = np.array([_nearest_breakpoints(curve, points) for curve in curves])
    values = np.array([curve(at_pu) for curve, at_pu in zip(curves, v_pu, strict=True)])
    widths = np.array([[_NARROWEST_PU], [0.3]])
    return _Breakpoints(study.band, ratings, caps, v_pu, values, widths, (0.7, 1.3), decimals=4)


def _fit(
    study: Study, shape: Shape[tuple[PiecewiseCurve, ...]], progress: Progress, stage: str
) -> Fleet:
    chosen = fit_closed_loop(study, training_set(study), shape, progress, stage)
    curves, watt_curves = split_pair(study.ders, chosen.curves)
    epsilon = certify_curves(study, curves, watt_curves=watt_curves).epsilon
    return Fleet(study.ders, curves, epsilon, watt_curves)


def _nearest_breakpoints(curve: Curve, points: int) -> Vector:
    """Start from where the curve leaves its limits, and keep adding the worst-fitted voltage."""
    q_kvar = curve(_SEARCHED_PU)
    moving = np.abs(q_kvar[:, None] - q_kvar[[0, -1]]).min(axis=1) >= 0.002 * np.ptp(q_kvar)
    chosen = list(np.flatnonzero(moving)[[0, -1]])
    while len(chosen) < points:
        error = np.abs(np.interp(_SEARCHED_PU, _SEARCHED_PU[chosen], q_kvar[chosen]) - q_kvar)
        chosen = sorted([*chosen, (error * moving).argmax()])
    return _SEARCHED_PU[chosen]
