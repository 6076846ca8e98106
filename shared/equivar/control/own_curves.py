"""The curves on which an inverter of a feeder's own model comes to rest."""

from dataclasses import dataclass
from math import inf

import numpy as np

from equivar.arrays import Array
from equivar.control.curves import (
    NEEDS_POWER,
    BlendedCurve,
    Curve,
    Hats,
    Headroom,
    PiecewiseCurve,
    cut_curve,
)
from equivar.control.inverter import Inverter, VoltVar, VoltWatt
from equivar.errors import InputError

_ANY_PU = np.array([0.9, 1.1])
_SLOPE_GRID_PU = np.linspace(0.5, 1.5, 501)
_SLOPE_GRID_SHARES = np.linspace(0, 1, 5)[:, None]


@dataclass(frozen=True, eq=False, repr=False)
class CurtailedCurve(BlendedCurve):
    """A curve for q that reads the power which a Volt/Watt curve leaves, not the available one.

    It can rise with the voltage, so the certificate does not cover it.
    """

    cap: Curve
    peak_kw: float
    room_kva: float = inf
    """Where q gives way to p, the rating that it is cut to."""

    def __call__(self, v_pu: Array, p_kw: Array | None = None) -> Array:
        if p_kw is None:
            raise InputError(NEEDS_POWER)
        left_kw = np.minimum(p_kw, self.cap(v_pu, p_kw))
        room_kvar = np.sqrt(np.maximum(self.room_kva**2 - left_kw**2, 0.0))
        return np.clip(super().__call__(v_pu, left_kw), -room_kvar, room_kvar)

    def max_slope(self) -> float:
        """An estimate, from a grid: the true slope has no bound where p leaves the rated kVA."""
        kvar = self(*np.broadcast_arrays(_SLOPE_GRID_PU, _SLOPE_GRID_SHARES * self.peak_kw))
        return float(np.abs(np.diff(kvar) / np.diff(_SLOPE_GRID_PU)).max())


def own_curves(inverter: Inverter) -> tuple[Curve, Curve | None]:
    """Of q and of any cap on p, before the cut to its limits, which the control rule makes.

    Raises `InputError` for a curve that rises with the voltage, or jumps.
    """
    s_kva = inverter.s_kva
    curve = _var_curve(inverter.volt_var, inverter) if inverter.volt_var else None
    if inverter.volt_watt is None:
        return curve or _level(inverter.fixed_kvar), None
    cap = _watt_curve(inverter.volt_watt, s_kva)
    room_kva = s_kva if inverter.keeps == "watts" else inf
    if curve is None and inverter.kvar_per_kw:
        curve = _by_power(_level(0.0), _level(inverter.kvar_per_kw * s_kva), s_kva)
    curve = curve or _level(inverter.fixed_kvar)
    if isinstance(curve, PiecewiseCurve):
        if room_kva == inf:
            return curve, cap
        curve = _by_power(curve, curve, s_kva)
    return CurtailedCurve(curve.parts, curve.blend, cap, s_kva, room_kva), cap


def _var_curve(setting: VoltVar, inverter: Inverter) -> PiecewiseCurve | BlendedCurve:
    shares = cut_curve(PiecewiseCurve(np.array(setting.v_pu), np.array(setting.q_share)), -1, 1)
    if setting.reference == "varaval":
        whole = PiecewiseCurve(shares.v_pu, inverter.s_kva * shares.q_kvar)
        return BlendedCurve((whole,), Headroom(inverter.s_kva))
    # Each sign has its own base, so the curve bends where it crosses zero.
    crossing_pu = np.interp(0.0, shares.q_kvar[::-1], shares.v_pu[::-1])
    v_pu = np.unique(np.append(shares.v_pu, crossing_pu))
    share = shares(v_pu)
    base_kvar = np.where(share > 0, inverter.most_injected_kvar, inverter.most_absorbed_kvar)
    return PiecewiseCurve(v_pu, share * base_kvar)


def _watt_curve(setting: VoltWatt, s_kva: float) -> Curve:
    shares = cut_curve(PiecewiseCurve(np.array(setting.v_pu), np.array(setting.p_share)), 0, 1)
    full = PiecewiseCurve(shares.v_pu, (setting.base_share or 1) * s_kva * shares.q_kvar)
    if setting.base_share:
        return full
    return _by_power(PiecewiseCurve(shares.v_pu, 0 * shares.q_kvar), full, s_kva)


def _by_power(dark: PiecewiseCurve, full: PiecewiseCurve, full_kw: float) -> BlendedCurve:
    return BlendedCurve((dark, full), Hats(np.array([0.0, full_kw])))


def _level(kvar: float) -> PiecewiseCurve:
    return PiecewiseCurve(_ANY_PU, np.full(2, kvar))
