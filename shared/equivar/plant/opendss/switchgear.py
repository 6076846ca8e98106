"""The engine's regulators and switched capacitors: their positions, and the admittance at each."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from equivar.arrays import Vector
from equivar.plant.base import Switchgear
from equivar.plant.opendss.engine import Engine, items
from equivar.plant.opendss.primitives import Primitive, UnsupportedError, active_primitive
from equivar.plant.three_phase.network import TERM, Records

_ON_A_STEP = 1e-6
"""The engine adds up its tap changes, so a ratio drifts by rounding. This is undone."""


@dataclass(frozen=True)
class Regulator:
    name: str
    """Of its control, as in `regcontrol.r1`."""
    element: str
    winding: int
    """The one with the taps, counted from 1."""
    lowest_ratio: float
    highest_ratio: float
    steps: int

    @property
    def neutral_ratio(self) -> float:
        return (self.lowest_ratio + self.highest_ratio) / 2

    @property
    def ratio_per_step(self) -> float:
        return (self.highest_ratio - self.lowest_ratio) / self.steps

    def ratio(self, position: float) -> float:
        return self.neutral_ratio + position * self.ratio_per_step

    def position(self, engine: Engine) -> float:
        ratio = float(items(engine.value(self.element, "taps"))[self.winding - 1])
        position = (ratio - self.neutral_ratio) / self.ratio_per_step
        return float(round(position)) if abs(position - round(position)) < _ON_A_STEP else position

    def commands(self, position: float) -> list[str]:
        """Those that put it there."""
        return [f'Edit "{self.element}" wdg={self.winding} tap={self.ratio(position)!r}']

    def move(self, engine: Engine, position: float) -> None:
        engine.do(*self.commands(position))


@dataclass(frozen=True)
class Capacitor:
    name: str
    """Of its control, as in `capcontrol.c1`."""
    element: str
    steps: int

    def position(self, engine: Engine) -> float:
        steps_in = sum(map(float, items(engine.value(self.element, "states"))))
        return 0.0 if engine.dss.CktElement.IsOpen(1, 0) else steps_in

    def commands(self, position: float) -> list[str]:
        states = " ".join(str(int(step < position)) for step in range(self.steps))
        verb = "Close" if position else "Open"
        return [f'{verb} "{self.element}" term=1', f'Edit "{self.element}" states=[{states}]']

    def move(self, engine: Engine, position: float) -> None:
        engine.do(*self.commands(position))


Device = Regulator | Capacitor


def find_devices(engine: Engine) -> list[Device]:
    """Those that an enabled control moves by what it measures, or by the clock."""
    dss, devices = engine.dss, list[Device]()
    for name in list(engine.each(dss.RegControls)):
        element = _wound(engine, engine.value(name, "transformer"))
        winding = int(engine.value(name, "tapwinding"))
        if int(engine.value(name, "maxtapchange")) and _is_enabled(engine, element):
            engine.do(f'edit "{element}" wdg={winding}')
            low, high, steps = (engine.value(element, k) for k in ("mintap", "maxtap", "numtaps"))
            devices.append(Regulator(name, element, winding, float(low), float(high), int(steps)))
    unmodelled = shape_followers(engine)
    for name in list(engine.each(dss.CapControls)):
        element = f"capacitor.{engine.value(name, 'capacitor').lower()}"
        if name not in unmodelled and _is_enabled(engine, element):
            devices.append(Capacitor(name, element, int(engine.value(element, "numsteps"))))
    return devices


def shape_followers(engine: Engine) -> list[str]:
    """Capacitor controls that follow a shape, which a plant is not told."""
    names = list(engine.each(engine.dss.CapControls))
    return [name for name in names if engine.value(name, "type").lower() == "follow"]


def positions(engine: Engine, devices: Sequence[Device]) -> Vector:
    return np.array([device.position(engine) for device in devices], dtype=float)


def switchgear_of(engine: Engine, devices: Sequence[Device]) -> Switchgear:
    is_regulator = np.array([isinstance(device, Regulator) for device in devices], dtype=bool)
    last_tap = np.where(is_regulator, [device.steps / 2 for device in devices], np.inf)
    gear = Switchgear.at(tuple(d.name for d in devices), is_regulator, positions(engine, devices))
    return replace(gear, last_tap=last_tap)


def _wound(engine: Engine, name: str) -> str:
    name = name.lower().removeprefix("transformer.").removeprefix("autotrans.")
    is_transformer = engine.dss.Circuit.SetActiveElement(f"transformer.{name}") >= 0
    return f"{'transformer' if is_transformer else 'autotrans'}.{name}"


def _is_enabled(engine: Engine, element: str) -> bool:
    engine.dss.Circuit.SetActiveElement(element)
    return bool(engine.dss.CktElement.Enabled())


def moving_parts(
    engine: Engine, devices: Sequence[Device]
) -> tuple[dict[str, list[Primitive]], Records]:
    """The parts of each device's element, and their terms. The devices end where they began."""
    for element, count in Counter(device.element for device in devices).items():
        if count > 1:
            raise UnsupportedError(f"{count} controls move {element}")
        if element.startswith("autotrans."):
            raise UnsupportedError(f"a control moves the taps of {element}")
    tried = [
        [-device.steps / 2, device.steps / 2]
        if isinstance(device, Regulator)
        else list(range(device.steps + 1))
        for device in devices
    ]
    before, samples = positions(engine, devices), [list[Primitive]() for _ in devices]
    for turn in range(max(map(len, tried), default=0)):
        moved = [n for n in range(len(devices)) if turn < len(tried[n])]
        for n in moved:
            devices[n].move(engine, tried[n][turn])
        engine.build()
        for n in moved:
            engine.dss.PDElements.Name(element := devices[n].element)
            is_lossy = not engine.dss.PDElements.IsShunt()
            samples[n].append(active_primitive(engine, element, is_lossy=is_lossy))
    for device, position in zip(devices, before.tolist(), strict=True):
        device.move(engine, position)

    parts, terms = {}, [(0, 0)]
    for n, (device, sampled) in enumerate(zip(devices, samples, strict=True)):
        if isinstance(device, Regulator):
            parts[device.element] = _regulator_parts(engine, device, sampled, len(terms))
            terms += [(n, 1), (n, 2)]
        else:
            parts[device.element] = _capacitor_parts(device, sampled, len(terms))
            terms += [(n, step) for step in range(1, device.steps + 1)]
    return parts, np.array(terms, dtype=TERM)


