"""The OpenDSS engine as a plant."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from equivar.arrays import ComplexArray, Indices, Matrix, Vector
from equivar.compiled import compiled
from equivar.errors import PowerFlowDivergedError
from equivar.feeder.opendss.buses import Bus, Port
from equivar.feeder.opendss.engine import Command, Engine
from equivar.feeder.opendss.loads import LoadBank
from equivar.feeder.opendss.tangents import Columns, Tangents, bus_mates
from equivar.feeder.opendss.wiring import WOUND
from equivar.plant.base import Linearisation, LinearModel, Scenarios, Solutions

_COLLAPSED_PU = 0.1
_MOST_CONTROL_MOVES = 100


@dataclass(frozen=True, eq=False)
class Circuit:
    """All that a plant is made from."""

    commands: tuple[Command, ...]
    data: Mapping[str, bytes]
    buses: Mapping[str, Bus]
    loads: Mapping[str, tuple[str, complex]]
    """Each load's bus and nominal power."""
    sources_pu: Mapping[str, float]
    generators_kva: Mapping[str, complex]
    generator_ports: Mapping[str, tuple[Port, ...]]

    def start(self) -> Engine:
        engine = Engine(self.data)
        engine.run(self.commands)
        return engine


class OpenDssPlant:
    """Each solve starts from the last one. Not for use by two threads at once."""

    def __init__(self, circuit: Circuit, ders: Mapping[str, tuple[Port, ...]], live: bool) -> None:
        self._circuit, self._ders, self._live = circuit, ders, live
        self._engine = engine = circuit.start()
        self._drive = _Drive(engine, circuit, ders)
        monitored = [
            (n, port) for n, bus in enumerate(circuit.buses.values()) for port in bus.ports()
        ]
        self.nodes = tuple(port.name for _, port in monitored)
        self.node_buses = np.array([n for n, _ in monitored], dtype=np.int64)
        ports = [port for _, port in monitored] + [port for own in ders.values() for port in own]
        engine.do("buildy")
        index = engine.node_index()
        ends = [[index[f"{port.bus}.{n}"] if n else 0 for n in port.pair] for port in ports]
        self._ends, self._mates = np.array(ends, dtype=np.int64), bus_mates(index)
        self._base_v = np.array([port.base_v for port in ports])
        # Each port's place among the nodes and then the DERs, and its weight in that reading.
        owners = self._drive.ders.owners
        self._readings = np.append(np.arange(len(self.nodes)), len(self.nodes) + owners)
        self._weights = 1 / np.bincount(self._readings)[self._readings]
        self._line_conductance = _conductance(engine, wound=False)
        self._spoilt = True
        self._refresh()

    def solve(self, scenarios: Scenarios, q_kvar: Matrix) -> Solutions:
        readings, solutions = self._blank(scenarios, q_kvar)
        der_kva = -(scenarios.der_kw + 1j * q_kvar)
        for row in range(len(scenarios)):
            self._solve_row(scenarios, der_kva, row, readings, solutions)
        return solutions

    def linearise(self, scenarios: Scenarios, q_kvar: Matrix) -> Linearisation:
        """Live controls first settle, and are then held."""
        readings, at = self._blank(scenarios, q_kvar)
        der_kva = -(scenarios.der_kw + 1j * q_kvar)
        slopes = np.full((*readings.shape, len(self._ders)), np.nan)
        dloss_dq = np.full(q_kvar.shape, np.nan)
        for row in range(len(scenarios)):
            if self._solve_row(scenarios, der_kva, row, readings, at):
                du = self._du_dq()
                _differentiate(self._volts, du, *self._meters(), slopes[row])
                dloss_dq[row] = 2 * ((self._conductance @ self._volts).conj() @ du).real
        return Linearisation(
            at, slopes[:, : len(self.nodes)], slopes[:, len(self.nodes) :], dloss_dq
        )

    def linear_model(self) -> LinearModel:
        """At nominal load with idle DERs, and the taps where the script leaves them."""
        plant = OpenDssPlant(self._circuit, self._ders, live=False)
        nominal = plant._drive.nominal
        found = plant.linearise(nominal, nominal.der_kw)
        if not found.at.converged[0]:
            raise PowerFlowDivergedError("OpenDSS finds no power flow at the nominal load.")
        du = plant._du_dq()
        curvature = (du.conj().T @ (plant._conductance @ du)).real
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return LinearModel(found.der_dv_dq[0], (vectors * values.clip(0)) @ vectors.T)

    def _blank(self, scenarios: Scenarios, q_kvar: Matrix) -> tuple[Matrix, Solutions]:
        count, nodes = len(scenarios), len(self.nodes)
        found = scenarios.load_kva.shape, scenarios.der_kw.shape, q_kvar.shape
        ders = (count, len(self._ders))
        if found != (wanted := ((count, len(self._circuit.buses)), ders, ders)):
            raise ValueError(f"load, DER power and q are {found}, not {wanted}")
        readings = np.empty((count, nodes + len(self._ders)))
        flags = np.empty(count, dtype=bool)
        return readings, Solutions(readings[:, :nodes], readings[:, nodes:], np.empty(count), flags)

    def _solve_row(
        self, scenarios: Scenarios, der_kva: ComplexArray, row: int, readings: Matrix, to: Solutions
    ) -> bool:
        self._drive.apply(scenarios, der_kva, row)
        loss_kw = self._flow(readings[row])
        if self._live:
            solution = self._engine.dss.Solution
            for _ in range(_MOST_CONTROL_MOVES):  # controls that hunt stay where this leaves them
                if np.isnan(loss_kw):
                    break
                solution.SampleDoControlActions()
                if solution.ControlActionsDone():
                    break
                loss_kw = self._flow(readings[row])
        to.loss_kw[row], to.converged[row] = loss_kw, not self._spoilt
        return not self._spoilt

    def _flow(self, readings: Vector) -> float:
        """Fill `readings` and return the loss, all NaN if there is no solution."""
        for afresh in (True,) if self._spoilt else (False, True):
            rebuilt = afresh or self._engine.dss.dss_lib.YMatrix_Get_SystemYChanged()
            if self._engine.solve(afresh=afresh):
                if rebuilt:
                    self._refresh()
                loss_kw = _measure(self._volts, *self._meters(), self._conductance_rows, readings)
                if loss_kw == loss_kw:
                    self._spoilt = False
                    return loss_kw
        self._spoilt, readings[:] = True, np.nan
        return np.nan

    def _refresh(self) -> None:
        """Catch up with a new Y, in which taps may have moved."""
        self._volts = self._engine.vectors()[0]
        self._conductance = matrix = self._line_conductance + _conductance(self._engine, wound=True)
        self._conductance_rows = matrix.indptr.astype(int), matrix.indices.astype(int), matrix.data
        self._tangents: Tangents | None = None

    def _meters(self) -> tuple[Indices, Vector, Indices, Vector]:
        return self._ends, self._base_v, self._readings, self._weights

    def _du_dq(self) -> ComplexArray:
        """[nodes + 1, D] volts per kvar."""
        self._tangents = self._tangents or Tangents(self._engine, self._mates)
        (into, out_of), owners = self._ends[len(self.nodes) :].T, self._drive.ders.owners
        volts = self._volts[into] - self._volts[out_of]
        amps = (1000j * self._weights[len(self.nodes) :] / volts).conj()
        injected = np.zeros((len(self._volts), len(self._ders)), dtype=complex)
        injected[into, owners] = amps
        injected[out_of, owners] -= amps
        return self._tangents.respond(injected)


