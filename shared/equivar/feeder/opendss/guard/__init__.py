"""The check of a feeder against the engine's own run of the untouched model.

Each step starts from the engine's state, so that one fault is not taken for many: powers are
compared at its voltages, voltages at its positions, and moves from where its controls stood.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from equivar.arrays import ComplexArray, Vector
from equivar.feeder.opendss.extract import steady_ports
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.feeder.opendss.guard.findings import Findings
from equivar.feeder.opendss.guard.powers import Elements
from equivar.feeder.opendss.shapes import ModelShapes
from equivar.feeder.opendss.untouched import UntouchedModel
from equivar.plant.base import Scenarios
from equivar.plant.opendss.switchgear import find_devices, positions

_AGREEMENT_PU = 1e-5
"""A tenth of what counts as a violation, and ten times the engine's tolerance."""
_ITERATIONS = 20
_SAME_TAP = 1e-3
_MOST_FAILURES = 3
"""Steps that the engine may fail at. Each can take it thousands of power flows."""


def nominal_notes(feeder: OpenDssFeeder) -> tuple[str, ...]:
    """A note for each kind of difference at nominal load."""
    guard, sharing = _Guard(feeder, (), any_rest=False), feeder.circuit.sharing(())
    generator_kva = -sharing.generators.nominal_kva[None]
    if guard.model.solve(0):
        guard.compare(replace(sharing.nominal(), generator_kva=generator_kva), "At nominal load")
    return guard.findings.notes()


def series_notes(
    feeder: OpenDssFeeder,
    shapes: ModelShapes,
    step_s: int,
    steps: Sequence[int],
    scenarios: Scenarios,
    *,
    any_rest: bool,
) -> tuple[str, ...]:
    """The same for `scenarios`, which are what Equivar makes of those rising steps with no DER.

    With `any_rest`, the controls need only rest where the engine's do, however those got there.
    """
    guard = _Guard(feeder, shapes.unfollowed, any_rest)
    switches, failures = guard.model.switches(), 0
    guard.model.start(shapes.mode, step_s)
    scenarios = replace(scenarios, lasts_s=step_s * np.diff([*steps, steps[-1] + 1.0]))
    for row, step in enumerate(steps):
        when, solved = f"At hour {(step + 1) * step_s / 3600:.6g}", guard.model.solve(step)
        if moved := [name for name, now in guard.model.switches().items() if now != switches[name]]:
            guard.findings.switched(moved, when)
            break  # it is another network from here on
        if solved:
            guard.compare(scenarios[row : row + 1], when, in_turn=step == row)
        else:
            guard.skip(scenarios[row : row + 1], when)
            if (failures := failures + 1) == _MOST_FAILURES:
                break
    return guard.findings.notes()


