"""What PVSystems produce from their irradiance and temperature, with no InvControl acting."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from equivar.arrays import ComplexArray, Flags, Matrix, Vector
from equivar.control.inverter import Inverter, Inverters
from equivar.feeder.opendss.shapes.series import Shape, Shapes


@dataclass(frozen=True, eq=False)
class XyCurve:
    x: Vector
    y: Vector

    def __call__(self, x: Matrix) -> Matrix:
        """The first and last segments go on for ever."""
        if len(self.x) == 1:
            return np.full_like(x, self.y[0])
        left = (np.searchsorted(self.x, x) - 1).clip(0, len(self.x) - 2)
        slopes = np.diff(self.y) / np.diff(self.x).clip(1e-300)
        return np.asarray(self.y[left] + slopes[left] * (x - self.x[left]))


class Settings(NamedTuple):
    panel_kw: float
    """Pmpp times the irradiance that the shape multiplies."""
    most_kw: float
    cut_in_kw: float
    cut_out_kw: float
    inverter: Inverter


@dataclass(frozen=True, eq=False)
class PvSystem:
    settings: Settings
    irradiance: Shape
    temperature: Shape
    by_temperature: XyCurve | None
    efficiency: XyCurve | None


class PvSystems:
    """Many at once. Results are [hours, systems], for `hours` that are consecutive steps."""

    def __init__(self, systems: Sequence[PvSystem]) -> None:
        powers_kw = np.array([each.settings[:-1] for each in systems], dtype=float).reshape(-1, 4)
        self._panel_kw, self._most_kw, self._cut_in_kw, self._cut_out_kw = powers_kw.T
        self._s_kva = np.array([each.settings.inverter.s_kva for each in systems])
        self._inverters = Inverters([each.settings.inverter for each in systems])
        self._irradiance = Shapes([each.irradiance for each in systems])
        self._temperature = Shapes([each.temperature for each in systems])
        self._by_temperature = _grouped([each.by_temperature for each in systems])
        self._efficiency = _grouped([each.efficiency for each in systems])

    def panel_kw(self, hours: Vector) -> Matrix:
        heat = _factors(self._by_temperature, self._temperature.p(hours))
        return np.asarray(self._panel_kw * self._irradiance.p(hours) * heat)

    def switched(self, panel_kw: Matrix) -> Matrix:
        """1 where an inverter is on, 0 where it is off, and NaN where it stays as it was."""
        state = np.where(panel_kw >= self._cut_in_kw, 1.0, np.nan)
        state[panel_kw < self._cut_out_kw] = 0
        for row in np.flatnonzero(np.isnan(state[1:]).any(axis=1)):
            state[row + 1] = np.where(np.isnan(state[row + 1]), state[row], state[row + 1])
        return state

    @property
    def start_on(self) -> Flags:
        return np.asarray(self._panel_kw >= self._cut_out_kw)

    def available_kw(self, panel_kw: Matrix, on: Flags) -> Matrix:
        """What each would produce with no reactive power."""
        return np.asarray(np.minimum(self._inverted_kw(panel_kw, on), self._s_kva))

    def kva(self, panel_kw: Matrix, on: Flags) -> ComplexArray:
        """With the power factor or kvar that the model sets, inside the inverter's limits."""
        return self._inverters.kva(self._inverted_kw(panel_kw, on))

    def _inverted_kw(self, panel_kw: Matrix, on: Flags) -> Matrix:
        efficiency = _factors(self._efficiency, panel_kw / self._s_kva)
        return np.asarray(np.minimum(panel_kw * efficiency, self._most_kw) * on)


def _grouped(curves: Sequence[XyCurve | None]) -> dict[XyCurve, list[int]]:
    users: dict[XyCurve, list[int]] = {}
    for n, curve in enumerate(curves):
        if curve is not None:
            users.setdefault(curve, []).append(n)
    return users


def _factors(curves: dict[XyCurve, list[int]], x: Matrix) -> Matrix:
    """1 for a system without such a curve."""
    factors = np.ones_like(x)
    for curve, users in curves.items():
        factors[:, users] = curve(x[:, users])
    return factors
