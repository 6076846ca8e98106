"""The DERs of a first study: the user's, the feeder's own, proposed ones, or every rooftop."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.control.der import Der
from equivar.control.ieee1547 import Q_SHARE_OF_NAMEPLATE
from equivar.errors import InputError, PowerFlowDivergedError
from equivar.feeder.base import Feeder, Generator
from equivar.plant.base import Plant, Scenarios
from equivar.profiles.schedule import nominal
from equivar.profiles.shapes import is_opendss
from equivar.study.spec import MAX_DERS

if TYPE_CHECKING:  # the engine is an optional extra
    from equivar.feeder.opendss.feeder import OpenDssFeeder

_MOST_OWN = 30
"""A first study should train in a minute or two."""
_MOST_CANDIDATES = 150
"""Each costs a column of sensitivities, and neighbours hardly differ."""
_LIFT = 0.6
"""The share of the drop that q undoes: enough to matter, without making control trivial."""
_SOLAR_RISE = 0.9
"""The share of the drop that full sun adds, so that noon is about as hard as the evening."""
_SOLAR_CEILING_PU = 1.09
"""Just under where inverters trip."""
_LEAST_SHARE = 0.1
"""Of the drop, so that DERs and their solar stay visible where regulators undo all of it."""
_KVA_PER_KW = 1.12
"""Just over 1/√(1 − 0.44²), so that full q at full sun clips no power."""


@dataclass(frozen=True)
class Sites:
    ders: list[Der]
    reason: str
    """How they were chosen, for the comment in the study."""


def given(feeder: Feeder, wanted: Sequence[tuple[str, float]]) -> Sites:
    """A DER for each (bus, kvar). It takes the place of the largest generator there, if any."""
    spare = sorted(feeder.generators, key=_rating_kva)
    taken = {unit.name.casefold() for unit in spare}
    ders, problems = [], []
    for bus, kvar in wanted:
        try:
            home = feeder.der_bus(bus)
        except InputError as error:
            problems.append(f"--der {bus}:{kvar:g}: {error}")
            continue
        if here := [unit for unit in spare if unit.bus == home]:
            spare.remove(here[-1])
            ders.append(replace(_own_der(here[-1]), bus=bus, q_min_kvar=-kvar, q_max_kvar=kvar))
        else:
            ders.append(_der(new_id(bus, taken), bus, kvar, rounded(kvar / Q_SHARE_OF_NAMEPLATE)))
    if problems:
        raise InputError(*problems)
    return Sites(
        ders,
        "The sites and reactive limits are those given with --der. A DER at the bus of one of the "
        "feeder's generators has its name, and so takes its place. Any other is rated so that its "
        f"reactive limit is {Q_SHARE_OF_NAMEPLATE:.0%} of its peak power.",
    )


def own(feeder: Feeder) -> Sites | None:
    """The feeder's generators as DERs, or None if it has none that could move a voltage."""
    units = [u for u in feeder.generators if _rating_kva(u) > 0 and is_site(feeder, u.bus)]
    ders = [der for der in map(_own_der, units) if der.q_max_kvar > der.q_min_kvar]
    if not ders:
        return None
    which = "the feeder's own generators"
    if len(ders) > _MOST_OWN:
        largest = sorted(ders, key=lambda der: -der.q_max_kvar)[:_MOST_CANDIDATES]
        effect = np.diag(_reactance(feeder, largest)) * [der.q_max_kvar for der in largest]
        kept = {largest[n] for n in np.argsort(-effect)[:_MOST_OWN]}
        which = f"the {_MOST_OWN} of the feeder's {len(ders)} generators that move voltage most"
        ders = [der for der in ders if der in kept]
    return Sites(
        ders,
        f"These are {which}. A DER whose id is a generator's name takes its place. The ratings "
        "are the model's. Where it sets no reactive limit below the kVA and no Volt/Var curve, the "
        f"limit is {Q_SHARE_OF_NAMEPLATE:.0%} of the rating, which IEEE 1547 category B asks for.",
    )


