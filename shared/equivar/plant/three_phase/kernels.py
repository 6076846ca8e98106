"""Power flows of one scenario or many, with the controls held or acting."""

from typing import NamedTuple

import numpy as np

from equivar.arrays import Flags, Indices, Matrix, Vector
from equivar.compiled import checked, compiled, subroutine
from equivar.plant import timers
from equivar.plant.three_phase.acting import disarm, solve_one, wants_to_act
from equivar.plant.three_phase.flow import (
    ZERO,
    ControlArrays,
    Injections,
    Lanes,
    der_voltages,
    feeder_voltages,
    forget,
    iterate,
    set_scenario,
    update_factors,
)
from equivar.plant.three_phase.layout import Layout, check_arguments

_rounds_to_act, _run_down = subroutine(timers.rounds_to_act), subroutine(timers.run_down)


class Results(NamedTuple):
    """The arrays of `Solutions`. Where `live` is false, `taps` says where to hold the controls."""

    v_pu: Matrix
    der_v_pu: Matrix
    loss_kw: Vector
    converged: Flags
    taps: Matrix
    operations_so_far: Indices
    live: bool


@subroutine
def _hold(gear: ControlArrays, to: Results, row: int) -> None:
    if not to.live:
        for n in range(len(gear.positions)):
            gear.positions[n] = to.taps[row, n]


@subroutine
def _choose_start(layout: Layout, at: Lanes, lane: int, to: Results) -> None:
    """Live controls take rows in time order, so a lane's last solution is close to its next."""
    if not (to.live and layout.has_one_solution and at.converged[lane]):
        forget(at, lane)


@subroutine
def _keep(layout: Layout, gear: ControlArrays, at: Lanes, lane: int, to: Results, row: int) -> None:
    """Finish a row that has its voltages and loss."""
    der_voltages(layout, at, lane, to.der_v_pu[row])
    for n in range(len(gear.positions)):
        to.taps[row, n], to.operations_so_far[row, n] = gear.positions[n], gear.operations[n]
    to.converged[row] = at.converged[lane] and np.isfinite(to.loss_kw[row])


@checked(check_arguments)
@compiled
def solve_each(
    layout: Layout,
    gear: ControlArrays,
    injections: Injections,
    q_kvar: Matrix,
    rows: Indices,
    at: Lanes,
    to: Results,
) -> None:
    """Solve those rows one after the other, in one lane. Each jumps from timer to timer."""
    for row in rows:
        _hold(gear, to, row)
        set_scenario(layout, injections, row, q_kvar[row], at, ZERO)
        _choose_start(layout, at, ZERO, to)
        rounds = injections.rounds[row]
        while True:
            solve_one(layout, gear, injections, row, at, to.live)
            wait = min(_rounds_to_act(gear.timers_s), rounds)
            _run_down(gear.timers_s, wait)
            if (rounds := rounds - wait) <= 0:
                break
            forget(at, ZERO)
        feeder_voltages(layout, gear, at, None, to.v_pu[row : row + 1], to.loss_kw[row : row + 1])
        _keep(layout, gear, at, ZERO, to, row)


@checked(check_arguments)
@compiled
def solve_together(
    layout: Layout,
    gear: ControlArrays,
    injections: Injections,
    q_kvar: Matrix,
    rows: Indices,
    at: Lanes,
    to: Results,
) -> int:
    """Solve rows that share their taps, side by side, and say how many were done.

    With live controls it stops before the first row at which one is armed.
    """
    if not len(rows):
        return 0
    _hold(gear, to, rows[0])
    update_factors(layout, gear)
    width = len(at.change)
    v_pu, loss_kw = np.empty((width, len(layout.monitored))), np.empty(width)
    for first in range(0, len(rows), width):
        for lane in range(width):
            row = rows[min(first + lane, len(rows) - 1)]
            set_scenario(layout, injections, row, q_kvar[row], at, lane)
            _choose_start(layout, at, lane, to)
        iterate(layout, gear.factors, at, width)
        feeder_voltages(layout, gear, at, width, v_pu, loss_kw)
        for lane in range(min(width, len(rows) - first)):
            row = rows[first + lane]
            if to.live:
                clock_h = injections.clock_h[row]
                if at.converged[lane] and wants_to_act(layout, gear, at, lane, clock_h):
                    return first + lane
                disarm(gear)
                _run_down(gear.timers_s, injections.rounds[row])
            for n in range(len(layout.monitored)):
                to.v_pu[row, n] = v_pu[lane, n]
            to.loss_kw[row] = loss_kw[lane]
            _keep(layout, gear, at, lane, to, row)
    return len(rows)
