"""The one branch model of a balanced feeder, ways to make one, and which buses branches join."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import sqrt, tau
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from equivar.arrays import Indices

BASE_KVA = 1000.0

Item = TypeVar("Item", bound=Hashable)


@dataclass(frozen=True)
class Rating:
    """The most that a line or transformer may carry at one of its buses, in per unit."""

    element: str
    """Several branches share an element, and add up their currents, if it has three windings."""
    bus: str
    limit_pu: float
    is_power: bool = False
    """Whether it limits the apparent power. Otherwise it limits the current."""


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
    hangs_from: str | None = None
    """The end that stays connected while the branch is open, if one does."""
    is_transformer: bool = False
    ratings: tuple[Rating, ...] = ()
    is_switch: bool = False
    """A switch is not expected to have a rating, even if it has an impedance."""

    def reversed(self) -> "Branch":
        """The same two-port, described from its other end."""
        scale = abs(self.ratio) ** 2
        return replace(
            self,
            from_bus=self.to_bus,
            to_bus=self.from_bus,
            z_pu=self.z_pu * scale,
            y_from_pu=self.y_to_pu / scale,
            y_to_pu=self.y_from_pu / scale,
            ratio=1 / self.ratio,
        )

    def stub(self, bus: str) -> "Branch":
        """This branch fed from `bus` alone: a shunt, written as a loop to count as loss."""
        fed = self if bus == self.to_bus else self.reversed()
        y_pu = fed.y_to_pu + fed.y_from_pu / (1 + fed.y_from_pu * fed.z_pu)
        ratings = tuple(rating for rating in self.ratings if rating.bus == bus)
        return Branch(self.name, bus, bus, 0j, y_pu, ratings=ratings)


def line(
    name: str, from_bus: str, to_bus: str, z_ohm: complex, c_nf: float, kv: float, hz: float
) -> Branch:
    """A line from its total impedance and capacitance, at a line-to-line base of `kv`."""
    base_ohm = kv**2 * 1000 / BASE_KVA
    leg = 0.5j * tau * hz * c_nf * 1e-9 * base_ohm
    return Branch(name, from_bus, to_bus, z_ohm / base_ohm, leg, leg)


def rated(branch: Branch, from_pu: float, to_pu: float, *, is_power: bool = False) -> Branch:
    """`branch` with a limit at each of its ends."""
    ends = (branch.from_bus, from_pu), (branch.to_bus, to_pu)
    return replace(branch, ratings=tuple(Rating(branch.name, *end, is_power) for end in ends))


def current_pu(amps: float, kv: float) -> float:
    """At a line-to-line base of `kv`."""
    return sqrt(3) * kv * amps / BASE_KVA


def t_section(
    z_from: complex, z_to: complex, y_middle: complex
) -> tuple[complex, complex, complex]:
    """The series impedance and the from and to legs of the π section that equals a T section."""
    z = z_from + z_to + z_from * z_to * y_middle
    return (z, z_to * y_middle / z, z_from * y_middle / z) if z else (z, y_middle, 0j)


def end_names(ends: Iterable[tuple[str, str]]) -> list[str]:
    """`from-to` for each branch, and `from-to#2` for a second one between the same buses."""
    seen: Counter[str] = Counter()
    names = []
    for name in map("-".join, ends):
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return names


def group_numbers(count: int, joins: ArrayLike) -> Indices:
    """A number for each of `count` things, shared by those that the pairs in `joins` connect."""
    ends = np.array(joins, dtype=np.int64).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def connected_groups(index: Mapping[str, int], branches: Sequence[Branch]) -> Indices:
    """A group number for each bus of `index`, shared by the buses that `branches` join."""
    return group_numbers(len(index), [(index[b.from_bus], index[b.to_bus]) for b in branches])


def first_in_group(joins: Iterable[tuple[Item, Item]], members: Iterable[Item]) -> dict[Item, Item]:
    """For each of `members` and each end of a join, the first of the group that it is in."""
    index = {member: n for n, member in enumerate(dict.fromkeys(members))}
    ends = [[index.setdefault(end, len(index)) for end in join] for join in joins]
    labels = group_numbers(len(index), ends).tolist()
    first: dict[int, Item] = {}
    return {item: first.setdefault(label, item) for item, label in zip(index, labels, strict=True)}
