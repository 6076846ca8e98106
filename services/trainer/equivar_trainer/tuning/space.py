"""The settings that a search may move, as numbers. 0 leaves a setting as the model has it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import asinh, sinh

import numpy as np

from equivar.arrays import Indices, Matrix, Vector
from equivar.control.der import Band
from equivar.control.panel import BANDS, DELAYS, Panel, Tuning, Unit, folded, unfolded
from equivar.study.controls import by_control
from equivar.study.model import Study

LEAST_BAND_TAPS = 1.25
"""So that no tap carries a regulator across its band, whatever the voltage of its supply."""

_PANEL_V = 120.0
_SET_POINTS = "vreg", "revvreg"
_SWITCHING = "onsetting", "offsetting"
_STEPS: dict[Unit, float] = {"V": 0.1, "A": 0.01, "kvar": 1, "pf": 0.01, "h": 0.25, "s": 1}
"""The finest that a panel takes."""
_LEAST_GAPS: dict[Unit, float] = {"V": 0.02, "A": -1.25, "kvar": -1.25, "pf": 0.02}
"""From a capacitor's on setting to its off setting, as a multiple of its panel's `nominal`."""


@dataclass(frozen=True)
class _Setting:
    """One setting of one control. On its axis, a move of 1 is worth trying."""

    panel: Panel
    key: str
    to_axis: Callable[[float], float]
    from_axis: Callable[[float], float]
    least: float
    """On the axis, as is `most`."""
    most: float
    is_bounded: bool = False
    """Whether those are the study's, which the model's own value must keep to as well."""

    @property
    def own(self) -> float:
        return self.to_axis(self.panel.settings[self.key])

    def value(self, move: float) -> float:
        """On one of the panel's steps, unless it stays as it is or lies on a bound."""
        old, step = self.panel.settings[self.key], _STEPS[self.panel.unit_of(self.key)]
        may_stay = not self.is_bounded or self.least <= self.own <= self.most
        wanted = self.from_axis(min(max(self.own + move, self.least), self.most))
        if may_stay and (not move or abs(wanted - old) < step / 2):
            return old
        nearest = round(wanted / step)
        for steps in nearest, nearest + 1, nearest - 1:
            if self.least - 1e-9 <= self.to_axis(steps * step) <= self.most + 1e-9:
                return round(steps * step, 6)
        return round(wanted, 6)


class Space:
    """A regulator's set point has a number to itself. Its other settings move with its bank's."""

    def __init__(self, study: Study) -> None:
        spec, self._band = study.spec.training, study.band
        tables = by_control(spec.control, study.panels, f'study "{study.name}"')
        shared: dict[tuple[object, str], list[_Setting]] = {}
        for panel in study.panels:
            table = tables.get(panel.name)
            if panel.device not in spec.tune or (table and table.locked):
                continue
            for key in panel.settings:
                bounds = table.bounds.get(key) if table else None
                if key in DELAYS and study.spec.feeder.controls != "timed" and not bounds:
                    continue
                by_bank = panel.device == "regulators" and key not in _SET_POINTS
                owner = panel.buses if by_bank else panel.name
                shared.setdefault((owner, key), []).append(_setting(panel, key, bounds))
        self._knobs = list(shared.values())

    def __len__(self) -> int:
        return len(self._knobs)

    @property
    def bounds(self) -> Matrix:
        """[2, n] They take in 0, even where the model's own setting is an unusual one."""
        least = [min(0, *(each.least - each.own for each in knob)) for knob in self._knobs]
        most = [max(0, *(each.most - each.own for each in knob)) for knob in self._knobs]
        return np.array([least, most])

    @property
    def groups(self) -> list[Indices]:
        """The numbers of each site, which takes a visit to change, and then each number alone."""
        sites = [knob[0].panel.buses for knob in self._knobs]
        by_site = [np.flatnonzero([s == site for s in sites]) for site in dict.fromkeys(sites)]
        return [*by_site, *np.arange(len(self))[:, None]]

    def tuning(self, point: Vector) -> Tuning:
        """Only what differs from the model."""
        moves: dict[str, dict[str, tuple[_Setting, float]]] = {}
        for knob, move in zip(self._knobs, point.tolist(), strict=True):
            for setting in knob:
                moves.setdefault(setting.panel.name, {})[setting.key] = setting, move
        found = {}
        for name, own in moves.items():
            values = {key: setting.value(move) for key, (setting, move) in own.items()}
            if _SWITCHING[0] in own:
                on, off = (own[key][0] for key in _SWITCHING)
                values |= _kept_apart(on, off, values)
            old = next(iter(own.values()))[0].panel.settings
            found[name] = {key: value for key, value in values.items() if value != old[key]}
        return {name: values for name, values in found.items() if values}

    def starts(self) -> list[Vector]:
        """The model's own settings, and then those that a planner would try first."""
        points = [np.zeros(len(self))]
        for wanted in _usual_settings(self._band):
            moves = [np.mean([wanted(each) - each.own for each in knob]) for knob in self._knobs]
            points.append(np.clip(moves, *self.bounds))
        return list({point.tobytes(): point for point in points}.values())


