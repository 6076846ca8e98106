"""A model's LoadShapes, TShapes and XYCurves, each read from the engine once, and checked."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from equivar.errors import InputError
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.feeder.opendss.positive import MAKE_POSITIVE
from equivar.feeder.opendss.shapes.series import FLAT, Shape
from equivar.feeder.opendss.shapes.solar import XyCurve
from equivar.plant.opendss.engine import Engine, items

_EMPTY_LINE = re.compile(rb"^(sep=)?[ \t\r,;]*\n", re.MULTILINE)


class Library:
    """`remark` takes a sentence for a note, and a name for the `{}` in it."""

    def __init__(
        self, engine: Engine, feeder: OpenDssFeeder, remark: Callable[[str, str], None]
    ) -> None:
        self._engine, self._feeder, self._remark = engine, feeder, remark
        self._converted = any(command.text == MAKE_POSITIVE for command in feeder.circuit.commands)
        self._shapes: dict[str, Shape] = {}
        self._curves: dict[str, XyCurve | None] = {"": None}

    def shape(self, name: str) -> Shape:
        """By its full name, such as `loadshape.day` or `tshape.heat`."""
        if name not in self._shapes:
            read = self._tshape if name.startswith("tshape.") else self._loadshape
            self._shapes[name] = self._checked(read(name))
        return self._shapes[name]

    def shapes(self) -> tuple[Shape, ...]:
        """Those that have been asked for, and have points."""
        return tuple(shape for shape in self._shapes.values() if shape is not FLAT)

    def curve(self, name: str) -> XyCurve | None:
        """None for no name."""
        if name not in self._curves:
            curves = self._engine.dss.XYCurves
            curves.Name(name)
            self._curves[name] = XyCurve(np.array(curves.XArray()), np.array(curves.YArray()))
        return self._curves[name]

    def remark_on_empty_lines(self) -> None:
        for copy, content in self._feeder.circuit.data.items():
            is_text = content.isascii() and b"\0" not in content
            if is_text and (empty := _EMPTY_LINE.search(content.rstrip(b", ;\t\r\n"))):
                line = content.count(b"\n", 0, empty.start()) + 1
                self._remark(
                    "OpenDSS takes a line without a number for a point of 0, which makes every "
                    "later point a step late: {}.",
                    f"{copy.partition('-')[2]} (line {line})",
                )

    def _loadshape(self, name: str) -> Shape:
        shapes = self._engine.dss.LoadShape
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
        edge = self._ask(name, "interpolation").lower() == "edge"
        return Shape(name, p, q if has_q else None, interval_h, hours, actual, edge)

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
        if shape.edge and shape.q is None and not shape.actual:
            self._remark(
                "{} has Interpolation=Edge and no QMult, so as in OpenDSS a load or Generator "
                "that follows it has no kvar between its points. Give it a QMult equal to Mult.",
                shape.name,
            )
        return shape

    def _ask(self, name: str, key: str) -> str:
        """A property of what is no part of the circuit, such as a shape."""
        self._engine.do(f'? "{name}.{key}"')
        return str(self._engine.dss.Text.Result())
