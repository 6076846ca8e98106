"""How steeply p and q trade off at an inverter's rating, which the certificate's check needs.

On the circle p² + q² = s², dp/dq has no bound as q nears s. A fleet converges on its equilibrium
if it is stable for every chord from there, and the steepest chord is that to the end of the curve.
So this finds where a fleet settles. See docs/method/curtailment.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from equivar.arrays import Flags, Indices, Matrix, Vector
from equivar.control.der import Ratings
from equivar.control.fleet import Fleet
from equivar.plant.base import Plant, Scenarios, chunks, concatenate
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec
from equivar.study.uncertainty import Plants, with_source_scale

ABSORBING, INJECTING = 0, 1
"""The two sides of q, as places in `Ratings.limits`."""
_STEEPEST_TANGENT = 2.0
"""kW given up per kvar, as at q = 0.9·s. More is counted only for a fleet that goes there."""
_STEEPEST_CHORD = 20.0
"""That from p = 0.1·s to q = s. Beyond it, a small error in the equilibrium is a large one here."""
_TRACE_SHARE = 0.01
"""Of the rating. Less sun than this is within what counts as settled, however it is clipped."""
_SHORTEST_CHORD = 1e-6
"""Of the rating. It stands for the tangent, where q has reached the end of its curve."""
_SUN_LEVELS = 8
_MOST_STEPS = 48
"""Bounds the power flows of a large fleet, whose DERs mostly peak in the same few steps."""
_MOST_ROUNDS = 300
_SETTLED_SHARE = 1e-4
"""Of a channel's range."""


def tangents(ratings: Ratings, available_kw: Matrix, q_kvar: Matrix) -> Matrix:
    """[S, D] dp/dq at that q, no steeper than `_STEEPEST_TANGENT`."""
    p_kw = ratings.produced_kw(available_kw, q_kvar)
    least_kw = np.maximum(p_kw, np.abs(q_kvar) / _STEEPEST_TANGENT)
    clipped = _is_clipped(ratings, available_kw, q_kvar)
    return np.asarray(np.divide(-q_kvar, least_kw, np.zeros_like(p_kw), where=clipped))


@dataclass(frozen=True, eq=False)
class ClipSlopes:
    """Of any fleet on one study, in its training steps."""

    study: Study
    plants: Plants
    taps: Matrix | None
    """[steps, C] where live controls are held."""
    lowest_step: int

    def of(self, fleet: Fleet, at_full_support: Matrix) -> Matrix:
        """[2, D] dp/dq on each side, from the `tangents` that are checked for every fleet.

        Absorbing, it rises to the steepest chord, and is infinite where q takes nearly the whole
        rating. Injecting, it is negative, and eases to the chord in the step of lowest voltage.
        """
        slopes, peak_kw = at_full_support.copy(), self._peak_kw[None]
        end_kvar = _ends_kvar(fleet, peak_kw, ABSORBING)
        at_worst = _chords(self._ratings, peak_kw, end_kvar, end_kvar)
        if (at_worst > slopes[ABSORBING] * (1 + 1e-9)).any() and len(self._highest_steps):
            chords = self._settled_chords(fleet, self._highest_steps, ABSORBING).max(axis=0)
            chords[chords > _STEEPEST_CHORD] = np.inf
            slopes[ABSORBING] = np.maximum(slopes[ABSORBING], chords)
        if slopes[INJECTING].any():
            chords = self._settled_chords(fleet, np.array([self.lowest_step]), INJECTING)
            slopes[INJECTING] = np.clip(chords.min(axis=0), slopes[INJECTING], 0.0)
        return slopes

    @cached_property
    def _ratings(self) -> Ratings:
        return Ratings.of(self.study.ders)

    @cached_property
    def _peak_kw(self) -> Vector:
        can_clip = np.isfinite(self._ratings.clipping_kva).any()
        return self.study.train.peak_der_kw() if can_clip else np.zeros(len(self.study.ders))

    @cached_property
    def _highest_steps(self) -> Indices:
        """Those of each DER's highest idle voltage, at each level of sun in which it can clip."""
        ders = len(self.study.ders)
        highest_pu, steps = np.zeros((_SUN_LEVELS, ders)), np.full((_SUN_LEVELS, ders), -1)
        for rows, available_kw, v_pu in self._idle_voltages():
            levels = np.minimum(_SUN_LEVELS * available_kw / self._ratings.s_kva, _SUN_LEVELS - 1)
            for level in range(_SUN_LEVELS):
                at_level = np.where(levels.astype(int) == level, v_pu, 0.0)
                is_higher = at_level.max(axis=0) > highest_pu[level]
                highest_pu[level, is_higher] = at_level.max(axis=0)[is_higher]
                steps[level, is_higher] = rows[at_level.argmax(axis=0)][is_higher]
        found, votes = np.unique(steps[steps >= 0], return_counts=True)
        return np.sort(found[np.argsort(-votes, kind="stable")[:_MOST_STEPS]])

    def _idle_voltages(self) -> Iterator[tuple[Indices, Matrix, Matrix]]:
        """In parts: steps, and each DER's available power and voltage; 0 p.u. if it cannot clip."""
        ratings, plant = self._ratings, self.plants.get(model="ac")
        for part in chunks(len(self.study.train), len(plant.nodes)):
            scenarios = self._held(part)
            available_kw, q_kvar = scenarios.der_kw, np.zeros_like(scenarios.der_kw)
            idle = replace(scenarios, der_kw=ratings.produced_kw(available_kw, q_kvar))
            v_pu = np.nan_to_num(plant.solve(idle, q_kvar).der_v_pu)
            can_clip = _is_clipped(ratings, available_kw, ratings.limits(available_kw)[ABSORBING])
            yield part.start + np.arange(len(scenarios)), available_kw, v_pu * can_clip

    def _held(self, steps: slice) -> Scenarios:
        scenarios = self.study.train[steps]
        return scenarios if self.taps is None else replace(scenarios, taps=self.taps[steps])

    def _settled_chords(self, fleet: Fleet, steps: Indices, side: int) -> Matrix:
        """[S, D] from the equilibrium, under those errors of the study that push q to that side."""
        unknown = self.study.spec.uncertainty or UncertaintySpec()
        upwards = 1.0 if side == ABSORBING else -1.0
        scenarios = concatenate([self._held(slice(step, step + 1)) for step in steps.tolist()])
        scenarios = with_source_scale(scenarios, 1 + upwards * unknown.source_pu)
        end_kvar, found = _ends_kvar(fleet, scenarios.der_kw, side), []
        for scale in {1 - unknown.impedance_share, 1 + unknown.impedance_share}:
            plant = self.plants.get(scale, "ac")
            for q_kvar in _settled(plant, scenarios, fleet, upwards * unknown.meter_bias_pu):
                found.append(_chords(self._ratings, scenarios.der_kw, q_kvar, end_kvar))
        return np.concatenate(found)


