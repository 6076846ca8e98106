"""Monitored voltages and loss, read from the engine's node voltages."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from equivar.arrays import ComplexArray, Indices, Matrix, Vector
from equivar.compiled import compiled
from equivar.plant.opendss.buses import Port
from equivar.plant.opendss.engine import Engine
from equivar.plant.opendss.primitives import delivering, loss_entries
from equivar.plant.opendss.tangents import Compressed, compressed
from equivar.plant.opendss.wiring import WOUND

_COLLAPSED_PU = 0.1


class Meters:
    """Each reading is the mean voltage magnitude of one group of ports."""

    def __init__(self, engine: Engine, groups: Sequence[Sequence[Port]]) -> None:
        index, ports = engine.node_index(), [port for group in groups for port in group]
        ends = [[index[f"{port.bus}.{n}"] if n else 0 for n in port.pair] for port in ports]
        sizes = np.array([len(group) for group in groups])
        self._engine, self._ends = engine, np.array(ends, dtype=np.int64)
        self._groups = np.arange(len(groups)).repeat(sizes)
        self._shares = 1 / sizes[self._groups]
        self._pu_per_v = 1 / np.array([port.base_v for port in ports])
        self._layout = self._ends, self._groups, self._shares * self._pu_per_v
        self._last_pu = np.zeros(len(ports), dtype=complex)
        self._lines = [p for p in delivering(engine) if p.name.partition(".")[0] not in WOUND]
        self.refresh()

    def refresh(self) -> None:
        """Take in the transformers' present taps."""
        engine, size = self._engine, self._engine.dss.Circuit.NumNodes() + 1
        wound = [p for p in delivering(engine) if p.name.partition(".")[0] in WOUND]
        entries, self._signs = loss_entries([*self._lines, *wound])
        shape = len(self._signs), size
        self._drops = sparse.csr_array((entries.value, (entries.row, entries.col)), shape=shape)
        self._rows: Compressed = compressed(self._drops)

    def loss_product(self, first: ComplexArray, second: ComplexArray) -> Matrix:
        """Re(firstᴴ·G·second) for columns of node voltages, where the loss is uᴴ·G·u."""
        return np.asarray(
            (((self._drops @ first).conj().T * self._signs) @ (self._drops @ second)).real
        )

    def change(self, volts: ComplexArray) -> float:
        """The largest move of a port since the last call, in p.u.; infinite if one collapsed."""
        return _change(volts, self._ends, self._pu_per_v, self._last_pu)

    def read(self, volts: ComplexArray, v_pu: Vector) -> float:
        """Fill `v_pu` with the readings, and return the loss in kW."""
        return _read(volts, *self._layout, *self._rows, self._signs, v_pu)

    def differentiate(self, volts: ComplexArray, du: ComplexArray, dv_pu: Matrix) -> None:
        """Fill `dv_pu` with the readings' response to each column of `du`."""
        _differentiate(volts, du, *self._layout, dv_pu)

    def amps_per_kvar(self, volts: ComplexArray, first: int) -> ComplexArray:
        """[nodes + 1, groups] for a kvar shared by the ports of each group from `first` on."""
        ports = slice(np.searchsorted(self._groups, first), None)
        (into, out_of), columns = self._ends[ports].T, self._groups[ports] - first
        amps = (1000j * self._shares[ports] / (volts[into] - volts[out_of])).conj()
        injected = np.zeros((len(volts), self._groups[-1] + 1 - first), dtype=complex)
        injected[into, columns] = amps
        injected[out_of, columns] -= amps
        return injected


@compiled
def _change(volts: ComplexArray, ends: Indices, pu_per_v: Vector, last_pu: ComplexArray) -> float:
    largest = 0.0
    for port in range(len(ends)):
        u = (volts[ends[port, 0]] - volts[ends[port, 1]]) * pu_per_v[port]
        move, last_pu[port] = u - last_pu[port], u
        sound = _COLLAPSED_PU**2 < u.real**2 + u.imag**2 < _COLLAPSED_PU**-2
        largest = max(largest, move.real**2 + move.imag**2 if sound else np.inf)
    return float(np.sqrt(largest))


@compiled
def _read(
    volts: ComplexArray,
    ends: Indices,
    groups: Indices,
    weights: Vector,
    starts: Indices,
    columns: Indices,
    drops: ComplexArray,
    signs: Vector,
    v_pu: Vector,
) -> float:
    v_pu[:] = 0.0
    for port in range(len(ends)):
        across = volts[ends[port, 0]] - volts[ends[port, 1]]
        v_pu[groups[port]] += weights[port] * np.sqrt(across.real**2 + across.imag**2)
    loss_kw = 0.0
    for row in range(len(signs)):
        drop = 0j
        for entry in range(starts[row], starts[row + 1]):
            drop += drops[entry] * volts[columns[entry]]
        loss_kw += signs[row] * (drop.real**2 + drop.imag**2)
    return loss_kw


@compiled
def _differentiate(
    volts: ComplexArray,
    du: ComplexArray,
    ends: Indices,
    groups: Indices,
    weights: Vector,
    dv_pu: Matrix,
) -> None:
    dv_pu[:] = 0.0
    for port in range(len(ends)):
        a, b = ends[port, 0], ends[port, 1]
        across = volts[a] - volts[b]
        turn = across.conjugate() * (weights[port] / abs(across))
        for d in range(du.shape[1]):
            dv_pu[groups[port], d] += (turn * (du[a, d] - du[b, d])).real
