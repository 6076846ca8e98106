"""The compiled power flow of an unbalanced feeder, as a plant."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equivar.arrays import Array, ComplexArray, Indices, Matrix, Vector
from equivar.compiled import unchecked
from equivar.errors import PowerFlowDivergedError
from equivar.plant.base import (
    KVAR,
    KW,
    Linearisation,
    LinearModel,
    PowerSlopes,
    Scenarios,
    Solutions,
    Switchgear,
    positive_part,
)
from equivar.plant.loading import with_taps_held
from equivar.plant.stepping import Stepping
from equivar.plant.three_phase import kernels, tangents
from equivar.plant.three_phase.elimination import VECTOR_LANES
from equivar.plant.three_phase.flow import ControlArrays, Injections, Lanes
from equivar.plant.three_phase.layout import Layout, lay_out
from equivar.plant.three_phase.loading import MovingGauges, held_loading
from equivar.plant.three_phase.network import PORT, Network, Records
from equivar.plant.three_phase.sharing import Shared, Sharing
from equivar.plant.three_phase.stepper import ThreePhaseStepper
from equivar.plant.timers import ROUND_S, idle_timers

_LANES = 32
"""Scenarios solved side by side. More would push a large feeder's voltages out of the cache."""
_GUESSED_LANES = 16
"""Fewer where controls are live, since all those after a tap move are solved in vain."""
_SMALLEST_BATCH = 8
"""Fewer scenarios than this are solved sooner one at a time."""
_LONG_S = 86_400.0
"""For a scenario that says nothing of its length: past any dead time."""

# The plant checks its own arguments once, and then calls these for every round or row.
_solve_each, _solve_together = unchecked(kernels.solve_each), unchecked(kernels.solve_together)
_respond, _read_slopes = unchecked(tangents.respond), unchecked(tangents.read_slopes)


class _Job(NamedTuple):
    """The kernels' first arguments."""

    layout: Layout
    gear: ControlArrays
    injections: Injections


