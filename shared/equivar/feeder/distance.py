"""How far each bus is from its source, along the feeder."""

from collections.abc import Mapping
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import TYPE_CHECKING

from equivar.feeder.base import Feeder
from equivar.feeder.levels import is_opendss

if TYPE_CHECKING:
    from equivar.feeder.opendss.feeder import OpenDssFeeder

_KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}
"""By the engine's number for mi, kft, km, m, ft, in, cm and mm. 0 is no unit."""


@dataclass(frozen=True, eq=False)
class Distances:
    by_bus: Mapping[str, float]
    """By the shortest way over closed links."""
    fed_from: Mapping[str, str]
    """The bus before each on that way. A source has none."""
    in_km: bool
    """If not, they count branches, since most lines have no length."""
    unmeasured_lines: int
    """Those with no length, which add no km."""


def distances(feeder: Feeder) -> Distances:
    """In km of line if the model gives the length of most lines, and else in branches."""
    line_km = _opendss_km(feeder) if is_opendss(feeder) else getattr(feeder, "line_km", {})
    unmeasured = sum(km is None for km in line_km.values())
    in_km = 2 * unmeasured < len(line_km)
    neighbours: dict[str, list[tuple[str, float]]] = {bus: [] for bus in feeder.buses}
    for link in feeder.links:
        if link.closed and link.from_bus in neighbours and link.to_bus in neighbours:
            length = max(line_km.get(link.name) or 0.0, 0.0) if in_km else 1.0
            neighbours[link.from_bus].append((link.to_bus, length))
            neighbours[link.to_bus].append((link.from_bus, length))
    by_bus, fed_from = dict.fromkeys(feeder.source_buses, 0.0), dict[str, str]()
    nearest = sorted(
        (length, bus, source) for source in by_bus for bus, length in neighbours[source]
    )
    while nearest:
        so_far, bus, before = heappop(nearest)
        if bus not in by_bus:
            by_bus[bus], fed_from[bus] = so_far, before
            for onward, length in neighbours[bus]:
                heappush(nearest, (so_far + length, onward, bus))
    return Distances(by_bus, fed_from, in_km, unmeasured)


def _opendss_km(feeder: "OpenDssFeeder") -> dict[str, float | None]:
    """Of each line but the switches. One with no unit of its own has that of its line code."""
    engine = feeder.circuit.start()
    lines, codes, found = engine.dss.Lines, engine.dss.LineCodes, {}
    for _ in engine.each(lines):
        if lines.IsSwitch():
            continue
        unit = int(lines.Units())
        if not unit and lines.LineCode():
            codes.Name(lines.LineCode())
            unit = int(codes.Units())
        found[lines.Name().lower()] = lines.Length() * _KM_PER_UNIT[unit] if unit else None
    return found