class _Drive:
    """Puts a scenario into the engine."""

    def __init__(
        self, engine: Engine, circuit: Circuit, ders: Mapping[str, Iterable[Port]]
    ) -> None:
        self._engine, self._sources_pu = engine, circuit.sources_pu
        self._buses = list(circuit.buses.values())
        index = {bus: n for n, bus in enumerate(circuit.buses)}
        self._own, self._generators, self._extra, self.ders = (LoadBank(engine) for _ in range(4))
        loads = [(name, index[bus], kva) for name, (bus, kva) in circuit.loads.items()]
        generators = [
            (port, index[port.bus], -circuit.generators_kva[name] / len(ports))
            for name, ports in circuit.generator_ports.items()
            for port in ports
            if name not in ders
        ]
        self._own.adopt(loads)
        self._generators.create(generators)
        self.ders.create((port, n, 1) for n, ports in enumerate(ders.values()) for port in ports)
        totals = np.zeros((2, 1, len(index)), dtype=complex)
        for total, members in zip(totals, (loads, generators), strict=True):
            for _, bus, kva in members:
                total[0, bus] += kva
        self.nominal = Scenarios(totals[0], np.zeros((1, len(ders))), totals[1])
        self._unloaded = ~np.isin(np.arange(len(index)), self._own.owners)
        self._generating = np.isin(np.arange(len(index)), self._generators.owners)
        self._ready = np.zeros(len(index), dtype=bool)
        self._last, self._scale = b"", 1.0

    def apply(self, scenarios: Scenarios, der_kva: ComplexArray, row: int) -> None:
        load_kva, extra = scenarios.load_kva[row], scenarios.extra_kva
        key = load_kva.tobytes() + (b"" if extra is None else extra[row].tobytes())
        if key != self._last:
            self._last = key
            self._draw(load_kva, 0j * load_kva if extra is None else extra[row])
        self.ders.draw(der_kva[row])
        scale = 1.0 if scenarios.source_scale is None else float(scenarios.source_scale[row])
        if scale != self._scale:
            self._scale = scale
            self._engine.do(
                *(f'edit "{n}" pu={pu * scale!r}' for n, pu in self._sources_pu.items())
            )

    def _draw(self, load_kva: ComplexArray, extra_kva: ComplexArray) -> None:
        """Net generation at a bus goes to its generators' phases, and the rest to all alike."""
        generated = np.where(self._generating & (extra_kva.real <= 0), extra_kva, 0)
        rest = extra_kva - generated + self._unloaded * load_kva
        if len(new := np.flatnonzero((rest != 0) & ~self._ready)):
            self._extra.create((port, n, 1) for n in new for port in self._buses[n].ports())
            self._ready[new] = True
        self._own.draw(load_kva)
        self._generators.draw(generated)
        self._extra.draw(rest)


