"""The lines that make a model the feeder of its study: a PVSystem for each DER, and the taps."""

from contextlib import suppress
from math import isclose, sqrt
from typing import NamedTuple

from equivar.control.der import Der
from equivar.control.panel import edit_commands
from equivar.errors import InputError
from equivar.export.settings import nameplate_kva
from equivar.feeder.base import Generator
from equivar.feeder.opendss.dispatch import DISPATCHERS, releasing
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.feeder.opendss.shapes.read import read_shapes
from equivar.feeder.opendss.untouched import PROTECTION
from equivar.plant.opendss.engine import Engine
from equivar.plant.opendss.switchgear import find_devices
from equivar.study.model import Study

_AS_A_DER = {
    "Model": "1",
    "Balanced": "No",
    "LimitCurrent": "No",
    "%PminNoVars": "0",
    "%PminkvarMax": "0",
    "ControlMode": "GFL",
}
"""Constant power on each phase, and all of its q at any p. These are also the engine's defaults."""
_OTHER_CONTROLS = *DISPATCHERS, *PROTECTION, "upfccontrol"


class Panel(NamedTuple):
    """What gives a PVSystem its active power."""

    pmpp_kw: float
    """Of all phases."""
    settings: str
    curves: tuple[str, ...] = ()
    """The lines that define what `settings` refers to."""


