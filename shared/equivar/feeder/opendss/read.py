"""From a script to a feeder: run it once, and record what every plant will need."""

import hashlib
from collections.abc import Container, Iterable, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from equivar.errors import InputError, listing
from equivar.feeder.base import Controls, Generator, Link
from equivar.feeder.opendss.diagnosis import control_notes, refusals, restless_controls
from equivar.feeder.opendss.dispatch import DISPATCHERS, dispatched_units
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.feeder.opendss.generators import misrated, nameplates, own_curves
from equivar.feeder.opendss.panels import read_panels
from equivar.feeder.opendss.positive import phases_per_conductor, reporting_factor, run_evenly
from equivar.feeder.opendss.script import Script, read_script
from equivar.feeder.opendss.untouched import PROTECTION
from equivar.plant.opendss.buses import Bus, describe_buses
from equivar.plant.opendss.circuit import Circuit
from equivar.plant.opendss.engine import SOLVE, Command, Engine
from equivar.plant.opendss.wiring import (
    CONDUCTING,
    GENERATING,
    WOUND,
    Element,
    Node,
    supplied_nodes,
    survey,
)
from equivar.plant.three_phase.load_models import LoadModel
from equivar.progress import Progress, quiet

_STAGE, _STEPS = "reading the feeder", 6
_MOST_CONTROL_ROUNDS = 100
"""Three times what a regulator needs to cross its 32 steps singly. More means hunting."""
_CONTROL_MODES: dict[int, Controls] = {-1: "frozen", 2: "timed"}
"""By the engine's number for its ControlMode, here Off and Time. In the others no time passes."""
_FIXED_KVAR_MODELS = LoadModel.FIXED_Q, LoadModel.FIXED_REACTANCE


def read_opendss(
    path: Path, controls: Controls = "frozen", progress: Progress = quiet
) -> OpenDssFeeder:
    """The feeder that a script builds, with its controls settled at nominal load.

    `controls` says whether regulators and capacitors then stay there, or how they keep switching.
    """
    progress(_STAGE, 0, _STEPS)
    script = read_script(Path(path))
    progress(_STAGE, 1, _STEPS)
    reader = _Reader(script, Path(path).name)
    dss = reader.engine.dss
    own_controls = _CONTROL_MODES.get(int(dss.Solution.ControlMode()), "live")
    progress(_STAGE, 2, _STEPS)
    reader.drop_islands()
    fingerprint = reader.fingerprint()
    progress(_STAGE, 3, _STEPS)
    buses = reader.settle()
    script.notes += control_notes(reader.engine, controls, own_controls)
    progress(_STAGE, 4, _STEPS)
    generators = reader.take_generators(buses, controlled=own_controls != "frozen")
    loads, fixed_kvar_loads = reader.take_loads(buses)
    sources = {name: dss.Vsources.PU() for name in reader.engine.each(dss.Vsources)}
    source_buses = (e.bus for e in reader.elements if e.name in sources and e.bus in buses)
    reader.apply(f"set controlmode={'off' if controls == 'frozen' else 'static'}")
    for bus in buses:
        dss.Circuit.SetActiveBus(bus)
        if dss.Bus.Coorddefined():
            script.coordinates[bus] = dss.Bus.X(), dss.Bus.Y()
    ports = {
        unit.name: tuple(map(buses[element.bus].port, element.pairs(element.terminals[0])))
        for unit, element in generators.items()
    }
    units = {unit.name: complex(unit.p_kw, unit.q_kvar) for unit in generators}
    commands, rated = tuple(script.commands), script.ratings.lines
    circuit = Circuit(
        commands, script.data, buses, loads, sources, units, ports, reader.phases, rated
    )
    progress(_STAGE, 5, _STEPS)
    feeder = OpenDssFeeder(
        name=dss.Circuit.Name(),
        circuit=circuit,
        live=controls != "frozen",
        timed=controls == "timed",
        own_controls=own_controls,
        untouched=reader.untouched,
        storage=tuple(reader.engine.each(dss.Storages)),
        dispatched=reader.dispatched,
        fixed_kvar_loads=fixed_kvar_loads,
        panels=read_panels(reader.engine, buses) if controls != "frozen" else (),
        source_buses=tuple(dict.fromkeys(source_buses)),
        generators=tuple(generators),
        generator_elements={unit.name: element.name for unit, element in generators.items()},
        links=tuple(_links(reader.elements, buses)),
        coordinates={bus: xy for bus, xy in script.coordinates.items() if bus in buses},
        notes=tuple(script.notes),
        fingerprint=fingerprint,
        files=tuple(dict.fromkeys(script.files)),
    ).checked(reader.engine)
    progress(_STAGE, _STEPS, _STEPS)
    return feeder


