"""Power flows of one scenario or many, with the controls held or acting.

Where they act, those that are due first move, and then all look again, until none wants to.
"""

from typing import NamedTuple

import numpy as np

from equivar.arrays import Flags, Indices, Matrix, Vector
from equivar.compiled import checked, compiled, subroutine
from equivar.plant.three_phase.controls import capacitor_move, regulator_move, wants_to_turn
from equivar.plant.three_phase.flow import (
    MOST_MOVES,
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

_WANTED, _DUE, _FIRST_STATE = range(3)
"""The pages of `Lanes.control_work`."""
_STEPS, _MOVE_DELAY, _TURN_DELAY = range(3)
"""The rows of the first two. What a control does not want to do has an infinite delay."""
_POSITION, _REVERSED, _JUST_OPENED = range(3)
"""The rows of a state."""


class Results(NamedTuple):
    """The arrays of `Solutions`. Where `live` is false, `taps` says where to hold the controls."""

    v_pu: Matrix
    der_v_pu: Matrix
    loss_kw: Vector
    converged: Flags
    taps: Matrix
    live: bool


@subroutine
def wants_to_act(layout: Layout, gear: ControlArrays, at: Lanes, lane: int, moves: int) -> bool:
    """Whether any control would act on a solved lane, after `moves` moves in this power flow."""
    rows, sensed, busy = layout.sensors, at.sensed, False
    wanted, state = at.control_work[_WANTED], at.control_work[_FIRST_STATE + moves]
    for row in range(len(sensed)):
        total = 0j
        for entry in range(rows.start[row], rows.start[row + 1]):
            volts = complex(at.u[rows.col[entry], 0, lane], at.u[rows.col[entry], 1, lane])
            total += rows.value[entry] * volts * gear.coefficients[rows.term[entry]]
        sensed[row] = total
    for n in range(len(layout.controls)):
        control, turns = layout.controls[n], False
        own = sensed[control["first_sensor"] : control["first_sensor"] + control["sensors"]]
        if control["is_regulator"]:
            steps, delay_s = regulator_move(control, own, gear.positions[n], gear.is_reversed[n])
            turns = wants_to_turn(control, own, gear.is_reversed[n])
        else:
            just_opened = moves > 0 and state[_JUST_OPENED, n] != 0
            steps, delay_s = capacitor_move(control, own, gear.positions[n], just_opened)
        wanted[_STEPS, n], wanted[_MOVE_DELAY, n] = steps, delay_s if steps != 0 else np.inf
        wanted[_TURN_DELAY, n] = control["reverse_delay_s"] if turns else np.inf
        busy |= turns or steps != 0
    return busy


@subroutine
def solve_one(layout: Layout, gear: ControlArrays, at: Lanes, live: bool) -> bool:
    """Solve the core in a single lane, letting the controls act if `live`.

    Hunting controls stop at the first state that comes round again, so a new solve ends there too.
    If a power flow on the way diverges, the controls go back to where they began.
    """
    states, due_s = at.control_work[_FIRST_STATE:], at.control_work[_DUE]
    for n in range(len(gear.positions)):
        states[0, _POSITION, n], states[0, _REVERSED, n] = gear.positions[n], gear.is_reversed[n]
        states[0, _JUST_OPENED, n] = 0.0
        due_s[_MOVE_DELAY, n], due_s[_TURN_DELAY, n] = np.inf, np.inf
    moves, circle_start = ZERO, -1
    while True:
        update_factors(layout, gear)
        iterate(layout, gear.factors, at, None)
        if not (live and at.converged[0]) or circle_start >= 0:
            break
        if not wants_to_act(layout, gear, at, ZERO, moves):
            break
        _act(gear, at.control_work[_WANTED], due_s, states[moves], states[moves + 1])
        forget(at, ZERO)
        moves += 1
        circle_start = moves // 2 if moves == MOST_MOVES else -1
        for earlier in range(moves):
            if _same(states[earlier], states[moves]):
                circle_start = earlier
    for n in range(len(gear.positions) if moves else 0):
        if not at.converged[0]:
            gear.positions[n] = states[0, _POSITION, n]
            gear.is_reversed[n] = states[0, _REVERSED, n] != 0
        gear.operations[n] += round(abs(gear.positions[n] - states[0, _POSITION, n]))
        hunts = False
        for move in range(circle_start if circle_start >= 0 else moves, moves):
            hunts |= states[move, _POSITION, n] != states[moves, _POSITION, n]
            hunts |= states[move, _REVERSED, n] != states[moves, _REVERSED, n]
        gear.hunts[n] += hunts
    return bool(at.converged[0])


@subroutine
def _act(gear: ControlArrays, wanted: Matrix, due_s: Matrix, before: Matrix, after: Matrix) -> None:
    """Do what is due first. An action keeps the delay that it had when it was first wanted."""
    earliest_s = np.inf
    for kind in range(_MOVE_DELAY, _TURN_DELAY + 1):
        for n in range(len(gear.positions)):
            if wanted[kind, n] == np.inf or due_s[kind, n] == np.inf:
                due_s[kind, n] = wanted[kind, n]
            earliest_s = min(earliest_s, due_s[kind, n])
    for n in range(len(gear.positions)):
        after[_JUST_OPENED, n] = before[_JUST_OPENED, n]
        if due_s[_MOVE_DELAY, n] == earliest_s:
            due_s[_MOVE_DELAY, n] = np.inf
            gear.positions[n] += wanted[_STEPS, n]
            if wanted[_STEPS, n] < 0 and gear.positions[n] == 0:
                after[_JUST_OPENED, n] = 1.0
        if due_s[_TURN_DELAY, n] == earliest_s:
            due_s[_TURN_DELAY, n] = np.inf
            gear.is_reversed[n] = not gear.is_reversed[n]
        after[_POSITION, n], after[_REVERSED, n] = gear.positions[n], gear.is_reversed[n]


@subroutine
def _same(first: Matrix, second: Matrix) -> bool:
    for part in range(first.shape[0]):
        for n in range(first.shape[1]):
            if first[part, n] != second[part, n]:
                return False
    return True


@subroutine
def _hold(gear: ControlArrays, to: Results, row: int) -> None:
    if not to.live:
        for n in range(len(gear.positions)):
            gear.positions[n] = to.taps[row, n]


@subroutine
def _keep(layout: Layout, gear: ControlArrays, at: Lanes, lane: int, to: Results, row: int) -> None:
    """Finish a row that has its voltages and loss."""
    der_voltages(layout, at, lane, to.der_v_pu[row])
    for n in range(len(gear.positions)):
        to.taps[row, n] = gear.positions[n]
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
    """Solve those rows one after the other, in one lane."""
    for row in rows:
        _hold(gear, to, row)
        set_scenario(layout, injections, row, q_kvar[row], at, ZERO)
        solve_one(layout, gear, at, to.live)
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

    With live controls it stops before the first row at which one would act.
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
        iterate(layout, gear.factors, at, width)
        feeder_voltages(layout, gear, at, width, v_pu, loss_kw)
        for lane in range(min(width, len(rows) - first)):
            if to.live and at.converged[lane] and wants_to_act(layout, gear, at, lane, ZERO):
                return first + lane
            row = rows[first + lane]
            for n in range(len(layout.monitored)):
                to.v_pu[row, n] = v_pu[lane, n]
            to.loss_kw[row] = loss_kw[lane]
            _keep(layout, gear, at, lane, to, row)
    return len(rows)
