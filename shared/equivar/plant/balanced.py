"""The linear and AC power flows of a balanced feeder, as a plant and in the compiled loop."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from equivar.arrays import Array, ComplexArray, Flags, Indices, Matrix, Vector
from equivar.compiled import compiled, unchecked
from equivar.plant import kernels, stepping
from equivar.plant.base import (
    KVAR,
    KW,
    Linearisation,
    LinearModel,
    Model,
    PowerSlopes,
    Scenarios,
    Solutions,
    Switchgear,
)
from equivar.plant.branch import BASE_KVA
from equivar.plant.kernels import injections_one, magnitude, read_one, solve_one, zip_one
from equivar.plant.network import Circuit, Network
from equivar.plant.stepping import Stepping

_SMALLEST_BATCH = 8
"""Fewer scenarios than this leave most of the batched kernel's lanes idle."""
_UNSCALED = np.ones(1)
_solve_each = unchecked(kernels.solve_each)
"""It runs in every round of a `World`, on arguments that `inputs` has checked."""


class BalancedPlant:
    """Every solve starts from the no-load voltages, so none depends on an earlier one.

    In the linear model, every load has constant power.
    """

    is_compiled = True

    def __init__(
        self, network: Network, der_buses: Sequence[str], model: Model, tolerance_pu: float = 1e-11
    ) -> None:
        self.circuit = network.circuit
        self.linear = model == "linear"
        self.tolerance_pu = tolerance_pu
        self.nodes = tuple(network.bus_index)
        self.node_buses = np.arange(len(self.nodes))
        self.der_buses = np.array([network.bus_index[bus] for bus in der_buses], dtype=np.int64)
        self.der_nodes = self.circuit.bus_node[self.der_buses]
        self._dependence = None if self.linear else network.dependence
        self.switchgear = Switchgear.none()
        self._network, self.branches = network, network.gauges.names

    def solve(self, scenarios: Scenarios, q_kvar: Matrix) -> Solutions:
        inputs, zip_kva = self.inputs(scenarios, q_kvar), self._zip_kva(scenarios)
        if self.linear or len(scenarios) < _SMALLEST_BATCH:
            return self._solve_each(inputs, zip_kva)[0]
        outputs = v_pu, loss_kw, converged = self._outputs(len(scenarios))
        kernels.solve_batch(
            self.circuit, self.der_nodes, *inputs, self.tolerance_pu, *outputs, zip_kva
        )
        return Solutions(v_pu, v_pu.take(self.der_buses, 1), loss_kw, converged)

    def linearise(self, scenarios: Scenarios, q_kvar: Matrix, by_p: bool = False) -> Linearisation:
        inputs, zip_kva = self.inputs(scenarios, q_kvar), self._zip_kva(scenarios)
        at, phasors = self._solve_each(inputs, zip_kva)
        state = self.circuit, self.der_nodes, *inputs, at.converged, self.linear, phasors

        def slopes(unit_kva: complex) -> tuple[Array, Array, Matrix]:
            dv = np.empty((*at.v_pu.shape, len(self.der_buses)))
            dloss = np.empty(at.der_v_pu.shape)
            kernels.differentiate(*state, dv, dloss, zip_kva, unit_kva)
            return dv, dv[:, self.der_buses], dloss

        return Linearisation(at, *slopes(KVAR), PowerSlopes(*slopes(KW)) if by_p else None)

    def linear_model(self) -> LinearModel:
        no_load = self.circuit.no_load
        re, im = kernels.tangents(
            self.circuit, self.der_nodes, 0 * no_load, no_load, True, None, KVAR
        )
        at = no_load[self.der_nodes, None]
        relative = (re + 1j * im)[self.der_nodes] / at / BASE_KVA
        resistance = -(relative.imag + relative.imag.T) / 2
        return LinearModel(relative.real * np.abs(at), resistance, -relative.imag * np.abs(at))

    def loading_percent(self, scenarios: Scenarios, q_kvar: Matrix) -> Matrix:
        buses = [self.nodes[bus] for bus in self.der_buses]
        ac = BalancedPlant(self._network, buses, "ac") if self.linear else self
        at, phasors = ac._solve_each(ac.inputs(scenarios, q_kvar), ac._zip_kva(scenarios))
        phasors[~at.converged] = np.nan
        return self._network.gauges.percent(phasors.T)

    @contextmanager
    def stepping(self, scenarios: Scenarios) -> Iterator[Stepping]:
        load_kva, _, _, scale = self.inputs(scenarios, scenarios.der_kw)
        grid = self.circuit, self.der_nodes, self.linear, self.tolerance_pu
        power, idle, u, before, work = (np.empty_like(self.circuit.no_load) for _ in range(5))
        zip_kva = self._zip_kva(scenarios)
        parts = None if zip_kva is None else np.empty((2, len(u)), dtype=complex)
        der_kva = np.empty(len(self.der_nodes), dtype=complex)
        yield Stepping(
            BalancedStepper(
                *grid, load_kva, scale, der_kva, power, idle, u, before, work, zip_kva, parts
            )
        )

    def inputs(
        self, scenarios: Scenarios, q_kvar: Matrix
    ) -> tuple[ComplexArray, Matrix, Matrix, Vector]:
        """Arguments for the kernels, checked and in the layout that they are compiled for."""
        count, scale = len(scenarios), scenarios.source_scale
        load_kva = np.ascontiguousarray(scenarios.net_load_kva, dtype=complex)
        der_kw = np.ascontiguousarray(scenarios.der_kw, dtype=float)
        q_kvar = np.ascontiguousarray(q_kvar, dtype=float)
        if scale is None:
            scale = _UNSCALED if count == 1 else np.ones(count)
        scale = np.ascontiguousarray(scale, dtype=float)
        found = load_kva.shape, der_kw.shape, q_kvar.shape, scale.shape
        ders = (count, len(self.der_buses))
        if found != (wanted := ((count, len(self.nodes)), ders, ders, (count,))):
            raise ValueError(f"load, DER power, q and source scale are {found}, not {wanted}")
        return load_kva, der_kw, q_kvar, scale

    def _zip_kva(self, scenarios: Scenarios) -> ComplexArray | None:
        return None if self._dependence is None else self._dependence.parts_kva(scenarios)

    def _solve_each(
        self, inputs: tuple[ComplexArray, Matrix, Matrix, Vector], zip_kva: ComplexArray | None
    ) -> tuple[Solutions, ComplexArray]:
        count = len(inputs[0])
        outputs = v_pu, loss_kw, converged = self._outputs(count)
        phasors = np.empty((count, len(self.circuit.no_load)), dtype=complex)
        options = self.linear, phasors, zip_kva
        _solve_each(self.circuit, self.der_nodes, *inputs, self.tolerance_pu, *outputs, *options)
        return Solutions(v_pu, v_pu.take(self.der_buses, 1), loss_kw, converged), phasors

    def _outputs(self, count: int) -> tuple[Matrix, Vector, Flags]:
        return np.empty((count, len(self.nodes))), np.empty(count), np.empty(count, dtype=bool)


