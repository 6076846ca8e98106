"""The band that each node is judged by. Whatever counts or prices a voltage goes through this."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from equivar.arrays import Array, Flags, Indices, Matrix, Vector
from equivar.control.der import VIOLATION_TOLERANCE_PU, Band


def is_violation(excess_pu: Array) -> Flags:
    """Whether being that far outside a band counts. The NaN of a diverged power flow does."""
    return ~(excess_pu <= VIOLATION_TOLERANCE_PU)


@dataclass(frozen=True, eq=False)
class Worst:
    """[S] in each power flow, the nodes that are furthest under and over their own bands.

    Where none is outside, they are the nearest to it, and the distances are negative.
    """

    low_node: Indices
    low_pu: Vector
    under_pu: Vector
    high_node: Indices
    high_pu: Vector
    over_pu: Vector

    @property
    def excess_pu(self) -> Vector:
        return np.maximum(self.under_pu, self.over_pu)


@dataclass(frozen=True, eq=False)
class Limits:
    """The band of each node, as `Study.limits` gives it. An exempt node's has no ends.

    Both fields are [N], or one number for all nodes. Voltages are given as [..., N].
    """

    v_min_pu: Vector | float
    v_max_pu: Vector | float

    @classmethod
    def of(cls, band: "Band | Limits | Sequence[Band]") -> "Limits":
        """From one band for all, or from a band for each."""
        if isinstance(band, Band | Limits):
            return cls(band.v_min_pu, band.v_max_pu)
        return cls(*np.array([[each.v_min_pu, each.v_max_pu] for each in band], dtype=float).T)

    @property
    def is_uniform(self) -> bool:
        return not isinstance(self.v_min_pu, np.ndarray)

    @cached_property
    def judged(self) -> Indices | slice:
        """The nodes that are not exempt, as an index."""
        finite = np.isfinite(self.v_min_pu)
        return slice(None) if finite.all() else np.flatnonzero(finite)

    @cached_property
    def bands(self) -> tuple[Band, ...]:
        """Each band that some node is judged by, once."""
        pairs = np.column_stack([self.v_min_pu, self.v_max_pu])[self.judged]
        return tuple(Band(*pair) for pair in np.unique(pairs, axis=0).tolist())

    def at(self, nodes: Indices) -> "Limits":
        """Those of some nodes."""
        if self.is_uniform:
            return self
        return Limits(np.take(self.v_min_pu, nodes), np.take(self.v_max_pu, nodes))

    def narrowed(self, margin_pu: float) -> "Limits":
        return Limits(self.v_min_pu + margin_pu, self.v_max_pu - margin_pu)

    def extremes_pu(self, v_pu: Array) -> tuple[Array, Array]:
        """The lowest and the highest voltage of the nodes that are judged."""
        judged_pu = v_pu[..., self.judged]
        return judged_pu.min(axis=-1), judged_pu.max(axis=-1)

    def extreme_nodes(self, v_pu: Matrix) -> tuple[Indices, Indices]:
        """[S] the nodes of `extremes_pu`."""
        nodes, judged_pu = np.arange(v_pu.shape[1])[self.judged], v_pu[:, self.judged]
        return nodes[judged_pu.argmin(axis=1)], nodes[judged_pu.argmax(axis=1)]

    def node_excess_pu(self, lowest_pu: Array, highest_pu: Array) -> Array:
        """[..., N] how far each node's worse extreme is outside its band; negative inside it."""
        return np.maximum(self.v_min_pu - lowest_pu, highest_pu - self.v_max_pu)

    def excess_pu(self, v_pu: Array) -> Array:
        """How far the worst node is outside its band; negative if all are inside."""
        if self.is_uniform:
            return self.node_excess_pu(*self.extremes_pu(v_pu))
        return np.asarray(self.node_excess_pu(v_pu, v_pu).max(axis=-1))

    def is_left(self, v_pu: Array) -> Flags:
        """Whether any node counts as outside its band, or the power flow diverged."""
        return is_violation(self.excess_pu(v_pu))

    def worst_nodes(self, v_pu: Matrix) -> tuple[Indices, Indices]:
        """[S] the nodes that are furthest under and over their bands."""
        if self.is_uniform:
            return v_pu.argmin(axis=1), v_pu.argmax(axis=1)
        return (v_pu - self.v_min_pu).argmin(axis=1), (v_pu - self.v_max_pu).argmax(axis=1)

    def worst(self, v_pu: Matrix) -> Worst:
        (low, high), rows = self.worst_nodes(v_pu), np.arange(len(v_pu))
        return self.worst_at(low, v_pu[rows, low], high, v_pu[rows, high])

    def worst_at(self, low: Indices, low_pu: Vector, high: Indices, high_pu: Vector) -> Worst:
        """For a caller that knows the worst nodes and their voltages."""
        under_pu, over_pu = self.at(low).v_min_pu - low_pu, high_pu - self.at(high).v_max_pu
        return Worst(low, low_pu, under_pu, high, high_pu, over_pu)