class _Guard:
    """`explained` are the elements that a note already says are not followed."""

    def __init__(self, feeder: OpenDssFeeder, explained: Collection[str], any_rest: bool) -> None:
        self._feeder, self.model, self._any_rest = feeder, UntouchedModel(feeder), any_rest
        self.findings = Findings(explained)
        self._sharing, engine = feeder.circuit.sharing(()), self.model.engine
        self._plant = (replace(feeder, timed=False) if feeder.timed else feeder).plant()
        self._devices = find_devices(engine)
        engine.solve()  # finding the devices edits them, and the nodes are numbered anew
        self._elements = Elements(self.model, feeder)
        monitored = [bus.ports() for bus in feeder.circuit.buses.values()]
        self._ports = steady_ports(monitored, engine.node_index() | {"0": 0})
        self._tolerance_pu = max(_AGREEMENT_PU, feeder.agreement_pu)
        # Nothing is known of what a source draws, so one that is not followed explains anything.
        self._comparable = set(explained) <= set(self._elements.names)

    def compare(self, scenario: Scenarios, when: str, *, in_turn: bool = False) -> None:
        """With the step that the engine has just solved, `in_turn` if after all earlier ones."""
        scenario, engine = self._played_back(scenario), self.model.engine
        theirs = positions(engine, self._devices)
        held = replace(scenario, taps=theirs[None] if self._devices else None)
        v_pu = self._plant.solve(held, held.der_kw).v_pu[0]
        powers = list(self._elements.differences(self._drawn_kva(scenario), engine.vectors()[0]))
        alike = self._comparable and self._gaps_pu(v_pu).max() <= self._tolerance_pu
        if self._comparable and not (alike or powers):
            self._report_voltage(held, v_pu, when, in_turn)
        if not (alike and self._feeder.on_engine):  # where loads may do more than ports know of
            for name, their_kva, our_kva in powers:
                self.findings.power(name, when, their_kva, our_kva)
        if self._devices:
            ours = self._follow(scenario, theirs)
            for n in np.flatnonzero(np.abs(ours - theirs) > _SAME_TAP) if alike else ():
                self.findings.position(self._devices[n].name, when, theirs[n], ours[n])

    def skip(self, scenario: Scenarios, when: str) -> None:
        """A step that the engine fails at shows nothing, but is played back all the same."""
        self.findings.unsolved(self._feeder.played_back, when)
        if self._devices:
            self._follow(scenario, positions(self.model.engine, self._devices))

    def _played_back(self, scenario: Scenarios) -> Scenarios:
        """A recording is the engine's own power, so this step's stands in for it."""
        feeder = self._feeder
        if not feeder.played_back:
            return scenario
        storage_kva, unit_kva = map(self.model.drawn_kva, (feeder.storage, feeder.dispatched))
        if feeder.storage:
            scenario = replace(scenario, storage_kva=storage_kva[None])
        if scenario.generator_kva is None:
            return scenario
        made_kva = scenario.generator_kva.copy()
        places = {name: n for n, name in enumerate(feeder.generator_elements.values())}
        made_kva[0, [places[name] for name in feeder.dispatched]] = -unit_kva
        extra_kva = self._sharing.generators.totals(-made_kva)
        return replace(scenario, generator_kva=made_kva, extra_kva=extra_kva)

    def _drawn_kva(self, scenario: Scenarios) -> ComplexArray:
        """In the order of the `Elements`."""
        shared = self._sharing.split(scenario)
        storage_kva = self._elements.storage_kva
        if scenario.storage_kva is not None:
            storage_kva = scenario.storage_kva[0]
        return np.concatenate([shared.load_kva[0], storage_kva, shared.generator_kva[0]])

    def _engines_v_pu(self) -> Vector:
        volts, ports = self.model.engine.vectors()[0], self._ports
        return np.asarray(abs(volts[ports["into"]] - volts[ports["out_of"]]) * ports["pu_per_volt"])

    def _gaps_pu(self, v_pu: Vector) -> Vector:
        return np.abs(v_pu - self._engines_v_pu())

    def _report_voltage(self, held: Scenarios, v_pu: Vector, when: str, in_turn: bool) -> None:
        """Of two solutions the engine takes the one nearer its last, which counts only in turn."""
        volts, n = self.model.engine.vectors()[0], int(self._gaps_pu(v_pu).argmax())
        theirs = self._engines_v_pu()[n]
        loads = self._elements.near_a_jump(volts, 2 * abs(v_pu[n] - theirs))
        if not (loads and self._may_be_a_solution(held, v_pu)):
            self.findings.voltage(self._plant.nodes[n], when, theirs, v_pu[n], jumping=())
        elif in_turn:
            self.findings.voltage(self._plant.nodes[n], when, theirs, v_pu[n], jumping=loads)

    def _may_be_a_solution(self, held: Scenarios, v_pu: Vector) -> bool:
        """Whether the engine, started at the plant's voltages, stays there."""
        engine = self.model.engine
        if (ours := self._feeder.node_volts(held, engine.node_index())) is None:
            return self._feeder.on_engine
        volts = engine.vectors()[0]
        own, volts[1:] = volts.copy(), ours
        for _ in range(_ITERATIONS):
            engine.iterate()
        stays = self._gaps_pu(v_pu).max() <= self._tolerance_pu
        volts[:] = own
        return bool(stays)

    def _follow(self, scenario: Scenarios, theirs: Vector) -> Vector:
        """Where the plant's controls go in this step. They are then put where the engine's are.

        At the very edge of a band rounding decides, so there either side counts.
        """
        plant, before = self._plant, self._plant.switchgear
        if self._any_rest:
            before = replace(before, positions=theirs)
        scale = np.ones(1) if scenario.source_scale is None else scenario.source_scale
        for nudge_pu in (0.0, -_AGREEMENT_PU, _AGREEMENT_PU, 0.0):
            plant.switchgear = before
            plant.solve(replace(scenario, source_scale=scale + nudge_pu), scenario.der_kw)
            ours = plant.switchgear.positions
            if np.allclose(ours, theirs, rtol=0, atol=_SAME_TAP):
                break
        plant.switchgear = replace(plant.switchgear, positions=theirs)
        return ours