class ThreePhasePlant:
    """A result depends only on its scenario and on the taps. Not for two threads at once."""

    is_compiled = True

    def __init__(
        self,
        network: Network,
        nodes: tuple[str, ...],
        sharing: Sharing,
        generator_ports: Records,
        der_ports: Records,
        gauges: MovingGauges,
        tolerance_pu: float = 1e-10,
        controls: Records | None = None,
    ) -> None:
        """`controls` are the network's own, with other settings."""
        self._controls = network.controls if controls is None else controls
        self.nodes, self.node_buses = nodes, network.monitored["owner"].astype(np.int64)
        self.switchgear, self.tolerance_pu = network.switchgear, tolerance_pu
        self._network, self._sharing = network, sharing
        self._gauges, self.branches = gauges, gauges.names
        self._generator_ports, self._der_ports = generator_ports, der_ports
        self._last_split: tuple[Shared, Layout, ComplexArray] | None = None
        self._factored: tuple[Layout, Array, ComplexArray] | None = None

    def solve(self, scenarios: Scenarios, q_kvar: Matrix) -> Solutions:
        q_kvar, results = self._checked(scenarios, q_kvar), self._blank(scenarios)
        with self._job(scenarios) as job:
            single = Lanes.empty(job.layout, 1, self.tolerance_pu)
            if len(scenarios) < _SMALLEST_BATCH:
                _solve_each(*job, q_kvar, np.arange(len(scenarios)), single, results)
            elif results.live:
                self._solve_in_order(job, q_kvar, single, results)
            else:
                self._solve_by_taps(job, q_kvar, single, results)
        return _solutions(results, self._network.timed)

    def linearise(self, scenarios: Scenarios, q_kvar: Matrix, by_p: bool = False) -> Linearisation:
        """Live controls first settle, and are then held."""
        return self._linearise(scenarios, q_kvar, by_p)[0]

    def linear_model(self) -> LinearModel:
        """At nominal load with idle DERs, and the taps where the model settles."""
        nominal = replace(self._sharing.nominal(), taps=self._network.switchgear.positions[None])
        found, job, du = self._linearise(nominal, nominal.der_kw, by_p=True)
        if not found.at.converged[0]:
            raise PowerFlowDivergedError("there is no power flow at the nominal load.")
        rows, ders = job.layout.loss, self._sharing.ders
        weights = rows.value.real * job.gear.coefficients[rows.term]
        shape = len(rows.start) - 1, len(du)
        matrix = sparse.csr_array((weights, rows.col.astype(int), rows.start.astype(int)), shape)
        drops = matrix @ (du[:, 0, :ders] + 1j * du[:, 1, :ders])
        curvature = (drops.conj().T * job.layout.loss_signs @ drops).real
        assert found.by_p is not None
        return LinearModel(found.der_dv_dq[0], positive_part(curvature), found.by_p.der_dv_dp[0])

    def loading_percent(self, scenarios: Scenarios, q_kvar: Matrix) -> Matrix:
        held = with_taps_held(scenarios, self.switchgear)
        q_kvar, results = self._checked(held, q_kvar), self._blank(held)
        with self._job(held) as job:
            widths = 1, _LANES if len(held) > 1 else 1
            single, lanes = (Lanes.empty(job.layout, n, self.tolerance_pu) for n in widths)
            return held_loading(job, q_kvar, results, self._gauges, single, lanes)

    def node_volts(self, scenario: Scenarios) -> ComplexArray | None:
        """The network's node voltages in one scenario with q = 0, or None if it diverges."""
        q_kvar, results = self._checked(scenario, 0 * scenario.der_kw), self._blank(scenario)
        with self._job(scenario) as job:
            at = Lanes.empty(job.layout, 1, self.tolerance_pu)
            _solve_each(*job, q_kvar, np.arange(1), at, results)
        volts = (at.u[:, 0, 0] + 1j * at.u[:, 1, 0])[job.layout.position]
        return volts if results.converged[0] else None

    @contextmanager
    def stepping(self, scenarios: Scenarios) -> Iterator[Stepping]:
        taps, live = self._taps(scenarios)
        operations, hunts = np.zeros((2, *taps.shape), dtype=np.int64)
        with self._job(replace(scenarios, lasts_s=np.zeros(len(scenarios)))) as job:
            at = Lanes.empty(job.layout, 1, self.tolerance_pu)
            before = np.zeros_like(at.across_pu)
            stepper = ThreePhaseStepper(*job, at, before, live, taps, operations, hunts)
            records = (taps, operations, hunts, job.gear.timers_s) if taps.shape[1] else ()
            yield Stepping(stepper, *records)

    def _solve_in_order(
        self, job: _Job, q_kvar: Matrix, single: Lanes, to: kernels.Results
    ) -> None:
        """Guess that no control acts and solve ahead. A row where one does is solved alone."""
        rows, alone = np.arange(len(q_kvar)), 1
        lanes = Lanes.empty(job.layout, _GUESSED_LANES, self.tolerance_pu)
        while len(rows):
            done = _solve_together(*job, q_kvar, rows, lanes, to)
            alone = 1 if done else min(2 * alone, _LANES)  # guess less often while it fails
            single.across_pu[:, :, 0] = lanes.across_pu[:, :, done % _GUESSED_LANES]
            single.converged[0] = lanes.converged[done % _GUESSED_LANES]
            _solve_each(*job, q_kvar, rows[done : done + alone], single, to)
            rows = rows[done + alone :]

    def _solve_by_taps(self, job: _Job, q_kvar: Matrix, single: Lanes, to: kernels.Results) -> None:
        lanes = Lanes.empty(job.layout, _LANES, self.tolerance_pu)
        order = np.lexsort(to.taps.T) if to.taps.shape[1] else np.arange(len(q_kvar))
        changes = np.flatnonzero(np.diff(to.taps[order], axis=0).any(axis=1)) + 1
        few: list[Indices] = []
        for rows in np.split(order, changes):
            if len(rows) < _SMALLEST_BATCH:
                few.append(rows)
            else:
                _solve_together(*job, q_kvar, rows, lanes, to)
        if few:
            _solve_each(*job, q_kvar, np.concatenate(few), single, to)

    def _linearise(
        self, scenarios: Scenarios, q_kvar: Matrix, by_p: bool
    ) -> tuple[Linearisation, _Job, Array]:
        """With the job, and the node voltages' derivatives by q in the last row."""
        q_kvar, results = self._checked(scenarios, q_kvar), self._blank(scenarios)
        count, ders = q_kvar.shape
        shapes = (count, len(self.nodes), ders), (count, ders, ders), (count, ders)
        units_kva = (KW, KVAR) if by_p else (KVAR,)
        slopes = {unit: [np.empty(shape) for shape in shapes] for unit in units_kva}
        with self._job(scenarios) as job:
            at = Lanes.empty(job.layout, 1, self.tolerance_pu)
            moves = Lanes.empty(job.layout, ders + -ders % VECTOR_LANES, self.tolerance_pu)
            state = job.layout, job.gear, at, moves.u, moves.across_pu
            for row in range(count):
                _solve_each(*job, q_kvar, np.array([row]), at, results)
                for unit_kva, parts in slopes.items():
                    if results.converged[row]:
                        _respond(*state, unit_kva)
                        _read_slopes(*state, *(part[row] for part in parts))
                    else:
                        for part in parts:
                            part[row] = np.nan
        dv_dq, der_dv_dq, dloss_dq = slopes[KVAR]
        by_kw = PowerSlopes(*slopes[KW]) if by_p else None
        return (
            Linearisation(
                _solutions(results, self._network.timed), dv_dq, der_dv_dq, dloss_dq, by_kw
            ),
            job,
            moves.u,
        )

    def _checked(self, scenarios: Scenarios, q_kvar: Matrix) -> Matrix:
        if np.shape(q_kvar) != (wanted := (len(scenarios), self._sharing.ders)):
            raise ValueError(f"q has the shape {np.shape(q_kvar)}, not {wanted}")
        return np.array(q_kvar, dtype=float, order="C")

    def _taps(self, scenarios: Scenarios) -> tuple[Matrix, bool]:
        """An array for the positions, and whether the controls are live."""
        wanted = len(scenarios), len(self._network.controls)
        if scenarios.taps is None:
            return np.empty(wanted), wanted[1] > 0
        if scenarios.taps.shape != wanted:
            raise ValueError(f"taps has the shape {scenarios.taps.shape}, not {wanted}")
        controls = self._network.controls
        held = scenarios.taps.clip(controls["lowest"], controls["highest"])
        return np.array(held, float, order="C"), False

    def _blank(self, scenarios: Scenarios) -> kernels.Results:
        count = len(scenarios)
        voltages = np.empty((count, len(self.nodes))), np.empty((count, self._sharing.ders))
        flags, (taps, live) = np.empty(count, dtype=bool), self._taps(scenarios)
        operations = np.empty(taps.shape, dtype=np.int64)
        return kernels.Results(*voltages, np.empty(count), flags, taps, operations, live)

    @contextmanager
    def _job(self, scenarios: Scenarios) -> Iterator[_Job]:
        """At its end the plant keeps what live controls did."""
        layout, kva = self._split(scenarios)
        if self._factored is None or self._factored[0] is not layout:
            size = len(layout.pattern.row) + self._network.ground
            self._factored = layout, np.full(len(layout.terms), np.nan), np.empty(size, complex)
        now = self.switchgear
        positions, is_reversed = np.array(now.positions, float), np.array(now.is_reversed, bool)
        operations, hunts = np.array([now.operations, now.hunts], dtype=np.int64)
        live = scenarios.taps is None and bool(now.names)
        timers_s = np.array(now.timers_s, float, order="C") if live else idle_timers(len(hunts))
        state = positions, is_reversed, operations, hunts, timers_s
        wanted = self._network.controls.shape
        if any(part.shape != wanted for part in state[:-1]) or timers_s.shape != (3, *wanted):
            raise ValueError("the switchgear does not have one value for each control")
        gear = ControlArrays(*state, *self._factored[1:])
        yield _Job(layout, gear, _injections(scenarios, kva, self._network.timed))
        if live:
            self.switchgear = Switchgear(now.names, now.is_regulator, *state, now.last_tap)

    def _split(self, scenarios: Scenarios) -> tuple[Layout, ComplexArray]:
        """The ports that draw power apart from the DERs', and that power by owner."""
        network, shared = self._network, self._sharing.split(scenarios)
        if self._last_split and self._last_split[0] is shared:
            return self._last_split[1:]
        fixed_kva = np.tile(network.fixed_kva, (len(scenarios), 1))
        if shared.storage_kva is not None:
            fixed_kva[:] = shared.storage_kva
        parts = shared.load_kva, fixed_kva, shared.generator_kva, shared.rest_kva
        _, first_generator, first_bus, _ = np.cumsum([part.shape[1] for part in parts])
        generators = self._generator_ports.copy()
        generators["owner"] = first_generator + generators["owner"]
        rest = network.monitored[np.isin(self.node_buses, shared.rest_buses)]
        rest["owner"] = first_bus + np.searchsorted(shared.rest_buses, rest["owner"])
        layout = lay_out(network, np.concatenate([generators, rest], dtype=PORT), self._der_ports)
        layout = layout._replace(controls=self._controls)
        kva = np.hstack(parts) if any(part.size for part in parts[1:]) else shared.load_kva
        kva = np.ascontiguousarray(kva, dtype=complex)
        self._last_split = shared, layout, kva
        return layout, kva


def _injections(scenarios: Scenarios, kva: ComplexArray, timed: bool) -> Injections:
    def filled(values: Vector | None, default: float) -> Vector:
        return np.full(len(scenarios), default if values is None else values, dtype=float)

    return Injections(
        kva,
        np.array(scenarios.der_kw, dtype=float, order="C"),
        filled(scenarios.source_scale, 1.0),
        filled(scenarios.clock_h, np.nan),
        np.rint(filled(scenarios.lasts_s, _LONG_S) / ROUND_S),
        timed and scenarios.lasts_s is not None,
    )


def _solutions(results: kernels.Results, timed: bool) -> Solutions:
    if not results.converged.all():
        for values in results.v_pu, results.der_v_pu, results.loss_kw:
            values[~results.converged] = np.nan
    if not results.taps.shape[1]:
        return Solutions(*results[:4])
    return Solutions(*results[:4], results.taps, results.operations_so_far if timed else None)
