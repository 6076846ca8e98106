"""Why not even the OPF holds the band: its obstacles at each step, in a planner's terms."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from equivar.arrays import Flags, Indices, Matrix
from equivar.control.channels import Channels
from equivar.control.der import VIOLATION_TOLERANCE_PU, Ratings
from equivar.control.panel import Panel
from equivar.feeder.levels import upstream_of_regulators
from equivar.plant.base import Plant, chunks
from equivar.simulation.results import Run
from equivar.study.model import Study
from equivar_trainer.channels import AnyPlant, TapPlant, driven_by
from equivar_trainer.opf.obstacles import HIGH, LOW, Obstacles, obstacles
from equivar_trainer.opf.passes import Ranges

Reason = Literal[
    "source",
    "upstream",
    "last tap",
    "spread",
    "opposed",
    "range",
    "capacitor step",
    "unexplained",
    "diverged",
]

_BEHIND = 0.3
"""A node is behind a regulator if it follows this share of a tap. An open delta's third is 0.5."""
_AT_THE_END = 1e-3
"""Of a regulator's range."""


@dataclass(frozen=True)
class Cause:
    """Nodes that are out of reach for one reason. Each list starts with the commonest."""

    reason: Reason
    steps: int
    high_nodes: tuple[str, ...] = ()
    low_nodes: tuple[str, ...] = ()
    excess_pu: float | None = None
    """The furthest that the OPF leaves any of them outside its band. None if it diverged."""
    controls: tuple[str, ...] = ()
    """The regulators or capacitors that the reason speaks of."""
    against: tuple[str, ...] = ()
    """For nodes upstream of every regulator: others, that bringing them in would take out."""


@dataclass(frozen=True, eq=False)
class _Finding:
    """A cause at one step."""

    reason: Reason
    limits: Flags
    """[2, N] as in `Obstacles`."""
    controls: Sequence[Panel] = ()
    against: Mapping[int, float] = field(default_factory=dict)
    """By node, its weight in the conflict."""


def find_causes(study: Study, opf: Run, lost: Flags) -> tuple[Cause, ...]:
    """Of the steps marked in `lost`, which the OPF's run leaves out of band."""
    plant = study.plant()
    panels = study.panels if opf.free_taps else ()
    judge = _Judge(study, plant, panels)
    totals: dict[object, _Total] = defaultdict(_Total)
    for step, seen in _obstacles(study, plant, panels, opf, lost & opf.converged):
        for found in judge.findings(seen):
            sides = found.limits[HIGH].any(), found.limits[LOW].any()
            banks = tuple(panel.buses for panel in found.controls)
            totals[found.reason, sides, banks].add(step, found, seen)
    causes = [total.cause(plant.nodes) for total in totals.values()]
    if diverged := int((lost & ~opf.converged).sum()):
        causes.append(Cause("diverged", diverged))
    return tuple(sorted(causes, key=lambda cause: -cause.steps))


def _obstacles(
    study: Study, plant: Plant, panels: Sequence[Panel], opf: Run, wanted: Flags
) -> Iterator[tuple[int, Obstacles]]:
    if opf.q_kvar is None:
        raise ValueError("the OPF's run must keep its setpoints")
    for window in chunks(len(wanted), len(plant.nodes) * (len(study.ders) + len(panels))):
        if not len(steps := window.start + np.flatnonzero(wanted[window])):
            continue
        scenarios = study.run[window][wanted[window]]
        scenarios = replace(scenarios, taps=None if opf.taps is None else opf.taps[steps])
        channels = Channels.of(Ratings.of(study.ders), scenarios.der_kw)
        p_kw = scenarios.der_kw if opf.p_kw is None else opf.p_kw[steps]
        driven: AnyPlant | TapPlant = driven_by(channels, plant)
        ranges = Ranges.of(channels, scenarios.der_kw)
        setpoints = channels.join(opf.q_kvar[steps], p_kw)
        if panels and scenarios.taps is not None:
            driven = TapPlant(driven_by(channels, plant), panels)
            ranges = ranges.with_controls(panels, scenarios.taps)
            setpoints = np.hstack([setpoints, scenarios.taps])
        model = driven.linearise(scenarios, setpoints)
        found = obstacles(model, setpoints, ranges, study.limits)
        yield from zip(steps.tolist(), found, strict=True)