def _conductance(engine: Engine, *, wound: bool) -> sparse.csr_array:
    """G in kW/V² of the transformers, or of the other series elements: their loss is uᴴ·G·u."""
    dss, size = engine.dss, engine.dss.Circuit.NumNodes() + 1
    values, places = [np.empty(0, dtype=complex)], [np.empty((2, 0), dtype=np.int64)]
    for name in engine.each(dss.PDElements):
        if (name.partition(".")[0] in WOUND) == wound and not dss.PDElements.IsShunt():
            y, nodes = engine.admittance(), np.array(dss.CktElement.NodeRef())
            values.append((y + y.conj().T).ravel() / 2000)
            places.append(np.array([nodes.repeat(len(nodes)), np.tile(nodes, len(nodes))]))
    return sparse.csr_array((np.concatenate(values), tuple(np.hstack(places))), shape=(size, size))


@compiled
def _measure(
    volts: ComplexArray,
    ends: Indices,
    base_v: Vector,
    readings: Indices,
    weights: Vector,
    conductance: Columns,
    v_pu: Vector,
) -> float:
    """Fill `v_pu` and return the loss, or NaN if a voltage has collapsed."""
    v_pu[:] = 0.0
    for port in range(len(ends)):
        across = volts[ends[port, 0]] - volts[ends[port, 1]]
        size_pu = np.sqrt(across.real**2 + across.imag**2) / base_v[port]
        if not _COLLAPSED_PU < size_pu < 1 / _COLLAPSED_PU:
            return np.nan
        v_pu[readings[port]] += weights[port] * size_pu
    starts, columns, values = conductance
    loss_kw = 0.0
    for n in range(len(volts)):
        amps = 0j
        for entry in range(starts[n], starts[n + 1]):
            amps += values[entry] * volts[columns[entry]]
        loss_kw += (volts[n].conjugate() * amps).real
    return loss_kw


@compiled
def _differentiate(
    volts: ComplexArray,
    du: ComplexArray,
    ends: Indices,
    base_v: Vector,
    readings: Indices,
    weights: Vector,
    dv_dq: Matrix,
) -> None:
    dv_dq[:] = 0.0
    for port in range(len(ends)):
        a, b = ends[port, 0], ends[port, 1]
        across = volts[a] - volts[b]
        turn = across.conjugate() * (weights[port] / (abs(across) * base_v[port]))
        for d in range(du.shape[1]):
            dv_dq[readings[port], d] += (turn * (du[a, d] - du[b, d])).real