def _settled(
    plant: Plant, scenarios: Scenarios, fleet: Fleet, bias_pu: float
) -> tuple[Matrix, Matrix]:
    """[S, D] q at the equilibrium, and what the curves ask there. They differ if none was found.

    No one ε would do, so each setpoint has a stride that halves when it overshoots, and else grows.
    """
    channels, available_kw = fleet.channels, scenarios.der_kw
    low, high = channels.rule_limits(available_kw)
    setpoints = asked = channels.join(np.zeros_like(available_kw), available_kw)
    stride, last_way = 0.1 * channels.span + 0 * setpoints, np.zeros_like(setpoints)
    for _ in range(_MOST_ROUNDS):
        q_kvar, caps_kw = channels.split(available_kw, setpoints)
        p_kw = channels.ratings.produced_kw(available_kw, q_kvar, caps_kw)
        v_pu = plant.solve(replace(scenarios, der_kw=p_kw), q_kvar).der_v_pu + bias_pu
        read_pu = np.nan_to_num(v_pu, nan=0.0)  # a power flow that diverges asks for support
        values = fleet.curve_kvar(read_pu, available_kw), fleet.curve_kw(read_pu, available_kw)
        asked = np.clip(channels.join(*values), low, high)
        gap = asked - setpoints
        if (np.abs(gap) <= _SETTLED_SHARE * channels.span).all():
            break
        stride *= np.where(gap * last_way < 0, 0.5, 1.2)
        stride = np.minimum(stride, np.maximum(np.abs(gap), _SETTLED_SHARE**2 * channels.span))
        last_way = np.sign(gap)
        setpoints = np.clip(setpoints + last_way * stride, low, high)
    return setpoints[:, : channels.ders], asked[:, : channels.ders]


def _ends_kvar(fleet: Fleet, available_kw: Matrix, side: int) -> Matrix:
    """[S, D] the furthest that the curves take q to that side."""
    v_pu = np.full_like(available_kw, np.inf if side == ABSORBING else -np.inf)
    limits = fleet.channels.ratings.limits(available_kw)
    return np.asarray(np.clip(fleet.curve_kvar(v_pu, available_kw), *limits))


def _chords(ratings: Ratings, available_kw: Matrix, q_kvar: Matrix, end_kvar: Matrix) -> Matrix:
    """[S, D] Δp/Δq from that q to the end."""
    clipped = _is_clipped(ratings, available_kw, end_kvar)
    shortest_kvar = _SHORTEST_CHORD * np.where(clipped, ratings.s_kva, 1.0)
    length_kvar = np.copysign(np.maximum(np.abs(end_kvar - q_kvar), shortest_kvar), end_kvar)
    start_kw, end_kw = (
        ratings.produced_kw(available_kw, q) for q in (end_kvar - length_kvar, end_kvar)
    )
    return np.where(clipped, (end_kw - start_kw) / length_kvar, 0.0)


def _is_clipped(ratings: Ratings, available_kw: Matrix, q_kvar: Matrix) -> Flags:
    """[S, D] whether reactive priority takes from more than a trace of sun."""
    is_sunny = available_kw > _TRACE_SHARE * ratings.clipping_kva
    return is_sunny & (np.hypot(available_kw, q_kvar) > ratings.clipping_kva)


def freed_kvar_per_kw(ratings: Ratings) -> Vector:
    """[D] the steepest dq/dp of inverters that absorb with the room that their cap frees.

    Those with active priority do, unlike Equivar's rule. It is infinite if p can reach the rating.
    """
    peak_kw = np.asarray(ratings.curtail_kw)
    room_kvar = np.sqrt(np.maximum(ratings.s_kva**2 - peak_kw**2, 0.0))
    frees = ratings.curtails & np.isinf(ratings.clipping_kva) & (room_kvar < -ratings.q_min_kvar)
    with np.errstate(divide="ignore"):
        return np.asarray(np.divide(peak_kw, room_kvar, np.zeros_like(room_kvar), where=frees))
