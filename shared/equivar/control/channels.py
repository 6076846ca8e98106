"""Channels: the setpoints that control moves. One is a DER's q, or its cap on p.

A fleet's K channels are each DER's q in kvar, in the DERs' order, and then some DERs' p in kW. The
rule, the certificate, both loops, the OPF and the fit all work on arrays in that order. The curve
of a q is a Volt/Var curve, and that of a cap is a Volt/Watt curve.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from equivar.arrays import Array, Flags, Indices, Matrix, Vector
from equivar.control.der import Ratings


class Kind(NamedTuple):
    title: str
    """Of its curve."""
    field: str
    """Of its value in a `Setpoint`, a curve file and an export."""
    unit: str


Q = Kind("Volt/Var", "q_kvar", "kvar")
CAP = Kind("Volt/Watt", "p_max_kw", "kW")


@dataclass(frozen=True, eq=False)
class Channels:
    """Which DER each channel belongs to, and its range."""

    ratings: Ratings
    powered: Indices
    """The DERs whose p is a channel."""
    top_kw: Vector
    """The most power of each of those."""

    @classmethod
    def capping(cls, ratings: Ratings, capped: Flags | None = None) -> "Channels":
        """With a cap for the DERs marked in `capped` [D]; by default, all that have `curtail`."""
        powered = np.flatnonzero(ratings.curtails if capped is None else capped)
        return cls(ratings, powered, ratings.span_kw[powered])

    @classmethod
    def of(cls, ratings: Ratings, available_kw: Matrix) -> "Channels":
        """With every p that can move at the available powers [S, D], as an optimiser needs them.

        Those that may be capped come first, and then those that only their rating can clip.
        """
        most_kw = np.maximum(available_kw.max(axis=0, initial=0.0), ratings.curtail_kw)
        most_kvar = np.maximum(ratings.q_max_kvar, -ratings.q_min_kvar)
        gives_way = (np.hypot(most_kw, most_kvar) > ratings.clipping_kva) & (most_kw > 0)
        clipped = gives_way | (most_kw > ratings.s_kva)
        powered = np.r_[
            np.flatnonzero(ratings.curtails), np.flatnonzero(clipped & ~ratings.curtails)
        ]
        return cls(ratings, powered, most_kw[powered])

    def __len__(self) -> int:
        return len(self.readers)

    @property
    def ders(self) -> int:
        return len(self.ratings.s_kva)

    @cached_property
    def readers(self) -> Indices:
        """[K] the DER of each, whose voltage its curve reads."""
        return np.concatenate([np.arange(self.ders), self.powered])

    @cached_property
    def is_cap(self) -> Flags:
        """[K]"""
        return np.arange(len(self)) >= self.ders

    @cached_property
    def span(self) -> Vector:
        """[K] the whole range of each."""
        return np.concatenate([self.ratings.span_kvar, self.top_kw])

    @property
    def clipping_kva(self) -> Vector:
        """[K] for a p that gives way to q, its DER's rating; otherwise infinite."""
        return self.join(np.full(self.ders, np.inf), self.ratings.clipping_kva)

    @property
    def capped_kw(self) -> Vector:
        """`top_kw` of the DERs that may be capped."""
        return self.top_kw[self.ratings.curtails[self.powered]]

    def join(self, q_kvar: Array, p_kw: Array) -> Array:
        """[..., K] from each DER's q and p, [..., D]."""
        return np.concatenate([q_kvar, p_kw.take(self.powered, axis=-1)], axis=-1)

    def split(self, other_kw: Array, setpoints: Array) -> tuple[Array, Array]:
        """The inverse of `join`. A p that is no channel is taken from `other_kw` [..., D]."""
        p_kw = np.array(other_kw)
        p_kw[..., self.powered] = setpoints[..., self.ders :]
        return setpoints[..., : self.ders], p_kw

    def by_der(self, flags: Flags) -> Flags:
        """[..., D] from [..., K]: whether any of a DER's channels is set."""
        found = flags[..., : self.ders].copy()
        found[..., self.powered] |= flags[..., self.ders :]
        return found

    def rule_limits(
        self, available_kw: Array, own_kvar: Array | None = None
    ) -> tuple[Array, Array]:
        """[..., K] each: the range that the rule cuts a curve to, at the powers [..., D]."""
        low, high = self.ratings.limits(available_kw, own_kvar)
        return self.join(low, np.zeros_like(available_kw)), self.join(high, available_kw)

    def limits(self, available_kw: Matrix) -> tuple[Matrix, Matrix]:
        """[S, K] each: what can be produced. An uncapped p goes as low as full q pushes it."""
        low, high = self.ratings.limits(available_kw)
        least_cap_kw = np.where(self.ratings.curtails, 0.0, np.inf)
        least_kw = self.ratings.produced_kw(available_kw, np.maximum(high, -low), least_cap_kw)
        most_kw = self.ratings.produced_kw(available_kw, 0 * high)
        return self.join(low, least_kw), self.join(high, most_kw)

    def idle(self, available_kw: Matrix) -> Matrix:
        """[S, K] with no q and no cap."""
        q_kvar = np.zeros_like(available_kw)
        return self.join(q_kvar, self.ratings.produced_kw(available_kw, q_kvar))

    def as_run(self, available_kw: Matrix, setpoints: Matrix) -> Matrix:
        """[S, K] what the inverters make of those setpoints, taking each p as a cap."""
        q_kvar, p_kw = self.split(available_kw, setpoints)
        caps_kw = np.where(self.ratings.curtails, p_kw, np.inf)
        return self.join(q_kvar, self.ratings.produced_kw(available_kw, q_kvar, caps_kw))
