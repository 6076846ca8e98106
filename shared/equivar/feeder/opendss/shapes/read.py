"""Which shape each element of a model follows, as the engine has parsed it."""

import re
from dataclasses import replace
from math import pi, sin
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from equivar.errors import listing
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.feeder.opendss.shapes import ModelShapes
from equivar.feeder.opendss.shapes.inverters import read_settings
from equivar.feeder.opendss.shapes.library import Library
from equivar.feeder.opendss.shapes.series import FLAT, Multiples, Shape, Shapes
from equivar.feeder.opendss.shapes.solar import PvSystem, PvSystems
from equivar.plant.opendss.engine import SOLVE, Engine

_MAY_HAVE_SHAPES = re.compile(r"shape|=\W*default\b", re.IGNORECASE)
"""The engine has one shape of its own, called `default`."""
_MEMORY_MAPPING = re.compile(r"\bmem\w*\s*=\s*\S+", re.IGNORECASE)
"""The engine does not give out the points of a shape that is mapped."""
_LOAD_MULT_RESET = "set loadmult=1"
_PROBE = "equivar-probe"
_STEADY_KVAR_MODELS = ("4", "5")
"""Of Generators."""

_known: WeakKeyDictionary[OpenDssFeeder, ModelShapes | None] = WeakKeyDictionary()


class _Multiple(NamedTuple):
    """One element of `Multiples`."""

    shape: Shape
    weight_kva: complex
    kvar_per_kw: float = 0.0
    steady_kvar: float = 0.0


def read_shapes(feeder: OpenDssFeeder) -> ModelShapes | None:
    """None if the script speaks of no shape."""
    if feeder not in _known:
        speaks = any(_MAY_HAVE_SHAPES.search(command.text) for command in feeder.circuit.commands)
        _known[feeder] = _Reader(feeder).read() if speaks else None
    return _known[feeder]


