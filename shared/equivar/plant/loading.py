"""The loading of lines and transformers: read from node voltages, and gathered over a run."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from equivar.arrays import ComplexArray, Indices, Matrix, Times, Vector
from equivar.errors import counted
from equivar.plant.base import BranchNames, Plant, Scenarios, Switchgear
from equivar.plant.branch import Branch, Rating

FULL_PERCENT = 100.0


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


def branch_gauges(
    branches: Sequence[Branch], shorts: Collection[Branch], node_of: Mapping[str, int]
) -> Gauges:
    """Of a balanced feeder. The ends of a short are one node, so no voltage tells its current."""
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


def with_taps_held(scenarios: Scenarios, switchgear: Switchgear) -> Scenarios:
    """With any live controls held: at the scenarios' own taps, or else where they stand."""
    if scenarios.taps is not None or not switchgear.names:
        return scenarios
    return replace(scenarios, taps=np.tile(switchgear.positions, (len(scenarios), 1)))


@dataclass(frozen=True)
class Peak:
    """The highest loading of a run, in percent of that branch's rating."""

    percent: float
    branch: str
    step: int
    from_q_percent: float | None
    """What the DERs' q adds to it: `percent`, less that of the same branch, step and taps with
    q = 0. None if there is then no power flow."""


@dataclass(frozen=True, eq=False)
class Loading:
    highest_percent: Vector
    """Of any rated branch at each step. NaN where it diverged, and where none is rated."""
    peak: Peak | None
    branch_percent: Mapping[str, float]
    """The highest of each rated branch."""
    unrated: tuple[str, ...]
    """The lines and transformers whose loading is not known."""

    @property
    def overload_steps(self) -> int | None:
        return int((self.highest_percent > FULL_PERCENT).sum()) if self.peak else None

    def metrics(self, times: Times) -> dict[str, Any]:
        """Ready for JSON. Without ratings the figures are None, and never 0."""
        peak = self.peak
        return {
            "loading_max_percent": peak and peak.percent,
            "loading_max_branch": peak and peak.branch,
            "loading_max_time": peak and str(times[peak.step].astype("datetime64[s]")),
            "loading_from_q_percent": peak and peak.from_q_percent,
            "overload_steps": self.overload_steps,
            "rated_branches": len(self.branch_percent),
            "unrated_branches": len(self.unrated),
        }


def loading_text(metrics: Mapping[str, Any]) -> str:
    """`Loading.metrics` in words."""
    rated, unrated = metrics["rated_branches"], metrics["unrated_branches"]
    if not rated:
        return "not known, as the feeder gives no ratings of lines or transformers"
    if metrics["loading_max_percent"] is None:
        return "not known, as no power flow converged"
    when = metrics["loading_max_time"].replace("T", " ").removesuffix(":00")
    text = f"{metrics['loading_max_percent']:.1f} % on {metrics['loading_max_branch']} at {when}"
    if from_q := round(metrics["loading_from_q_percent"] or 0, 1):
        text += f", where reactive power {'adds' if from_q > 0 else 'saves'} {abs(from_q)} points"
    if steps := metrics["overload_steps"]:
        text += f"; {counted(steps, 'step')} overloaded"
    if unrated:
        text += f"; no rating for {unrated:,} of {rated + unrated:,} branches"
    return text


class LoadingTally:
    """Takes the steps of a run in order. Switching may change the plant between them."""

    def __init__(self) -> None:
        self._highest: list[Vector] = []
        self._steps = 0
        self._by_branch: dict[tuple[str, ...], Vector] = {}
        self._unrated: dict[tuple[str, ...], None] = {}
        self._peak: tuple[Peak, Plant, Scenarios] | None = None

    def add(self, plant: Plant, scenarios: Scenarios, q_kvar: Matrix, taps: Matrix | None) -> None:
        """`taps` is where any live controls stood at the end of each of these steps."""
        names, highest = plant.branches.rated, np.full(len(scenarios), np.nan)
        self._unrated[plant.branches.unrated] = None
        if names:
            held = scenarios if taps is None else replace(scenarios, taps=taps)
            percent = plant.loading_percent(held, q_kvar)
            by_branch, highest = np.fmax.reduce(percent, axis=0), percent.max(axis=1)
            self._by_branch[names] = np.fmax(self._by_branch.get(names, np.nan), by_branch)
            if (highest > (self._peak[0].percent if self._peak else -np.inf)).any():
                row = int(np.nanargmax(highest))
                branch = names[percent[row].argmax()]
                peak = Peak(float(highest[row]), branch, self._steps + row, None)
                self._peak = peak, plant, held[row : row + 1]
        self._highest.append(highest)
        self._steps += len(scenarios)

    def finish(self) -> Loading:
        by_branch: dict[str, float] = {}
        for names, values in self._by_branch.items():
            merged = np.fmax([by_branch.get(name, np.nan) for name in names], values)
            by_branch |= zip(names, merged.tolist(), strict=True)
        unrated = dict.fromkeys(name for names in self._unrated for name in names)
        peak = _with_share_of_q(*self._peak) if self._peak else None
        highest = np.concatenate([np.empty(0), *self._highest])
        return Loading(highest, peak, by_branch, tuple(unrated))


def _with_share_of_q(peak: Peak, plant: Plant, scenario: Scenarios) -> Peak:
    idle = plant.loading_percent(scenario, np.zeros_like(scenario.der_kw))
    added = peak.percent - float(idle[0, plant.branches.rated.index(peak.branch)])
    # Two solves of the same case agree far better than this, but not to the last digit.
    return replace(peak, from_q_percent=None if np.isnan(added) else round(added, 4) + 0.0)
