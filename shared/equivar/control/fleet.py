"""A set of inverters with their curves and their common step size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from equivar.arrays import Array, Vector
from equivar.control.curves import Curve, PiecewiseCurve
from equivar.control.der import Der
from equivar.control.rule import capability


@dataclass(frozen=True, eq=False)
class Ratings:
    """The DERs' limits as [D] arrays."""

    q_min_kvar: Vector
    q_max_kvar: Vector
    s_kva: Vector

    @classmethod
    def of(cls, ders: Sequence[Der]) -> "Ratings":
        return cls(
            np.array([der.q_min_kvar for der in ders], dtype=float),
            np.array([der.q_max_kvar for der in ders], dtype=float),
            np.array([der.s_kva or np.inf for der in ders], dtype=float),
        )

    @property
    def span_kvar(self) -> Vector:
        return self.q_max_kvar - self.q_min_kvar

    def limits(self, p_kw: Array) -> tuple[Array, Array]:
        """Lowest and highest q at the active powers [..., D]."""
        return capability(self.q_min_kvar, self.q_max_kvar, self.s_kva, p_kw)


@dataclass(frozen=True, eq=False)
class Fleet:
    ders: tuple[Der, ...]
    curves: tuple[Curve, ...]
    epsilon: float

    @classmethod
    def uncontrolled(cls, ders: Sequence[Der]) -> "Fleet":
        """Every DER at the q nearest to zero that its limits allow."""
        flat = PiecewiseCurve(np.array([0.9, 1.1]), np.zeros(2))
        return cls(tuple(ders), (flat,) * len(ders), 1.0)

    def curve_kvar(self, v_pu: Array) -> Array:
        """φ(v) for the DER voltages [..., D]."""
        return np.stack([curve(v_pu[..., n]) for n, curve in enumerate(self.curves)], axis=-1)

    def steepness(self, v_pu: Array) -> Array:
        """−dφ/dv in kvar per p.u. for the DER voltages [..., D]."""
        return np.stack([c.steepness(v_pu[..., n]) for n, c in enumerate(self.curves)], axis=-1)

    def max_slopes(self) -> Vector:
        return np.array([curve.max_slope() for curve in self.curves])
