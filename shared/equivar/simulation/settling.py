"""How a step ends: whether the fleet has settled, or keeps swinging."""

from dataclasses import dataclass

import numpy as np

from equivar.arrays import Array, Flags, Indices, Matrix, Vector
from equivar.plant.base import Plant, Scenarios, Solutions

TAIL_ROUNDS = 40
"""How many of a step's last setpoints are searched for oscillation."""
SETTLED_SHARE = 0.01
"""A channel has settled when it is within this share of its range from its curve."""
AT_REST_SHARE = 1e-7
"""With every channel this near its curve, as a share of its range, rounds can be skipped."""
NEVER_AT_REST = -1.0
"""In place of `AT_REST_SHARE`, so that no round is skipped."""


@dataclass(frozen=True, eq=False)
class StepEnds:
    """Consecutive steps, each at its last round."""

    solutions: Solutions
    q_kvar: Matrix
    """[S, D]"""
    settle_rounds: Indices
    """[S] rounds until every DER had settled for good; the whole step if one never did."""
    oscillating: Flags
    """[S, D]"""
    operations: Indices | None = None
    """[S, C] the counts of `Switchgear`, as is `hunts`. Without them, moves between steps count."""
    hunts: Indices | None = None
    plant: Plant | None = None
    scenarios: Scenarios | None = None
    """With `plant`, what gave `solutions`. A run has its loading only if every step gives both."""
    available_kw: Matrix | None = None
    """[S, D] what the DERs could have produced, where `scenarios` may have less."""


def oscillating(tail_kvar: Array, span_kvar: Vector) -> Flags:
    """[S, K] from setpoints [S, rounds, K]: three reversals that undo 1 % of the range."""
    moves = np.diff(tail_kvar, axis=1)
    undone = np.abs(moves).sum(axis=1) - np.abs(moves.sum(axis=1))
    flags: Flags = undone > SETTLED_SHARE * span_kvar
    flags[flags] = np.count_nonzero(_turns(tail_kvar, span_kvar, flags), axis=1) >= 3
    return flags


def keeps_swinging(tail_kvar: Array, span_kvar: Vector, excused_turns: int = 1) -> Flags:
    """[S, K] from setpoints [S, rounds, K]: it is `oscillating`, and not by its widest turns alone.

    A turn is as wide as the shorter of the two moves that meet in it. Without the widest
    `excused_turns`, the rest must still add up to 1 % of the range.
    """
    flags = oscillating(tail_kvar, span_kvar)
    widest_first = -np.sort(-_turns(tail_kvar, span_kvar, flags), axis=1)
    flags[flags] = widest_first[:, excused_turns:].sum(axis=1) > SETTLED_SHARE
    return flags


def _turns(tail: Array, spans: Vector, chosen: Flags) -> Matrix:
    """[chosen, rounds - 1] each turn's width as a share of the range, and 0 where there is none.

    A pause does not hide a turn: with late readings, a fast setpoint swings in square waves.
    """
    steps, channels = np.nonzero(chosen)
    if not len(steps):
        return np.empty((0, 0))
    moves = np.diff(tail[steps, :, channels], axis=1) / spans[channels, None]
    rows, rounds = np.nonzero(np.abs(moves) > AT_REST_SHARE)
    moved = moves[rows, rounds]
    new_row = np.diff(rows, prepend=-1) != 0
    starts = np.flatnonzero(new_row | (np.diff(np.sign(moved), prepend=0) != 0))
    legs = np.abs(np.add.reduceat(moved, starts))
    later, turns = starts[1:], np.zeros_like(moves)
    turns[rows[later], rounds[later]] = np.minimum(legs[:-1], legs[1:]) * ~new_row[later]
    return turns


def settle_rounds(shares_left: Vector) -> int:
    """Rounds until the fleet had settled for good, from each round's largest `share_left`."""
    return int(np.flatnonzero(shares_left > SETTLED_SHARE).max(initial=-1)) + 1


def tail_rounds(delay_rounds: int) -> int:
    """How far back to look for oscillation. One caused by a delay takes up to four delays."""
    return TAIL_ROUNDS + 8 * delay_rounds


def searched_rounds(rounds_per_step: int, delay_rounds: int) -> int:
    """`tail_rounds`, kept to the second half of a step: the first holds its own transient."""
    return min(tail_rounds(delay_rounds), rounds_per_step // 2 + 1)
