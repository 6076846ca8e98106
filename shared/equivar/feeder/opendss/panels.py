"""The panel of each RegControl and CapControl, and new settings put into the compiled controls."""

from collections.abc import Mapping, Sequence
from math import sqrt

from equivar.control.panel import Panel, Tuning, Unit, folded, unfolded
from equivar.feeder.opendss import control_settings
from equivar.plant.opendss.buses import Bus
from equivar.plant.opendss.engine import Engine, items
from equivar.plant.opendss.switchgear import Capacitor, Regulator, find_devices
from equivar.plant.three_phase.controls import Watches
from equivar.plant.three_phase.network import Records

_UNITS: dict[Watches, Unit] = {
    Watches.CURRENT: "A",
    Watches.VOLTAGE: "V",
    Watches.KVAR: "kvar",
    Watches.POWER_FACTOR: "pf",
    Watches.CLOCK: "h",
}
_FIELDS = {
    key: field
    for numbers in (control_settings.REGULATOR_NUMBERS, control_settings.CAPACITOR_NUMBERS)
    for field, key in numbers.items()
}
_DROPS = {"drop": ("r", "x"), "reverse_drop": ("revr", "revx")}


def read_panels(engine: Engine, buses: Mapping[str, Bus]) -> tuple[Panel, ...]:
    """In the order of a plant's `switchgear`."""
    return tuple(
        _regulator(engine, device, buses)
        if isinstance(device, Regulator)
        else _capacitor(engine, device, buses)
        for device in find_devices(engine)
    )


def with_settings(controls: Records, panels: Sequence[Panel], tuning: Tuning) -> Records:
    """A copy of the compiled `controls`, as the engine would have them after the same edits."""
    controls = controls.copy()
    for control, panel in zip(controls, panels, strict=True):
        for key, value in tuning.get(panel.name, {}).items():
            if key in _FIELDS:
                control[_FIELDS[key]] = unfolded(value) if panel.unit_of(key) == "pf" else value
        values = {**panel.settings, **tuning.get(panel.name, {})}
        for field, (r, x) in _DROPS.items():
            if r in values:
                control[field] = complex(values[r], values[x])
        control["compensates"] = control["drop"] != 0 or control["drop_z"] > 0
    return controls


def _regulator(engine: Engine, device: Regulator, buses: Mapping[str, Bus]) -> Panel:
    def text(key: str) -> str:
        return engine.value(device.name, key).lower()

    remote = text("bus").partition(".")[0]
    keys = ["vreg", "band"] if remote or float(text("ldc_z")) else ["vreg", "band", "r", "x"]
    if "yes" in (text("reversible"), text("cogen")) and text("revneutral") == "no" and not remote:
        keys += [f"rev{key}" for key in keys]
    settings = {key: float(text(key)) for key in (*keys, "delay")}
    ends, winding = _buses(engine, device.element), int(text("winding")) - 1
    ends.append(ends.pop(winding))
    if remote in buses:
        is_delta = items(engine.value(device.element, "conns"))[winding].lower() == "delta"
        primary_v = buses[remote].base_v * (sqrt(3) if is_delta else 1)
        nominal_v = primary_v / float(text("remoteptratio"))
    else:
        nominal_v = control_settings.winding_volts(engine, device) / float(text("ptratio"))
    tap_v = nominal_v * device.ratio_per_step
    return Panel(
        device.name, "regulators", tuple(ends), "V", settings, nominal_v, tap_v, device.steps
    )


def _capacitor(engine: Engine, device: Capacitor, buses: Mapping[str, Bus]) -> Panel:
    unit = _UNITS[control_settings.watched_quantity(engine, device)]
    on, off = control_settings.thresholds(engine, device)
    if unit == "pf":
        on, off = (round(folded(factor), 12) for factor in (on, off))
    settings = {"onsetting": on, "offsetting": off}
    settings |= {key: float(engine.value(device.name, key)) for key in ("delay", "delayoff")}
    own_bus, nominal = _buses(engine, device.element)[0], _nominal(engine, device, buses, unit)
    return Panel(device.name, "capacitors", (own_bus,), unit, settings, nominal, steps=device.steps)


def _nominal(engine: Engine, device: Capacitor, buses: Mapping[str, Bus], unit: Unit) -> float:
    def text(key: str) -> str:
        return engine.value(device.name, key).lower()

    step_kvar = sum(map(float, items(engine.value(device.element, "kvar")))) / device.steps
    if unit not in ("V", "A"):
        return step_kvar if unit == "kvar" else 1.0
    watched = _buses(engine, control_settings.watched_element(engine, device))
    bus = buses.get(watched[int(text("terminal")) - 1]) or buses[_buses(engine, device.element)[0]]
    if unit == "A":
        amps = 1000 * step_kvar / (int(engine.value(device.element, "phases")) * bus.base_v)
        return amps / float(text("ctratio"))
    # Only a PT on one phase is wired as the bank is.
    is_delta = engine.value(device.element, "conn").lower() == "delta" and text("ptphase").isdigit()
    return bus.base_v * (sqrt(3) if is_delta else 1) / float(text("ptratio"))


def _buses(engine: Engine, element: str) -> list[str]:
    engine.dss.Circuit.SetActiveElement(element)
    return [bus.partition(".")[0].lower() for bus in engine.dss.CktElement.BusNames()]
