"""How each bus is judged: between which nodes, and on what base."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import log, sqrt

from equivar.errors import InputError, listing
from equivar.plant.opendss import wiring
from equivar.plant.opendss.engine import Engine
from equivar.plant.opendss.wiring import DEVICES, Element, Neutrals, Node, Pair

_BASE_SLACK = 1.25
"""Wide enough for taps and voltage drop, and less than the √3 between two kinds of base."""
_OPPOSED = 1.93
"""Between two legs, in leg voltages: 2 at 180°, √3 at 120°, and this at 150°."""
_HIGH_LEG_SUM = 0.75
"""Three balanced phases add up to 0. With a high leg, they add up to that leg's voltage."""
_HIGH_LEG_SLACK = 1.1
"""The engine takes a 240 V high-leg delta for 208 V, which is only 15 % off."""


@dataclass(frozen=True)
class Port:
    """A voltage between two nodes of a bus, where power can also be drawn."""

    bus: str
    pair: Pair
    base_v: float
    between_phases: bool = False

    @property
    def name(self) -> str:
        nodes = self.pair if self.between_phases else self.pair[:1]
        return ".".join([self.bus, *map(str, nodes)])


@dataclass(frozen=True)
class Bus:
    name: str
    nodes: tuple[int, ...]
    """All of them, in the engine's order."""
    phases: tuple[int, ...]
    neutral: int | None
    """The node that phases are measured against, or None where there are three wires."""
    base_v: float
    """From phase to neutral, even where there is none."""
    split_phase: bool
    returns: tuple[int, ...] = ()
    """Its nodes that are on a neutral conductor, whether or not `neutral` is one of them."""
    corner: int | None = None
    """The node of a delta's third phase, where that phase is the ground itself."""

    @property
    def wires(self) -> tuple[int, ...]:
        """Its phases, a grounded one too."""
        return self.phases if self.corner is None else (*self.phases, self.corner)

    def port(self, pair: Pair) -> Port:
        first, second = pair
        if second not in self.wires:
            return Port(self.name, pair, self.base_v)
        if first not in self.wires:
            return Port(self.name, (second, first), self.base_v)
        between = 2.0 if self.split_phase else sqrt(3)
        return Port(self.name, pair, self.base_v * between, between_phases=True)

    def ports(self, phases: Sequence[int] = ()) -> tuple[Port, ...]:
        """Those of a device on `phases`, or on all. Two named phases are one port between them."""
        if len(phases) > 1 and phases[-1] == self.neutral:  # as a script writes a device's bus
            return tuple(port for phase in phases[:-1] for port in self.ports([phase]))
        if missing := set(phases) - set(self.wires):
            raise InputError(
                f'bus "{self.name}" has no phase {min(missing)}, only '
                f"{listing(map(str, self.phases))}."
            )
        chosen = [wire for wire in self.wires if wire in phases or not phases]
        if self.neutral is not None and len(phases) != 2:
            return tuple(self.port((phase, self.neutral)) for phase in chosen)
        if len(chosen) == 1:
            raise InputError(
                f'bus "{self.name}" has no neutral, so name two phases, as in '
                f'"{self.ports()[0].name}", or the bus alone.'
            )
        if len(chosen) == 2:
            first, second = chosen
            return (self.port((3, 1) if chosen == [1, 3] else (first, second)),)
        return tuple(self.port(pair) for pair in pairwise([*chosen, chosen[0]]))


def describe_buses(
    engine: Engine, elements: Sequence[Element], supplied: set[Node], origin: str
) -> tuple[dict[str, Bus], list[str]]:
    """The supplied buses of a solved circuit, and those whose base had to come from a rating."""
    return _Survey(engine, elements, supplied).buses(origin)


