"""The control rule of the paper's section V. Every agent and both loops take this step."""

from math import inf
from typing import Any, TypeVar

import numpy as np

from equivar.arrays import Array

ROUNDS_PER_MINUTE = 120
RECOVERED_SHARE = 1e-6
"""A p this near to what is available counts as there, since steps of ε would never arrive."""

Kvar = TypeVar("Kvar", float, Array)
"""One DER's value, or an array over a fleet."""


def capability(
    q_min_kvar: Array, q_max_kvar: Array, s_kva: Array, p_kw: Array
) -> tuple[Array, Array]:
    """Lowest and highest q at active power p: the q limits cut to q² ≤ s² − p².

    `s_kva` is infinite for an inverter with no apparent-power limit. At p ≥ s both are zero.
    """
    headroom = np.sqrt(np.maximum(s_kva**2 - p_kw**2, 0.0))
    return np.clip(q_min_kvar, -headroom, headroom), np.clip(q_max_kvar, -headroom, headroom)


def step(
    setpoint: float, curve_value: float, epsilon: float, low: float, high: float, is_cap: bool
) -> float:
    """One round of x ← x + ε·(φ(v) − x) on one channel, with `curve_value` = φ(v).

    ε = 1 is the non-incremental rule. Cutting φ to the range keeps it non-increasing and no
    steeper, so the certificate holds.

    A cap's range is 0 to the available power. Once its curve allows all of that and p has got
    there, the cap is infinite, so that p follows the sun.
    """
    now = min(setpoint, high) if is_cap else setpoint
    target = min(max(curve_value, low), high)
    moved = min(max(now + epsilon * (target - now), low), high)
    if is_cap and target == high and high - moved <= RECOVERED_SHARE * abs(high):
        return inf
    return moved


def share_left(before: Kvar, after: Kvar, epsilon: Kvar, span: Kvar) -> Kvar:
    """How far a setpoint was from its curve, as a share of its range, told by a round's move."""
    return abs(after - before) / (epsilon * span)


def next_setpoint(
    q_kvar: Kvar, curve_kvar: Kvar, epsilon: float, low_kvar: Kvar, high_kvar: Kvar
) -> Kvar:
    """`step` for q, on numbers or arrays."""
    moved: Kvar = step_each(q_kvar, curve_kvar, epsilon, low_kvar, high_kvar, False)
    return moved


def next_cap(p_max_kw: Kvar, curve_kw: Kvar, epsilon: float, available_kw: Kvar) -> Kvar:
    """`step` for a cap on p, on numbers or arrays."""
    moved: Kvar = step_each(p_max_kw, curve_kw, epsilon, 0.0, available_kw, True)
    return moved


def step_each(*arguments: Any) -> Any:
    """`step`, broadcast over arrays. Numbers alone give a number."""
    with np.errstate(invalid="ignore"):  # NaN, for no reading, passes through
        moved = np.frompyfunc(step, 6, 1)(*arguments)
    return moved.astype(float) if isinstance(moved, np.ndarray) else float(moved)
