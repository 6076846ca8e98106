"""The three-phase power flow as the compiled loop runs it."""

from typing import NamedTuple

import numpy as np

from equivar.arrays import Array, Indices, Matrix, Vector
from equivar.compiled import subroutine
from equivar.plant import stepping
from equivar.plant.three_phase import flow
from equivar.plant.three_phase.acting import solve_one
from equivar.plant.three_phase.flow import ControlArrays, Injections, Lanes
from equivar.plant.three_phase.layout import Layout


class ThreePhaseStepper(NamedTuple):
    layout: Layout
    gear: ControlArrays
    injections: Injections
    at: Lanes
    before_pu: Array
    """The voltages across the ports a round earlier."""
    live: bool
    taps: Matrix
    """[S, C] where the controls end each step; unless `live`, where to hold them."""
    operations: Indices
    hunts: Indices


@subroutine
def _solve(s: ThreePhaseStepper, step: int) -> bool:
    solved = solve_one(s.layout, s.gear, s.injections, step, s.at, s.live)
    for n in range(len(s.gear.positions)):
        s.taps[step, n] = s.gear.positions[n]
        s.operations[step, n], s.hunts[step, n] = s.gear.operations[n], s.gear.hunts[n]
    return solved


@stepping.implements(stepping.begin_step, ThreePhaseStepper)
def _begin_step(stepper: ThreePhaseStepper, step: int, p_kw: Vector, q_kvar: Vector) -> bool:
    s = stepper
    if not s.live:
        for n in range(len(s.gear.positions)):
            s.gear.positions[n] = s.taps[step, n]
    flow.set_scenario(s.layout, s.injections, step, q_kvar, s.at, flow.ZERO)
    flow.forget(s.at, flow.ZERO)
    flow.set_ders(s.layout, p_kw, q_kvar, s.at, flow.ZERO)
    return _solve(s, step)


@stepping.implements(stepping.next_round, ThreePhaseStepper)
def _next_round(
    stepper: ThreePhaseStepper, step: int, p_kw: Vector, q_kvar: Vector, momentum: float
) -> bool:
    s = stepper
    flow.set_ders(s.layout, p_kw, q_kvar, s.at, flow.ZERO)
    for n in range(len(s.before_pu)):
        for part in range(2):
            now = s.at.across_pu[n, part, 0]
            s.at.across_pu[n, part, 0] = now + (now - s.before_pu[n, part, 0]) * momentum
            s.before_pu[n, part, 0] = now if np.isfinite(now) else 0.0
    return _solve(s, step)


@stepping.implements(stepping.read_ders, ThreePhaseStepper)
def _read_ders(stepper: ThreePhaseStepper, v_pu: Vector) -> None:
    flow.der_voltages(stepper.layout, stepper.at, flow.ZERO, v_pu)


@stepping.implements(stepping.read_feeder, ThreePhaseStepper)
def _read_feeder(stepper: ThreePhaseStepper, v_pu: Vector) -> float:
    loss_kw = np.empty(1)
    flow.feeder_voltages(
        stepper.layout, stepper.gear, stepper.at, None, v_pu.reshape(1, -1), loss_kw
    )
    return float(loss_kw[0])
