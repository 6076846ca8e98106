"""Telling a setpoint that keeps swinging from one that overshoots and comes to rest."""

from collections import deque

import numpy as np

from equivar.arrays import Array, Flags, Matrix, Vector
from equivar.simulation.results import SETTLED_SHARE, by_der, oscillating
from equivar.simulation.running_plant import RunningPlant
from equivar.simulation.stability import tail_rounds
from equivar.simulation.world import World

_TURNS_PER_DISTURBANCE = 2
"""A q may turn to meet a disturbance, and turn again after overshooting."""


def present_setpoints(world: RunningPlant) -> Vector:
    """Each q, and then each p under its cap if any DER's power can move."""
    if not world.moves_power:
        return world.q_kvar
    return np.concatenate([world.q_kvar, np.minimum(world.p_max_kw, world.scenario.der_kw[0])])


def sampled_setpoints(world: RunningPlant, q_kvar: Vector) -> Vector:
    """As `present_setpoints`, for the world's last `Sample`, whose q is given."""
    if not world.moves_power:
        return q_kvar
    last = world.sampled
    return np.concatenate([q_kvar, np.minimum(last.p_max_kw, last.scenario.der_kw[0])])


def setpoint_spans(world: RunningPlant) -> Vector:
    """The range of each of `present_setpoints`."""
    ratings = world.ratings
    return np.r_[ratings.span_kvar, ratings.span_kw] if world.moves_power else ratings.span_kvar


def keeps_swinging(tail_kvar: Array, span_kvar: Vector, excused_turns: int = 1) -> Flags:
    """[S, D] from setpoints [S, rounds, D]: it is `oscillating`, and not by its widest turns alone.

    A turn is as wide as the shorter of the two moves that meet in it. Without the widest
    `excused_turns`, the rest must still add up to 1 % of the DER's range.
    """
    flags = oscillating(tail_kvar, span_kvar)
    steps, ders = np.nonzero(flags)
    if len(steps):
        widest_first = -np.sort(-_turns_kvar(tail_kvar[steps, :, ders]), axis=1)
        rest_kvar = widest_first[:, excused_turns:].sum(axis=1)
        flags[steps, ders] = rest_kvar > SETTLED_SHARE * span_kvar[ders]
    return flags


def _turns_kvar(series_kvar: Matrix) -> Matrix:
    """[K, rounds - 1] from K series: the width of each turn where it happens, and 0 elsewhere."""
    moves = np.diff(series_kvar, axis=1)
    rows, rounds = np.nonzero(moves)
    moved = moves[rows, rounds]
    new_row = np.diff(rows, prepend=-1) != 0
    starts = np.flatnonzero(new_row | (np.diff(np.sign(moved), prepend=0) != 0))
    legs = np.abs(np.add.reduceat(moved, starts))
    later, turns = starts[1:], np.zeros_like(moves)
    turns[rows[later], rounds[later]] = np.minimum(legs[:-1], legs[1:]) * ~new_row[later]
    return turns


class SwingWatch:
    """Follows a running world. A longer delay lengthens its memory only as rounds go by."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._recent = deque([present_setpoints(world)])
        self._disturbed_rounds: deque[int] = deque()
        self._active = world.conditions.active

    def note_disturbance(self) -> None:
        """Something was done to the feeder before the coming round."""
        self._active = self._world.conditions.active
        if self._world.round not in self._disturbed_rounds:
            self._disturbed_rounds.append(self._world.round)

    def note_round(self, q_kvar: Vector) -> None:
        world, recent, disturbed = self._world, self._recent, self._disturbed_rounds
        faults = world.conditions
        recent.append(sampled_setpoints(world, q_kvar))
        length = tail_rounds(int(faults.delay_rounds.max()) if faults.faulted else 0)
        while len(recent) > length:
            recent.popleft()
        while disturbed and disturbed[0] < world.round - length:
            disturbed.popleft()
        if faults.active != self._active:
            self.note_disturbance()

    def swinging(self) -> list[str]:
        """The DERs whose q or p turns more than the recent disturbances explain."""
        world = self._world
        felt = sum(round_ < world.round for round_ in self._disturbed_rounds)
        excused_turns = max(1, _TURNS_PER_DISTURBANCE * felt)
        flags = keeps_swinging(np.array(self._recent)[None], setpoint_spans(world), excused_turns)
        swinging = np.flatnonzero(by_der(flags, len(world.ders))[0])
        return [world.ders[n].id for n in swinging.tolist()]
