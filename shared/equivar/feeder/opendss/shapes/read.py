"""Which shape each element of a model follows, as the engine has parsed it."""

import re
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from equivar.errors import InputError, listing
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.feeder.opendss.positive import MAKE_POSITIVE
from equivar.feeder.opendss.shapes import ModelShapes
from equivar.feeder.opendss.shapes.series import FLAT, Multiples, Shape, Shapes
from equivar.feeder.opendss.shapes.solar import PvSystem, PvSystems, Settings, XyCurve
from equivar.plant.opendss.engine import SOLVE, Engine, items

_MAY_HAVE_SHAPES = re.compile(r"shape|=\W*default\b", re.IGNORECASE)
"""The engine has one shape of its own, called `default`."""
_MEMORY_MAPPING = re.compile(r"\bmem\w*\s*=\s*\S+", re.IGNORECASE)
"""The engine does not give out the points of a shape that is mapped."""
_EMPTY_LINE = re.compile(rb"^(sep=)?[ \t\r,;]*\n", re.MULTILINE)
_LOAD_MULT_RESET = "set loadmult=1"
_PROBE = "equivar-probe"

_known: WeakKeyDictionary[OpenDssFeeder, ModelShapes] = WeakKeyDictionary()


def read_shapes(feeder: OpenDssFeeder) -> ModelShapes | None:
    """None if the script speaks of no shape."""
    if feeder not in _known:
        if not any(_MAY_HAVE_SHAPES.search(command.text) for command in feeder.circuit.commands):
            return None
        _known[feeder] = _Reader(feeder).read()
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
        self._converted = any(command.text == MAKE_POSITIVE for command in commands)
        last = max(n for n, command in enumerate(commands) if command.text == _LOAD_MULT_RESET)
        self._engine.run(
            replace(command, text=_MEMORY_MAPPING.sub("", command.text))
            for command in commands[:last]
            if command.text != SOLVE
        )
        self._shapes: dict[str, Shape] = {}
        self._curves: dict[str, XyCurve | None] = {"": None}
        self._remarks: dict[str, dict[str, None]] = {}
        self._elements = [*feeder.circuit.loads, *feeder.generator_elements.values()]
        self._yearly = any(
            self._get(element, f"{kind}yearly") not in ("", self._get(element, f"{kind}daily"))
            for element in self._elements
            for kind in (("", "t") if element.startswith("pvsystem.") else ("",))
        )

    def read(self) -> ModelShapes:
        self._remark_on_other_elements()
        self._remark_on_empty_lines()
        loads = [self._load(name, kva) for name, (_, kva) in self._feeder.circuit.loads.items()]
        machines, systems = {}, {}
        for unit in self._feeder.generators:
            element = self._feeder.generator_elements[unit.name]
            if element.startswith("pvsystem."):
                if system := self._pv_system(element):
                    systems[unit.name] = system
            elif (shape := self._generator_shape(element)) is not FLAT:
                weight = self._actual_kva if shape.actual else complex(unit.p_kw, unit.q_kvar)
                machines[unit.name] = shape, weight, 0.0
        return ModelShapes(
            mode="yearly" if self._yearly else "daily",
            followed=tuple(shape for shape in self._shapes.values() if shape is not FLAT),
            loads=_multiples(loads),
            load_buses=tuple(bus for bus, _ in self._feeder.circuit.loads.values()),
            generator_names=(*machines, *systems),
            generators=_multiples(list(machines.values())),
            pv_systems=PvSystems(list(systems.values())),
            notes=tuple(text.format(listing(names)) for text, names in self._remarks.items()),
        )

    def _load(self, element: str, nominal_kva: complex) -> tuple[Shape, complex, float]:
        """Its shape, its weight, and its kvar per kW where an actual shape gives no kvar."""
        status = self._get(element, "status")
        if status == "fixed":
            return FLAT, nominal_kva, 0.0
        if self._yearly and self._get(element, "cvrcurve"):
            self._remark("The CVRCurve of {} is not followed: CVRWatts and CVRVars hold.", element)
        shape = self._shape_of(element)
        if shape.actual:
            return shape, self._actual_kva, self._kvar_per_actual_kw(element)
        if status == "exempt" and self._yearly:  # the exemption holds in every mode but this
            nominal_kva *= self._dss.Solution.LoadMult()
        return shape, nominal_kva, 0.0

    def _kvar_per_actual_kw(self, element: str) -> float:
        """No property says whether a load was given a power factor, so it is tried on 1 kW."""
        self._engine.do(
            f"{'edit' if _PROBE in self._shapes else 'new'} loadshape.{_PROBE} npts=1 mult=[1] "
            "useactual=yes",
            f'edit "{element}" daily={_PROBE}',
        )
        self._shapes[_PROBE] = FLAT
        return self._number(element, "kvar")

    def _generator_shape(self, element: str) -> Shape:
        if self._number(element, "dispvalue") > 0 or self._flag(element, "usefuel"):
            self._remark("Dispatch by load, price or fuel is not followed for {}.", element)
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
        curves = self._curve(element, "p-tcurve"), self._curve(element, "effcurve")
        return PvSystem(self._settings(element), irradiance, temperature, *curves)

    def _settings(self, element: str) -> Settings:
        pmpp_kw, s_kva = self._power(element, "pmpp"), self._power(element, "kva")
        settings = Settings(
            panel_kw=pmpp_kw * self._number(element, "irradiance"),
            most_kw=pmpp_kw * self._number(element, "%pmpp") / 100,
            s_kva=s_kva,
            cut_in_kw=s_kva * self._number(element, "%cutin") / 100,
            cut_out_kw=s_kva * self._number(element, "%cutout") / 100,
            fixed_kvar=0.0,
            kvar_per_kw=0.0,
            most_injected_kvar=self._power(element, "kvarmax"),
            most_absorbed_kvar=self._power(element, "kvarmaxabs"),
            no_kvar_below_kw=pmpp_kw * self._number(element, "%pminnovars") / 100,
            full_kvar_from_kw=pmpp_kw * self._number(element, "%pminkvarmax") / 100,
            kvar_when_off=not self._flag(element, "varfollowinverter"),
            watt_priority=self._flag(element, "wattpriority"),
            pf_priority=self._flag(element, "pfpriority"),
        )
        # No property says whether kvar or pf rules, so it is tried without limits at 0 and 1 kW.
        self._engine.do(
            f'edit "{element}" kva=1e9 kvarmax=1e9 kvarmaxabs=1e9 %cutin=0 %cutout=0 %pmpp=100 '
            "%pminnovars=0 %pminkvarmax=0 varfollowinverter=no pmpp=1 irradiance=0"
        )
        dark_kvar = self._number(element, "kvar")
        self._engine.do(f'edit "{element}" irradiance=1')
        self._dss.PVsystems.Name(element.partition(".")[2])
        per_kw = (self._number(element, "kvar") - dark_kvar) / (self._dss.PVsystems.kW() or 1.0)
        return settings._replace(fixed_kvar=self._phases * dark_kvar, kvar_per_kw=per_kw)

    def _shape_of(self, element: str, prefix: str = "") -> Shape:
        """The prefix is "t" for a PVSystem's temperature."""
        daily, yearly = (self._get(element, prefix + key) for key in ("daily", "yearly"))
        if not (name := yearly or daily):
            if self._get(element, prefix + "duty"):
                self._remark("Duty shapes are not followed, and {} has no other.", element)
            return FLAT
        if daily not in ("", name):
            self._remark("The yearly shape of {} is followed, not the daily one.", element)
        key = f"{'tshape' if prefix else 'loadshape'}.{name}"
        if key not in self._shapes:
            self._shapes[key] = self._checked(self._tshape(key) if prefix else self._loadshape(key))
        return self._shapes[key]

    def _loadshape(self, name: str) -> Shape:
        shapes = self._dss.LoadShape
        shapes.Name(name.partition(".")[2])
        count, q = shapes.Npts(), np.array(shapes.QMult())
        p, hours = np.array(shapes.PMult())[:count], np.array(shapes.TimeArray())
        interval_h, actual = shapes.HrInterval(), shapes.UseActual()
        if actual and self._converted:
            self._remark(
                "MakePosSeq does not divide a shape in actual kW, so as in OpenDSS it counts for "
                "each phase, three times in all: {}.",
                name,
            )
        has_q = len(q) == count > 1 or (count == 1 and bool(self._ask(name, "qmult")))
        return Shape(name, p, q if has_q else None, interval_h, hours, actual)

    def _tshape(self, name: str) -> Shape:
        points, hours = (np.array(items(self._ask(name, key)), float) for key in ("temp", "hour"))
        return Shape(name, points, None, float(self._ask(name, "interval")), hours)

    def _checked(self, shape: Shape) -> Shape:
        if not len(shape.p):
            self._remark("{} has no points, so what follows it stays nominal.", shape.name)
            return FLAT
        if not all(np.isfinite(each).all() for each in (shape.p, shape.q) if each is not None):
            raise InputError(f"{self._feeder.name}: {shape.name} has a value that is not a number.")
        if shape.interval_h > 0 or len(shape.p) == 1:
            return replace(shape, hours=None)
        hours = shape.hours
        if hours is None or len(hours) != len(shape.p) or hours[0] < 0 or min(np.diff(hours)) <= 0:
            raise InputError(
                f"{self._feeder.name}: {shape.name} has no interval, so it needs an hour for each "
                "point, rising from 0 or more."
            )
        if hours[0] > 0:
            self._remark(
                "{} has no point at hour 0, so as in OpenDSS it rises from zero to its first "
                "point, each time that it starts.",
                shape.name,
            )
        return shape

    def _curve(self, element: str, key: str) -> XyCurve | None:
        if (name := self._get(element, key)) not in self._curves:
            curves = self._dss.XYCurves
            curves.Name(name)
            self._curves[name] = XyCurve(np.array(curves.XArray()), np.array(curves.YArray()))
        return self._curves[name]

    def _remark_on_other_elements(self) -> None:
        for name in self._dss.Circuit.AllElementNames():
            element = name.lower()
            if (
                element.startswith(("vsource.", "isource.", "storage."))
                and self._flag(element, "enabled")
                and any(self._get(element, key) for key in ("daily", "yearly", "duty"))
            ):
                self._remark(
                    "The shape of {} is not followed: it stays as the script sets it.", element
                )

    def _remark_on_empty_lines(self) -> None:
        for copy, content in self._feeder.circuit.data.items():
            is_text = content.isascii() and b"\0" not in content
            if is_text and (empty := _EMPTY_LINE.search(content.rstrip(b", ;\t\r\n"))):
                line = content.count(b"\n", 0, empty.start()) + 1
                self._remark(
                    "OpenDSS takes a line without a number for a point of 0, which makes every "
                    "later point a step late: {}.",
                    f"{copy.partition('-')[2]} (line {line})",
                )

    def _remark(self, sentence: str, name: str) -> None:
        self._remarks.setdefault(sentence, {})[name] = None

    def _get(self, element: str, key: str) -> str:
        return self._engine.value(element, key).lower()

    def _number(self, element: str, key: str) -> float:
        return float(self._get(element, key))

    def _power(self, element: str, key: str) -> float:
        return self._phases * self._number(element, key)

    def _flag(self, element: str, key: str) -> bool:
        return self._get(element, key) in ("yes", "true")

    def _ask(self, name: str, key: str) -> str:
        """A property of what is no part of the circuit, such as a shape."""
        self._engine.do(f'? "{name}.{key}"')
        return str(self._dss.Text.Result())


def _multiples(elements: list[tuple[Shape, complex, float]]) -> Multiples:
    return Multiples(
        Shapes([shape for shape, _, _ in elements]),
        np.array([weight for _, weight, _ in elements], dtype=complex),
        np.array([ratio for _, _, ratio in elements], dtype=float),
    )
