"""What is connected to what: which nodes are supplied, and which conductors are neutrals.

Node numbers do not say: any number can be a neutral.
"""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, compress, pairwise

from equivar.plant.branch import first_in_group
from equivar.plant.opendss.engine import Engine, items

WOUND = ("transformer", "autotrans")
CONDUCTING = ("line", "reactor", "capacitor")
GENERATING = ("pvsystem", "generator")
DEVICES = ("load", "storage", *GENERATING)

Node = tuple[str, int]
"""A bus, and the number of one of its nodes."""
Pair = tuple[int, int]
"""Two nodes of a bus. Node 0 is the ground."""

_NEAR_GROUND = 0.3
"""Of the highest voltage in the zone. A high-leg delta's lower phases are at 0.58."""
_ALIKE = 0.7
"""The windings of one bank have voltages within this ratio, even when it is unevenly loaded."""


@dataclass(frozen=True)
class Terminal:
    bus: str
    nodes: tuple[int, ...]
    closed: tuple[bool, ...]
    delta: bool
    kv: float
    """The rating of a winding or a source, as the script gives it; 0 for anything else."""


@dataclass(frozen=True)
class Element:
    name: str
    """With its class, as in `line.l1`."""
    enabled: bool
    phases: int
    terminals: tuple[Terminal, ...]

    @cached_property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    @property
    def bus(self) -> str:
        return self.terminals[0].bus

    def pairs(self, terminal: Terminal) -> tuple[Pair, ...]:
        """The nodes across each phase of a load, generator or winding."""
        nodes = terminal.nodes
        if terminal.delta:
            return tuple(pairwise((*nodes[:3], nodes[0])))[: self.phases]
        return tuple((node, (*nodes, 0)[self.phases]) for node in nodes[: self.phases])

    def has_neutral(self, terminal: Terminal, neutrals: Container[Node] = ()) -> bool:
        """Whether a phase of it ends on the ground or on one of `neutrals`."""
        ends = (node for pair in self.pairs(terminal) for node in pair)
        return any(not node or (terminal.bus, node) in neutrals for node in ends)


def survey(engine: Engine) -> list[Element]:
    """Every element of the circuit, enabled or not."""
    dss, elements = engine.dss, []
    active = dss.CktElement
    for name in map(str.lower, dss.Circuit.AllElementNames()):
        dss.Circuit.SetActiveElement(name)
        kind, phases, size = name.partition(".")[0], active.NumPhases(), active.NumConductors()
        buses = active.BusNames()
        connections, ratings = ["wye"] * len(buses), [0.0] * len(buses)
        if kind in WOUND:
            connections = items(dss.Properties.Value("conns"))
            ratings = [float(kv) for kv in items(dss.Properties.Value("kvs"))]
        elif kind in DEVICES:
            connections = [dss.Properties.Value("conn")]
        elif kind == "vsource":
            ratings[0] = float(dss.Properties.Value("basekv"))
        terminals = []
        for n, written in enumerate(buses):
            bus, *given = written.lower().split(".")
            nodes = [int(node) for node in given if node.isdigit()]
            nodes += [k + 1 if k < phases else 0 for k in range(len(nodes), size)]
            closed = [True] * size
            if kind in (*WOUND, *CONDUCTING) and active.IsOpen(n + 1, 0):
                closed = [not active.IsOpen(n + 1, k + 1) for k in range(size)]
            delta = connections[n].lower() == "delta"
            terminals.append(Terminal(bus, tuple(nodes[:size]), tuple(closed), delta, ratings[n]))
        if terminals:
            elements.append(Element(name, active.Enabled(), phases, tuple(terminals)))
    return elements


