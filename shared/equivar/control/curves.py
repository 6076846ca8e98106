"""Volt/Var curves: non-increasing maps from a DER's voltage (p.u.) to its q (kvar)."""

from dataclasses import dataclass

import numpy as np

from equivar.arrays import Array, Vector
from equivar.errors import InputError

_SLOPE_GRID = 0.04
"""Spacing of the search for a tanh curve's largest slope, in units of 1/gain."""


@dataclass(frozen=True, eq=False)
class TanhCurve:
    """φ(v) = offset + Σ weight·tanh(gain·(v − centre)), with weights ≤ 0 and gain > 0."""

    offset_kvar: float
    weights_kvar: Vector
    centres_pu: Vector
    gain_per_pu: float

    def __post_init__(self) -> None:
        values = [self.offset_kvar, self.gain_per_pu, *self.weights_kvar, *self.centres_pu]
        if not np.isfinite(values).all() or self.gain_per_pu <= 0 or self.weights_kvar.max() > 0:
            raise InputError("a curve needs finite values, weights ≤ 0 and a gain > 0.")

    def __call__(self, v_pu: Array) -> Array:
        return self.offset_kvar + self._activations(v_pu) @ self.weights_kvar

    def steepness(self, v_pu: Array) -> Array:
        """−dφ/dv in kvar per p.u."""
        return -self.gain_per_pu * ((1.0 - self._activations(v_pu) ** 2) @ self.weights_kvar)

    def max_slope(self) -> float:
        """A true upper bound on the steepness f, within 0.1 % of its maximum.

        f peaks where some term is concave, so within 0.66/gain of a centre. Since |f″| ≤ 4·gain²·f,
        a grid of spacing h there misses the peak by a factor of at most 1 − (gain·h)²/2.
        """
        spacing = _SLOPE_GRID / self.gain_per_pu
        reach = int(0.66 / _SLOPE_GRID) + 2
        nearest = np.round(self.centres_pu / spacing)
        grid = np.unique(nearest[:, None] + np.arange(-reach, reach + 1)) * spacing
        return float(self.steepness(grid).max()) / (1.0 - _SLOPE_GRID**2 / 2)

    def _activations(self, v_pu: Array) -> Array:
        return np.tanh(self.gain_per_pu * (np.asarray(v_pu)[..., None] - self.centres_pu))


@dataclass(frozen=True, eq=False)
class PiecewiseCurve:
    """Straight lines between breakpoints, and flat beyond them, as field inverters take it."""

    v_pu: Vector
    q_kvar: Vector

    def __post_init__(self) -> None:
        dv, dq = np.diff(self.v_pu), np.diff(self.q_kvar)
        if not ((dv >= 0) & (dq <= 0) & ((dv > 0) | (dq == 0))).all():
            raise InputError("breakpoints need rising voltages, q that never rises, and no jump.")

    def __call__(self, v_pu: Array) -> Array:
        return np.interp(v_pu, self.v_pu, self.q_kvar)

    def steepness(self, v_pu: Array) -> Array:
        """−dφ/dv in kvar per p.u.; at a breakpoint, that of the segment to its right."""
        return self._slopes()[np.searchsorted(self.v_pu, v_pu, side="right")]

    def max_slope(self) -> float:
        return float(self._slopes().max())

    def _slopes(self) -> Vector:
        dv = np.diff(self.v_pu)
        return np.pad(-np.diff(self.q_kvar) / np.where(dv > 0, dv, 1.0), 1)


Curve = TanhCurve | PiecewiseCurve
