"""A circuit's PV systems and generators: nameplates, nominal output, and their own InvControls."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from equivar.control.inverter import Inverter, VoltVar, VoltWatt
from equivar.errors import listing
from equivar.feeder.base import Generator
from equivar.feeder.opendss.inverters import Panels, caveats, read_inverter
from equivar.feeder.opendss.positive import reporting_factor
from equivar.plant.opendss.buses import Bus
from equivar.plant.opendss.engine import Engine, items
from equivar.plant.opendss.wiring import Element

_LONGEST_STEM = 56
"""Leaves room in a DER id for the number of a repeated name."""
_FITTING_PU = 0.75, 1.33
"""Wide enough for neighbouring voltage classes, and too narrow for a stray √3 or 2."""
_REACH_PU = 0.5, 1.5
"""The engine runs a curve on beyond its ends. No power flow of use is outside these voltages."""
_CONTROLS_OFF = -1
_VAR_MODES, _WATT_MODES = ("voltvar", "vv_vw", "vv_drc"), ("voltwatt", "vv_vw")


class OwnCurves(NamedTuple):
    volt_var: VoltVar | None = None
    volt_watt: VoltWatt | None = None
    sets_q: bool = False
    """Whether a control, followed or not, overrides the unit's power factor or kvar."""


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
    engine: Engine, units: Sequence[Element], curves: Mapping[str, OwnCurves], phases: int
) -> Iterator[Generator]:
    """Each unit of a solved circuit, under a name that a DER can have.

    `phases` is the number that each conductor stands for. The units are of no use afterwards.
    """
    names: set[str] = set()
    solved = [_nameplate(engine, unit, phases) for unit in units]
    for unit, found in zip(units, solved, strict=True):
        stem = re.sub(r"[^a-z0-9_.-]", "_", unit.name.partition(".")[2]).lstrip("_.-")
        name = stem = stem[:_LONGEST_STEM] or unit.kind
        copies = 1
        while name in names:
            copies += 1
            name = f"{stem}-{copies}"
        names.add(name)
        own = curves.get(unit.name, OwnCurves())
        yield replace(_with_settings(engine, found, own, phases), name=name)


def _with_settings(engine: Engine, unit: Generator, own: OwnCurves, phases: int) -> Generator:
    if not unit.solar:
        return replace(unit, inverter=_machine(unit))
    panels = Panels.of(engine, unit.name, phases)
    inverter = read_inverter(engine, unit.name, phases)
    inverter = replace(inverter, volt_var=own.volt_var, volt_watt=own.volt_watt)
    if own.sets_q:
        inverter = replace(inverter, fixed_kvar=0.0, kvar_per_kw=0.0)
    return replace(
        unit, volt_var=own.volt_var, inverter=inverter, caveats=tuple(caveats(inverter, panels))
    )


def _machine(unit: Generator) -> Inverter:
    """A Generator's shape multiplies its kW and its kvar alike, and no rating limits either."""
    if unit.p_kw:
        return Inverter(kvar_per_kw=unit.q_kvar / unit.p_kw)
    return Inverter(fixed_kvar=unit.q_kvar)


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


def own_curves(
    engine: Engine,
    controls: Sequence[Element],
    units: Sequence[Element],
    buses: Mapping[str, Bus],
    notes: list[str],
) -> dict[str, OwnCurves]:
    """Those of each unit that a control acts on. What they leave out is added to `notes`."""
    if engine.dss.Solution.ControlMode() == _CONTROLS_OFF:
        return {}
    by_name = {unit.name: unit for unit in units}
    curves: dict[str, OwnCurves] = {}
    left_out: dict[str, dict[str, None]] = defaultdict(dict)
    for control in (*(each.name for each in controls), *_exp_controls(engine)):
        settings = _settings(engine, control)
        mode = settings.get("combimode") or settings.get("mode", "expcontrol")
        if not mode:  # the engine then leaves its units alone
            continue
        listed = (f"pvsystem.{name}" for name in items(settings.get("pvsystemlist", "")))
        for name in items(settings["derlist"]) or listed:
            if name.startswith("storage."):
                left_out["the control of storage"][control] = None
            if (unit := by_name.get(name)) is None:
                continue
            if name in curves:
                left_out["all but the last of several controls on one unit"][name] = None
            volt_var = volt_watt = None
            if mode in _VAR_MODES and settings["vvc_curve1"]:
                volt_var = _volt_var(engine, control, settings, unit, buses[unit.bus])
            if mode in _WATT_MODES and settings["voltwatt_curve"]:
                volt_watt = _volt_watt(engine, control, settings, unit, buses[unit.bus])
            curves[name] = OwnCurves(volt_var, volt_watt, sets_q=mode != "voltwatt")
            if volt_var or volt_watt:
                for part in _not_kept(settings, unit):
                    left_out[part][control] = None
            else:
                left_out[f"the mode {mode}, so as-is gives no q there"][control] = None
    notes += [
        f"The model's own inverter controls are read without {part}: {listing(names)}."
        for part, names in left_out.items()
    ]
    return curves


