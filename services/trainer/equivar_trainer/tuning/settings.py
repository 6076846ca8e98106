"""One setting of one control: its range, its panel's steps, and the scale of its search."""

from collections.abc import Callable
from dataclasses import dataclass
from math import asinh, copysign, sinh
from typing import NamedTuple

from equivar.control.panel import BANDS, Panel, Unit, folded, unfolded

LEAST_BAND_TAPS = 1.25
"""So that no tap carries a regulator across its band, whatever the voltage of its supply."""
PANEL_V = 120.0
"""Volts below are on this base, and go in proportion on any other."""
SET_POINTS = "vreg", "revvreg"
ON, OFF = "onsetting", "offsetting"

_STEPS: dict[Unit, float] = {"V": 0.1, "A": 0.01, "kvar": 1, "pf": 0.01, "h": 0.25, "s": 1}
"""The finest that a panel takes."""
_LEAST_GAPS: dict[Unit, float] = {"V": 0.02, "A": -1.25, "kvar": -1.25, "pf": 0.02}
"""From a capacitor's on setting to its off setting, as a multiple of its panel's `nominal`."""
_MOST_BANKS = 20
"""A capacitor's settings in amps or kvar reach to this many of its own steps."""
_ROUNDING = 1e-9


class Scale(NamedTuple):
    """From a panel's values to places, and back. A move of 1 is worth trying."""

    place: Callable[[float], float]
    value: Callable[[float], float]


@dataclass(frozen=True)
class Setting:
    panel: Panel
    key: str
    scale: Scale
    least: float
    """A place on the scale, as is `most`."""
    most: float
    is_bounded: bool
    """Whether those are the study's, which the model's own value must keep to as well."""

    @classmethod
    def of(cls, panel: Panel, key: str, bounds: tuple[float, float] | None) -> "Setting":
        scale, *usual = _scale_and_range(panel, key)
        least, most = map(scale.place, bounds or usual)
        if not bounds:  # the usual range stretches to the model's value, but no band is narrowed
            own = scale.place(panel.settings[key])
            least, most = least if key in BANDS else min(least, own), max(least, most, own)
        return cls(panel, key, scale, least, most, bounds is not None)

    @property
    def old(self) -> float:
        return self.panel.settings[self.key]

    @property
    def place(self) -> float:
        """Of the model's own value."""
        return self.scale.place(self.old)

    def moved(self, move: float) -> float:
        """Its value, which is on one of the panel's steps unless it stays or lies on a bound."""
        step = _STEPS[self.panel.unit_of(self.key)]
        wanted = self.scale.value(min(max(self.place + move, self.least), self.most))
        may_stay = not self.is_bounded or self._allows(self.old)
        if may_stay and (not move or abs(wanted - self.old) < step / 2):
            return self.old
        nearby = (step * (round(wanted / step) + further) for further in (0, 1, -1))
        return round(float(next(filter(self._allows, nearby), wanted)), 6)

    def _allows(self, value: float) -> bool:
        if self.panel.unit_of(self.key) == "pf" and abs(value) > 1 + _ROUNDING:
            return False
        return self.least - _ROUNDING <= self.scale.place(value) <= self.most + _ROUNDING


def kept_apart(on: Setting, off: Setting, values: dict[str, float]) -> dict[str, float]:
    """`values`, with a capacitor's two in order, and no closer than is safe or than the model's."""
    unit, values = on.panel.unit, dict(values)
    if unit not in _LEAST_GAPS or (values[ON], values[OFF]) == (on.old, off.old):
        return values
    straight, back = (unfolded, folded) if unit == "pf" else (float, float)
    gap, own_gap = _LEAST_GAPS[unit] * on.panel.nominal, straight(off.old) - straight(on.old)
    if 0 < own_gap / gap < 1:
        gap = own_gap
    for setting, other, apart in (off, on, gap), (on, off, -gap):  # on yields if off is at a bound
        if (straight(values[setting.key]) - straight(values[other.key])) / apart < 1 - _ROUNDING:
            wanted = straight(values[other.key]) + apart + copysign(0.49 * _STEPS[unit], apart)
            values[setting.key] = setting.moved(setting.scale.place(back(wanted)) - setting.place)
    return values


def _scale_and_range(panel: Panel, key: str) -> tuple[Scale, float, float]:
    """With the least and the most that are searched, unless the study says otherwise."""
    unit, nominal, volt = panel.unit_of(key), panel.nominal, panel.nominal / PANEL_V
    if unit == "s":
        return _even(20.0), 15.0, 90.0
    if unit == "h":
        return _even(2.0), 0.0, 24.0
    if unit == "pf":
        return Scale(lambda pf: unfolded(pf) / 0.03, lambda x: folded(x * 0.03)), 0.8, -0.8
    if unit in (
        "A",
        "kvar",
    ):  # logarithmic away from 0, as a feeder's flow can be many banks' worth
        scale = Scale(lambda value: asinh(value / nominal), lambda x: sinh(x) * nominal)
        return scale, 0.0 if unit == "A" else -_MOST_BANKS * nominal, _MOST_BANKS * nominal
    if key in BANDS:
        return _even(volt), LEAST_BAND_TAPS * panel.tap_v, 6 * volt
    if key in (*SET_POINTS, ON, OFF):
        return _even(volt), 108 * volt, 132 * volt
    return _even(1.5 * volt), -12 * volt, 12 * volt  # line-drop compensation


def _even(worth_trying: float) -> Scale:
    return Scale(lambda value: value / worth_trying, lambda x: x * worth_trying)
