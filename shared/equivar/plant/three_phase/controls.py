"""What OpenDSS's RegControl and CapControl want to do, and after what delay.

A control's sensors are the voltage to ground of each conductor of the terminal that it watches,
then their currents, then the voltages across its PTs. Settings are in secondary volts and amps.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from equivar.arrays import ComplexArray
from equivar.compiled import subroutine
from equivar.plant.three_phase.network import Record

_MOST_STEPS = 255
_FASTEST_INVERSE_TIME = 10.0
"""An inverse-time regulator divides its delay by at most this."""


class Watches(IntEnum):
    """What switches a capacitor."""

    CURRENT = 0
    VOLTAGE = 1
    KVAR = 2
    POWER_FACTOR = 3
    CLOCK = 4


class Phases(IntEnum):
    """In place of the index of the one phase that is read."""

    HIGHEST = -1
    LOWEST = -2
    MEAN = -3


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


CONTROL = np.dtype(
    [
        *_fields(bool, "is_regulator"),
        *_fields(np.int64, "first_sensor sensors conductors phases pt_phase ct_phase"),
        *_fields(float, "pt_ratio ct_ratio kva_per_va lowest highest delay_s"),
        # A regulator. Its ratio is neutral_ratio + position · ratio_per_step.
        *_fields(float, "neutral_ratio ratio_per_step winding_volts direction"),
        *_fields(float, "v_set v_band v_limit drop_z remote_pt_ratio tap_delay_s"),
        *_fields(float, "reverse_v_set reverse_v_band reverse_drop_z reverse_kw reverse_delay_s"),
        *_fields(complex, "drop reverse_drop"),
        *_fields(bool, "is_remote compensates inverse_time reversible cogen neutral_in_reverse"),
        ("steps_moved", np.uint8, _MOST_STEPS + 1),
        # A capacitor.
        *_fields(np.int64, "watches"),
        *_fields(float, "on off off_delay_s dead_time_s bank_kvar least_kvar v_min v_max"),
        *_fields(bool, "voltage_override"),
    ],
    align=True,
)


def steps_moved(ratio_per_step: float, most_steps: int) -> NDArray[np.uint8]:
    """By the steps needed: in static mode a regulator moves 70 % of the way, and at least a step.

    The sums are the engine's, in its extended precision: whether 70 % of ten steps is 7 or 6 hangs
    on how they round.
    """
    needed = np.arange(_MOST_STEPS + 1) * ratio_per_step
    part = np.floor(np.longdouble("0.7") * needed / ratio_per_step)
    return np.asarray(np.clip(part, 1, most_steps), dtype=np.uint8)


@subroutine
def tap_ratio(control: Record, position: float) -> float:
    return float(control["neutral_ratio"] + position * control["ratio_per_step"])


@subroutine
def _power_kva(control: Record, sensed: ComplexArray) -> complex:
    """Into the terminal that the control watches."""
    total, count = 0j, control["conductors"]
    for n in range(count):
        total += sensed[n] * sensed[count + n].conjugate()
    return complex(total * control["kva_per_va"])


@subroutine
def _chosen(values: ComplexArray, phase: int) -> int:
    if phase >= 0:
        return phase
    best = 0
    for n in range(1, len(values)):
        higher = abs(values[n]) - abs(values[best])
        if (higher > 0 and phase == Phases.HIGHEST) or (higher < 0 and phase == Phases.LOWEST):
            best = n
    return best


@subroutine
def _reading(values: ComplexArray, phase: int) -> float:
    if phase != Phases.MEAN:
        return float(abs(values[_chosen(values, phase)]))
    total = 0.0
    for value in values:
        total += abs(value)
    return total / len(values)


@subroutine
def wants_to_turn(control: Record, sensed: ComplexArray, is_reversed: bool) -> bool:
    """Whether a regulator's power has crossed its threshold in the other direction."""
    if not control["reversible"]:
        return False
    forward_kw = -_power_kva(control, sensed).real
    return bool((forward_kw if is_reversed else -forward_kw) > control["reverse_kw"])