class Placing:
    def __init__(self, study: Study, feeder: OpenDssFeeder) -> None:
        self._study, self._feeder = study, feeder
        self._engine = Engine(feeder.circuit.data)
        self._engine.run(feeder.untouched)
        self._units = {unit.name: unit for unit in feeder.generators}
        self._peaks_kw = {der.id: der.p_peak_kw for der in study.spec.der}
        """As written, which the profiles go by. An export raises a DER's own to their peak."""
        self._solar_scale = study.spec.profiles.solar_scale if study.spec.profiles else 1.0
        self._devices = find_devices(self._engine)
        self.phases = feeder.circuit.phases_per_conductor
        self.waits = feeder.timed and not feeder.on_engine
        """Whether the study's controls wait for their delays."""
        self.shaped: set[str] = set()
        """The model's units that follow a shape, and have any power to follow it with."""
        with suppress(InputError):  # the study then uses none of the shapes, and a note says so
            if shapes := read_shapes(feeder):
                units = (self._units[name] for name in shapes.generator_names)
                self.shaped = {unit.name for unit in units if unit.p_peak_kw and self._size(unit)}

    @property
    def most_moves(self) -> int:
        """Steps that take every live regulator and capacitor from one end to the other."""
        return sum(device.steps for device in self._devices) if self._feeder.live else 0

    def controls(self) -> list[str]:
        """The script needs the engine's controls on, so it turns off those that must not act."""
        feeder, off = self._feeder, []
        if not feeder.live:
            off += ["regcontrol", "capcontrol"]
        if feeder.own_controls == "frozen":
            off += _OTHER_CONTROLS
        lines = [f"BatchEdit {kind}..* enabled=no" for kind in off] + self._released()
        if edits := edit_commands(self._study.tuning):
            lines += [
                "",
                "! The curves go with these settings of regulators and capacitors.",
                *edits,
            ]
        if self._devices:
            verb = "starts" if feeder.live else "holds"
            lines += ["", f"! The study {verb} its taps and capacitors here."]
        for device in self._devices:
            lines += device.commands(device.position(self._engine))
        return lines

    def element(self, der: Der) -> str:
        replaced = self._feeder.generator_elements.get(der.id, "")
        return replaced if replaced.startswith("pvsystem.") else f"PVSystem.equivar_{der.id}"

    def unit(self, der: Der) -> list[str]:
        """Up to its ratings, which may follow as further lines of the same command."""
        element, panel = self.element(der), self.panel(der)
        replaced, lines = self._feeder.generator_elements.get(der.id), list(panel.curves)
        if element == replaced:
            lines.append(f'Edit "{element}"')
            own = {key: self._engine.value(element, key) for key in _AS_A_DER}
            lines += [f"~ {key}={value}" for key, value in _AS_A_DER.items() if own[key] != value]
        else:
            lines += [f'Disable "{replaced}"'] if replaced else []
            lines.append(f"New {element}")
        power = f"~ Pmpp={panel.pmpp_kw / self.phases:.10g} {panel.settings}"
        return [*lines, power, self._connection(der)]

    def panel(self, der: Der) -> Panel:
        if der.id not in self.shaped:
            return self._unshaped(der)
        unit = self._units[der.id]
        return self._shaped_pv_system(der, unit) if unit.solar else self._shaped_machine(der, unit)

    def meters(self, der: Der) -> list[str]:
        """Left alone, an InvControl measures to ground. MonBus counts nodes in the bus's order."""
        ports = self._feeder.der_ports(der)
        if not any(port.pair[1] for port in ports):
            return []
        bus = self._feeder.circuit.buses[ports[0].bus]
        places = [[bus.nodes.index(node) + 1 for node in port.pair if node] for port in ports]
        meters = " ".join(".".join([bus.name, *map(str, place)]) for place in places)
        bases = " ".join(f"{port.base_v:.9g}" for port in ports)
        return [f"~ MonBus=[{meters}] MonBusesVBase=[{bases}] MonVoltageCalc=AVG"]

    def _connection(self, der: Der) -> str:
        ports = self._feeder.der_ports(der)
        delta = len({port.pair[1] for port in ports}) > 1
        nodes = [port.pair[0] for port in ports]
        if not delta or len(ports) < 3:
            nodes.append(ports[-1].pair[1])
        kv = ports[0].base_v / 1000 * (1 if delta or len(ports) == 1 else sqrt(3))
        return (
            f"~ phases={len(ports)} conn={'delta' if delta else 'wye'} kV={kv:.9g} "
            f'bus1="{".".join([ports[0].bus, *map(str, nodes)])}" VMinpu=0.5 VMaxpu=1.5'
        )

    def _size(self, unit: Generator) -> float:
        """The factor on a unit's shape."""
        peak_kw = self._peaks_kw.get(unit.name)
        size = peak_kw / unit.p_peak_kw if peak_kw is not None and unit.p_peak_kw else 1.0
        return size * self._solar_scale

    def _unshaped(self, der: Der) -> Panel:
        """A study gives it its output, so nothing may stand between irradiance and power."""
        peak_kw, element, name = der.p_peak_kw or 0.0, self.element(der), f"equivar-level_{der.id}"
        kw = peak_kw
        if (unit := self._units.get(der.id)) and not unit.solar:
            most_kw = self._peaks_kw.get(der.id)
            kw = self._solar_scale * (unit.p_kw if most_kw is None else min(unit.p_kw, most_kw))
        settings = f"irradiance={kw / (peak_kw or 1):.10g} %Pmpp=100 %CutIn=0 %CutOut=0"
        is_own = element == self._feeder.generator_elements.get(der.id)
        keys = [k for k in ("EffCurve", "P-TCurve") if is_own and self._engine.value(element, k)]
        level = (f"New XYCurve.{name} npts=2 Xarray=[0 1] Yarray=[1 1]",) if keys else ()
        return Panel(peak_kw or 1.0, " ".join([settings, *(f"{k}={name}" for k in keys)]), level)

    def _shaped_pv_system(self, der: Der, unit: Generator) -> Panel:
        """Its cut-in, its clipping and its efficiency are shares of a kVA that may now differ."""
        element, size = self.element(der), self._size(unit)
        pmpp_kw = self.phases * self._number(element, "pmpp")
        stretch = size * (unit.s_kva or 0.0) / nameplate_kva(der)
        settings = [f"%Pmpp={100 * (unit.p_peak_kw or 0.0) / (pmpp_kw or 1):.10g}"]
        for key in "%CutIn", "%CutOut":
            settings.append(f"{key}={stretch * self._number(element, key):.10g}")
        curves: tuple[str, ...] = ()
        if (own := self._engine.value(element, "effcurve")) and not isclose(stretch, 1):
            name, found = f"equivar-efficiency_{der.id}", self._engine.dss.XYCurves
            found.Name(own)
            x = " ".join(f"{stretch * value:.10g}" for value in found.XArray())
            y = " ".join(f"{value:.10g}" for value in found.YArray())
            curves = (f"New XYCurve.{name} npts={found.Npts()} Xarray=[{x}] Yarray=[{y}]",)
            settings.append(f"EffCurve={name}")
        return Panel(size * pmpp_kw, " ".join(settings), curves)

    def _shaped_machine(self, der: Der, unit: Generator) -> Panel:
        """A PVSystem stops at its Pmpp, and takes a shape in actual kW for a multiplier."""
        replaced, size = self._feeder.generator_elements[der.id], self._size(unit)
        shapes = {key: self._engine.value(replaced, key) for key in ("daily", "yearly", "duty")}
        self._engine.dss.LoadShape.Name(shapes["yearly"] or shapes["daily"])
        kw = size * (self.phases if self._engine.dss.LoadShape.UseActual() else unit.p_kw)
        pmpp_kw = max(der.p_peak_kw or 0.0, size * (unit.p_peak_kw or 0.0)) or 1.0
        followed = " ".join(f'{key}="{name}"' for key, name in shapes.items() if name)
        return Panel(pmpp_kw, f"irradiance={kw / pmpp_kw:.10g} %CutIn=0 %CutOut=0 {followed}")

    def _released(self) -> list[str]:
        """No DER stays under one of the model's controls. Other units do, if the run follows them.

        If not, they keep the kvar that they have at nominal load.
        """
        feeder, ders = self._feeder, {der.id for der in self._study.ders}
        elements = {feeder.generator_elements[name]: unit for name, unit in self._units.items()}
        replaced = [element for element, unit in elements.items() if unit.name in ders]
        follows = self._study.run.profiles.per_load
        held = [] if follows else [name for name in feeder.dispatched if name not in replaced]
        return [
            *releasing(self._engine, {*replaced, *held}),
            *(f'Edit "{name}" kvar={elements[name].q_kvar / self.phases:.10g}' for name in held),
        ]

    def _number(self, element: str, key: str) -> float:
        return float(self._engine.value(element, key))
