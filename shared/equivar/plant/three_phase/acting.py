"""One instant of a feeder with live controls.

A control arms when it wants to act, and disarms when it no longer does. Those that are due move,
and then all look again. A timed control is due when its timer has run out. Otherwise nothing waits:
the soonest is due at once, as in OpenDSS's static mode.
"""

import numpy as np

from equivar.arrays import Matrix
from equivar.compiled import subroutine
from equivar.plant.three_phase.controls import (
    capacitor_move,
    next_tap,
    regulator_move,
    wants_to_turn,
)
from equivar.plant.three_phase.flow import (
    MOST_MOVES,
    ZERO,
    ControlArrays,
    Injections,
    Lanes,
    forget,
    iterate,
    update_factors,
)
from equivar.plant.three_phase.layout import Layout
from equivar.plant.timers import DEAD, MOVE, ROUND_S, TURN

_WANTED, _FIRST_STATE = range(2)
"""The pages of `Lanes.control_work`."""
_STEPS = 2
"""The row of `_WANTED` after the delays of `MOVE` and `TURN`, which are infinite if unwanted."""
_POSITION, _REVERSED, _DEAD = range(3)
"""The rows of a state."""


@subroutine
def wants_to_act(layout: Layout, gear: ControlArrays, at: Lanes, lane: int, clock_h: float) -> bool:
    """Whether any control would act on a solved lane, sooner or later."""
    rows, sensed, wanted, busy = layout.sensors, at.sensed, at.control_work[_WANTED], False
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
            steps, delay_s = capacitor_move(control, own, gear.positions[n], clock_h)
            delay_s += gear.timers_s[DEAD, n] if steps > 0 else 0.0
        wanted[_STEPS, n], wanted[MOVE, n] = steps, delay_s if steps != 0 else np.inf
        wanted[TURN, n] = control["reverse_delay_s"] if turns else np.inf
        busy |= turns or steps != 0
    return busy


@subroutine
def disarm(gear: ControlArrays) -> None:
    for n in range(len(gear.positions)):
        gear.timers_s[MOVE, n], gear.timers_s[TURN, n] = np.inf, np.inf


@subroutine
def solve_one(
    layout: Layout, gear: ControlArrays, injections: Injections, row: int, at: Lanes, live: bool
) -> bool:
    """Solve the core in a single lane, which holds that row, letting the controls act if `live`.

    Hunting controls stop at the first state that comes round again, so a new solve ends there too.
    If a power flow on the way diverges, the controls go back to where they began, and disarm.
    """
    states, wanted, timed = (
        at.control_work[_FIRST_STATE:],
        at.control_work[_WANTED],
        injections.timed,
    )
    _note_state(gear, states[0])
    if not timed:
        disarm(gear)
    moves, circle_start = ZERO, -1
    while True:
        update_factors(layout, gear)
        iterate(layout, gear.factors, at, None)
        if not (live and at.converged[0]) or circle_start >= 0:
            break
        wants_to_act(layout, gear, at, ZERO, injections.clock_h[row])
        soonest_s = _arm(gear, wanted, timed)
        if soonest_s == np.inf or (timed and soonest_s > 0):
            break
        _act(layout, gear, wanted, soonest_s, timed)
        forget(at, ZERO)
        moves += 1
        _note_state(gear, states[moves])
        circle_start = moves // 2 if moves == MOST_MOVES else -1
        for earlier in range(moves):
            if _same(states[earlier], states[moves]):
                circle_start = earlier
    if not (timed and at.converged[0]):
        disarm(gear)
    for n in range(len(gear.positions) if moves else 0):
        if not at.converged[0]:
            gear.positions[n], gear.timers_s[DEAD, n] = states[0, _POSITION, n], states[0, _DEAD, n]
            gear.is_reversed[n] = states[0, _REVERSED, n] != 0
        gear.operations[n] += round(abs(gear.positions[n] - states[0, _POSITION, n]))
        hunts = False
        for move in range(circle_start if circle_start >= 0 else moves, moves):
            hunts |= states[move, _POSITION, n] != states[moves, _POSITION, n]
            hunts |= states[move, _REVERSED, n] != states[moves, _REVERSED, n]
        gear.hunts[n] += hunts
    return bool(at.converged[0])


@subroutine
def _arm(gear: ControlArrays, wanted: Matrix, timed: bool) -> float:
    """Return the seconds to the soonest action. One that is armed already keeps its timer."""
    soonest_s = np.inf
    for kind in range(MOVE, TURN + 1):
        for n in range(len(gear.positions)):
            delay_s = wanted[kind, n]
            if delay_s == np.inf or gear.timers_s[kind, n] == np.inf:
                gear.timers_s[kind, n] = _whole_rounds(delay_s) if timed else delay_s
            soonest_s = min(soonest_s, gear.timers_s[kind, n])
    return soonest_s


@subroutine
def _act(layout: Layout, gear: ControlArrays, wanted: Matrix, due_s: float, timed: bool) -> None:
    """Do whatever has `due_s` left on its timer."""
    timers_s = gear.timers_s
    for n in range(len(gear.positions)):
        control, steps = layout.controls[n], wanted[_STEPS, n]
        if timers_s[MOVE, n] == due_s:
            timers_s[MOVE, n] = np.inf
            if control["is_regulator"]:
                gear.positions[n] = next_tap(control, gear.positions[n], steps, timed)
                if timed and abs(steps) > 1:
                    timers_s[MOVE, n] = _whole_rounds(control["tap_delay_s"])
            else:
                gear.positions[n] += steps
                if steps < 0 and control["highest"] == 1:  # a bank of several has no dead time
                    timers_s[DEAD, n] = control["dead_time_s"]
        if timers_s[TURN, n] == due_s:
            timers_s[TURN, n] = np.inf
            gear.is_reversed[n] = not gear.is_reversed[n]


@subroutine
def _whole_rounds(delay_s: float) -> float:
    return float(np.ceil(delay_s / ROUND_S) * ROUND_S)


@subroutine
def _note_state(gear: ControlArrays, state: Matrix) -> None:
    for n in range(len(gear.positions)):
        state[_POSITION, n], state[_REVERSED, n] = gear.positions[n], gear.is_reversed[n]
        state[_DEAD, n] = gear.timers_s[DEAD, n]


@subroutine
def _same(first: Matrix, second: Matrix) -> bool:
    for part in range(first.shape[0]):
        for n in range(first.shape[1]):
            if first[part, n] != second[part, n]:
                return False
    return True
