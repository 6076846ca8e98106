"""Which band each bus is judged by, from `exempt` and the zones of a study's `[limits]`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from equivar.control.der import Band
from equivar.errors import InputError, listing, suggestion
from equivar.feeder.base import Feeder
from equivar.feeder.levels import is_opendss, nominal_kv
from equivar.study.spec import LimitsSpec, ZoneSpec

BusBands = Mapping[str, Band | None]
"""For the buses that the study's own band does not judge. None is for an exempt one."""

_ROUNDING = 1.002
"""A base of 7.2 kV to neutral is 12.4708 kV between lines, and still not above 12.47."""
_MOST_HINTS = 20
"""Each searches all the buses for a like name."""


def bus_bands(spec: LimitsSpec, feeder: Feeder, origin: str) -> BusBands:
    """A bus that is named follows that entry, and any other the highest `above_kv` it is above.

    Raises `InputError` with every problem. `origin` is the study's file name.
    """
    problems: list[str] = []
    found: dict[str, Band | None] = {}
    zones = {f"zone #{number}": zone for number, zone in enumerate(spec.zone, 1)}
    named_in: dict[str, str] = {}
    for key, names in {"exempt": spec.exempt, **{k: z.buses for k, z in zones.items()}}.items():
        for bus in _known(names, feeder, key, problems):
            if named_in.setdefault(bus, key) != key:
                problems.append(f'{key}: bus "{bus}" is also in {named_in[bus]}. Name it once.')
            found[bus] = spec.band_of(zones[key]) if key in zones else None
    by_level = [(zone.above_kv, key) for key, zone in zones.items() if zone.above_kv is not None]
    for _, key in sorted(by_level, key=lambda pair: -pair[0]):
        try:
            found |= dict.fromkeys(_above(zones[key], feeder, found), spec.band_of(zones[key]))
        except InputError as error:
            problems.append(f"{key}: {error}")
    if sum(band is None for band in found.values()) == len(feeder.buses):
        problems.append("exempt: every bus is exempt, so there is no voltage left to judge.")
    if problems:
        raise InputError(*(f"{origin}, limits.{problem}" for problem in problems))
    return found


def _known(names: Sequence[str], feeder: Feeder, key: str, problems: list[str]) -> Iterator[str]:
    """The feeder's buses of those names. Any other name adds to `problems`."""
    buses = set(feeder.buses) if names else set()
    for name in names:
        bus = name.strip().lower() if is_opendss(feeder) else name
        if bus in buses:
            yield bus
        elif is_opendss(feeder) and (whole := bus.partition(".")[0]) in buses:
            problems.append(f'{key}: limits hold for a whole bus, so write "{name}" as "{whole}".')
        else:
            hint = suggestion(name, feeder.buses) if len(problems) < _MOST_HINTS else ""
            problems.append(f'{key}: the feeder has no bus "{name}".{hint}')


def _above(zone: ZoneSpec, feeder: Feeder, taken: BusBands) -> list[str]:
    assert zone.above_kv is not None
    kv = nominal_kv(feeder)
    if unknown := [bus for bus in feeder.buses if bus not in kv and bus not in taken]:
        raise InputError(
            f"the feeder gives no base voltage for bus {listing(unknown)}, so above_kv cannot "
            "place it. List the zone's buses."
        )
    above = [bus for bus in feeder.buses if kv.get(bus, 0) > zone.above_kv * _ROUNDING]
    if not above:
        levels = dict.fromkeys(f"{level:.4g}" for level in sorted(set(kv.values())))
        raise InputError(
            f"no bus is above {zone.above_kv:g} kV. The feeder has {listing(levels)} kV, between "
            "lines."
        )
    if free := [bus for bus in above if bus not in taken]:
        return free
    raise InputError(
        f"every bus above {zone.above_kv:g} kV is exempt or in another zone ({listing(above)}), "
        "so this zone would judge none."
    )


def limits_text(band: Band, own: BusBands) -> str:
    """As in `0.95 to 1.05 p.u.; 0.9 to 1.1 at bus a, b; exempt: bus hv`."""
    buses = _by_band(own)
    parts = [f"{band.v_min_pu:g} to {band.v_max_pu:g} p.u."]
    parts += [
        f"{each.v_min_pu:g} to {each.v_max_pu:g} at bus {listing(names, 3)}"
        for each, names in buses.items()
        if each
    ]
    return "; ".join(parts + ([f"exempt: bus {listing(buses[None], 3)}"] if None in buses else []))


def places_summary(own: BusBands) -> dict[str, Any]:
    """The exempt buses, and those of each other band, ready for JSON."""
    buses = _by_band(own)
    zones = [asdict(band) | {"buses": names} for band, names in buses.items() if band]
    return {"exempt": buses.get(None, []), "zones": zones}


def _by_band(own: BusBands) -> dict[Band | None, list[str]]:
    buses: dict[Band | None, list[str]] = {}
    for bus, band in own.items():
        buses.setdefault(band, []).append(bus)
    return buses
