"""The settings of each RegControl and CapControl, and the voltages and currents that it reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import Any

import numpy as np

from equivar.control.panel import unfolded
from equivar.feeder.opendss.positive import reporting_factor
from equivar.plant.opendss.engine import Engine, items
from equivar.plant.opendss.primitives import Primitive, UnsupportedError, joined
from equivar.plant.opendss.switchgear import Capacitor, Device, Regulator
from equivar.plant.three_phase.controls import CONTROL, Phases, Watches, steps_moved
from equivar.plant.three_phase.network import Entries, Record, Records

_PHASES = {"max": Phases.HIGHEST, "min": Phases.LOWEST, "avg": Phases.MEAN}
_WATCHES = {
    "current": Watches.CURRENT,
    "voltage": Watches.VOLTAGE,
    "kvar": Watches.KVAR,
    "powerfactor": Watches.POWER_FACTOR,
    "pf": Watches.POWER_FACTOR,
    "time": Watches.CLOCK,
}
_POWER_FACTORS = {"onsetting": 0.95, "offsetting": 1.05}
"""The engine's defaults. Leading runs on from 1 to 2."""
REGULATOR_NUMBERS = {
    **{"pt_ratio": "ptratio", "ct_ratio": "ctprim", "remote_pt_ratio": "remoteptratio"},
    **{"v_set": "vreg", "v_band": "band", "v_limit": "vlimit", "drop_z": "ldc_z"},
    **{"delay_s": "delay", "tap_delay_s": "tapdelay"},
    **{"reverse_v_set": "revvreg", "reverse_v_band": "revband", "reverse_drop_z": "rev_z"},
    **{"reverse_kw": "revthreshold", "reverse_delay_s": "revdelay"},
}
CAPACITOR_NUMBERS = {
    **{"pt_ratio": "ptratio", "ct_ratio": "ctratio", "on": "onsetting", "off": "offsetting"},
    **{"delay_s": "delay", "off_delay_s": "delayoff", "dead_time_s": "deadtime"},
    **{"v_min": "vmin", "v_max": "vmax"},
}

Pair = tuple[int, int]
"""Two of the engine's nodes, between which a voltage is read."""


@dataclass(frozen=True)
class _Watch:
    """The terminal that a control reads."""

    element: str
    first_conductor: int
    nodes: list[int]
    phases: int


def watched_element(engine: Engine, device: Device) -> str:
    if isinstance(device, Regulator):
        return device.element
    return engine.value(device.name, "element").lower()


def watched_quantity(engine: Engine, device: Capacitor) -> Watches:
    return _WATCHES[engine.value(device.name, "type").lower()]


def thresholds(engine: Engine, device: Capacitor) -> list[float]:
    """Where it switches on, and off. A power factor is `unfolded`."""
    values = {key: float(engine.value(device.name, key)) for key in _POWER_FACTORS}
    if watched_quantity(engine, device) != Watches.POWER_FACTOR:
        return list(values.values())
    written = engine.written(device.name)
    since_type = written[written.index("type") :]  # which puts back the defaults
    return [unfolded(values[key]) if key in since_type else _POWER_FACTORS[key] for key in values]


