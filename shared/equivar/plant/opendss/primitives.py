"""The admittance matrix of each element, and what they add up to."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from equivar.arrays import ComplexArray, Indices, Vector
from equivar.plant.opendss.engine import Engine
from equivar.plant.three_phase.network import Entries

_LEAST_EIGENVALUE = 1e-12
"""Of a conductance matrix scaled to a unit diagonal. Any smaller one is rounding."""


class UnsupportedError(Exception):
    """A model holds something that the compiled power flow lacks. The message says what."""


@dataclass(frozen=True, eq=False)
class Primitive:
    """An element, or a part of one. Nodes have the engine's numbers, in which 0 is the ground."""

    name: str
    nodes: Indices
    y: ComplexArray
    is_lossy: bool
    """Whether OpenDSS counts what it consumes as loss."""
    terms: Indices | None = None
    """The term of each entry of `y`, if a control moves it."""
    node_terms: Indices | None = None
    """Of a regulator: the term that divides each conductor's voltage by the ratio, or 0."""


def active_primitive(engine: Engine, name: str, *, is_lossy: bool) -> Primitive:
    nodes = np.array(engine.dss.CktElement.NodeRef(), dtype=np.int64)
    return Primitive(name, nodes, engine.admittance(), is_lossy)


def delivering(engine: Engine) -> Iterator[Primitive]:
    """The enabled lines, transformers, reactors and capacitors."""
    elements = engine.dss.PDElements
    for name in engine.each(elements):
        yield active_primitive(engine, name, is_lossy=not elements.IsShunt())


def admittance_entries(primitives: Iterable[Primitive]) -> Entries:
    parts = []
    for group in _by_size(primitives):
        nodes, y = np.array([p.nodes for p in group]), np.array([p.y for p in group])
        terms = np.array([np.zeros(p.y.shape, int) if p.terms is None else p.terms for p in group])
        which, row, col = np.nonzero(y)
        parts.append(Entries(nodes[which, row], nodes[which, col], y[y != 0], terms[y != 0]))
    return joined(parts)


def loss_entries(primitives: Iterable[Primitive]) -> tuple[Entries, Vector]:
    """W and a sign for each of its rows, such that the loss in kW is Σ sign·|W·u|².

    An element loses uᴴ·G·u, but beside a near-zero impedance that sum cancels to noise. The rows
    are the eigenvectors of each G, so they take the differences of voltages before squaring them.
    """
    parts, signs, rows = [], [np.empty(0)], 0
    for group in _by_size(p for p in primitives if p.is_lossy):
        nodes, conductance = np.array([p.nodes for p in group]), np.array([p.y.real for p in group])
        terms = np.array([0 * p.nodes if p.node_terms is None else p.node_terms for p in group])
        size = np.sqrt(np.abs(conductance.diagonal(axis1=1, axis2=2)))
        size[size == 0] = 1.0
        values, vectors = np.linalg.eigh(conductance / size[:, :, None] / size[:, None, :])
        which, mode = np.nonzero(np.abs(values) > _LEAST_EIGENVALUE)
        kw_per_square_volt = np.abs(values[which, mode]) / 1000
        weights = vectors[which, :, mode] * size[which] * np.sqrt(kw_per_square_volt)[:, None]
        row, col = np.nonzero((weights != 0) & (nodes[which] != 0))
        place = which[row], col
        parts.append(Entries(rows + row, nodes[place], weights[row, col] + 0j, terms[place]))
        signs.append(np.sign(values[which, mode]))
        rows += len(which)
    return joined(parts), np.concatenate(signs)


def joined(parts: Iterable[Entries]) -> Entries:
    none = np.empty(0, dtype=np.int64)
    empty = Entries(none, none, np.empty(0, dtype=complex), none)
    return Entries(*map(np.concatenate, zip(empty, *parts, strict=True)))


def _by_size(primitives: Iterable[Primitive]) -> Iterable[list[Primitive]]:
    groups = defaultdict(list)
    for primitive in primitives:
        groups[len(primitive.nodes)].append(primitive)
    return groups.values()
