"""A balanced feeder for the compiled power flow: its factored admittances, and its ZIP loads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from equivar.arrays import ComplexArray, Indices, Vector
from equivar.errors import InputError
from equivar.plant.base import Scenarios
from equivar.plant.branch import Branch, connected_groups
from equivar.plant.loading import Gauges, branch_gauges

_SHORT_PU = 2e-8
"""Below this impedance, joining a branch's ends is more exact than inverting it."""


@dataclass(frozen=True)
class Zip:
    """The shares of a bus's p and q that go with |v| and with |v|². The rest is constant."""

    current_p: float = 0.0
    current_q: float = 0.0
    impedance_p: float = 0.0
    impedance_q: float = 0.0


@dataclass(frozen=True, eq=False)
class Dependence:
    """The shares apply to a bus's loads and, as in pandapower, to the generators beside them."""

    shares: ComplexArray
    """[2, B] of constant current and of constant impedance: that of p, plus j times that of q."""
    generator_buses: Indices
    """[G]"""

    def parts_kva(self, scenarios: Scenarios) -> ComplexArray:
        """[S, 2, B] the constant-current and constant-impedance power consumed at 1 p.u."""
        own_kva = np.array(scenarios.load_kva, dtype=complex)
        if scenarios.generator_kva is not None:
            np.subtract.at(own_kva.T, self.generator_buses, scenarios.generator_kva.T)
        elif scenarios.extra_kva is not None:  # net generation can only be the generators'
            buses = np.unique(self.generator_buses)
            extra_kva = scenarios.extra_kva[:, buses]
            own_kva[:, buses] += np.where(extra_kva.real <= 0, extra_kva, 0)
        p_kw, q_kvar = own_kva.real[:, None], own_kva.imag[:, None]
        return np.ascontiguousarray(p_kw * self.shares.real + 1j * q_kvar * self.shares.imag)


class Circuit(NamedTuple):
    """Arrays for the kernels. Nodes are in elimination order, with the sources' nodes last.

    Ỹ⁻¹·x is `x[row] −= value·x[col]` for the first `lower` entries, then `x *= pivot`, then the
    same for the remaining entries.
    """

    row: Indices
    col: Indices
    value: ComplexArray
    lower: int
    pivot: ComplexArray
    no_load: ComplexArray
    """û at every node, sources included."""
    bus_node: Indices
    branch_from: Indices
    branch_to: Indices
    branch_turns: ComplexArray
    """1/ratio. A branch loses conductance·|turns·u_from − u_to|²."""
    branch_conductance: Vector
    leak: Vector
    """Conductance from each node to ground inside branches, such as iron loss."""


@dataclass(frozen=True, eq=False)
class Network:
    bus_index: Mapping[str, int]
    circuit: Circuit
    dependence: Dependence | None = None
    """None where every load has constant power."""
    gauges: Gauges = field(default_factory=Gauges.none)

    def is_held(self, bus: str) -> bool:
        return bool(self.circuit.bus_node[self.bus_index[bus]] >= len(self.circuit.pivot))


def factorise(
    buses: Sequence[str],
    branches: Sequence[Branch],
    sources_pu: Mapping[str, complex],
    shunts_pu: Mapping[str, complex],
) -> Network:
    """Join shorted buses, split the admittance matrix at the sources, and factor the rest."""
    index = {bus: n for n, bus in enumerate(buses)}
    closed = [branch for branch in branches if branch.closed]
    shorts = [b for b in closed if abs(b.z_pu) < _SHORT_PU and abs(b.ratio - 1) < 1e-12]
    node = connected_groups(index, shorts)
    count = int(node.max()) + 1
    held: dict[int, complex] = {}
    for bus, voltage in sources_pu.items():
        if abs(held.setdefault(int(node[index[bus]]), voltage) - voltage) > 1e-12:
            raise InputError(f'the source at bus "{bus}" is shorted to one of another voltage.')
    if len(held) == count:
        raise InputError("every bus is held by a source, so there is nothing to solve.")

    start = node[[index[branch.from_bus] for branch in closed]]
    end = node[[index[branch.to_bus] for branch in closed]]
    turns = np.array([1 / branch.ratio for branch in closed], dtype=complex)
    shorted = set(shorts)
    series = np.array([0 if b in shorted else _series_admittance(b) for b in closed], dtype=complex)
    legs = np.zeros(count, dtype=complex)
    np.add.at(legs, start, [b.y_from_pu / abs(b.ratio) ** 2 for b in closed])
    np.add.at(legs, end, [b.y_to_pu for b in closed])
    grounded = legs.copy()
    np.add.at(grounded, node[[index[bus] for bus in shunts_pu]], list(shunts_pu.values()))
    each = np.arange(len(closed))
    incidence = sparse.csr_array(
        (np.r_[turns, -np.ones(len(closed))], (np.r_[each, each], np.r_[start, end])),
        shape=(len(closed), count),
    )
    admittance = incidence.conj().T @ sparse.diags_array(series) @ incidence
    admittance = (admittance + sparse.diags_array(grounded)).tocsr()

    sources, source_pu = np.array(list(held)), np.array(list(held.values()), dtype=complex)
    free = np.setdiff1d(np.arange(count), sources)
    factors = _factor(admittance[free][:, free])
    position = np.empty(count, dtype=np.int64)
    position[free], position[sources] = factors.perm_c, len(free) + np.arange(len(sources))
    no_load, leak = np.empty(count, dtype=complex), np.empty(count)
    no_load[position[free]] = -factors.solve(admittance[free][:, sources] @ source_pu)
    no_load[position[sources]] = source_pu
    leak[position] = legs.real
    circuit = Circuit(
        *_substitution(factors),
        no_load=no_load,
        bus_node=position[node],
        branch_from=position[start],
        branch_to=position[end],
        branch_turns=turns,
        branch_conductance=series.real.copy(),
        leak=leak,
    )
    node_of = dict(zip(buses, circuit.bus_node.tolist(), strict=True))
    return Network(index, circuit, gauges=branch_gauges(closed, shorted, node_of))


def _series_admittance(branch: Branch) -> complex:
    if abs(branch.z_pu) < _SHORT_PU / 100:
        raise InputError(f'"{branch.name}" changes the voltage but has no impedance. Give it one.')
    return 1 / branch.z_pu


def _factor(matrix: Any) -> Any:
    """LU without row exchanges, in an order that adds no entries on a radial feeder."""
    resonance = "the admittance matrix is singular: a capacitance cancels a reactance exactly."
    try:
        factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        raise InputError(resonance) from None
    if not np.array_equal(factors.perm_r, factors.perm_c):
        raise InputError(resonance)
    return factors


def _substitution(factors: Any) -> tuple[Indices, Indices, ComplexArray, int, ComplexArray]:
    pivot = 1 / factors.U.diagonal()
    lower = sparse.tril(factors.L, -1).tocoo()
    upper = sparse.triu(factors.U, 1).tocoo()
    forward = np.argsort(lower.col, kind="stable")
    backward = np.argsort(-upper.row, kind="stable")
    return (
        np.r_[lower.row[forward], upper.row[backward]].astype(np.int64),
        np.r_[lower.col[forward], upper.col[backward]].astype(np.int64),
        np.r_[lower.data[forward], (upper.data * pivot[upper.row])[backward]],
        len(forward),
        pivot,
    )