def read_controls(
    engine: Engine,
    devices: Sequence[Device],
    parts: Mapping[str, Sequence[Primitive]],
) -> tuple[Records, Entries]:
    """The controls and their sensors. `parts` are the primitives of each element, by its name."""
    controls, sensors, first = np.zeros(len(devices), CONTROL), [], 0
    for control, device in zip(controls, devices, strict=True):
        key = "winding" if isinstance(device, Regulator) else "terminal"
        watch = _watch(engine, watched_element(engine, device), int(engine.value(device.name, key)))
        if isinstance(device, Regulator):
            settings, pts = _regulator(engine, device, watch)
        else:
            settings, pts = _capacitor(engine, device, watch)
        watches = settings.get("watches")
        if watch.element not in parts and watches not in (Watches.VOLTAGE, Watches.CLOCK):
            raise UnsupportedError(f"{device.name} reads the current of {watch.element}")
        if watches == Watches.CURRENT and settings["ct_phase"] >= 0:
            watch = replace(watch, first_conductor=0)  # the engine's one CT is always on terminal 1
        count = 2 * len(watch.nodes) + len(pts)
        settings |= {"first_sensor": first, "sensors": count, "conductors": len(watch.nodes)}
        settings["kva_per_va"] = reporting_factor(engine) / 1000
        for name, value in settings.items():
            control[name] = value
        own = _sensors(watch, parts.get(watch.element, ()), pts)
        sensors.append(own._replace(row=own.row + first))
        first += count
    return controls, joined(sensors)


def is_reversed(engine: Engine, device: Device, control: Record) -> bool:
    """Whether the engine's last solution has a reversible regulator past its threshold."""
    if not control["reversible"]:
        return False
    terminal = int(engine.value(device.name, "winding"))
    engine.dss.Circuit.SetActiveElement(device.element)
    into_kw = engine.dss.CktElement.TotalPowers()[2 * (terminal - 1)]
    return bool(into_kw > control["reverse_kw"])


def winding_volts(engine: Engine, device: Regulator) -> float:
    """The rated voltage across the winding that a regulator reads."""
    volts = 1000 * float(_of_winding(engine, device, "kvs"))
    is_star = _of_winding(engine, device, "conns") != "delta"
    return volts / sqrt(3) if is_star and int(engine.value(device.element, "phases")) > 1 else volts


def _of_winding(engine: Engine, device: Regulator, key: str) -> str:
    winding = int(engine.value(device.name, "winding"))
    return items(engine.value(device.element, key))[winding - 1].lower()


def _watch(engine: Engine, element: str, terminal: int) -> _Watch:
    engine.dss.Circuit.SetActiveElement(element)
    active = engine.dss.CktElement
    if not active.Enabled():
        raise UnsupportedError(f"a control reads {element}, which is disabled")
    first = (terminal - 1) * active.NumConductors()
    nodes = list(active.NodeRef()[first : first + active.NumConductors()])
    return _Watch(element, first, nodes, active.NumPhases())


def _regulator(
    engine: Engine, device: Regulator, watch: _Watch
) -> tuple[dict[str, Any], list[Pair]]:
    def text(key: str) -> str:
        return engine.value(device.name, key).lower()

    winding = int(text("winding"))
    is_delta = _of_winding(engine, device, "conns") == "delta"
    if is_delta:
        pts = _delta_pairs(engine, device, winding, watch)
    else:
        pts = [(node, watch.nodes[-1]) for node in watch.nodes[: watch.phases]]
    if remote := text("bus"):
        if is_delta:
            raise UnsupportedError(f"{device.name} regulates a remote bus from a delta winding")
        bus, *nodes = remote.split(".")
        pts.append((engine.node_index()[f"{bus}.{nodes[0] if nodes else 1}"], 0))
    settings: dict[str, Any] = {name: float(text(key)) for name, key in REGULATOR_NUMBERS.items()}
    drop, cogen = complex(float(text("r")), float(text("x"))), text("cogen") == "yes"
    return settings | {
        "is_regulator": True,
        "phases": watch.phases,
        "pt_phase": 0 if remote else _phase(text("ptphase"), watch.phases),
        "lowest": -device.steps / 2,
        "highest": device.steps / 2,
        "neutral_ratio": device.neutral_ratio,
        "ratio_per_step": device.ratio_per_step,
        "steps_moved": steps_moved(device.ratio_per_step, int(text("maxtapchange"))),
        "winding_volts": winding_volts(engine, device),
        "direction": 1.0 if winding == device.winding else -1.0,
        "drop": drop,
        "reverse_drop": complex(float(text("revr")), float(text("revx"))),
        "is_remote": bool(remote),
        "compensates": drop != 0 or settings["drop_z"] > 0,
        "inverse_time": text("inversetime") == "yes",
        "reversible": (cogen or text("reversible") == "yes") and not remote,
        "cogen": cogen,
        "neutral_in_reverse": text("revneutral") == "yes",
    }, pts


