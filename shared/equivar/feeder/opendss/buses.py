"""How each bus is judged: between which nodes, and on what base."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import log, sqrt

from equivar.errors import InputError, listing
from equivar.feeder.opendss import wiring
from equivar.feeder.opendss.engine import Engine
from equivar.feeder.opendss.wiring import NEUTRAL, PHASES, Element, Pair

_BASE_SLACK = log(1.25)


@dataclass(frozen=True)
class Port:
    """A voltage between two nodes of a bus, where power can also be drawn."""

    bus: str
    pair: Pair
    base_v: float

    @property
    def name(self) -> str:
        return ".".join([self.bus, *(str(node) for node in self.pair if node in PHASES)])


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

    def port(self, pair: Pair) -> Port:
        between = 2.0 if self.split_phase else sqrt(3)
        return Port(self.name, pair, self.base_v * (between if set(pair) <= {*PHASES} else 1.0))

    def ports(self, phases: Sequence[int] = ()) -> tuple[Port, ...]:
        """Those of a device on `phases`, or on all. Two named phases are one port between them."""
        if missing := set(phases) - set(self.phases):
            raise InputError(
                f'bus "{self.name}" has no phase {min(missing)}, only '
                f"{listing(map(str, self.phases))}."
            )
        chosen = sorted(phases or self.phases)
        if self.neutral is not None and len(phases) != 2:
            return tuple(self.port((phase, self.neutral)) for phase in chosen)
        if len(chosen) == 1:
            raise InputError(
                f'bus "{self.name}" has no neutral, so name two phases, as in '
                f'"{self.ports()[0].name}", or the bus alone.'
            )
        pairs = [(1, 2), (2, 3), (3, 1)]
        return tuple(self.port(pair) for pair in pairs if set(pair) <= set(chosen))


def describe_buses(
    engine: Engine, elements: Sequence[Element], supplied: set[tuple[str, int]], origin: str
) -> tuple[dict[str, Bus], list[str]]:
    """The supplied buses of a solved circuit, and those whose base had to come from a rating."""
    dss, index, volts = engine.dss, engine.node_index(), engine.vectors()[0]
    zone = wiring.zones(elements)
    three_wire, ratings = wiring.three_wire_zones(elements, zone), _ratings(elements, zone)
    with_neutral = {
        terminal.bus
        for element in elements
        for terminal in element.terminals
        if element.enabled and element.kind in ("line", "load") and NEUTRAL in terminal.nodes
    }
    nodes = defaultdict(list)
    for name, _, node in (written.rpartition(".") for written in index):
        nodes[name].append(int(node))
    buses, rebased = {}, []
    for name in dss.Circuit.AllBusNames():
        phasors = {n: volts[index[f"{name}.{n}"]] for n in PHASES if (name, n) in supplied}
        if not phasors:
            continue
        u = list(phasors.values())
        highest, across = max(map(abs, u)), abs(u[0] - u[-1])
        split_phase = len(u) == 2 and across > 1.93 * (abs(u[0]) + abs(u[1])) / 2
        high_leg = len(u) == 3 and abs(sum(u)) > 0.75 * highest
        delta = len(u) > 1 and (zone[name] in three_wire or high_leg)
        split_phase &= not delta
        level_v = across / sqrt(3) if delta else highest
        dss.Circuit.SetActiveBus(name)
        base_v = 1000 * dss.Bus.kVBase()
        rated = ratings[zone[name]]
        if not any(_near(base_v, value) for value in (level_v, *rated)):
            base_v = min(rated, key=lambda value: abs(value - level_v), default=0.0)
            if not _near(base_v, level_v):
                raise InputError(
                    f'{origin}: bus "{name}" is at {level_v * sqrt(3) / 1000:.4g} kV, and no '
                    "voltage base or transformer rating is near that. Check the transformer that "
                    "feeds it, or add its level to `Set VoltageBases`."
                )
            rebased.append(name)
        neutral = None if delta else NEUTRAL if name in with_neutral else 0
        buses[name] = Bus(
            name, tuple(nodes[name]), tuple(phasors), neutral, base_v, bool(split_phase)
        )
    return buses, rebased


def _ratings(elements: Sequence[Element], zone: Mapping[str, str]) -> dict[str, set[float]]:
    """Rated volts from phase to neutral of the sources and windings in each zone."""
    feeding: dict[str, set[float]] = defaultdict(set)
    for element in elements:
        for n, terminal in enumerate(element.terminals):
            # A primary says little: a 12.47 kV winding may well hang on a 13.2 kV line.
            if terminal.kv and (n or element.kind == "vsource" or not feeding[zone[terminal.bus]]):
                to_neutral = element.phases == 1 and element.has_neutral(terminal)
                feeding[zone[terminal.bus]].add(1000 * terminal.kv / (1 if to_neutral else sqrt(3)))
    return feeding


def _near(a: float, b: float) -> bool:
    return a > 0 and b > 0 and abs(log(a / b)) < _BASE_SLACK