class _Reader:
    """Whatever it changes in the circuit is added to the script, so a plant can replay it."""

    def __init__(self, script: Script, origin: str) -> None:
        self.script, self._origin = script, origin
        self.untouched: tuple[Command, ...] = ()
        self.dispatched: tuple[str, ...] = ()
        self.engine = Engine(script.data)
        script.commands, mended = run_evenly(self.engine, script.commands)
        if not self.engine.dss.Basic.NumCircuits():
            raise InputError(f"{origin}: it has no `New Circuit`. Name the model's master file.")
        self.apply("makebuslist")
        self.elements = survey(self.engine)
        if self._enabled(*PROTECTION):  # a solve may yet open a switch
            self.apply(SOLVE)
            self.elements = survey(self.engine)
        if problems := list(refusals(self.engine, self._enabled(), script.commands, origin)):
            raise InputError(*problems)
        self._supplied = supplied_nodes(self.elements)
        self._wired = self._enabled("load", *GENERATING, *CONDUCTING, *WOUND)
        self.phases = phases_per_conductor(self.engine, self.elements)
        if self.phases != reporting_factor(self.engine):
            script.notes.append(
                f"{origin}: the model is marked as positive-sequence, but has elements of several "
                "phases. It is read as it is wired, so powers are a third of what OpenDSS reports."
            )
        self._note(
            "MakePosSeq does not divide all the powers of {} by three. They are kept at the "
            "totals that the script gave them, so OpenDSS's own results can differ.",
            mended,
        )

    def apply(self, *texts: str) -> None:
        commands = [Command(text, self._origin) for text in texts]
        self.engine.run(commands)
        self.script.commands += commands

    def drop_islands(self) -> None:
        live = {bus for bus, _ in self._supplied}
        if not live:
            raise InputError(f"{self._origin}: the circuit has no enabled source.")
        dead = [e for e in self._enabled() if e.bus and not any(t.bus in live for t in e.terminals)]
        self._disable([*dead, *self._unfed(self._supplied)])

    def fingerprint(self) -> str:
        """Leaves out taps and capacitor steps, since the loads decide where they settle."""
        self.engine.build()
        lines = []
        for element in self._enabled("vsource", *CONDUCTING, *WOUND):
            keys = {"capacitor": ("kv", "kvar"), "transformer": ("kvas", "xscarray", "%rs")}
            values = [self.engine.value(element.name, key) for key in keys.get(element.kind, ())]
            if not values:
                self.engine.dss.Circuit.SetActiveElement(element.name)
                y = self.engine.admittance().ravel()
                size = np.abs(y).max() or 1.0
                values = [f"{size:.6g}", *_written(((y / size).round(6) + 0).tobytes())]
            lines.append(f"{element.terminals} {values}")
        return hashlib.sha256("\n".join(sorted(lines)).encode()).hexdigest()

    def settle(self) -> dict[str, Bus]:
        """Let the controls act at nominal load, and describe the buses."""
        solution = self.engine.dss.Solution
        rounds = max(solution.MaxControlIterations(), _MOST_CONTROL_ROUNDS)
        self.apply(f"set tolerance=1e-4 maxiterations=200 maxcontroliter={rounds}", "init", SOLVE)
        hunting = solution.ControlIterations() >= rounds
        if not self.engine.solve() or not np.isfinite(self.engine.vectors()[0]).all():
            raise InputError(
                f"{self._origin}: OpenDSS finds no power flow at the nominal load. Check the units "
                "of loads and impedances."
            )
        buses, rebased = describe_buses(self.engine, self.elements, self._supplied, self._origin)
        self._drop_dead_phases(buses)
        if hunting:
            self._note_hunting(rounds)
        self.apply(*(f"setkvbase bus={bus} kvln={buses[bus].base_v / 1000!r}" for bus in rebased))
        self._note(
            "The script gives no fitting voltage base for bus {}, so the rating of the source or "
            "transformer that feeds it is used.",
            rebased,
        )
        return buses

    def take_generators(self, buses: dict[str, Bus], controlled: bool) -> dict[Generator, Element]:
        """Move the PV systems and generators out of the circuit, at their nominal output.

        `controlled` says whether the script has its controls on.
        """
        units = [e for e in self._enabled(*GENERATING) if e.bus in buses]
        if misfits := misrated(self.engine, units, buses):
            self._note(
                "The kV rating does not fit the bus, so OpenDSS itself gives another power than "
                "the script asks for. The bus's voltage is taken as the rating of {}.",
                (f"{name} ({old:g} kV, now {new:.4g})" for name, (old, new) in misfits.items()),
            )
            self.apply(*(f'edit "{name}" kv={new}' for name, (_, new) in misfits.items()), SOLVE)
        if not controlled:
            self._disable(self._enabled(*DISPATCHERS))
        self.untouched = tuple(self.script.commands)
        self.dispatched = dispatched_units(self.engine, self._enabled(*DISPATCHERS), units)
        self.engine.do("set tolerance=1e-9")
        self.engine.solve()
        curves = own_curves(
            self.engine, self._enabled("invcontrol"), units, buses, self.script.notes
        )
        found = dict(zip(nameplates(self.engine, units, curves, self.phases), units, strict=True))
        self._note(
            'Switched off in the power flow: {}. What they do shows only on the profile "model", '
            "and under as-is.",
            [element.name for element in self._enabled(*DISPATCHERS)],
        )
        self._disable([*self._enabled(*DISPATCHERS, *PROTECTION), *units])
        return found

    def take_loads(
        self, buses: dict[str, Bus]
    ) -> tuple[dict[str, tuple[str, complex]], frozenset[str]]:
        """Each load's bus and nominal power, with the script's LoadMult; those of fixed kvar."""
        dss, loads, fixed_kvar = self.engine.dss, {}, set()
        at = {element.name: element.bus for element in self.elements}
        for name in self.engine.each(dss.Loads):
            factor = 1.0 if dss.Loads.Status() else dss.Solution.LoadMult()  # 0 is "variable"
            if dss.Loads.Model() in _FIXED_KVAR_MODELS:
                fixed_kvar.add(name)
            kvar_factor = 1.0 if name in fixed_kvar else factor
            if at[name] in buses:
                kva = complex(factor * dss.Loads.kW(), kvar_factor * dss.Loads.kvar())
                loads[name] = at[name], self.phases * kva
        self.apply("set loadmult=1")
        return loads, frozenset(fixed_kvar)

    def _unfed(self, live: Container[Node]) -> list[Element]:
        """The loads and generators that are on none of these nodes."""
        devices = self._enabled("load", *GENERATING)
        return [e for e in devices if not any((e.bus, n) in live for n in e.terminals[0].nodes)]

    def _drop_dead_phases(self, buses: dict[str, Bus]) -> None:
        """Only a solved circuit tells a live phase from a neutral, and so what is left out."""
        live = {(bus.name, node) for bus in buses.values() for node in bus.phases}
        self._disable(self._unfed(live))
        kept = {element.name for element in self.elements}
        lost = [e.name for e in self._wired if e.kind == "load" and e.name not in kept]
        lost_kw = self.phases * sum(float(self.engine.value(name, "kw")) for name in lost)
        names: dict[str, None] = {}
        for element in self._wired:
            for terminal in element.terminals:
                nodes = sorted(set(terminal.nodes) - {0})
                if bus := buses.get(terminal.bus):
                    dead = (node for node in nodes if node not in (*bus.wires, *bus.returns))
                    names |= dict.fromkeys(f"{bus.name}.{node}" for node in dead)
                elif element.kind not in CONDUCTING or any(
                    (terminal.bus, node) not in self._supplied for node in nodes
                ):  # or else it is a star point or an earthing bar, with a bus to itself
                    names[terminal.bus] = None
        self._note(
            f"Left out, as no source reaches them: bus {{}} ({lost_kw:g} kW of load).", names
        )

    def _note_hunting(self, rounds: int) -> None:
        twin = Engine(self.script.data)
        twin.run(self.script.commands)
        self._note(
            "Never settles at the nominal load: {}. The result is wherever "
            f"{rounds} rounds of control leave it. Widen the band of a regulator or "
            "capacitor to more than one step moves, or lower an InvControl's deltaQ_Factor.",
            restless_controls(twin, self._enabled()) or ["a control"],
        )

    def _enabled(self, *kinds: str) -> list[Element]:
        return [e for e in self.elements if e.enabled and (not kinds or e.kind in kinds)]

    def _disable(self, elements: Sequence[Element]) -> None:
        names = dict.fromkeys(element.name for element in elements)
        self.apply(*(f'disable "{name}"' for name in names))
        self.elements = [element for element in self.elements if element.name not in names]

    def _note(self, sentence: str, names: Iterable[str]) -> None:
        if listed := listing(names):
            self.script.notes.append(sentence.format(listed))


@lru_cache(maxsize=1024)  # the lines of a large model repeat a few kinds of conductor
def _written(admittance: bytes) -> tuple[str, ...]:
    return tuple(map(str, np.frombuffer(admittance, complex).tolist()))


def _links(elements: Sequence[Element], buses: dict[str, Bus]) -> Iterable[Link]:
    """Lines go by their own names, and everything else with its class, as in `transformer.t1`."""
    for element in elements:
        if element.kind in (*CONDUCTING, *WOUND) and element.bus in buses:
            closed = all(any(t.closed[: element.phases]) for t in element.terminals)
            name = element.name.removeprefix("line.")
            for bus in dict.fromkeys(terminal.bus for terminal in element.terminals):
                if bus != element.bus and bus in buses:
                    yield Link(name, element.bus, bus, closed and element.enabled)