def _regulator_parts(
    engine: Engine, device: Regulator, samples: Sequence[Primitive], first_term: int
) -> list[Primitive]:
    """Y = K + D·Y′·D, where D divides the tapped winding by its ratio and K ties it to ground."""
    (low, high), ratios = samples, (device.lowest_ratio, device.highest_ratio)
    engine.dss.Circuit.SetActiveElement(device.element)
    windings = np.arange(len(low.nodes)) // engine.dss.CktElement.NumConductors()
    tapped = (windings == device.winding - 1).astype(np.int64)
    order = tapped[:, None] + tapped
    own = (low.y - high.y) / (ratios[0] ** -2 - ratios[1] ** -2)
    turned = np.where(order == 2, own, low.y * ratios[0] ** order)
    fixed = np.where(order == 2, low.y - own / ratios[0] ** 2, 0)
    terms = np.where(order > 0, first_term + order - 1, 0)
    moving = replace(low, y=turned, terms=terms, node_terms=first_term * tapped)
    return [replace(low, y=fixed), moving]


def _capacitor_parts(
    device: Capacitor, samples: Sequence[Primitive], first_term: int
) -> list[Primitive]:
    """The open bank, and what each step adds."""
    if samples[0].is_lossy:
        raise UnsupportedError(f"{device.name} switches a capacitor in series")
    steps = [
        replace(now, y=now.y - samples[n].y, terms=np.full(now.y.shape, first_term + n))
        for n, now in enumerate(samples[1:])
    ]
    return [samples[0], *steps]