def proposed(feeder: Feeder, peak: Scenarios | None = None) -> Sites:
    """Loaded buses with a large voltage drop, electrically far from each other.

    The drop is that at `peak`, or at nominal load. Regulators hide it from the buses behind them,
    so the sites go by the drop with the taps held, and the sizes by what the regulators leave.
    """
    plant, loaded = feeder.plant(), peak or nominal(feeder)
    load = "the peak of the model's shapes" if peak else "nominal load"
    drop, _ = _drop(feeder, plant, _held(loaded, plant))
    left_over, no_load_pu = _drop(feeder, plant, loaded)
    if not np.isfinite(drop + left_over).all():
        raise PowerFlowDivergedError(f"{feeder.name}: the power flow diverged at {load}.")
    share_left = np.clip(left_over.max() / (drop.max() or 1), _LEAST_SHARE, 1)
    order = [n for n in np.argsort(-drop, kind="stable") if feeder.load_kva[n] and drop[n] > 1e-5]
    order = [n for n in order if is_site(feeder, feeder.buses[n])]
    order = order[:: -(-len(order) // _MOST_CANDIDATES) or 1]
    taken = {unit.name.casefold() for unit in feeder.generators}
    trials = [_der(new_id(feeder.buses[n], taken), feeder.buses[n], 1, 0) for n in order]
    reactance = _reactance(feeder, trials) if trials else np.empty((0, 0))
    picks = _far_apart(reactance, drop[order], 5 if len(feeder.buses) <= 200 else 12)
    if not picks:
        raise InputError(
            f"{feeder.name}: no load lowers a voltage that reactive power could raise, so there is "
            "no site to propose. Place DERs with --der BUS:KVAR."
        )
    ders, drop, left_over = [trials[n] for n in picks], drop[order][picks], left_over[order][picks]
    q_kvar = _LIFT * share_left * drop / np.abs(reactance[np.ix_(picks, picks)]).sum(axis=1)
    q_kvar *= min(1, np.abs(loaded.load_kva).sum() / q_kvar.sum())
    rise = np.minimum(_SOLAR_CEILING_PU - no_load_pu, _SOLAR_RISE * left_over)
    rise = np.maximum(rise, _LEAST_SHARE * drop)
    p_kw = q_kvar / np.maximum(_solar_rise(feeder, ders, q_kvar) / rise, Q_SHARE_OF_NAMEPLATE)
    that_drop = (
        "what the feeder's own controls leave of it" if plant.switchgear.names else "that drop"
    )
    return Sites(
        [
            _der(der.id, der.bus, rounded(q), rounded(p))
            for der, q, p in zip(ders, q_kvar, p_kw, strict=True)
        ],
        "The feeder has no generators to use, so these are proposed. The sites are loaded buses "
        f"with a large voltage drop at {load}, electrically far from each other. By the "
        f"sensitivities dv/dq, the reactive limits together undo about {_LIFT:.0%} of {that_drop}, "
        "unless that takes more kvar than the feeder has kVA of load. The solar raises the voltage "
        f"by up to {_SOLAR_RISE:.0%} of the drop, and less where voltages are high at no load.",
    )


def rooftops(feeder: Feeder, peak_kw: float, placed: Sites | None = None) -> Sites:
    """One of `peak_kw` for each house, after the DERs that are `placed` already."""
    if is_opendss(feeder):
        houses = list(_single_phase_loads(feeder))
        house, where = "single-phase load", "on that load's own phase"
    else:
        loads = zip(feeder.buses, feeder.load_kva.real, strict=True)
        houses = [bus for bus, kw in loads if kw > 0]
        house, where = "loaded bus", "balanced like the feeder"
    houses = [bus for bus in houses if is_site(feeder, bus)]
    ders = list(placed.ders) if placed else []
    if not houses:
        raise InputError(f"--rooftops: {feeder.name} has no {house}. Use --der BUS:KVAR.")
    if len(ders) + len(houses) > MAX_DERS:
        raise InputError(
            f"--rooftops: {feeder.name} has {len(houses):,} houses, and a study may have "
            f"{MAX_DERS:,} DERs. Use --der BUS:KVAR."
        )
    taken = {
        name.casefold() for name in (*(u.name for u in feeder.generators), *(d.id for d in ders))
    }
    s_kva = rounded(_KVA_PER_KW * peak_kw, 6)
    q_kvar = rounded(Q_SHARE_OF_NAMEPLATE * s_kva, 3)
    ders += [Der(new_id(bus, taken), bus, -q_kvar, q_kvar, peak_kw, s_kva) for bus in houses]
    reason = (
        f"--rooftops put {peak_kw:g} kW of solar at every {house}, {where}. Each inverter is rated "
        f"at {_KVA_PER_KW:g} times that, and its reactive limit is {Q_SHARE_OF_NAMEPLATE:.0%} of "
        "the rating, which IEEE 1547 category B asks for."
    )
    return Sites(ders, f"{placed.reason} After those, {reason}" if placed else reason)


def _single_phase_loads(feeder: "OpenDssFeeder") -> Iterator[str]:
    """Each as a DER's bus. The loads of a 120/240 V service are one house, across both legs."""
    from equivar.plant.opendss.wiring import survey

    circuit, services = feeder.circuit, set[str]()
    for element in survey(circuit.start()):
        if element.name not in circuit.loads:
            continue
        bus = circuit.buses[element.bus]
        phases = [node for node in element.terminals[0].nodes if node in bus.phases]
        if bus.split_phase and bus.name not in services:
            services.add(bus.name)
            yield ".".join([bus.name, *map(str, bus.phases)])
        elif not bus.split_phase and element.phases == 1:
            yield ".".join([bus.name, *map(str, phases)])


def _drop(feeder: Feeder, plant: Plant, loaded: Scenarios) -> tuple[Vector, float]:
    """How far the load of one scenario lowers each bus, and the highest voltage without it."""
    idle = replace(loaded, load_kva=0 * loaded.load_kva, own_load_kva=None)
    full_load, no_load = (plant.solve(each, each.der_kw).v_pu[0] for each in (loaded, idle))
    drop = np.zeros(len(feeder.buses))
    with np.errstate(invalid="ignore"):  # NaN is how the caller learns of a divergence
        np.maximum.at(drop, plant.node_buses, no_load - full_load)
    return drop, no_load.max()


def _held(scenario: Scenarios, plant: Plant) -> Scenarios:
    """With any live controls held where they stand."""
    gear = plant.switchgear
    return replace(scenario, taps=np.array([gear.positions])) if gear.names else scenario


def _far_apart(reactance: Matrix, drop: Vector, count: int) -> list[int]:
    """Pivoted Cholesky: each pick has most drop, weighted by what earlier picks cannot do there."""
    rest, picks = (reactance + reactance.T) / 2, list[int]()
    alone = np.diag(rest).clip(1e-15)
    while len(picks) < count and (distinct := np.diag(rest) / alone).max(initial=0) > 0.05:
        picks.append(pick := int(np.argmax((distinct > 0.05) * distinct * drop**2)))
        rest = rest - np.outer(rest[pick], rest[pick]) / rest[pick, pick]
    return picks


def _solar_rise(feeder: Feeder, ders: Sequence[Der], p_kw: Vector) -> Vector:
    """How far this active power raises the voltage at each DER, to first order."""
    plant, share = feeder.plant(ders), 0.1
    dark = _held(nominal(feeder, ders), plant)
    sunny = replace(dark, der_kw=share * p_kw[None])
    before, after = (plant.solve(each, dark.der_kw).der_v_pu[0] for each in (dark, sunny))
    return np.asarray((after - before) / share)


def _reactance(feeder: Feeder, ders: Sequence[Der]) -> Matrix:
    return feeder.plant(ders).linear_model().reactance


def _der(name: str, bus: str, q_kvar: float, p_kw: float) -> Der:
    return Der(name, bus, -q_kvar, q_kvar, p_kw)


def _own_der(unit: Generator) -> Der:
    """With the generator's nameplate. A reactive limit at the kVA is a model's way to set none."""
    rating_kva = _rating_kva(unit)

    def limit(kvar: float | None) -> float:
        if kvar is not None and (abs(kvar) < rating_kva or unit.volt_var):
            return rounded(abs(kvar), 6)
        return rounded(Q_SHARE_OF_NAMEPLATE * rating_kva, 3)

    s_kva = rounded(rating_kva, 6) if unit.s_kva else None
    q_range_kvar = -limit(unit.q_min_kvar), limit(unit.q_max_kvar)
    return Der(unit.name, unit.bus, *q_range_kvar, _peak_kw(unit), s_kva)


def is_site(feeder: Feeder, bus: str) -> bool:
    try:
        feeder.der_bus(bus)
    except InputError:
        return False
    return True


def _rating_kva(unit: Generator) -> float:
    return max(unit.p_kw, unit.s_kva or 0)


def _peak_kw(unit: Generator) -> float:
    if unit.p_peak_kw is not None:
        return rounded(unit.p_peak_kw, 6)
    if unit.p_kw > 0 or unit.solar is False:
        return rounded(max(unit.p_kw, 0), 6)
    return rounded(_rating_kva(unit), 6)


def new_id(bus: str, taken: set[str]) -> str:
    """A valid id that is not in `taken`, to which it is added."""
    stem = name = "pv" + re.sub(r"[^A-Za-z0-9_]+", "-", bus)[:50].rstrip("-")
    number = 1
    while name.casefold() in taken:
        name = f"{stem}_{(number := number + 1)}"
    taken.add(name.casefold())
    return name


def rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")