def supplied_nodes(elements: Iterable[Element], neutrals: Container[Node] = ()) -> set[Node]:
    """The nodes that closed conductors and windings join to a source, not by way of `neutrals`."""
    root = ("", 0)
    joins = []
    for element in filter(lambda element: element.enabled, elements):
        ends = [
            [
                (t.bus, n) if n and closed and (t.bus, n) not in neutrals else None
                for n, closed in zip(t.nodes, t.closed, strict=True)
            ]
            for t in element.terminals
        ]
        if element.kind == "vsource":
            joins += [(root, node) for node in ends[0] if node]
        elif element.kind in WOUND:
            closed = (any(t.closed[: element.phases]) for t in element.terminals)
            joins += pairwise(node for end in compress(ends, closed) for node in end if node)
        elif element.kind in CONDUCTING and len(ends) == 2:
            joins += [(a, b) for a, b in zip(*ends, strict=True) if a and b]
    group = first_in_group(joins, [root])
    return {node for node, first in group.items() if first == root} - {root}


def zones(elements: Sequence[Element]) -> dict[str, str]:
    """For each bus, one bus that stands for all those it reaches without passing a transformer."""
    joins = [(e.bus, e.terminals[-1].bus) for e in elements if e.kind in CONDUCTING and e.enabled]
    return first_in_group(joins, (t.bus for element in elements for t in element.terminals))


def three_wire_zones(
    elements: Iterable[Element], zone: dict[str, str], neutrals: Container[Node] = ()
) -> set[str]:
    """The zones in which equipment is connected between phases alone."""
    seen: dict[str, set[str]] = defaultdict(set)
    for element in filter(lambda element: element.enabled, elements):
        if element.kind == "vsource":
            seen[zone[element.bus]].add("source")
        elif element.kind in ("load", *GENERATING, *WOUND):
            for terminal in element.terminals:
                if not element.has_neutral(terminal, neutrals):
                    use = "between phases"
                elif element.kind in WOUND:
                    use = "grounded winding" if 0 in terminal.nodes else "star point"
                else:
                    use = "to neutral"
                seen[zone[terminal.bus]].add(use)
    return {
        name
        for name, uses in seen.items()
        if "between phases" in uses
        and "grounded winding" not in uses
        and not ("to neutral" in uses and uses & {"source", "star point"})
    }


@dataclass(frozen=True)
class Neutrals:
    nodes: frozenset[Node] = frozenset()
    """Every node on a neutral, shield or earthing conductor, other than the ground itself."""
    centre_tapped: frozenset[str] = frozenset()
    """The zones that a winding with a centre tap feeds."""
    corner_grounded: frozenset[str] = frozenset()
    """The zones in which one phase of a delta is the ground itself."""
    corners: frozenset[Node] = frozenset()
    """The nodes on such a phase."""


def without_bonds(elements: Sequence[Element], volts: Mapping[Node, complex]) -> list[Element]:
    """Leaves out the wires that only join neutrals, as they may join two voltage levels."""
    highest: dict[str, float] = defaultdict(float)
    for (bus, _), u in volts.items():
        highest[bus] = max(highest[bus], abs(u))

    def is_bond(element: Element) -> bool:
        ends = ((terminal.bus, node) for terminal in element.terminals for node in terminal.nodes)
        return all(abs(volts[end]) < _NEAR_GROUND * highest[end[0]] for end in ends)

    return [element for element in elements if not is_bond(element)]


