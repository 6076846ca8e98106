"""Derivatives of the engine's own power flow, whatever its load models are.

The engine solves Y·u = i(u), where i holds the sources and whatever the loads draw beyond their
share of Y. So a small extra current b moves the voltages by du, with Y·du = i′(u)·du + b. Y is the
engine's matrix, and i′ is found by nudging its voltages and reading its currents.
"""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from equivar.arrays import ComplexArray, Indices
from equivar.compiled import compiled
from equivar.plant.opendss.engine import Engine

_NUDGE = 1e-7
"""Of a voltage. Near the root of a float's precision, where a finite difference is best."""
_TOLERANCE = 1e-8
"""Relative. The finite differences are no better than this."""
_ROUNDING = 1e-5
"""A relative change below this that has stopped shrinking is rounding, and ends the search."""
_MOST_ITERATIONS = 200

Compressed = tuple[Indices, Indices, ComplexArray]


class Tangents:
    """Valid until the engine rebuilds Y."""

    def __init__(self, engine: Engine, bus_mates: Indices) -> None:
        self._lib, self._same_bus = engine.dss.dss_lib, bus_mates
        self._volts, self._amps = engine.vectors()
        self._groups = [np.unique(row[row > 0]) for row in bus_mates]
        factors = splu(sparse.csc_array(engine.dss.YMatrix.getYsparse()))
        lower, upper = sparse.tril(factors.L, -1, "csc"), sparse.triu(factors.U, 1, "csc")
        self._factors = (
            compressed(lower),
            compressed(upper),
            1 / factors.U.diagonal(),
            factors.perm_r.astype(np.int64),
            factors.perm_c.astype(np.int64),
        )

    def respond(self, injected_amps: ComplexArray) -> ComplexArray:
        """du [nodes + 1, D] at the engine's present solution, for each column of currents."""
        volts, solution = self._volts, self._volts.copy()
        step = _NUDGE * np.maximum(np.abs(solution), 100.0)
        slopes = np.empty((2, *self._same_bus.shape), dtype=complex)
        # A load sees its own bus alone, so one node of every bus can be nudged at once.
        for n, group in enumerate(self._groups):
            for part, direction in enumerate((1, 1j)):
                volts[group] += direction * step[group]
                slopes[part, n] = self._currents()
                volts[:] = solution
        slopes -= self._currents()
        slopes /= step[self._same_bus]
        return _iterate(*self._factors, self._same_bus, slopes, injected_amps)

    def _currents(self) -> ComplexArray:
        self._lib.YMatrix_ZeroInjCurr()
        self._lib.YMatrix_GetPCInjCurr()
        return self._amps


def compressed(matrix: sparse.csr_array | sparse.csc_array) -> Compressed:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


def nodes_of_same_bus(node_index: dict[str, int]) -> Indices:
    """[K, nodes + 1] the k-th node of each node's bus, or the ground where there is none."""
    by_bus = defaultdict(list)
    for name, n in node_index.items():
        by_bus[name.rpartition(".")[0]].append(n)
    same_bus = np.zeros((max(map(len, by_bus.values())), len(node_index) + 1), dtype=np.int64)
    for nodes in by_bus.values():
        same_bus[: len(nodes), nodes] = np.array(nodes)[:, None]
    return same_bus


@compiled
def _iterate(
    lower: Compressed,
    upper: Compressed,
    inverse_diagonal: ComplexArray,
    rows: Indices,
    columns: Indices,
    same_bus: Indices,
    slopes: ComplexArray,
    injected: ComplexArray,
) -> ComplexArray:
    """The fixed point of du = Y⁻¹(i′·du + b), which converges as fast as the power flow did."""
    count, width = len(rows), injected.shape[1]
    du, x = np.zeros_like(injected), np.empty_like(injected[1:])
    change = np.inf
    for _ in range(_MOST_ITERATIONS):
        for n in range(count):
            row = rows[n]
            for d in range(width):
                x[row, d] = injected[n + 1, d]
            for k in range(len(same_bus)):
                along, across = slopes[0, k, n + 1], slopes[1, k, n + 1]
                node = same_bus[k, n + 1]
                if along != 0 or across != 0:
                    for d in range(width):
                        x[row, d] += along * du[node, d].real + across * du[node, d].imag
        for n in range(count):
            _eliminate(lower, n, x)
        for n in range(count - 1, -1, -1):
            for d in range(width):
                x[n, d] *= inverse_diagonal[n]
            _eliminate(upper, n, x)
        before, change, size = change, 0.0, 0.0
        for n in range(count):
            for d in range(width):
                new = x[columns[n], d]
                move, du[n + 1, d] = new - du[n + 1, d], new
                change += move.real**2 + move.imag**2
                size += new.real**2 + new.imag**2
        if change <= _TOLERANCE**2 * size or before <= change <= _ROUNDING**2 * size:
            break
    return du


@compiled
def _eliminate(triangle: Compressed, column: int, x: ComplexArray) -> None:
    starts, rows, values = triangle
    for entry in range(starts[column], starts[column + 1]):
        row, value = rows[entry], values[entry]
        for d in range(x.shape[1]):
            x[row, d] -= value * x[column, d]