def _exp_controls(engine: Engine) -> list[str]:
    engine.dss.Circuit.SetActiveClass("ExpControl")
    count, names = engine.dss.ActiveClass.Count(), engine.dss.ActiveClass.AllNames()
    found = (f"expcontrol.{name.lower()}" for name in names[:count])
    return [name for name in found if engine.value(name, "enabled").lower() in ("yes", "true")]


def _settings(engine: Engine, element: str) -> dict[str, str]:
    engine.dss.Circuit.SetActiveElement(element)
    keys = engine.dss.CktElement.AllPropertyNames()
    return {key.lower(): engine.dss.Properties.Value(key).lower() for key in keys}


def _volt_var(
    engine: Engine, control: str, settings: Mapping[str, str], unit: Element, bus: Bus
) -> VoltVar:
    step = float(settings["deltaq_factor"])  # below 0, the engine adapts it
    return VoltVar(
        control,
        *_points(engine, settings["vvc_curve1"], _base_pu(engine, settings, unit, bus)),
        reference="varmax" if settings["refreactivepower"] == "varmax" else "varaval",
        step=step if step > 0 else None,
        watt_priority=engine.value(unit.name, "wattpriority").lower() == "yes",
    )


def _volt_watt(
    engine: Engine, control: str, settings: Mapping[str, str], unit: Element, bus: Bus
) -> VoltWatt:
    pmpp_kw, percent, s_kva = (float(engine.value(unit.name, k)) for k in ("pmpp", "%pmpp", "kva"))
    bases_kw = {"pmpppu": pmpp_kw, "pctpmpppu": pmpp_kw * percent / 100, "kvaratingpu": s_kva}
    axis = settings["voltwattyaxis"]
    return VoltWatt(
        control,
        *_points(engine, settings["voltwatt_curve"], _base_pu(engine, settings, unit, bus)),
        base_share=bases_kw[axis] / s_kva if axis in bases_kw else None,
    )


def _base_pu(engine: Engine, settings: Mapping[str, str], unit: Element, bus: Bus) -> float:
    """The voltage that a control takes for 1 p.u.: by default, the unit's own rating."""
    if bases_v := items(settings["monbusesvbase"]):
        return float(bases_v[0]) / bus.port(unit.pairs(unit.terminals[0])[0]).base_v
    return rating_pu(engine, unit, bus)


def _points(
    engine: Engine, curve: str, base_pu: float
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Voltages and shares. An InvControl ignores the curve's shifts and scales."""
    engine.dss.XYCurves.Name(curve)
    v_pu, shares = np.array(engine.dss.XYCurves.XArray()), np.array(engine.dss.XYCurves.YArray())
    order = np.argsort(v_pu, kind="stable")
    points = list(zip(v_pu[order].tolist(), shares[order].tolist(), strict=True))
    points = [*_run_on(points[:2], _REACH_PU[0]), *points, *_run_on(points[:-3:-1], _REACH_PU[1])]
    return tuple(round(v * base_pu, 12) for v, _ in points), tuple(share for _, share in points)


def _run_on(end: Sequence[tuple[float, float]], to_pu: float) -> Iterator[tuple[float, float]]:
    """The point that continues a sloping end. `end` is the outermost point and its neighbour."""
    (v, share), (inner_v, inner_share) = end[0], end[-1]
    if share != inner_share and (to_pu - v) * (v - inner_v) > 0:
        yield to_pu, share + (to_pu - v) * (share - inner_share) / (v - inner_v)


def _not_kept(control: Mapping[str, str], unit: Element) -> Iterator[str]:
    """The parts of a setting that a plain curve of the unit's own voltage cannot hold."""
    if control["combimode"] == "vv_drc":
        yield "the dynamic reactive current"
    if float(control["hysteresis_offset"]):
        yield "hysteresis"
    if control["voltage_curvex_ref"] != "rated":
        yield "a moving average as the reference voltage"
    if control["rateofchangemode"] != "inactive":
        yield "a limit on the rate of change"
    if control["monvoltagecalc"] != "avg" and unit.phases > 1:
        yield "a choice among the phases (the mean is used)"
    monitored = {written.partition(".")[0] for written in items(control["monbus"])}
    if monitored - {unit.bus}:
        yield "the voltage of another bus (the unit's own is used)"
    if not monitored and unit.pairs(unit.terminals[0])[0][1] != 0:
        yield "OpenDSS's measuring to ground (the voltage across the unit is used)"