class _Judge:
    """Names the reasons of a step. The last setpoints of its `Obstacles` are those of `panels`."""

    def __init__(self, study: Study, plant: Plant, panels: Sequence[Panel]) -> None:
        feeder, self._panels = study.feeder, panels
        buses = np.array(feeder.buses)[plant.node_buses]
        self._regulators = [n for n, panel in enumerate(panels) if panel.device == "regulators"]
        self._capacitors = [n for n, panel in enumerate(panels) if panel.device == "capacitors"]
        self._is_upstream = np.isin(buses, upstream_of_regulators(feeder)) & bool(self._regulators)
        self._is_source = np.isin(buses, feeder.source_buses)
        self._sources = [buses == bus for bus in np.unique(buses[self._is_source])]

    def findings(self, seen: Obstacles) -> list[_Finding]:
        outside = seen.excess_pu > VIOLATION_TOLERANCE_PU
        if not np.isfinite(seen.slopes).all():
            return [_Finding("unexplained", outside)]
        found = list(self._each_alone(seen, seen.alone))
        if (conflict := seen.conflict()).any():
            found += self._together(seen, conflict)
        elif self._capacitors and not found:
            columns = np.array(self._capacitors) - len(self._panels)
            if (conflict := seen.holding(columns).conflict()).any():
                effects = (conflict[HIGH] - conflict[LOW]) @ seen.slopes[:, columns]
                # Of use is a capacitor that has room to move against the violation.
                gains = np.maximum(-effects * seen.up[columns], -effects * seen.down[columns])
                capacitor = self._panels[self._capacitors[gains.argmax()]]
                found.append(_Finding("capacitor step", conflict > 0, [capacitor]))
        found = [each for each in found if (each.limits & outside).any()]
        return found or [_Finding("unexplained", outside)]

    def _each_alone(self, seen: Obstacles, limits: Flags) -> Iterator[_Finding]:
        """For limits that nothing else stands in the way of."""
        own = self._own_regulators(seen)
        for side in HIGH, LOW:
            left = limits & (np.arange(2) == side)[:, None]
            places: list[tuple[Reason, Flags, list[Panel]]] = [
                ("last tap", own == n, [self._panels[n]]) for n in self._regulators
            ]
            places += [
                ("source", self._as_far_as_the_source(seen, side), []),
                ("upstream", self._is_upstream, []),
                ("range", own < 0, []),
            ]
            for reason, nodes, controls in places:
                if (left & nodes).any():
                    yield _Finding(reason, left & nodes, controls)
                    left = left & ~nodes

    def _together(self, seen: Obstacles, weights: Matrix) -> list[_Finding]:
        """For limits of which each could be held, but not all. Those of most weight decide."""
        conflict, behind = weights > 0, self._behind(seen)
        shared = [n for n, nodes in behind.items() if (conflict & nodes).any(axis=1).all()]
        upstream = conflict & self._is_upstream
        if shared and weights[:, behind[shared[-1]]].sum() > weights[upstream].sum():
            return [_Finding("spread", conflict & behind[shared[-1]], [self._panels[shared[-1]]])]
        if upstream.any():
            others = {n: weights[side, n] for side, n in np.argwhere(conflict & ~upstream).tolist()}
            return [_Finding("upstream", upstream, against=others)]
        own = self._own_regulators(seen)[conflict.any(axis=0)]
        room = np.minimum(seen.up, -seen.down)[own[own >= 0] - len(self._panels)]
        if conflict.any(axis=1).all() or (room > _AT_THE_END).any():
            return [_Finding("opposed", conflict)]
        return list(self._each_alone(seen, conflict))

    def _behind(self, seen: Obstacles) -> dict[int, Flags]:
        """[N] the nodes that follow each regulator. The one with the most nodes comes first."""
        behind = {}
        for n in self._regulators:
            panel, slopes = self._panels[n], seen.slopes[:, n - len(self._panels)]
            whole_range_pu = panel.steps * panel.tap_v / panel.nominal
            behind[n] = (np.abs(slopes) > _BEHIND * whole_range_pu) & ~self._is_upstream
        return dict(sorted(behind.items(), key=lambda item: -item[1].sum()))

    def _own_regulators(self, seen: Obstacles) -> Indices:
        """[N] the nearest regulator that each node is behind, or −1."""
        own = np.full(len(seen.v_pu), -1)
        for n, nodes in self._behind(seen).items():
            own[nodes] = n
        return own

    def _as_far_as_the_source(self, seen: Obstacles, side: int) -> Flags:
        """[N] whether a node could be brought as near its band as every source's bus is."""
        outwards_pu = seen.v_pu if side == HIGH else -seen.v_pu
        source_pu = min((outwards_pu[nodes].max() for nodes in self._sources), default=-np.inf)
        over_pu = seen.excess_pu[side] + source_pu - outwards_pu
        found: Flags = over_pu > VIOLATION_TOLERANCE_PU
        found &= seen.least_pu[side] < over_pu + VIOLATION_TOLERANCE_PU
        return found | self._is_source


class _Total:
    """Adds up the findings of one cause."""

    def __init__(self) -> None:
        self._steps: set[int] = set()
        self._nodes = Counter[int](), Counter[int]()
        self._furthest_pu: dict[int, float] = defaultdict(float)
        self._controls, self._against = Counter[str](), Counter[int]()

    def add(self, step: int, found: _Finding, seen: Obstacles) -> None:
        self._reason = found.reason
        self._steps.add(step)
        self._controls.update(panel.name for panel in found.controls)
        self._against.update(found.against)
        for side, node in np.argwhere(found.limits).tolist():
            self._nodes[side][node] += 1
            self._furthest_pu[node] = max(self._furthest_pu[node], seen.excess_pu[side, node])

    def cause(self, names: Sequence[str]) -> Cause:
        def ranked(steps: Counter[int]) -> tuple[str, ...]:
            far_pu = {n: round(self._furthest_pu.get(n, 0.0), 6) for n in steps}  # so phases tie
            order = sorted(steps, key=lambda n: (-steps[n], -far_pu[n], n))
            return tuple(names[n] for n in order)

        high, low = map(ranked, self._nodes)
        controls = tuple(name for name, _ in self._controls.most_common())
        furthest_pu = float(max(self._furthest_pu.values()))
        return Cause(
            self._reason, len(self._steps), high, low, furthest_pu, controls, ranked(self._against)
        )