@subroutine
def regulator_move(
    control: Record, sensed: ComplexArray, position: float, is_reversed: bool
) -> tuple[float, float]:
    """The steps to the middle of its band, or 0 if it stays, and its delay in seconds."""
    ratio = tap_ratio(control, position)
    if is_reversed and control["neutral_in_reverse"]:
        return _steps_needed(control, position, 1.0 - ratio), control["tap_delay_s"]

    count = control["conductors"]
    windings = sensed[2 * count : 2 * count + control["phases"]]
    phase = _chosen(windings, control["pt_phase"])
    volts = windings[phase] / control["pt_ratio"]
    local_v = abs(volts)
    if control["is_remote"]:
        volts = sensed[len(sensed) - 1] / control["remote_pt_ratio"]
    elif control["compensates"]:
        amps = sensed[count + phase] / control["ct_ratio"]
        if control["drop_z"] == 0:
            volts += amps * (control["reverse_drop"] if is_reversed else control["drop"])
        else:
            drop_z = control["reverse_drop_z"] if is_reversed else control["drop_z"]
            volts = complex(local_v - abs(amps) * drop_z)

    actual_v, direction = abs(volts), control["direction"]
    if is_reversed and not control["cogen"]:  # it now regulates its other side
        actual_v, direction = actual_v / ratio, -1.0
    boost_v = (control["reverse_v_set"] if is_reversed else control["v_set"]) - actual_v
    if 0 < control["v_limit"] < local_v:
        boost_v = control["v_limit"] - local_v
    elif abs(boost_v) <= (control["reverse_v_band"] if is_reversed else control["v_band"]) / 2:
        return 0.0, 0.0
    delay_s = control["delay_s"]
    if control["inverse_time"]:
        bands_off = 2 * abs(control["v_set"] - actual_v) / control["v_band"]
        delay_s /= min(_FASTEST_INVERSE_TIME, bands_off)
    change = direction * boost_v * control["pt_ratio"] / control["winding_volts"]
    return _steps_needed(control, position, change), delay_s


@subroutine
def _steps_needed(control: Record, position: float, ratio_change: float) -> float:
    needed = float(np.rint(ratio_change / control["ratio_per_step"]))
    is_at_end = position >= control["highest"] if needed > 0 else position <= control["lowest"]
    return 0.0 if is_at_end else needed


@subroutine
def next_tap(control: Record, position: float, needed: float, timed: bool) -> float:
    """Where a regulator goes when it acts: one step if it is timed, or else part of the way."""
    steps = 1 if timed else control["steps_moved"][int(min(abs(needed), _MOST_STEPS))]
    return float(
        min(max(position + np.sign(needed) * steps, control["lowest"]), control["highest"])
    )


@subroutine
def capacitor_move(
    control: Record, sensed: ComplexArray, position: float, clock_h: float
) -> tuple[float, float]:
    """The steps that it wants to switch in (1) or out (−1), and its delay in seconds."""
    count, watches = control["conductors"], control["watches"]
    volts = _reading(sensed[2 * count :], control["pt_phase"]) / control["pt_ratio"]
    if watches == Watches.VOLTAGE:
        switch_in, switch_out = volts < control["on"], volts > control["off"]
    elif watches == Watches.CURRENT:
        amps = _reading(sensed[count : count + control["phases"]], control["ct_phase"])
        amps /= control["ct_ratio"]
        switch_in, switch_out = amps > control["on"], amps < control["off"]
    elif watches == Watches.KVAR:
        kvar = _power_kva(control, sensed).imag
        switch_in, switch_out = kvar > control["on"], kvar < control["off"]
    elif watches == Watches.CLOCK:
        if control["on"] < control["off"]:
            switch_in = control["on"] <= clock_h < control["off"]
            switch_out = clock_h < control["on"] or clock_h >= control["off"]
        else:  # it stays in over midnight
            switch_in = control["on"] <= clock_h < 24.0
            switch_out = control["off"] <= clock_h < control["on"]
    else:
        kva = _power_kva(control, sensed)
        factor = abs(kva.real) / abs(kva) if kva != 0 else 1.0
        factor = 2.0 - factor if kva.imag < 0 else factor  # leading runs on from 1 to 2
        half_step_kvar = control["bank_kvar"] / control["highest"] / 2
        least_kvar = half_step_kvar if position > 0 else control["least_kvar"]
        switch_in = factor < control["on"] and kva.imag > least_kvar
        switch_out = factor > control["off"]
    if control["voltage_override"] and watches != Watches.VOLTAGE:
        switch_in = switch_in or (position == 0 and volts < control["v_min"])
        switch_out = switch_out or volts > control["v_max"]

    if switch_out and position > 0:
        return -1.0, control["off_delay_s"]
    if switch_in and position < control["highest"]:
        return 1.0, control["delay_s"]
    return 0.0, 0.0