def find_neutrals(
    elements: Sequence[Element],
    volts: Mapping[Node, complex],
    supplied: set[Node],
    zone: Mapping[str, str],
) -> Neutrals:
    """From a solved circuit's enabled elements. `volts` holds each bus's node 0 too.

    A conductor is a neutral if windings meet on it as a star or a centre tap, and a phase if they
    meet on it as a delta or it is a star's far end. Failing both, one near the ground is a neutral.
    """
    conductor = first_in_group(_wire_ends(elements, volts), volts)
    stars, phases, grounded, tapped = set[Node](), set[Node](), set[Node](), set[str]()
    for node, ends, cosine in _meetings(elements, volts):
        if cosine < -0.25 and all(number for _, number in ends):  # 120° or 180°
            stars.add(conductor[node])
            phases.update(conductor[end] for end in ends)
            if cosine < -0.9:
                tapped.add(zone[node[0]])
        elif 0.25 < cosine < 0.75:  # 60°
            corners = node, *ends
            phases.update(conductor[corner] for corner in corners)
            grounded.update(corner for corner in corners if not corner[1])

    highest: dict[Node, float] = defaultdict(float)
    level: dict[str, float] = defaultdict(float)
    for node, u in volts.items():
        highest[conductor[node]] = max(highest[conductor[node]], abs(u))
        level[zone[node[0]]] = max(level[zone[node[0]]], abs(u))
    # An unsupplied conductor is near the ground as well, but is a dead phase unless it is earthed.
    in_use = {conductor[node] for node in volts if node in supplied or not node[1]}
    in_use.update(conductor[node] for node in _earthed(elements))
    stars.update(conductor[node] for node in _floating_stars(elements, supplied))

    def is_neutral(node: Node) -> bool:
        wire = conductor[node]
        low = wire in in_use and highest[wire] < _NEAR_GROUND * level[zone[node[0]]]
        return wire not in phases and (wire in stars or low)

    corner_wires = {conductor[node] for node in grounded}
    return Neutrals(
        nodes=frozenset(node for node in volts if node[1] and is_neutral(node)),
        centre_tapped=frozenset(tapped),
        corner_grounded=frozenset(zone[bus] for bus, _ in grounded),
        corners=frozenset(node for node in volts if node[1] and conductor[node] in corner_wires),
    )


def _wire_ends(
    elements: Sequence[Element], volts: Mapping[Node, complex]
) -> Iterator[tuple[Node, Node]]:
    """The two ends of each closed wire of a line, and of a reactor that is in series."""
    for element in elements:
        if element.kind in ("line", "reactor") and len(element.terminals) == 2:
            near, far = element.terminals
            for a, b, *closed in zip(near.nodes, far.nodes, near.closed, far.closed, strict=True):
                ends = (near.bus, a), (far.bus, b)
                u, other = volts[ends[0]], volts[ends[1]]
                in_series = element.kind == "line" or abs(u - other) < abs(u + other) / 4
                if all(closed) and in_series:
                    yield ends


def _meetings(
    elements: Sequence[Element], volts: Mapping[Node, complex]
) -> Iterator[tuple[Node, tuple[Node, Node], float]]:
    """Each node where two like windings meet, their far ends, and the cosine between them."""
    far_ends: dict[Node, set[Node]] = defaultdict(set)
    for element in elements:
        if element.kind in WOUND:
            for terminal in element.terminals:
                for a, b in element.pairs(terminal):
                    far_ends[terminal.bus, a].add((terminal.bus, b))
                    far_ends[terminal.bus, b].add((terminal.bus, a))
    for node, ends in far_ends.items():
        for first, second in combinations(ends, 2):
            u, other = volts[first] - volts[node], volts[second] - volts[node]
            if min(abs(u), abs(other)) > _ALIKE * max(abs(u), abs(other)):
                yield node, (first, second), (u * other.conjugate()).real / abs(u * other)


def _earthed(elements: Sequence[Element]) -> Iterator[Node]:
    """The nodes with an earthing rod, which scripts write as a reactor of one phase."""
    for element in elements:
        if element.kind == "reactor" and element.phases == 1:
            ends = [(terminal.bus, terminal.nodes[0]) for terminal in element.terminals]
            if not all(number for _, number in ends):
                yield from ends


def _floating_stars(elements: Sequence[Element], supplied: set[Node]) -> Iterator[Node]:
    """The nodes that nothing holds but devices from three phases."""
    feeding: dict[Node, set[int]] = defaultdict(set)
    for element in elements:
        if element.kind in DEVICES:
            for a, b in element.pairs(element.terminals[0]):
                if b and (element.bus, b) not in supplied and (element.bus, a) in supplied:
                    feeding[element.bus, b].add(a)
    return (node for node, phases in feeding.items() if len(phases) >= 3)
