"""The timers of regulators and capacitors: an array [3, C] of the seconds that each has left.

The functions are plain loops, so that Python and compiled code run the very same ones.
"""

import numpy as np

from equivar.arrays import Matrix
from equivar.control.rule import ROUNDS_PER_MINUTE

ROUND_S = 60 / ROUNDS_PER_MINUTE
"""Controls look and act once a round, so every wait is a whole number of these."""
MOVE, TURN, DEAD = range(3)
"""The rows: until a control moves, until a regulator turns round, and until an opened capacitor
may close. The first two are infinite while it is not armed, and the third is 0 once it may."""


def idle_timers(controls: int) -> Matrix:
    timers_s = np.full((3, controls), np.inf)
    timers_s[DEAD] = 0.0
    return timers_s


def rounds_to_act(timers_s: Matrix) -> float:
    """Until the next control is due: at least 1, and infinite if none is armed."""
    soonest_s = np.inf
    for n in range(timers_s.shape[1]):
        soonest_s = min(soonest_s, timers_s[MOVE, n], timers_s[TURN, n])
    return max(soonest_s / ROUND_S, 1.0)


def run_down(timers_s: Matrix, rounds: float) -> None:
    """Let that many rounds pass, in place."""
    for kind in range(timers_s.shape[0]):
        for n in range(timers_s.shape[1]):
            timers_s[kind, n] = max(timers_s[kind, n] - rounds * ROUND_S, 0.0)
