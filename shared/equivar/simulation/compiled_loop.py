"""The compiled twin of the plain loop, for fleets of curves on any compiled plant."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from equivar.arrays import Array, Flags, Indices, Matrix, Vector
from equivar.compiled import compiled
from equivar.control import rule
from equivar.control.fleet import Fleet
from equivar.plant import timers
from equivar.plant.base import Plant, Scenarios, Solutions
from equivar.plant.stepping import begin_step, next_round, read_ders, read_feeder
from equivar.simulation.packed_curves import PackedCurves, curtailed_kvar, curve_kvar, pack
from equivar.simulation.settling import SETTLED_SHARE, StepEnds, keeps_swinging, searched_rounds
from equivar.study.events import MAX_DELAY_ROUNDS

_step, _share_left = compiled(rule.step), compiled(rule.share_left)
_rounds_to_act, _run_down = compiled(timers.rounds_to_act), compiled(timers.run_down)


class _Control(NamedTuple):
    """[K] each, as in `Channels`, unless stated."""

    curves: PackedCurves
    readers: Indices
    epsilons: Vector
    spans: Vector
    low: Matrix
    """[S, K], as is `high`."""
    high: Matrix
    available_kw: Matrix
    """[S, D], as is `most_kw`."""
    most_kw: Matrix
    """What is produced with no q and no cap."""
    clipping_kva: Vector
    """[D]"""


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
    """[S, rounds, K] the last setpoints of each step."""


class CompiledLoop:
    """Runs scenarios in order. Each call goes on from where the last one ended.

    A DER whose late reading is of a diverged power flow holds its setpoints, and never falls back.
    """

    def __init__(self, plant: Plant, fleet: Fleet, q_kvar: Vector) -> None:
        count = len(fleet.ders)
        if np.shape(q_kvar) != (count,):
            raise ValueError(f"q has the shape {np.shape(q_kvar)}, for {count} DERs")
        self.bias_pu: Vector = np.zeros(count)
        self.delay_rounds: Indices = np.zeros(count, dtype=np.int64)
        self._plant, self._fleet, self._curves = plant, fleet, pack(fleet)
        self._setpoints = fleet.channels.join(q_kvar, np.full(count, np.inf))
        self._past = np.empty((MAX_DELAY_ROUNDS + 1, count)), np.zeros(1, dtype=np.int64)

    def run(
        self, scenarios: Scenarios, rounds: int, at_rest: float, still_rounds: int = 0
    ) -> StepEnds:
        """`rounds` rounds in each scenario, and then `still_rounds` in which nothing may move.

        A negative `at_rest` skips none.
        """
        channels, count, ders = self._fleet.channels, len(scenarios), len(self._fleet.ders)
        der_kw = np.ascontiguousarray(scenarios.der_kw, dtype=float)
        if der_kw.shape != (count, ders):
            raise ValueError(f"DER power has the shape {der_kw.shape}, for {ders} DERs")
        if rounds < 1:
            raise ValueError(f"a step needs at least one round, not {rounds}")
        if not np.shape(self.bias_pu) == np.shape(self.delay_rounds) == (ders,):
            raise ValueError(f"bias_pu and delay_rounds need one value for each of {ders} DERs")
        if not 0 <= self.delay_rounds.min() <= self.delay_rounds.max() <= MAX_DELAY_ROUNDS:
            raise ValueError(f"a delay must be from 0 to {MAX_DELAY_ROUNDS} rounds")
        control = _Control(
            self._curves,
            channels.readers,
            self._fleet.epsilons,
            channels.span,
            *channels.rule_limits(der_kw, scenarios.own_kvar),
            der_kw,
            channels.ratings.produced_kw(der_kw, np.zeros_like(der_kw)),
            channels.ratings.clipping_kva,
        )
        meters = _Meters(self.bias_pu, self.delay_rounds, *self._past)
        kept = searched_rounds(rounds, int(self.delay_rounds.max()))
        ends = _Ends(
            v_pu=np.full((count, len(self._plant.nodes)), np.nan),
            der_v_pu=np.full((count, ders), np.nan),
            loss_kw=np.full(count, np.nan),
            converged=np.empty(count, dtype=bool),
            settle_rounds=np.zeros(count, dtype=np.int64),
            produced_kw=np.empty((count, ders)),
            tail=np.empty((count, kept, len(channels))),
        )
        with self._plant.stepping(scenarios) as stepping:
            state = stepping.timers_s, control, meters, self._setpoints
            _run(stepping.stepper, *state, rounds, still_rounds, float(at_rest), ends)
        return StepEnds(
            Solutions(ends.v_pu, ends.der_v_pu, ends.loss_kw, ends.converged, stepping.taps),
            ends.tail[:, -1, :ders].copy(),
            ends.settle_rounds,
            channels.by_der(keeps_swinging(ends.tail, channels.span)),
            stepping.operations,
            stepping.hunts,
            self._plant,
            replace(scenarios, der_kw=ends.produced_kw),
            der_kw,
        )


def run_steps(
    plant: Plant, scenarios: Scenarios, fleet: Fleet, q_kvar: Vector, rounds: int, at_rest: float
) -> StepEnds:
    """As `plain_loop.run_steps`, on a plant that `is_compiled`."""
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
def _produce(control: _Control, step: int, setpoints: Vector, p_kw: Vector) -> None:
    """Fill `p_kw`, as `Ratings.produced_kw` does."""
    for der in range(len(p_kw)):
        p_kw[der] = control.most_kw[step, der]
        if control.clipping_kva[der] < np.inf:
            left_kw = np.sqrt(max(control.clipping_kva[der] ** 2 - setpoints[der] ** 2, 0.0))
            p_kw[der] = min(p_kw[der], left_kw)
    for cap in range(len(p_kw), len(setpoints)):
        p_kw[control.readers[cap]] = min(p_kw[control.readers[cap]], setpoints[cap])


@compiled
def _answer(control: _Control, step: int, v_pu: Vector, setpoints: Vector) -> float:
    """Move the setpoints on from these readings, and return the largest `share_left`."""
    low, high, epsilons, left = control.low[step], control.high[step], control.epsilons, 0.0
    for k in range(len(setpoints)):
        der, before = control.readers[k], min(setpoints[k], high[k])
        if not np.isnan(v_pu[der]):
            p_kw = control.available_kw[step, der]
            if control.curves.layouts[k]["cap"]:
                value = curtailed_kvar(control.curves, k, v_pu[der], p_kw)
            else:
                value = curve_kvar(control.curves, k, v_pu[der], p_kw)
            setpoints[k] = _step(before, value, epsilons[k], low[k], high[k], k >= len(v_pu))
        after = min(setpoints[k], high[k])
        left = max(left, _share_left(before, after, epsilons[k], control.spans[k]))
    return left


@compiled
def _run(
    stepper: Any,
    timers_s: Matrix,
    control: _Control,
    meters: _Meters,
    setpoints: Vector,
    rounds: int,
    still_rounds: int,
    at_rest: float,
    ends: _Ends,
) -> None:
    ders, first_kept, end = len(meters.bias_pu), rounds - ends.tail.shape[1], rounds + still_rounds
    q, v_pu, delay = setpoints[:ders], np.empty(ders), 0
    for der in range(ders):
        delay = max(delay, meters.delay_rounds[der])
    for step in range(len(control.low)):
        low, high = control.low[step], control.high[step]
        p, tail = ends.produced_kw[step], ends.tail[step]
        for der in range(ders):
            q[der] = min(max(q[der], low[der]), high[der])
        _produce(control, step, setpoints, p)
        solved = begin_step(stepper, step, p, q)
        done = resting = 0
        while done < end:
            passed = 1
            if solved and done < rounds and resting <= delay:
                read_ders(stepper, v_pu)
                _measure(meters, v_pu)
                left = _answer(control, step, v_pu, setpoints)
                _produce(control, step, setpoints, p)
                # q moves smoothly, so the last move predicts this one.
                solved = next_round(stepper, step, p, q, 1.0 - control.epsilons[0] if done else 0.0)
                if left > SETTLED_SHARE:
                    ends.settle_rounds[step] = done + 1
                resting = resting + 1 if left <= at_rest else 0
            else:
                passed = int(min(end - done, _rounds_to_act(timers_s)))
                for _ in range(min(passed, delay)):  # rounds that are not run still pass
                    read_ders(stepper, v_pu)
                    _measure(meters, v_pu if solved else np.full(ders, np.nan))
            for round_ in range(max(done, first_kept), min(done + passed, rounds)):
                for k in range(len(setpoints)):
                    tail[round_ - first_kept, k] = min(setpoints[k], high[k])
            done, is_due = done + passed, _rounds_to_act(timers_s) <= passed
            _run_down(timers_s, passed)
            if is_due and done < end:
                solved, resting = next_round(stepper, step, p, q, 0.0), 0
        ends.converged[step] = solved
        if solved:
            read_ders(stepper, ends.der_v_pu[step])
            ends.loss_kw[step] = read_feeder(stepper, ends.v_pu[step])
