"""How the power of a port follows its voltage.

The models are OpenDSS's, with its numbers. Between `v_min` and `v_max` each has its own law. Above,
it is an impedance. Below, its current falls in a straight line to that of its nominal impedance,
which it reaches at `v_low`.
"""

from enum import IntEnum

import numpy as np

from equivar.arrays import Matrix
from equivar.compiled import subroutine
from equivar.plant.three_phase.network import Record

_LEAST_SQUARE_PU = 1e-4
"""Keeps the current of a constant power finite when an iteration starts from no voltage."""
_CUTOFF_GAIN_PER_PU = 500.0
"""How sharply OpenDSS drops a ZIP load at its cut-off voltage."""
_SERIES_REACH = 0.3
"""The series are good to 1e-13 while log(v²) is within this, and log(factor) within twice this."""


class LoadModel(IntEnum):
    STEADY = 0
    """Constant power at any voltage: a DER, a generator or a perturbation."""
    POWER = 1
    IMPEDANCE = 2
    MOTOR = 3
    EXPONENTIAL = 4
    CURRENT = 5
    FIXED_Q = 6
    FIXED_REACTANCE = 7
    ZIP = 8
    STORAGE = 9
    """Constant power, and the impedance at the nearer limit outside them."""


SMOOTH_MODELS = (
    LoadModel.STEADY,
    LoadModel.POWER,
    LoadModel.IMPEDANCE,
    LoadModel.CURRENT,
    LoadModel.FIXED_REACTANCE,
    LoadModel.STORAGE,
)
"""The others jump at a voltage limit or a cut-off, and can have a solution on either side."""


@subroutine
def lane_factors(port: Record, across_pu: Matrix, lanes: int | None, factors: Matrix) -> None:
    """`admittance_factors` of [real or imaginary, lane] voltages, into [P or Q, lane].

    The commonest models, away from low voltage, take a path without branches, which vectorises.
    """
    width, model, too_low = 1 if lanes is None else lanes, port["model"], 0
    lowest, highest = port["v_min"] ** 2, port["v_max"] ** 2
    if model == LoadModel.STEADY:
        lowest, highest = _LEAST_SQUARE_PU, np.inf
    if lanes is not None and model in (LoadModel.STEADY, LoadModel.POWER, LoadModel.CURRENT):
        for lane in range(width):
            square = across_pu[0, lane] ** 2 + across_pu[1, lane] ** 2
            too_low += (square > 0.0) & (square <= lowest)  # at no voltage, no factor matters
            square = square if square > lowest else lowest
            factors[0, lane] = 1.0 / (square if square < highest else highest)
        if model == LoadModel.CURRENT:
            for lane in range(width):
                factors[0, lane] = np.sqrt(factors[0, lane])
        for lane in range(width):
            factors[1, lane] = factors[0, lane]
        if not too_low:
            return
    if lanes is not None and model == LoadModel.EXPONENTIAL:  # noqa: SIM102, so numba prunes it
        if _exponential_factors(port, across_pu, width, factors):
            return
    for lane in range(width):
        square = across_pu[0, lane] ** 2 + across_pu[1, lane] ** 2
        factors[0, lane], factors[1, lane] = admittance_factors(port, square)


@subroutine
def _exponential_factors(port: Record, across_pu: Matrix, width: int, factors: Matrix) -> bool:
    """By series, as calls of `log` and `exp` do not vectorise. False if they miss any lane."""
    lowest, highest = max(port["v_min"], port["v_low"]) ** 2, port["v_max"] ** 2
    p_power, q_power = port["p_exponent"] / 2 - 1, port["q_exponent"] / 2 - 1
    reach = _SERIES_REACH / max(1, abs(p_power) / 2, abs(q_power) / 2)
    above, missed = 1 / highest, 0
    for lane in range(width):
        square = across_pu[0, lane] ** 2 + across_pu[1, lane] ** 2
        log_square = _log_near_1(square)
        missed += (square > 0.0) & ((square <= lowest) | (abs(log_square) > reach))
        p_factor, q_factor = _exp_near_0(p_power * log_square), _exp_near_0(q_power * log_square)
        is_inside = (square > 0.0) & (square <= highest)
        factors[0, lane] = p_factor if is_inside else above
        factors[1, lane] = q_factor if is_inside else above
    return not missed


@subroutine
def _log_near_1(x: float) -> float:
    """The series of 2·atanh(z)."""
    z = (x - 1) / (x + 1)
    w = z * z
    tail = 1 / 9 + w * (1 / 11 + w * (1 / 13 + w * (1 / 15)))
    return 2 * z * (1 + w * (1 / 3 + w * (1 / 5 + w * (1 / 7 + w * tail))))


@subroutine
def _exp_near_0(x: float) -> float:
    """Taylor's series at a sixteenth of x, squared four times."""
    y = x / 16
    tail = 1 / 24 + y * (1 / 120 + y * (1 / 720 + y * (1 / 5040)))
    return (1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * tail)))) ** 16


@subroutine
def admittance_factors(port: Record, square_pu: float) -> tuple[float, float]:
    """The conductance and susceptance at the voltage √square_pu, as shares of those at 1 p.u."""
    model = port["model"]
    if model == LoadModel.STEADY:
        steady = 1.0 / max(square_pu, _LEAST_SQUARE_PU)
        return steady, steady
    inside = port["v_min"] ** 2 < square_pu <= port["v_max"] ** 2
    if model == LoadModel.POWER and inside:
        return 1.0 / square_pu, 1.0 / square_pu
    v_pu = np.sqrt(square_pu)
    if model == LoadModel.IMPEDANCE or v_pu <= port["v_low"]:
        return 1.0, 1.0

    limited = min(max(v_pu, port["v_min"]), port["v_max"])
    power, current = 1.0 / limited**2, 1.0 / limited
    if model == LoadModel.STORAGE:
        return power, power
    if model == LoadModel.FIXED_REACTANCE:
        return power, 1.0
    if model == LoadModel.FIXED_Q:
        return power, power if inside else 1.0
    if model == LoadModel.MOTOR and inside:
        return power, 1.0
    if model == LoadModel.EXPONENTIAL and inside:
        log_v = np.log(v_pu)
        p_share, q_share = np.exp(port["p_exponent"] * log_v), np.exp(port["q_exponent"] * log_v)
        return power * p_share, power * q_share

    if v_pu <= port["v_min"]:
        low = port["v_low"]
        along = (v_pu - low) / (port["v_min"] - low)
        power = (low + (1.0 / port["v_min"] - low) * along) / v_pu
        current = (low + (1.0 - low) * along) / v_pu
    if model == LoadModel.CURRENT:
        return current, current
    if model != LoadModel.ZIP:
        return power, power
    connected = 1.0
    if port["v_cutoff"] > 0:
        connected = (1.0 + np.tanh(_CUTOFF_GAIN_PER_PU * (v_pu - port["v_cutoff"]))) / 2
    return (
        connected * (port["p_z"] + port["p_i"] * current + port["p_p"] * power),
        connected * (port["q_z"] + port["q_i"] * current + port["q_p"] * power),
    )
