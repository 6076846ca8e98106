"""Who is supplied at each node of a feeder."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Literal

from equivar.feeder.base import Feeder
from equivar.feeder.levels import is_opendss

if TYPE_CHECKING:
    from equivar.plant.opendss.buses import Bus
    from equivar.plant.opendss.circuit import Circuit

Counted = Literal["customers", "loads", "loaded buses"]


@dataclass(frozen=True, eq=False)
class Customers:
    counted: Counted
    """What stands for a customer. Only an OpenDSS model that sets `NumCust` has true ones."""
    loads: tuple[tuple[frozenset[str], int], ...]
    """The nodes that each load is on, and how many it counts as."""

    @property
    def total(self) -> int:
        return sum(count for _, count in self.loads)

    def on_any(self, nodes: Collection[str]) -> int:
        """Each counts once, on however many of `nodes` it is."""
        wanted = set(nodes)
        return sum(count for own, count in self.loads if own & wanted)

    def by_node(self) -> dict[str, int]:
        found: dict[str, int] = {}
        for nodes, count in self.loads:
            for node in nodes:
                found[node] = found.get(node, 0) + count
        return found


def customers_of(feeder: Feeder) -> Customers:
    if is_opendss(feeder):
        return _of_circuit(feeder.circuit)
    # Storage or generation may have been netted against a bus's load, so any sign counts.
    loaded = (bus for bus, kva in zip(feeder.buses, feeder.load_kva, strict=True) if kva)
    return Customers("loaded buses", tuple((frozenset([bus]), 1) for bus in loaded))


@lru_cache(maxsize=1)
def _of_circuit(circuit: "Circuit") -> Customers:
    """Kept for the last circuit, since a comparison asks for each controller."""
    engine, loads = circuit.start(), []
    for name in engine.each(engine.dss.Loads):
        if name in circuit.loads:
            bus = circuit.buses[circuit.loads[name][0]]
            nodes = _nodes_under(bus, set(engine.dss.CktElement.NodeOrder()))
            loads.append((nodes, engine.dss.Loads.NumCust()))
    is_stated = any(count != 1 for _, count in loads)  # 1 is the engine's default
    return Customers("customers" if is_stated else "loads", tuple(loads))


def _nodes_under(bus: "Bus", wires: set[int]) -> frozenset[str]:
    """The monitored voltages that a load on those wires lies across, or failing that touches."""
    phases = {port.name: set(port.pair) & set(bus.wires) for port in bus.ports()}
    across = [name for name, own in phases.items() if own <= wires]
    return frozenset(across or (name for name, own in phases.items() if own & wires))
