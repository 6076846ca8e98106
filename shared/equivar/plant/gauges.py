"""From node voltages to the loading of rated branches, for every kind of plant."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from equivar.arrays import ComplexArray, Indices, Matrix
from equivar.plant.base import BranchNames, Scenarios, Switchgear
from equivar.plant.branch import Branch, Rating


@dataclass(frozen=True, eq=False)
class Gauges:
    """A gauge reads one conductor's current. A branch is as loaded as its highest gauge."""

    names: BranchNames
    amps: Any
    """Sparse [gauges, nodes]: each current in percent of its rating, from the node voltages."""
    first: Indices
    """[K] each rated branch's first gauge. Its others follow it."""
    power_nodes: dict[int, int] = field(default_factory=dict)
    """For each gauge whose rating is an apparent power, the node whose voltage multiplies it."""

    @classmethod
    def none(cls) -> "Gauges":
        return cls(BranchNames(), sparse.csr_array((0, 0)), np.empty(0, dtype=np.int64))

    def percent(self, volts: ComplexArray) -> Matrix:
        """[S, K] from node voltages [nodes, S]."""
        if not self.names.rated:
            return np.empty((volts.shape[1], 0))
        readings = np.abs(self.amps @ volts)
        if self.power_nodes:
            readings[list(self.power_nodes)] *= np.abs(volts[list(self.power_nodes.values())])
        highest: Matrix = np.maximum.reduceat(readings, self.first)
        return highest.T


def with_taps_held(scenarios: Scenarios, switchgear: Switchgear) -> Scenarios:
    """With any live controls held: at the scenarios' own taps, or else where they stand."""
    if scenarios.taps is not None or not switchgear.names:
        return scenarios
    return replace(scenarios, taps=np.tile(switchgear.positions, (len(scenarios), 1)))


def branch_gauges(
    branches: Sequence[Branch], shorts: Collection[Branch], node_of: Mapping[str, int]
) -> Gauges:
    """The ends of the `shorts` are one node, so no voltage tells their current."""
    weights: dict[str, dict[Rating, list[tuple[str, complex]]]] = {}
    unrated: dict[str, None] = {}
    for branch in branches:
        is_stub = branch.from_bus == branch.to_bus
        if branch.ratings and (is_stub or branch not in shorts):
            for rating in branch.ratings:
                ends = weights.setdefault(rating.element, defaultdict(list))
                ends[rating] += _current_weights(branch, rating.bus)
        elif branch.ratings or (branch.z_pu and not branch.is_switch):
            unrated[branch.name] = None
    gauges = [gauge for ends in weights.values() for gauge in ends.items()]
    rows = [row for row, (_, terms) in enumerate(gauges) for _ in terms]
    nodes = [node_of[bus] for _, terms in gauges for bus, _ in terms]
    values = [100 * y / rating.limit_pu for rating, terms in gauges for _, y in terms]
    shape = len(gauges), max(node_of.values()) + 1
    return Gauges(
        BranchNames(tuple(weights), tuple(unrated)),
        sparse.csr_array((values, (rows, nodes)), shape=shape, dtype=complex),
        np.cumsum([0, *map(len, weights.values())])[:-1],
        {row: node_of[rating.bus] for row, (rating, _) in enumerate(gauges) if rating.is_power},
    )


def _current_weights(branch: Branch, bus: str) -> list[tuple[str, complex]]:
    """The current into the branch at `bus` is the sum of each weight times its bus's voltage."""
    if branch.from_bus == branch.to_bus:
        return [(bus, branch.y_from_pu + branch.y_to_pu)]
    seen = branch if bus == branch.to_bus else branch.reversed()
    return [(bus, 1 / seen.z_pu + seen.y_to_pu), (seen.from_bus, -1 / seen.z_pu / seen.ratio)]
