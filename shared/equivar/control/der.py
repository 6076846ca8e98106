"""Inverters with what they can do, and the voltage band that they should hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from equivar.arrays import Array, Flags, Vector
from equivar.control.inverter import Inverter, OwnLimits
from equivar.control.rule import capability

VIOLATION_TOLERANCE_PU = 1e-4
"""An optimum lies on the band's edge, and its rounding must not count as a violation."""

DER_ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"
"""An id names a file, a URL and a container, so it keeps to characters that are safe in all."""

# Left out of a dump while at their defaults, since digests of studies and bundles are stored.
Curtail = Annotated[bool, Field(exclude_if=lambda curtail: not curtail)]
Priority = Annotated[Literal["active", "reactive"], Field(exclude_if=lambda p: p == "active")]


@dataclass(frozen=True)
class Der:
    """An inverter. A study's are in `Study.ders`.

    Attributes:
        id: Its name, which no other DER of the study has.
        bus: Where it is. On a three-phase feeder this may name phases, as in `675.2` or `740.1.3`.
        q_min_kvar: Its limit of absorption, at most 0.
        q_max_kvar: Its limit of injection.
        p_peak_kw: Its largest active power, if known.
        s_kva: Its rating, if p and q together are limited.
        curtail: Whether its active power may be capped, by a curve or by a controller.
        priority: Which power it keeps when both together would pass `s_kva`.

    Examples:
        >>> from equivar import Der, load_study
        >>> Der("pv740", "740", q_min_kvar=-450, q_max_kvar=450, p_peak_kw=900) in load_study().ders
        True
    """

    id: str
    bus: str
    q_min_kvar: float
    q_max_kvar: float
    p_peak_kw: float | None = None
    s_kva: float | None = None
    curtail: Curtail = False
    priority: Priority = "active"


@dataclass(frozen=True, kw_only=True)
class OwnDer(Der):
    """A DER that keeps the settings of the feeder's own unit, which narrow its limits."""

    inverter: Inverter


@dataclass(frozen=True)
class Band:
    """The voltages, in p.u., that every node should stay between.

    A step counts as a violation once a node is more than 0.0001 p.u. outside.

    Examples:
        >>> from equivar import Band
        >>> round(float(Band(0.95, 1.05).excess_pu(lowest_pu=0.98, highest_pu=1.06)), 4)
        0.01
    """

    v_min_pu: float
    v_max_pu: float

    def excess_pu(self, lowest_pu: Array, highest_pu: Array) -> Array:
        """How far the worse of two extremes is outside the band; negative inside it."""
        return np.maximum(self.v_min_pu - lowest_pu, highest_pu - self.v_max_pu)

    def is_left(self, lowest_pu: Array, highest_pu: Array) -> Flags:
        """Whether those extremes count as a violation. The NaN of a diverged power flow does."""
        return ~(self.excess_pu(lowest_pu, highest_pu) <= VIOLATION_TOLERANCE_PU)


@dataclass(frozen=True, eq=False)
class Ratings:
    """The DERs' limits as [D] arrays."""

    q_min_kvar: Vector
    q_max_kvar: Vector
    s_kva: Vector
    curtail_kw: Vector | float = 0.0
    """The peak power of those that may be capped, and otherwise 0."""
    reactive_first: Flags | bool = False
    """Whether p gives way to q at `s_kva`."""
    own: OwnLimits | None = None
    """Of each `OwnDer`, if there is any."""

    @classmethod
    def of(cls, ders: Sequence[Der]) -> "Ratings":
        own = {n: der.inverter for n, der in enumerate(ders) if isinstance(der, OwnDer)}
        return cls(
            np.array([der.q_min_kvar for der in ders], dtype=float),
            np.array([der.q_max_kvar for der in ders], dtype=float),
            np.array([der.s_kva or np.inf for der in ders], dtype=float),
            np.array([(der.p_peak_kw or 0) if der.curtail else 0 for der in ders], dtype=float),
            np.array([der.priority == "reactive" for der in ders], dtype=bool),
            OwnLimits(own) if own else None,
        )

    @property
    def span_kvar(self) -> Vector:
        return self.q_max_kvar - self.q_min_kvar

    @cached_property
    def curtails(self) -> Flags:
        return np.broadcast_to(np.asarray(self.curtail_kw) > 0, self.s_kva.shape)

    @cached_property
    def clipping_kva(self) -> Vector:
        """The apparent power at which p gives way; infinite where it never does."""
        return np.where(self.reactive_first, self.s_kva, np.inf)

    @cached_property
    def moves_power(self) -> Flags:
        """Whether a DER can produce less than is available."""
        return self.curtails | np.isfinite(self.s_kva)

    @cached_property
    def span_kw(self) -> Vector:
        """What a move of a cap is measured against; infinite where there can be none."""
        return np.where(self.curtails, self.curtail_kw, np.inf)

    def limits(self, p_kw: Array, own_kvar: Array | None = None) -> tuple[Array, Array]:
        """Lowest and highest q at the available powers [..., D], whatever is curtailed.

        `own_kvar` is that of the `Scenarios`, which only an `OwnDer` reads.
        """
        first_kw = np.where(self.reactive_first, 0.0, p_kw)
        limits = capability(self.q_min_kvar, self.q_max_kvar, self.s_kva, first_kw)
        return self.own.limits(p_kw, *limits, own_kvar) if self.own else limits

    def produced_kw(self, p_kw: Array, q_kvar: Array, p_max_kw: Array | float = np.inf) -> Array:
        """The available powers [..., D], cut to the caps, the rating and what q leaves of it."""
        p_kw = self.own.most_kw(p_kw) if self.own else p_kw
        left_kw = np.sqrt(np.maximum(self.clipping_kva**2 - q_kvar**2, 0.0))
        return np.minimum(np.minimum(p_kw, p_max_kw), np.minimum(left_kw, self.s_kva))
