"""The one branch model of a balanced feeder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import tau

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from equivar.arrays import Indices

BASE_KVA = 1000.0


@dataclass(frozen=True)
class Branch:
    """A π section behind an ideal transformer, in per unit on `BASE_KVA`.

    The section sees the from-bus voltage divided by `ratio`, as in MATPOWER. `y_from_pu` and
    `y_to_pu` are its two legs to ground. A closed switch is a branch with `z_pu` = 0.
    """

    name: str
    from_bus: str
    to_bus: str
    z_pu: complex
    y_from_pu: complex = 0j
    y_to_pu: complex = 0j
    ratio: complex = 1 + 0j
    closed: bool = True


def line(
    name: str, from_bus: str, to_bus: str, z_ohm: complex, c_nf: float, kv: float, hz: float
) -> Branch:
    """A line from its total impedance and capacitance, at a line-to-line base of `kv`."""
    base_ohm = kv**2 * 1000 / BASE_KVA
    leg = 0.5j * tau * hz * c_nf * 1e-9 * base_ohm
    return Branch(name, from_bus, to_bus, z_ohm / base_ohm, leg, leg)


def connected_groups(index: Mapping[str, int], branches: Sequence[Branch]) -> Indices:
    """A group number for each bus of `index`, shared by the buses that `branches` join."""
    ends = np.array([(index[b.from_bus], index[b.to_bus]) for b in branches], dtype=int)
    graph = coo_array((np.ones(len(ends)), tuple(ends.reshape(-1, 2).T)), shape=(len(index),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)