class BalancedStepper(NamedTuple):
    circuit: Circuit
    der_node: Indices
    linear: bool
    tolerance: float
    load_kva: ComplexArray
    source_scale: Vector
    der_kva: ComplexArray
    """As of the last solution, as are the rest, which have one value for each node."""
    power: ComplexArray
    no_load: ComplexArray
    u: ComplexArray
    before: ComplexArray
    work: ComplexArray
    zip_kva: ComplexArray | None = None
    parts: ComplexArray | None = None
    """[2, node] of the present step, where `zip_kva` is given."""


@compiled
def _copy(parts: ComplexArray | None, to: ComplexArray | None) -> None:
    if parts is None or to is None:
        return
    for part in range(2):
        for node in range(to.shape[1]):
            to[part, node] = parts[part, node]


@stepping.implements(stepping.begin_step, BalancedStepper)
def _begin_step(stepper: BalancedStepper, step: int, p_kw: Vector, q_kvar: Vector) -> bool:
    s = stepper
    power = injections_one(s.circuit, s.der_node, s.load_kva[step], p_kw, q_kvar)
    for der in range(len(q_kvar)):
        s.der_kva[der] = complex(p_kw[der], q_kvar[der])
    for node in range(len(power)):
        s.power[node] = power[node]
        s.no_load[node] = s.u[node] = s.circuit.no_load[node] * s.source_scale[step]
    _copy(zip_one(s.circuit, s.zip_kva, step), s.parts)
    return solve_one(s.circuit, s.power, s.no_load, s.linear, s.tolerance, s.u, s.work, s.parts)


@stepping.implements(stepping.next_round, BalancedStepper)
def _next_round(
    stepper: BalancedStepper, step: int, p_kw: Vector, q_kvar: Vector, momentum: float
) -> bool:
    s = stepper
    for der in range(len(q_kvar)):
        kva = complex(p_kw[der], q_kvar[der])
        s.power[s.der_node[der]] += (kva - s.der_kva[der]) * (1 / BASE_KVA)
        s.der_kva[der] = kva
    for node in range(len(s.u)):
        now = s.u[node]
        if momentum:
            s.u[node] = now + (now - s.before[node]) * momentum
        s.before[node] = now
    return solve_one(s.circuit, s.power, s.no_load, s.linear, s.tolerance, s.u, s.work, s.parts)


@stepping.implements(stepping.read_ders, BalancedStepper)
def _read_ders(stepper: BalancedStepper, v_pu: Vector) -> None:
    for der in range(len(v_pu)):
        node = stepper.der_node[der]
        v_pu[der] = magnitude(stepper.u[node], stepper.no_load[node], stepper.linear)


@stepping.implements(stepping.read_feeder, BalancedStepper)
def _read_feeder(stepper: BalancedStepper, v_pu: Vector) -> float:
    s = stepper
    return read_one(s.circuit, s.power, s.no_load, s.linear, s.u, v_pu)