def _delta_pairs(engine: Engine, device: Regulator, winding: int, watch: _Watch) -> list[Pair]:
    """A delta is wound either way round. The engine's own winding voltages show which."""
    nodes = watch.nodes
    if watch.phases == 1:
        return [(nodes[0], nodes[1])]
    transformers, volts = engine.dss.Transformers, engine.vectors()[0]
    transformers.Name(device.element.partition(".")[2])
    transformers.Wdg(winding)
    first_v = complex(*transformers.WdgVoltages()[:2])
    turn = min((1, -1), key=lambda n: abs(volts[nodes[0]] - volts[nodes[n % 3]] - first_v))
    return [(nodes[n], nodes[(n + turn) % 3]) for n in range(watch.phases)]


def _capacitor(
    engine: Engine, device: Capacitor, watch: _Watch
) -> tuple[dict[str, Any], list[Pair]]:
    def text(key: str) -> str:
        return engine.value(device.name, key).lower()

    if text("type") not in _WATCHES or text("vbus"):
        raise UnsupportedError(f"{device.name} has a VBus, or the type {text('type')}")
    settings: dict[str, Any] = {name: float(text(key)) for name, key in CAPACITOR_NUMBERS.items()}
    watches = watched_quantity(engine, device)
    settings["on"], settings["off"] = thresholds(engine, device)
    bank_kvar = sum(map(float, items(engine.value(device.element, "kvar"))))
    phases = min(int(engine.value(device.element, "phases")), len(watch.nodes))
    pt_phase = _phase(text("ptphase"), watch.phases)
    pts = [(node, 0) for node in watch.nodes[: watch.phases]]
    if pt_phase >= 0 and engine.value(device.element, "conn").lower() == "delta":
        pts[pt_phase] = (
            watch.nodes[pt_phase],
            watch.nodes[pt_phase + 1 if pt_phase + 1 < phases else 0],
        )
    ct_phase = _phase(text("ctphase"), len(watch.nodes))
    if watches == Watches.CURRENT and ct_phase >= 0 and text("ctphase") != str(ct_phase + 1):
        raise UnsupportedError(f"{device.name} has a CTPhase that its terminal lacks")
    return settings | {
        "phases": phases if ct_phase < 0 else len(watch.nodes),
        "pt_phase": pt_phase,
        "ct_phase": ct_phase,
        "highest": device.steps,
        "watches": watches,
        "bank_kvar": bank_kvar,
        "least_kvar": bank_kvar * float(text("pctminkvar")) / 100,
        "voltage_override": text("voltoverride") == "yes",
    }, pts


def _phase(written: str, phases: int) -> int:
    if written in _PHASES:
        return _PHASES[written]
    return int(written) - 1 if 1 <= int(written) <= phases else 0


def _sensors(watch: _Watch, parts: Sequence[Primitive], pts: Sequence[Pair]) -> Entries:
    count = len(watch.nodes)
    entries = [(n, node, 1.0 + 0j, 0) for n, node in enumerate(watch.nodes)]
    for part in parts:
        for n in range(count):
            row = watch.first_conductor + n
            terms = 0 * part.nodes if part.terms is None else part.terms[row]
            currents = zip(part.nodes, part.y[row], terms, strict=True)
            entries += [(count + n, node, y, term) for node, y, term in currents if y]
    for n, (a, b) in enumerate(pts, 2 * count):
        entries += [(n, a, 1.0 + 0j, 0), (n, b, -1.0 + 0j, 0)]
    return Entries(*map(np.array, zip(*entries, strict=True)))
