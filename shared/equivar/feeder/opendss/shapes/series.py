"""Shapes in time, and the loads and generators that are multiples of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from equivar.arrays import ComplexArray, Flags, Indices, Matrix, Vector

_AT_A_POINT_H = 1e-5
"""This close to the hour of a point, the engine takes the point itself."""


@dataclass(frozen=True, eq=False)
class Shape:
    """A LoadShape or a TShape. It repeats after its last point."""

    name: str
    p: Vector
    q: Vector | None = None
    interval_h: float = 1.0
    hours: Vector | None = None
    """The time of each point, where there is no fixed interval."""
    actual: bool = False
    """Its values are kW and kvar, not multipliers."""
    edge: bool = False
    """Each point holds until the next."""

    @property
    def span_h(self) -> float:
        return len(self.p) * self.interval_h if self.hours is None else float(self.hours[-1])


FLAT = Shape("", np.ones(1))


class Shapes:
    """One shape for each of many elements, which mostly share a few."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        position = {shape: n for n, shape in enumerate(dict.fromkeys([FLAT, *shapes]))}
        self._of_element: Indices = np.array([position[each] for each in shapes], dtype=np.int64)
        self._sizes = np.array([len(shape.p) for shape in position])
        self._starts = self._sizes.cumsum() - self._sizes
        self._intervals_h = np.array([shape.interval_h or 1.0 for shape in position])
        self._edges: Flags = np.array([shape.edge for shape in position])
        self._uneven = [(n, shape) for shape, n in position.items() if shape.hours is not None]
        self._p = self._q = np.concatenate([shape.p for shape in position])
        if any(shape.q is not None or shape.actual for shape in position):
            self._q = np.concatenate([_q_points(shape) for shape in position])

    def p(self, hours: Vector) -> Matrix:
        """[hours, elements]"""
        return self._at(self._p, hours, reactive=False)

    def q(self, hours: Vector) -> Matrix:
        return self._at(self._q, hours, reactive=True)

    def p_and_q(self, hours: Vector) -> tuple[Matrix, Matrix]:
        p = self.p(hours)
        return p, p if self._q is self._p and not self._uneven else self.q(hours)

    def _at(self, points: Vector, hours: Vector, *, reactive: bool) -> Matrix:
        """Point n is at n intervals, counting from 1. The nearest is taken, ties to even."""
        intervals = hours[:, None] / self._intervals_h
        taken = np.where(self._edges, np.floor(intervals), np.rint(intervals)).astype(np.int64)
        values = points[self._starts + (taken - 1) % self._sizes]
        for n, shape in self._uneven:
            values[:, n] = _between_points(shape, hours, reactive=reactive)
        return np.asarray(values.take(self._of_element, axis=1))


def _q_points(shape: Shape) -> Vector:
    if shape.q is not None:
        return shape.q
    return np.zeros_like(shape.p) if shape.actual else shape.p


def _between_points(shape: Shape, hours: Vector, *, reactive: bool) -> Vector:
    """Straight lines or level steps, which start from zero if the first point is after hour 0."""
    assert shape.hours is not None
    known_h, points = shape.hours, _q_points(shape) if reactive else shape.p
    hours = np.where(hours > known_h[-1], hours % known_h[-1], hours)
    if known_h[0] > 0:
        known_h, points = np.r_[0, known_h], np.r_[0, points]
    if not shape.edge:
        return np.interp(hours, known_h, points)
    last = np.searchsorted(known_h, hours + _AT_A_POINT_H) - 1
    if reactive and shape.q is None:  # the engine lets `mult` stand in only at the points
        return np.where(hours - known_h[last] < _AT_A_POINT_H, points[last], 0.0)
    return points[last]


@dataclass(frozen=True, eq=False)
class Multiples:
    """Loads or Generators, each a weight times a shape."""

    shapes: Shapes
    weights_kva: ComplexArray
    kvar_per_kw: Vector
    """For a load in actual kW: its own power factor, used wherever its shape gives no kvar."""
    steady_kvar: Vector
    """For a Generator whose kvar follows no shape."""

    def kva(self, hours: Vector) -> ComplexArray:
        p, q = self.shapes.p_and_q(hours)
        kw, kvar = p * self.weights_kva.real, q * self.weights_kva.imag
        if self.kvar_per_kw.any():
            kvar = np.where(kvar == 0, kw * self.kvar_per_kw, kvar)
        return kw + 1j * (kvar + self.steady_kvar)
