"""The OpenDSS engine as a plant, for what the compiled power flow lacks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NoReturn

import numpy as np

from equivar.arrays import ComplexArray, Matrix, Vector
from equivar.errors import PowerFlowDivergedError
from equivar.plant.base import (
    KVAR,
    KW,
    BranchNames,
    Linearisation,
    LinearModel,
    PowerSlopes,
    Scenarios,
    Solutions,
    positive_part,
)
from equivar.plant.loading import Gauges, with_taps_held
from equivar.plant.opendss.buses import Port
from equivar.plant.opendss.circuit import Circuit
from equivar.plant.opendss.injections import Injector
from equivar.plant.opendss.meters import Meters
from equivar.plant.opendss.primitives import delivering
from equivar.plant.opendss.ratings import gauges_of, read_limits
from equivar.plant.opendss.switchgear import find_devices, positions, shape_followers, switchgear_of
from equivar.plant.opendss.tangents import Tangents, nodes_of_same_bus
from equivar.plant.three_phase.flow import MAX_ITERATIONS, MOST_MOVES

_TOLERANCE_PU = 1e-10
"""Far below any move of q that matters, so that the solver's error never looks like one."""
_ROUNDING_PU = 1e-7
"""Near-zero impedances can keep the iteration from getting any closer than this."""
_MOST_WARM_ITERATIONS = 60
"""From the last solution. Beyond this, starting afresh is the better bet."""
_DAY_S = 86_400