class _Reader:
    """Nothing is solved, so no control has changed what the script sets."""

    def __init__(self, feeder: OpenDssFeeder) -> None:
        self._feeder, self._engine = feeder, Engine(feeder.circuit.data)
        self._dss = self._engine.dss
        self._phases = feeder.circuit.phases_per_conductor
        self._actual_kva = self._phases * (1 + 1j)
        """The weight of a shape in actual kW. A positive-sequence model gives it for one phase."""
        commands = feeder.circuit.commands
        last = max(n for n, command in enumerate(commands) if command.text == _LOAD_MULT_RESET)
        self._engine.run(
            replace(command, text=_MEMORY_MAPPING.sub("", command.text))
            for command in commands[:last]
            if command.text != SOLVE
        )
        self._remarks: dict[str, dict[str, None]] = {}
        self._library = Library(self._engine, feeder, self._remark)
        self._engine.do(f"new loadshape.{_PROBE} npts=1 mult=[1] useactual=yes")
        self._unfollowed: list[str] = []
        self._currents = list(self._engine.each(self._dss.Isource))
        shaped = *feeder.generator_elements.values(), *feeder.storage, *feeder.circuit.sources_pu
        self._yearly = any(map(self._has_yearly_shape, (*feeder.circuit.loads, *shaped)))

    def read(self) -> ModelShapes:
        self._library.remark_on_empty_lines()
        loads = [self._load(name, kva) for name, (_, kva) in self._feeder.circuit.loads.items()]
        machines, systems = {}, {}
        for unit in self._feeder.generators:
            element = self._feeder.generator_elements[unit.name]
            if element.startswith("pvsystem."):
                if system := self._pv_system(element):
                    systems[unit.name] = system
            elif machine := self._generator(element, complex(unit.p_kw, unit.q_kvar)):
                machines[unit.name] = machine
        for element in self._feeder.storage:  # which is played back, but sets the steps too
            self._shape_of(element)
        source = self._source()
        return ModelShapes(
            mode="yearly" if self._yearly else "daily",
            followed=self._library.shapes(),
            loads=_multiples(loads),
            load_buses=tuple(bus for bus, _ in self._feeder.circuit.loads.values()),
            generator_names=(*machines, *systems),
            generators=_multiples(list(machines.values())),
            pv_systems=PvSystems(list(systems.values())),
            notes=tuple(text.format(listing(names)) for text, names in self._remarks.items()),
            source=_multiples([source]) if source else None,
            unfollowed=frozenset(self._unfollowed),
        )

    def _load(self, element: str, nominal_kva: complex) -> _Multiple:
        status = self._get(element, "status")
        if status == "fixed":
            return _Multiple(FLAT, nominal_kva)
        if self._yearly and self._get(element, "cvrcurve"):
            self._remark("The CVRCurve of {} is not followed: CVRWatts and CVRVars hold.", element)
            self._unfollowed.append(element)
        shape = self._shape_of(element)
        if shape.actual:
            return _Multiple(shape, self._actual_kva, self._kvar_per_actual_kw(element))
        if status == "exempt" and self._yearly:  # the exemption holds in every mode but this
            nominal_kva *= self._dss.Solution.LoadMult()
        return _Multiple(shape, nominal_kva)

    def _kvar_per_actual_kw(self, element: str) -> float:
        """No property says whether a load was given a power factor, so it is tried on 1 kW."""
        self._engine.do(f'edit "{element}" daily={_PROBE}')
        return self._number(element, "kvar")

    def _generator(self, element: str, nominal_kva: complex) -> _Multiple | None:
        """None if it has no shape."""
        if (shape := self._generator_shape(element)) is FLAT:
            return None
        weight_kva = self._actual_kva if shape.actual else nominal_kva
        if self._get(element, "model") in _STEADY_KVAR_MODELS:
            return _Multiple(shape, weight_kva.real, steady_kvar=nominal_kva.imag)
        return _Multiple(shape, weight_kva)

    def _generator_shape(self, element: str) -> Shape:
        if self._get(element, "status") == "fixed":
            return FLAT
        if self._yearly and self._get(element, "daily") and not self._get(element, "yearly"):
            self._remark(
                "In a yearly run OpenDSS keeps a Generator with only a daily shape at its nominal "
                "output, and so does Equivar: {}. Give it the same shape as `yearly` to repeat it.",
                element,
            )
            return FLAT
        return self._shape_of(element)

    def _pv_system(self, element: str) -> PvSystem | None:
        """None if it has no shape."""
        irradiance, temperature = self._shape_of(element), self._shape_of(element, "t")
        if irradiance is FLAT and temperature is FLAT:
            return None
        if temperature is FLAT:
            temperature = Shape("", np.array([self._number(element, "temperature")]))
        curves = [self._library.curve(self._get(element, key)) for key in ("p-tcurve", "effcurve")]
        settings = read_settings(self._engine, element, self._phases)
        return PvSystem(settings, irradiance, temperature, *curves)

    def _has_yearly_shape(self, element: str) -> bool:
        """Unless it is given one, the engine takes a load's first daily shape for its yearly."""
        return any(
            self._get(element, f"{prefix}yearly") not in ("", self._get(element, f"{prefix}daily"))
            and f"{prefix}yearly" in self._engine.written(element)
            for prefix in (("", "t") if element.startswith("pvsystem.") else ("",))
        )

    def _shape_of(self, element: str, prefix: str = "") -> Shape:
        """The prefix is "t" for a PVSystem's temperature."""
        daily, yearly = (self._get(element, prefix + key) for key in ("daily", "yearly"))
        if not (name := (self._yearly and yearly) or daily):
            if self._get(element, prefix + "duty"):
                self._remark("Duty shapes are not followed, and {} has no other.", element)
            return FLAT
        if daily not in ("", name):
            self._remark(
                "The yearly shape of {} is followed, not the daily one."
                if self._has_yearly_shape(element)
                else "In a yearly run OpenDSS keeps to the first daily shape that a load was "
                "given, and so does Equivar: {}. Give it the later one as `yearly` too.",
                element,
            )
        return self._library.shape(f"{'tshape' if prefix else 'loadshape'}.{name}")

    def _source(self) -> _Multiple | None:
        """The factor on the voltage of the only source, if that has a shape."""
        sources = self._feeder.circuit.sources_pu
        for element in (*self._currents, *(sources if len(sources) > 1 else ())):
            if any(self._get(element, key) for key in ("daily", "yearly", "duty")):
                self._remark(
                    "The shape of {} is not followed: it stays as the script sets it.", element
                )
                self._unfollowed.append(element)
        (element, own_pu), *others = sources.items()
        if others or (shape := self._shape_of(element)) is FLAT:
            return None
        if shape.actual:  # in kV across each phase
            phases = self._number(element, "phases")
            per_phase = 2 * sin(pi / phases) if phases > 1 else 1.0
            return _Multiple(shape, per_phase / self._number(element, "basekv") / own_pu)
        if own_pu != 1:
            self._remark(
                "As in OpenDSS, the shape of {} takes the place of its pu, and does not multiply "
                "it.",
                element,
            )
        return _Multiple(shape, 1 / own_pu)

    def _remark(self, sentence: str, name: str) -> None:
        self._remarks.setdefault(sentence, {})[name] = None

    def _get(self, element: str, key: str) -> str:
        return self._engine.value(element, key).lower()

    def _number(self, element: str, key: str) -> float:
        return float(self._get(element, key))


def _multiples(elements: list[_Multiple]) -> Multiples:
    return Multiples(
        Shapes([each.shape for each in elements]),
        np.array([each.weight_kva for each in elements], dtype=complex),
        np.array([each.kvar_per_kw for each in elements], dtype=float),
        np.array([each.steady_kvar for each in elements], dtype=float),
    )
