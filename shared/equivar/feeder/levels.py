"""A feeder's voltage levels: each bus's nominal kV, and what is upstream of which equipment."""

from collections.abc import Mapping
from math import sqrt
from typing import TYPE_CHECKING, TypeGuard

from equivar.feeder.base import Feeder
from equivar.plant.branch import first_in_group

if TYPE_CHECKING:
    from equivar.feeder.opendss.feeder import OpenDssFeeder

_SAME_LEVEL = 1.2
"""Bases within this ratio, such as 12.47 and 13.2 kV, are one level."""
_LOW_VOLTAGE_KV = 1.0
_HIGHEST_PRIMARY_KV = 50.0
"""Primaries end at 35 kV, or rarely 46. What is higher feeds substations."""


def is_opendss(feeder: Feeder) -> TypeGuard["OpenDssFeeder"]:
    """Told without importing the engine."""
    return hasattr(feeder, "generator_elements")


def nominal_kv(feeder: Feeder) -> Mapping[str, float]:
    """Between lines, for each bus whose base the model states.

    A lateral of one phase has the kV of the three that it comes from, and a split-phase service
    that across its two legs.
    """
    if not is_opendss(feeder):
        return getattr(feeder, "bus_kv", {})
    return {
        name: bus.base_v * (2 if bus.split_phase else sqrt(3)) / 1000
        for name, bus in feeder.circuit.buses.items()
    }


def upstream_of_substation(feeder: Feeder) -> list[str]:
    """The buses between a source and its substation transformer; none if it has no such one."""
    kv = nominal_kv(feeder)
    if any(bus not in kv for bus in feeder.buses):
        return []
    ends = [(link.from_bus, link.to_bus) for link in feeder.links if link.closed]
    steps = [(a, b) for a, b in ends if max(kv[a], kv[b]) > _SAME_LEVEL * min(kv[a], kv[b])]
    network = first_in_group(set(ends) - set(steps), feeder.buses)
    served = {bus for bus, kva in zip(feeder.buses, feeder.load_kva, strict=True) if kva}
    served |= {unit.bus for unit in feeder.generators}

    def feeds_a_substation(source: str) -> bool:
        own = {bus for bus in feeder.buses if network[bus] == network[source]}
        fed = {network[b if a in own else a] for a, b in steps if a in own or b in own}
        if own & served or not fed or any(kv[bus] > kv[source] for bus in fed):
            return False
        if kv[source] > _HIGHEST_PRIMARY_KV:
            return True
        if len(fed) > 1:  # a primary, with transformers along it
            return False
        (below,) = fed
        if kv[below] > _LOW_VOLTAGE_KV:
            return True
        # A model of a low-voltage network starts at its transformer, which serves many buses.
        return own == {source} and sum(network[bus] == below for bus in served) > 1

    upstream = {network[bus] for bus in feeder.source_buses if feeds_a_substation(bus)}
    return [bus for bus in feeder.buses if network[bus] in upstream]


def upstream_of_regulators(feeder: Feeder) -> list[str]:
    """The buses that reach a source without passing a live regulator; all, if it has none."""
    banks = [set(panel.buses) for panel in feeder.panels] if is_opendss(feeder) else []
    ends = [(link.from_bus, link.to_bus) for link in feeder.links if link.closed]
    # An open-delta bank passes its third phase through a jumper between the same two buses.
    unregulated = [pair for pair in ends if not any(bank.issuperset(pair) for bank in banks)]
    network = first_in_group(unregulated, feeder.buses)
    upstream = {network[bus] for bus in feeder.source_buses}
    return [bus for bus in feeder.buses if network[bus] in upstream]