class OpenDssPlant:
    """Each solve starts from the last one. Not for use by two threads at once."""

    is_compiled = False

    def __init__(self, circuit: Circuit, ders: Mapping[str, tuple[Port, ...]], live: bool) -> None:
        self._circuit, self._ders, self._live = circuit, ders, live
        self._engine = engine = circuit.start()
        self._injector = Injector(engine, circuit, ders)
        self._devices = find_devices(engine) if live else []
        engine.do(*(f'disable "{name}"' for name in shape_followers(engine)))
        self._now_s = 0
        """The engine's clock, which never goes back."""
        self.switchgear = switchgear_of(engine, self._devices)
        self._positions = self.switchgear.positions
        """Where the engine has them."""
        monitored = [
            (n, port) for n, bus in enumerate(circuit.buses.values()) for port in bus.ports()
        ]
        self.nodes = tuple(port.name for _, port in monitored)
        self.node_buses = np.array([n for n, _ in monitored], dtype=np.int64)
        engine.build()
        self._meters = Meters(engine, [*((port,) for _, port in monitored), *ders.values()])
        self._same_bus = nodes_of_same_bus(engine.node_index())
        self._limits, unrated = read_limits(engine, circuit.rated_lines)
        self.branches = BranchNames(tuple(limit.name for limit in self._limits), tuple(unrated))
        self._gauges: Gauges | None = None
        self._diverged = True
        self._refresh()

    def solve(self, scenarios: Scenarios, q_kvar: Matrix) -> Solutions:
        readings, solutions = self._blank(scenarios, q_kvar)
        for row in self._injector.rows(scenarios, q_kvar):
            self._solve_row(row, scenarios, readings, solutions)
        return solutions

    def linearise(self, scenarios: Scenarios, q_kvar: Matrix, by_p: bool = False) -> Linearisation:
        """Live controls first settle, and are then held."""
        readings, at = self._blank(scenarios, q_kvar)
        units_kva, nodes = (KVAR, KW) if by_p else (KVAR,), len(self.nodes)
        slopes = np.full((len(units_kva), *readings.shape, len(self._ders)), np.nan)
        loss_slopes = np.full((len(units_kva), *q_kvar.shape), np.nan)
        for row in self._injector.rows(scenarios, q_kvar):
            if self._solve_row(row, scenarios, readings, at):
                for n, unit_kva in enumerate(units_kva):
                    du = self._du(unit_kva)
                    self._meters.differentiate(self._volts, du, slopes[n, row])
                    loss_slopes[n, row] = 2 * self._loss_product(self._volts, du)
        dv, der_dv = slopes[:, :, :nodes], slopes[:, :, nodes:]
        by_kw = PowerSlopes(dv[1], der_dv[1], loss_slopes[1]) if by_p else None
        return Linearisation(at, dv[0], der_dv[0], loss_slopes[0], by_kw)

    def linear_model(self) -> LinearModel:
        """At nominal load with idle DERs, and the taps where the script leaves them."""
        plant = OpenDssPlant(self._circuit, self._ders, live=False)
        nominal = plant._injector.sharing.nominal()
        found = plant.linearise(nominal, nominal.der_kw, by_p=True)
        if not found.at.converged[0]:
            raise PowerFlowDivergedError("OpenDSS finds no power flow at the nominal load.")
        du = plant._du(KVAR)
        resistance = positive_part(plant._loss_product(du, du))
        assert found.by_p is not None
        return LinearModel(found.der_dv_dq[0], resistance, found.by_p.der_dv_dp[0])

    def loading_percent(self, scenarios: Scenarios, q_kvar: Matrix) -> Matrix:
        held = with_taps_held(scenarios, self.switchgear)
        readings, at = self._blank(held, q_kvar)
        percent = np.full((len(held), len(self._limits)), np.nan)
        for row in self._injector.rows(held, q_kvar):
            if self._solve_row(row, held, readings, at):
                self._gauges = self._gauges or self._present_gauges()
                percent[row] = self._gauges.percent(self._volts[:, None])[0]
        return percent

    def stepping(self, scenarios: Scenarios) -> NoReturn:
        raise TypeError("the compiled loop cannot run on the OpenDSS engine")

    def _loss_product(self, first: ComplexArray, second: ComplexArray) -> Matrix:
        return self._circuit.phases_per_conductor * self._meters.loss_product(first, second)

    def _blank(self, scenarios: Scenarios, q_kvar: Matrix) -> tuple[Matrix, Solutions]:
        count, nodes = len(scenarios), len(self.nodes)
        if q_kvar.shape != (wanted := (count, len(self._ders))):
            raise ValueError(f"q has the shape {q_kvar.shape}, not {wanted}")
        readings = np.empty((count, nodes + len(self._ders)))
        flags = np.empty(count, dtype=bool)
        taps = np.empty((count, len(self._devices))) if self._devices else None
        voltages = readings[:, :nodes], readings[:, nodes:]
        return readings, Solutions(*voltages, np.empty(count), flags, taps)

    def _solve_row(self, row: int, scenarios: Scenarios, readings: Matrix, to: Solutions) -> bool:
        self._move(self.switchgear.positions if scenarios.taps is None else scenarios.taps[row])
        loss_kw = self._flow(readings[row])
        if self._devices and scenarios.taps is None:
            self._wind_clock(scenarios[row : row + 1])
            loss_kw = self._settle(readings[row], loss_kw)
        if to.taps is not None:
            to.taps[row] = self._positions
        to.loss_kw[row] = loss_kw * self._circuit.phases_per_conductor
        to.converged[row] = not self._diverged
        return not self._diverged

    def _move(self, wanted: Vector) -> None:
        for n in np.flatnonzero(wanted != self._positions):
            self._devices[n].move(self._engine, float(wanted[n]))
        self._positions = np.array(wanted)

    def _wind_clock(self, scenario: Scenarios) -> None:
        """On to that time of day. A scenario that follows no other is past any dead time too."""
        if scenario.clock_h is not None:
            self._now_s += (round(3600 * scenario.clock_h[0]) - self._now_s) % _DAY_S
        if scenario.lasts_s is None:
            self._now_s += _DAY_S
        solution = self._engine.dss.Solution
        solution.Hour(self._now_s // 3600)
        solution.Seconds(self._now_s % 3600)

    def _settle(self, readings: Vector, loss_kw: float) -> float:
        """Let the controls act, and return the loss then. Any that hunt stay where this ends."""
        solution, path = self._engine.dss.Solution, [self._positions]
        solution.ControlActionsDone(False)
        while not self._diverged and len(path) <= MOST_MOVES:
            solution.SampleDoControlActions()
            if solution.ControlActionsDone():
                break
            loss_kw = self._flow(readings)
            path.append(positions(self._engine, self._devices))
        if len(path) > 1:
            before, self._positions = self.switchgear, path[-1]
            hunting = np.ptp(path[MOST_MOVES // 2 :], axis=0) > 0 if len(path) > MOST_MOVES else 0
            moved = np.abs(path[-1] - path[0]).round().astype(np.int64)
            self.switchgear = replace(
                before,
                positions=path[-1],
                operations=before.operations + moved,
                hunts=before.hunts + hunting,
            )
        return loss_kw

    def _flow(self, readings: Vector) -> float:
        """Fill `readings` and return the loss, all NaN if there is no solution."""
        engine = self._engine
        for afresh in (True,) if self._diverged else (False, True):
            rebuilt = afresh or engine.dss.dss_lib.YMatrix_Get_SystemYChanged()
            # Only a solve of the engine's own rebuilds Y, or has its controls read new currents.
            if (rebuilt or self._live) and not engine.solve(afresh=afresh):
                continue
            if rebuilt:
                self._refresh()
            if self._iterate(MAX_ITERATIONS if afresh else _MOST_WARM_ITERATIONS):
                self._diverged = False
                return self._meters.read(self._volts, readings)
        self._diverged, readings[:] = True, np.nan
        return np.nan

    def _iterate(self, most: int) -> bool:
        """The engine's own iteration, stopped on the monitored voltages.

        Its test is on voltages to ground, which on an ungrounded bus never stop flickering.
        """
        step, change, volts, before = self._engine.iterate, self._meters.change, self._volts, 0.0
        change(volts)
        for _ in range(most):
            step()
            moved = change(volts)
            if not moved < np.inf:
                break
            if moved < _ROUNDING_PU:
                # Moves shrink geometrically, so those still to come sum to moved²/(before − moved).
                near = moved < _TOLERANCE_PU or moved**2 < _TOLERANCE_PU * (before - moved)
                if near or 0 < before <= moved:
                    return True
            before = moved
        return False

    def _refresh(self) -> None:
        """Catch up with a new Y, in which taps may have moved."""
        self._volts = self._engine.vectors()[0]
        self._meters.refresh()
        self._tangents: Tangents | None = None
        self._gauges = None

    def _present_gauges(self) -> Gauges:
        parts = {primitive.name: [primitive] for primitive in delivering(self._engine)}
        gauges = gauges_of(self._limits, self.branches.unrated, parts)
        return gauges.at(np.ones(1), np.arange(len(self._volts)))

    def _du(self, unit_kva: complex) -> ComplexArray:
        """[nodes + 1, D] volts per `unit_kva` injected."""
        self._tangents = self._tangents or Tangents(self._engine, self._same_bus)
        amps = self._meters.amps_per_kvar(self._volts, len(self.nodes))
        amps *= (unit_kva / KVAR).conjugate()
        return self._tangents.respond(amps / self._circuit.phases_per_conductor)
