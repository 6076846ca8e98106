"""The nameplates and nominal output of a circuit's PV systems and generators."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import sqrt

from equivar.feeder.base import Generator, VoltVar
from equivar.feeder.opendss.positive import reporting_factor
from equivar.plant.opendss.buses import Bus
from equivar.plant.opendss.engine import Engine
from equivar.plant.opendss.wiring import Element

_LONGEST_STEM = 56
"""Leaves room in a DER id for the number of a repeated name."""
_FITTING_PU = 0.75, 1.33
"""Wide enough for neighbouring voltage classes, and too narrow for a stray √3 or 2."""


def rating_pu(engine: Engine, unit: Element, bus: Bus) -> float:
    """A unit's kV rating, on the base of the port that it is connected across."""
    terminal = unit.terminals[0]
    rated_v = 1000 * float(engine.value(unit.name, "kv"))
    if unit.phases > 1 and not terminal.delta:
        rated_v /= sqrt(3)
    return rated_v / bus.port(unit.pairs(terminal)[0]).base_v


def misrated(
    engine: Engine, units: Sequence[Element], buses: Mapping[str, Bus]
) -> dict[str, tuple[float, float]]:
    """The given and the fitting kV of each unit that is out of its range at 1 p.u. of its bus.

    The engine makes such a unit an impedance, whose power can be far beyond its kVA.
    """
    found = {}
    for unit in units:
        kv, lowest, highest = (
            float(engine.value(unit.name, key)) for key in ("kv", "vminpu", "vmaxpu")
        )
        seen_pu = 1 / rating_pu(engine, unit, buses[unit.bus])
        # A range that leaves out 1 p.u. is the author's choice, and says nothing of the rating.
        lowest = max(lowest, _FITTING_PU[0]) if lowest < 1 else _FITTING_PU[0]
        highest = min(highest, _FITTING_PU[1]) if highest > 1 else _FITTING_PU[1]
        if not lowest <= seen_pu <= highest:
            found[unit.name] = kv, kv * seen_pu
    return found


def nameplates(
    engine: Engine, units: Sequence[Element], curves: Mapping[str, VoltVar], phases: int
) -> Iterator[Generator]:
    """Each unit of a solved circuit, under a name that a DER can have.

    `phases` is the number that each conductor stands for.
    """
    names: set[str] = set()
    for unit in units:
        stem = re.sub(r"[^a-z0-9_.-]", "_", unit.name.partition(".")[2]).lstrip("_.-")
        name = stem = stem[:_LONGEST_STEM] or unit.kind
        copies = 1
        while name in names:
            copies += 1
            name = f"{stem}-{copies}"
        names.add(name)
        yield replace(_nameplate(engine, unit, phases), name=name, volt_var=curves.get(unit.name))


def _nameplate(engine: Engine, unit: Element, phases: int) -> Generator:
    def power(key: str) -> float:
        total = phases * float(engine.value(unit.name, key))
        return total if phases == 1 else round(total, 5)

    s_kva, scale = power("kva"), -phases / reporting_factor(engine)
    p_kw, q_kvar = (round(scale * x, 5) + 0.0 for x in engine.dss.CktElement.TotalPowers()[:2])
    found = Generator(unit.name, unit.bus, p_kw, q_kvar, s_kva, solar=unit.kind == "pvsystem")
    if found.solar:
        return replace(
            found,
            p_peak_kw=min(power("pmpp") * float(engine.value(unit.name, "%pmpp")) / 100, s_kva),
            q_min_kvar=-abs(power("kvarmaxabs")),
            q_max_kvar=abs(power("kvarmax")),
        )
    # Unless the script sets them, a Generator's limits are just twice its present kvar.
    written = engine.written(unit.name)
    return replace(
        found,
        p_peak_kw=max(power("kw"), 0.0),
        q_min_kvar=min(power("minkvar"), 0.0) if "minkvar" in written else None,
        q_max_kvar=max(power("maxkvar"), 0.0) if "maxkvar" in written else None,
    )
