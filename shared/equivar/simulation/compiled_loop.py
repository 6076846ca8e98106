"""The compiled twin of the plain loop, for fleets of curves on any compiled plant."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from equivar.arrays import Array, Flags, Indices, Matrix, Vector
from equivar.compiled import compiled
from equivar.control.fleet import Fleet
from equivar.control.ratings import Ratings
from equivar.control.rule import RECOVERED_SHARE
from equivar.plant.base import Plant, Scenarios, Solutions
from equivar.plant.stepping import begin_step, next_round, read_ders, read_feeder
from equivar.simulation.packed_curves import PackedCurves, curve_kvar, pack
from equivar.simulation.results import SETTLED_SHARE, StepEnds, by_der
from equivar.simulation.settling import keeps_swinging
from equivar.simulation.stability import searched_rounds
from equivar.study.events import MAX_DELAY_ROUNDS


class _Control(NamedTuple):
    curves: PackedCurves
    epsilon: float
    span_kvar: Vector
    der_kw: Matrix
    low_kvar: Matrix
    high_kvar: Matrix


class _Watts(NamedTuple):
    """[D] each, but for `epsilon`."""

    curve: Indices
    """The number of its Volt/Watt curve among the packed ones, or −1."""
    epsilon: float
    span_kw: Vector
    clipping_kva: Vector
    p_max_kw: Vector


class _Meters(NamedTuple):
    bias_pu: Vector
    delay_rounds: Indices
    past_pu: Matrix
    """[rounds, D] a ring of true voltages, by the number of rounds read before."""
    rounds_read: Indices
    """[1]"""


class _Ends(NamedTuple):
    v_pu: Matrix
    der_v_pu: Matrix
    loss_kw: Vector
    converged: Flags
    settle_rounds: Indices
    produced_kw: Matrix
    tail: Array
    """[S, rounds, D or 2·D] the last setpoints of each step: q, then p if any curve caps it."""


class CompiledLoop:
    """Runs scenarios in order. Each call goes on from where the last one ended."""

    def __init__(self, plant: Plant, fleet: Fleet, q_kvar: Vector) -> None:
        count = len(fleet.ders)
        if np.shape(q_kvar) != (count,):
            raise ValueError(f"q has the shape {np.shape(q_kvar)}, for {count} DERs")
        self.bias_pu: Vector = np.zeros(count)
        self.delay_rounds: Indices = np.zeros(count, dtype=np.int64)
        self._plant, self._fleet, self._curves = plant, fleet, pack(fleet)
        self._q_kvar = np.array(q_kvar, dtype=float)
        self._p_max_kw = np.full(count, np.inf)
        self._past = np.empty((MAX_DELAY_ROUNDS + 1, count)), np.zeros(1, dtype=np.int64)

    def run(self, scenarios: Scenarios, rounds: int, at_rest: float) -> StepEnds:
        """`rounds` rounds in each scenario. A negative `at_rest` skips none."""
        ratings, count, ders = Ratings.of(self._fleet.ders), len(scenarios), len(self._q_kvar)
        der_kw = np.ascontiguousarray(scenarios.der_kw, dtype=float)
        if der_kw.shape != (count, ders):
            raise ValueError(f"DER power has the shape {der_kw.shape}, for {ders} DERs")
        if rounds < 1:
            raise ValueError(f"a step needs at least one round, not {rounds}")
        if not np.shape(self.bias_pu) == np.shape(self.delay_rounds) == (ders,):
            raise ValueError(f"bias_pu and delay_rounds need one value for each of {ders} DERs")
        if not 0 <= self.delay_rounds.min() <= self.delay_rounds.max() <= MAX_DELAY_ROUNDS:
            raise ValueError(f"a delay must be from 0 to {MAX_DELAY_ROUNDS} rounds")
        epsilon, span_kvar = float(self._fleet.epsilon), ratings.span_kvar
        control = _Control(self._curves, epsilon, span_kvar, der_kw, *ratings.limits(der_kw))
        curtailing = self._fleet.curtailing
        watts = _Watts(
            curve=np.where(curtailing, ders + curtailing.cumsum() - 1, -1),
            epsilon=float(self._fleet.watt_epsilon or epsilon),
            span_kw=ratings.span_kw,
            clipping_kva=ratings.clipping_kva,
            p_max_kw=self._p_max_kw,
        )
        spans = np.r_[span_kvar, ratings.span_kw] if curtailing.any() else span_kvar
        meters = _Meters(self.bias_pu, self.delay_rounds, *self._past)
        kept = searched_rounds(rounds, int(self.delay_rounds.max()))
        ends = _Ends(
            v_pu=np.full((count, len(self._plant.nodes)), np.nan),
            der_v_pu=np.full((count, ders), np.nan),
            loss_kw=np.full(count, np.nan),
            converged=np.empty(count, dtype=bool),
            settle_rounds=np.zeros(count, dtype=np.int64),
            produced_kw=np.empty((count, ders)),
            tail=np.empty((count, kept, len(spans))),
        )
        with self._plant.stepping(scenarios) as stepping:
            state = control, watts, meters, self._q_kvar
            _run(stepping.stepper, *state, rounds, float(at_rest), ends)
        return StepEnds(
            Solutions(ends.v_pu, ends.der_v_pu, ends.loss_kw, ends.converged, stepping.taps),
            ends.tail[:, -1, :ders].copy(),
            ends.settle_rounds,
            by_der(keeps_swinging(ends.tail, spans), ders),
            stepping.operations,
            stepping.hunts,
            self._plant,
            replace(scenarios, der_kw=ends.produced_kw),
            der_kw,
        )


def run_steps(
    plant: Plant, scenarios: Scenarios, fleet: Fleet, q_kvar: Vector, rounds: int, at_rest: float
) -> StepEnds:
    """As `rounds.run_steps`, on a plant that `is_compiled`."""
    return CompiledLoop(plant, fleet, q_kvar).run(scenarios, rounds, at_rest)


@compiled
def _measure(meters: _Meters, v_pu: Vector) -> None:
    """Turn a round's true voltages into what the agents read, as `World.measure` does."""
    now, ring = meters.rounds_read[0], len(meters.past_pu)
    for der in range(len(v_pu)):
        late = meters.delay_rounds[der]
        if late > 0:
            meters.past_pu[now % ring, der] = v_pu[der]
            v_pu[der] = meters.past_pu[max(now - late, 0) % ring, der]
        v_pu[der] += meters.bias_pu[der]
    meters.rounds_read[0] = now + 1