def _setting(panel: Panel, key: str, bounds: Sequence[float] | None) -> _Setting:
    """With the range that panels commonly offer, unless the study gives `bounds`."""
    unit, nominal, old = panel.unit_of(key), panel.nominal, panel.settings[key]
    volts = nominal / _PANEL_V

    def even(worth_trying: float, least: float, most: float) -> tuple[_Axis, float, float]:
        return (lambda value: value / worth_trying, lambda x: x * worth_trying), least, most

    axis: _Axis
    if unit == "s":
        axis, least, most = even(20.0, min(old, 15.0), max(old, 90.0))
    elif unit == "h":
        axis, least, most = even(2.0, 0.0, 24.0)
    elif unit == "pf":
        axis, least, most = (lambda pf: unfolded(pf) / 0.03, lambda x: folded(x * 0.03)), 0.8, -0.8
    elif unit != "V":  # on a logarithmic scale, since a feeder's flow can be many banks' worth
        axis = lambda value: asinh(value / nominal), lambda x: sinh(x) * nominal
        least, most = 0.0 if unit == "A" else -20 * nominal, max(old, 20 * nominal)
    elif key in BANDS:
        axis, least, most = even(1.0 * volts, LEAST_BAND_TAPS * panel.tap_v, max(old, 6 * volts))
    elif key in (*_SET_POINTS, *_SWITCHING):
        axis, least, most = even(1.0 * volts, min(old, 108 * volts), max(old, 132 * volts))
    else:
        axis, least, most = even(1.5 * volts, min(old, -12 * volts), max(old, 12 * volts))
    least, most = map(axis[0], bounds or (least, most))
    return _Setting(panel, key, *axis, least, max(least, most), bounds is not None)


_Axis = tuple[Callable[[float], float], Callable[[float], float]]


def _kept_apart(on: _Setting, off: _Setting, values: dict[str, float]) -> dict[str, float]:
    """A capacitor's two settings, in order, and no closer than is safe or than the model's."""
    panel = on.panel
    if panel.unit not in _LEAST_GAPS:
        return {}
    straight, back = (unfolded, folded) if panel.unit == "pf" else (float, float)
    gap = _LEAST_GAPS[panel.unit] * panel.nominal
    own_gap = straight(panel.settings[off.key]) - straight(panel.settings[on.key])
    if all(values[key] == panel.settings[key] for key in _SWITCHING):
        return {}
    gap = own_gap if 0 < own_gap / gap < 1 else gap
    found = {key: values[key] for key in _SWITCHING}
    for moved, fixed, apart in (off, on, gap), (on, off, -gap):
        if (straight(found[moved.key]) - straight(found[fixed.key])) / apart < 1 - 1e-9:
            wanted = straight(found[fixed.key]) + apart + np.sign(apart) * _STEPS[panel.unit] / 2
            found[moved.key] = moved.value(moved.to_axis(back(wanted)) - moved.own)
    return found


def _usual_settings(band: Band) -> Iterator[Callable[[_Setting], float]]:
    """Each gives a setting's place on its axis. It moves regulators alone, or capacitors alone."""
    for height, width_v, compensates in product((0.5, 0.65, 0.8), (3.0, 4.5), (False, True)):

        def regulating(
            setting: _Setting,
            height: float = height,
            width_v: float = width_v,
            compensates: bool = compensates,
        ) -> float:
            panel = setting.panel
            if panel.device != "regulators" or setting.key in DELAYS:
                return setting.own
            if setting.key in BANDS:
                return setting.to_axis(width_v * panel.nominal / _PANEL_V)
            if setting.key in _SET_POINTS:
                v_pu = band.v_min_pu + height * (band.v_max_pu - band.v_min_pu)
                return setting.to_axis(v_pu * panel.nominal)
            return setting.own if compensates else 0.0

        yield regulating
    for share in np.linspace(0, 1, 6).tolist():

        def switching(setting: _Setting, share: float = share) -> float:
            if setting.key != _SWITCHING[0]:
                return setting.own
            return setting.least + share * (setting.most - setting.least)

        yield switching