class _Survey:
    def __init__(self, engine: Engine, elements: Sequence[Element], supplied: set[Node]) -> None:
        self._engine = engine
        self._elements = elements = [element for element in elements if element.enabled]
        self._volts = {(t.bus, n): 0j for e in elements for t in e.terminals for n in (0, *t.nodes)}
        self._nodes: dict[str, list[int]] = defaultdict(list)
        solved = engine.vectors()[0].tolist()
        for written, place in engine.node_index().items():
            bus, _, node = written.rpartition(".")
            self._nodes[bus].append(int(node))
            if (bus, int(node)) in self._volts:
                self._volts[bus, int(node)] = solved[place]
        self._zone = wiring.zones(wiring.without_bonds(elements, self._volts))
        self._neutrals = found = wiring.find_neutrals(elements, self._volts, supplied, self._zone)
        # A transformer on a dead phase is joined to the source by its neutral alone.
        self._phases = wiring.supplied_nodes(elements, found.nodes) if found.nodes else supplied
        self._three_wire = wiring.three_wire_zones(elements, self._zone, found.nodes)
        self._three_wire |= found.corner_grounded
        self._uses = _neutral_uses(elements, found.nodes)

    def buses(self, origin: str) -> tuple[dict[str, Bus], list[str]]:
        names = self._engine.dss.Circuit.AllBusNames()
        solved = [bus for name in names if (bus := self._as_solved(name))]
        ratings = _ratings(self._elements, self._zone, self._neutrals)
        # A far bus can sag a long way, so a zone's level is the highest that any of its buses has.
        levels_v: dict[tuple[str, bool], float] = defaultdict(float)
        for bus in solved:
            key = self._zone[bus.name], bus.neutral is None
            levels_v[key] = max(levels_v[key], bus.base_v)
        buses, rebased = {}, []
        for bus in solved:
            zone = self._zone[bus.name]
            level_v = levels_v[zone, bus.neutral is None]
            self._engine.dss.Circuit.SetActiveBus(bus.name)
            base_v = 1000 * self._engine.dss.Bus.kVBase()
            rated_v = min(ratings[zone], key=lambda value: abs(value - level_v), default=0.0)
            fits = any(_near(base_v, value) for value in (level_v, *ratings[zone]))
            if bus.neutral is None and zone in self._neutrals.centre_tapped:
                fits = _near(base_v, rated_v, _HIGH_LEG_SLACK)
            if not fits and _near(rated_v, level_v):
                base_v = rated_v
                rebased.append(bus.name)
            elif not fits and not _near(base_v, bus.base_v):
                raise InputError(
                    f'{origin}: bus "{bus.name}" is at {bus.base_v * sqrt(3) / 1000:.4g} kV, and '
                    "no voltage base or transformer rating is near that. Check the transformer "
                    "that feeds it, or add its level to `Set VoltageBases`."
                )
            buses[bus.name] = replace(bus, base_v=base_v)
        return buses, rebased

    def _as_solved(self, name: str) -> Bus | None:
        """The bus with its solved voltage as its base, or None if no phase of it is supplied."""
        nodes = self._nodes[name]
        phases = sorted(node for node in nodes if (name, node) in self._phases)
        if not phases:
            return None
        returns = tuple(node for node in nodes if (name, node) in self._neutrals.nodes)
        used = [node for node in returns if (name, node) in self._uses]
        neutral = max(used, key=lambda node: (self._uses[name, node], -node), default=0)
        zone, corner = self._zone[name], None
        if zone in self._neutrals.corner_grounded and len(phases) < 3:
            corner = next((node for node in nodes if (name, node) in self._neutrals.corners), 0)

        wires = phases if corner is None else [*phases, corner]
        u = [self._volts[name, node] - self._volts[name, neutral] for node in wires]
        highest, across = max(map(abs, u)), abs(u[0] - u[-1])
        if self._is_delta(zone, u):
            level_v = across / sqrt(3)
            return Bus(name, tuple(nodes), tuple(phases), None, level_v, False, returns, corner)
        split_phase = len(u) == 2 and across > _OPPOSED * (abs(u[0]) + abs(u[1])) / 2
        return Bus(name, tuple(nodes), tuple(phases), neutral, highest, split_phase, returns)

    def _is_delta(self, zone: str, u: Sequence[complex]) -> bool:
        """A high-leg delta counts: grounded halfway along one side, it has one phase √3 high."""
        lowest, highest = min(map(abs, u)), max(map(abs, u))
        if len(u) == 2 and zone in self._neutrals.centre_tapped:
            return highest > 1.5 * lowest
        high_leg = len(u) == 3 and abs(sum(u)) > _HIGH_LEG_SUM * highest
        return high_leg or (len(u) > 1 and zone in self._three_wire)


def _neutral_uses(elements: Sequence[Element], neutrals: Collection[Node]) -> Counter[Node]:
    """How many devices return on each neutral node. One that only lines carry is there with 0."""
    uses = Counter[Node]()
    for element in elements if neutrals else ():
        if element.kind in ("line", *DEVICES):
            for terminal in element.terminals:
                for node in ((terminal.bus, number) for number in terminal.nodes):
                    if node in neutrals:
                        uses[node] += element.kind in DEVICES
    return uses


def _ratings(
    elements: Sequence[Element], zone: Mapping[str, str], neutrals: Neutrals
) -> dict[str, set[float]]:
    """Rated volts from phase to neutral of the sources and windings in each zone."""
    feeding: dict[str, set[float]] = defaultdict(set)
    for element in elements:
        for n, terminal in enumerate(element.terminals):
            here = zone[terminal.bus]
            # A primary says little: a 12.47 kV winding may well hang on a 13.2 kV line.
            if terminal.kv and (n or element.kind == "vsource" or not feeding[here]):
                to_neutral = (
                    element.phases == 1
                    and element.has_neutral(terminal, neutrals.nodes)
                    and here not in neutrals.corner_grounded
                )
                feeding[here].add(1000 * terminal.kv / (1 if to_neutral else sqrt(3)))
    return feeding


def _near(a: float, b: float, slack: float = _BASE_SLACK) -> bool:
    return a > 0 and b > 0 and abs(log(a / b)) < log(slack)