@compiled
def _produce(watts: _Watts, available_kw: Vector, q_kvar: Vector, p_kw: Vector) -> None:
    """Fill `p_kw`, as `Ratings.produced_kw` does."""
    for der in range(len(p_kw)):
        p_kw[der] = min(available_kw[der], watts.p_max_kw[der])
        if watts.clipping_kva[der] < np.inf:
            left_kw = np.sqrt(max(watts.clipping_kva[der] ** 2 - q_kvar[der] ** 2, 0.0))
            p_kw[der] = min(p_kw[der], left_kw)


@compiled
def _move_cap(
    curves: PackedCurves, watts: _Watts, der: int, v_pu: float, available_kw: float
) -> float:
    """As `next_cap`. Returns how far p was from its curve, as a share of the DER's peak."""
    p_kw = min(watts.p_max_kw[der], available_kw)
    target = min(max(curve_kvar(curves, watts.curve[der], v_pu, available_kw), 0.0), available_kw)
    moved = p_kw + watts.epsilon * (target - p_kw)
    recovered = available_kw - moved <= RECOVERED_SHARE * abs(available_kw)
    watts.p_max_kw[der] = np.inf if recovered and target == available_kw else moved
    return float(abs(target - p_kw) / watts.span_kw[der])


@compiled
def _keep_setpoints(watts: _Watts, available_kw: Vector, q_kvar: Vector, row: Vector) -> None:
    """Fill a row of `_Ends.tail`."""
    ders = len(q_kvar)
    for der in range(ders):
        row[der] = q_kvar[der]
    for der in range(len(row) - ders):
        row[ders + der] = min(watts.p_max_kw[der], available_kw[der])


@compiled
def _run(
    stepper: Any,
    control: _Control,
    watts: _Watts,
    meters: _Meters,
    q: Vector,
    rounds: int,
    at_rest: float,
    ends: _Ends,
) -> None:
    ders, kept, epsilon = len(q), ends.tail.shape[1], control.epsilon
    low, high, v_pu, delay = control.low_kvar, control.high_kvar, np.empty_like(q), 0
    for der in range(ders):
        delay = max(delay, meters.delay_rounds[der])
    for step in range(len(low)):
        for der in range(ders):
            q[der] = min(max(q[der], low[step, der]), high[step, der])
        available, p = control.der_kw[step], ends.produced_kw[step]
        _produce(watts, available, q, p)
        solved = begin_step(stepper, step, p, q)
        done = resting = 0
        while solved and done < rounds and resting <= delay:
            read_ders(stepper, v_pu)
            _measure(meters, v_pu)
            done, gap = done + 1, 0.0
            for der in range(ders):
                target = curve_kvar(control.curves, der, v_pu[der], available[der])
                if np.isnan(v_pu[der]):  # a late reading of a diverged power flow: q is held
                    target = q[der]
                elif watts.curve[der] >= 0:
                    gap = max(gap, _move_cap(control.curves, watts, der, v_pu[der], available[der]))
                target = min(max(target, low[step, der]), high[step, der])
                gap = max(gap, abs(target - q[der]) / control.span_kvar[der])
                moved = q[der] + epsilon * (target - q[der])
                q[der] = min(max(moved, low[step, der]), high[step, der])
            if done > rounds - kept:
                _keep_setpoints(watts, available, q, ends.tail[step, done - 1 - rounds + kept])
            _produce(watts, available, q, p)
            # q moves smoothly, so the last move predicts this one.
            solved = next_round(stepper, step, p, q, 1.0 - epsilon if done > 1 else 0.0)
            if gap > SETTLED_SHARE:
                ends.settle_rounds[step] = done
            resting = resting + 1 if gap <= at_rest else 0
        if done < rounds or not solved:
            for row in range(kept):
                _keep_setpoints(watts, available, q, ends.tail[step, row])
        for _ in range(min(rounds - done, delay)):  # rounds that were not run still pass
            read_ders(stepper, v_pu)
            _measure(meters, v_pu if solved else np.full(ders, np.nan))
        ends.converged[step] = solved
        if solved:
            read_ders(stepper, ends.der_v_pu[step])
            ends.loss_kw[step] = read_feeder(stepper, ends.v_pu[step])
