"""A model and an exported script, run by the engine as a time series, and read after each step."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from equivar.arrays import ComplexArray, Matrix, Vector
from equivar.errors import EquivarError, listing
from equivar.export.opendss_engine.inputs import Inputs
from equivar.export.opendss_engine.placing import Placing
from equivar.feeder.opendss.diagnosis import restless_controls
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.feeder.opendss.positive import reporting_factor
from equivar.feeder.opendss.script import read_script
from equivar.plant.opendss.engine import Engine
from equivar.plant.opendss.library import DSSException
from equivar.plant.opendss.switchgear import Regulator, find_devices, positions
from equivar.plant.opendss.wiring import survey
from equivar.progress import Progress
from equivar.study.model import Study

_STAGE = "Running the script in OpenDSS"
_SCRIPT = "exported.dss"
"""Its name in the engine's own folder."""
_TOO_MANY_CONTROL_ITERATIONS = 485


class AbortError(EquivarError):
    """The engine did not get through the run. The text says where, and why."""


@dataclass(frozen=True, eq=False)
class Readings:
    v_pu: Matrix
    """[steps, N] at the nodes of the study's plant."""
    loss_kw: Vector
    made_kva: ComplexArray
    """[steps, units] by the `units` of the series."""
    positions: dict[str, Vector]
    """[steps] of each regulator's and capacitor's control."""
    tap_operations: int
    """From the end of the first step on, as in a `Run`. So are `capacitor_operations`."""
    capacitor_operations: int


class Series:
    """The model is read afresh, so none of what Equivar does to it on loading is in the engine."""

    def __init__(self, study: Study, feeder: OpenDssFeeder, placing: Placing, script: str) -> None:
        self._study, self._feeder = study, feeder
        model = read_script(feeder.files[0])
        self._engine = engine = Engine(model.data | {_SCRIPT: script.encode()})
        engine.run(model.commands)
        try:
            engine.do(f"redirect {_SCRIPT}")
            self.inputs = Inputs(engine, study, feeder, placing)
        except DSSException as error:
            raise AbortError(f"before its first step, {_said(error)}") from None
        self.units = [*map(placing.element, study.ders), *self.inputs.own_generators]
        self._step_s = round(60 * study.run.profiles.step_minutes)
        self._to_total = feeder.circuit.phases_per_conductor / reporting_factor(engine)
        self.placing = placing
        self.mode = self.inputs.own.shapes.mode if self.inputs.own else "time"
        """In "time" mode no element follows a shape."""

    def run(self, progress: Progress) -> Readings:
        engine, count = self._engine, len(self._study.run)
        control_mode = engine.dss.Solution.ControlMode()
        step_s = 1 if self.placing.waits else self._step_s
        engine.do(f"set mode={self.mode} number=1 stepsize={step_s}s")
        engine.dss.Solution.ControlMode(control_mode)  # which a change of mode resets
        devices = find_devices(engine)
        engine.build()
        index, buses = engine.node_index(), self._feeder.circuit.buses.values()
        ports = [port for bus in buses for port in bus.ports()]
        ends = np.array([[index[f"{p.bus}.{n}"] if n else 0 for n in p.pair] for p in ports]).T
        v_pu, loss_kw = np.empty((count, len(ports))), np.empty(count)
        made_kva, taps = (
            np.empty((count, len(self.units)), complex),
            np.empty((count, len(devices))),
        )
        operations, standing = np.zeros(len(devices), dtype=int), positions(engine, devices)
        for step, clock_s in enumerate(self._clock_s().tolist()):
            progress(_STAGE, step, count)
            self.inputs.apply(step)
            for now_s in self._instants_s(clock_s):
                self._solve(step, now_s)
                before, standing = standing, positions(engine, devices)
                operations += np.abs(standing - before).round().astype(int) if step else 0
            volts = engine.vectors()[0]
            v_pu[step] = np.abs(volts[ends[0]] - volts[ends[1]])
            loss_kw[step] = self._to_total * engine.dss.Circuit.Losses()[0] / 1000
            made_kva[step] = [self._made_kva(unit) for unit in self.units]
            taps[step] = standing
        progress(_STAGE, count, count)
        v_pu /= [port.base_v for port in ports]
        by_name = {device.name: taps[:, n] for n, device in enumerate(devices)}
        of_taps = int(operations[[isinstance(device, Regulator) for device in devices]].sum())
        return Readings(v_pu, loss_kw, made_kva, by_name, of_taps, int(operations.sum()) - of_taps)

    def _clock_s(self) -> Vector:
        """[steps] the engine's time. Its shapes have their first point one step after hour 0."""
        if own := self.inputs.own:
            return np.asarray((own.steps + 1.0) * self._step_s)
        times = self._study.run.profiles.times
        midnight = times[0].astype("datetime64[D]") - 1
        return np.asarray((times - midnight) / np.timedelta64(1, "s"))

    def _instants_s(self, clock_s: float) -> Iterator[float]:
        """When to solve in a step. With timed controls it is every second in which any waits.

        The engine takes the nearest point of a shape, so a step lies evenly about its time.
        """
        if not self.placing.waits:
            yield clock_s
            return
        now_s, end_s = clock_s - (self._step_s - 1) / 2, clock_s + self._step_s / 2
        while now_s < end_s:
            yield now_s
            if self._engine.dss.CtrlQueue.QueueSize():
                now_s += 1
            else:
                now_s = clock_s if now_s < clock_s else end_s

    def _solve(self, step: int, clock_s: float) -> None:
        solution = self._engine.dss.Solution
        if self.inputs.own:  # in those modes it moves its clock on before it solves
            clock_s -= solution.StepSize()
        solution.Hour(int(clock_s // 3600))
        solution.Seconds(clock_s % 3600)
        try:
            solution.Solve()
        except DSSException as error:
            raise self._abort(step, self._cause(error)) from None
        if not solution.Converged():
            raise self._abort(step, "where its power flow does not converge.")

    def _made_kva(self, unit: str) -> complex:
        dss = self._engine.dss
        if dss.Circuit.SetActiveElement(unit) < 0 or not dss.CktElement.Enabled():
            return 0j
        return -self._to_total * complex(*dss.CktElement.TotalPowers()[:2])

    def _cause(self, error: DSSException) -> str:
        if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
            return _said(error)
        engine = self._engine
        engine.do("")  # until its next command, the engine would abort every solve
        restless = restless_controls(engine, survey(engine)) or ["a control"]
        return (
            f"with error {error.args[0]}: {listing(restless)} still moved after "
            f"{engine.dss.Solution.MaxControlIterations():,} control iterations. If a regulator or "
            "a capacitor hunts against the inverters, widen its band."
        )

    def _abort(self, step: int, cause: str) -> AbortError:
        return AbortError(f"at {self._study.run.profiles.times[step].item()}, {cause}")


def _said(error: DSSException) -> str:
    return f"with error {error.args[0]}: {' '.join(str(error.args[-1]).split()).strip('.')}."
