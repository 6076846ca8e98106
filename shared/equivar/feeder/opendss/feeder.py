"""A three-phase feeder, held as the commands that build it, so that it pickles."""

import hashlib
import pickle
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from equivar.arrays import ComplexArray
from equivar.control import panel
from equivar.control.der import Der
from equivar.control.panel import Panel, Tuning
from equivar.errors import InputError, listing, suggestion
from equivar.feeder.base import Controls, Generator, Link, feeder_repr
from equivar.feeder.opendss.extract import Compiled, compile_circuit
from equivar.feeder.opendss.panels import with_settings
from equivar.plant.base import Model, Plant, Scenarios
from equivar.plant.opendss.buses import Port
from equivar.plant.opendss.circuit import Circuit
from equivar.plant.opendss.engine import Command, Engine
from equivar.plant.opendss.plant import OpenDssPlant
from equivar.plant.opendss.primitives import UnsupportedError
from equivar.plant.opendss.switchgear import shape_followers
from equivar.plant.opendss.wiring import supplied_nodes, survey

_MOST_NODE_DIGITS = 5
"""More than any model uses, and few enough to turn into a number safely."""


@dataclass(frozen=True, eq=False)
class OpenDssFeeder:
    name: str
    circuit: Circuit
    live: bool
    source_buses: tuple[str, ...]
    generators: tuple[Generator, ...]
    generator_elements: Mapping[str, str]
    """What the script calls each generator, as in `pvsystem.roof`."""
    links: tuple[Link, ...]
    coordinates: Mapping[str, tuple[float, float]]
    notes: tuple[str, ...]
    fingerprint: str
    files: tuple[Path, ...]
    """The script and every file that it calls."""
    on_engine: bool = False
    """Whether the engine solves every power flow, in place of the compiled one."""
    timed: bool = False
    """Whether its live controls wait for their delays."""
    own_controls: Controls = "live"
    """What the script's ControlMode asks for."""
    untouched: tuple[Command, ...] = ()
    """The script as far as its nominal solve, with its units and all its controls still in it."""
    storage: tuple[str, ...] = ()
    """As the script calls them, in the engine's order."""
    dispatched: tuple[str, ...] = ()
    """Those of `generator_elements` that a control, a price or their fuel moves."""
    fixed_kvar_loads: frozenset[str] = frozenset()
    panels: tuple[Panel, ...] = ()
    """Of its live controls, with the model's own settings whatever the `tuning`."""
    tuning: Tuning = field(default_factory=dict)

    def __repr__(self) -> str:
        return feeder_repr(self)

    @cached_property
    def buses(self) -> tuple[str, ...]:
        return tuple(self.circuit.buses)

    @cached_property
    def load_kva(self) -> ComplexArray:
        totals = dict.fromkeys(self.buses, 0j)
        for bus, kva in self.circuit.loads.values():
            totals[bus] += kva
        return np.array(list(totals.values()))

    @property
    def played_back(self) -> tuple[str, ...]:
        """The elements whose power in time only the engine can tell."""
        return *self.storage, *self.dispatched

    @cached_property
    def content_digest(self) -> bytes:
        """The same for two feeders that solve alike, wherever their files lie."""
        content = [command.text for command in self.circuit.commands], self.circuit.data
        return hashlib.sha256(pickle.dumps((content, self.on_engine))).digest()

    @property
    def agreement_pu(self) -> float:
        """How close the engine's own voltages can be expected to come to its plant's."""
        return self._compiled.agreement_pu if self._compiled else 0.0

    def der_bus(self, bus: str) -> str:
        return self._ports(bus)[0].bus

    def der_ports(self, der: Der) -> tuple[Port, ...]:
        """Where a DER is connected. In a generator's place, a bare bus means that one's phases."""
        ports, inherited = self._ports(der.bus), self.circuit.generator_ports.get(der.id)
        return inherited if inherited and inherited[0].bus == der.bus.strip().lower() else ports

    def switched(self, closed: Mapping[str, bool]) -> "OpenDssFeeder":
        names = {link.name for link in self.links}
        states, texts = {}, []
        for written, state in closed.items():
            if (name := written.lower().removeprefix("line.")) not in names:
                raise InputError(f'the feeder has no line "{written}".{suggestion(written, names)}')
            states[name] = state
        changed = {link.name for link in self.links if states.get(link.name) == (not link.closed)}
        if not changed:
            return self
        engine = self.circuit.start()
        for element in survey(engine):
            if (name := element.name.removeprefix("line.")) in changed:
                verb, ends = "close" if states[name] else "open", range(len(element.terminals))
                texts += [f'enable "{element.name}"']
                texts += [f'{verb} "{element.name}" term={end + 1}' for end in ends]
        commands = [Command(text, self.name) for text in texts]
        engine.run(commands)
        supplied = supplied_nodes(survey(engine))
        buses = self.circuit.buses.values()
        if dead := [b.name for b in buses if any((b.name, n) not in supplied for n in b.phases)]:
            raise InputError(f"that switching would cut off bus {listing(dead)}.")
        return replace(
            self,
            circuit=replace(self.circuit, commands=(*self.circuit.commands, *commands)),
            links=tuple(replace(k, closed=states.get(k.name, k.closed)) for k in self.links),
            fingerprint=hashlib.sha256(f"{self.fingerprint}{texts}".encode()).hexdigest(),
        )

    def with_line_impedance(self, factor: float) -> "OpenDssFeeder":
        """Each line is made that much longer, so its capacitance grows too."""
        lengths = self.circuit.line_lengths.items()
        texts = [f'edit "{name}" length={length * factor!r}' for name, length in lengths]
        commands = (*self.circuit.commands, *(Command(text, self.name) for text in texts))
        return replace(self, circuit=replace(self.circuit, commands=commands))

    def tuned(self, tuning: Tuning) -> "OpenDssFeeder":
        """With those settings on top of any that it has. Its controls start where they did."""
        panel.check(self.panels, tuning)
        feeder = replace(self, tuning=panel.merged(self.tuning, tuning))
        vars(feeder)["_compiled"] = self._compiled
        return feeder

    def checked(self, engine: Engine) -> "OpenDssFeeder":
        """This feeder, with a note on anything that keeps it from the compiled power flow.

        `engine` has just run the circuit's commands, and is of no use afterwards.
        """
        notes, on_engine = list(self.notes), self.on_engine
        if self.live and (followers := shape_followers(engine)):
            notes.append(
                "These follow a shape, which a run does not give them, so their capacitors stay as "
                f"they are at midnight: {listing(followers)}."
            )
        compiled = None
        try:
            if not on_engine:
                compiled = compile_circuit(self.circuit, engine, live=self.live, timed=self.timed)
        except UnsupportedError as error:
            on_engine = True
            notes.append(
                "The OpenDSS engine solves this feeder, many times more slowly than the compiled "
                f"power flow would, because {error}."
            )
        if on_engine and self.timed:
            notes.append('On the engine no control waits, so "timed" runs as "live" does.')
        feeder = replace(self, notes=tuple(notes), on_engine=on_engine)
        vars(feeder)["_compiled"] = compiled  # where `cached_property` keeps it
        return feeder

    def plant(self, ders: Sequence[Der] = (), model: Model = "ac") -> Plant:
        if model == "linear":
            raise InputError(
                f'{self.name}: an OpenDSS feeder has no "linear" model to run, only the AC power '
                'flow. Use "ac".'
            )
        ports = {der.id: self.der_ports(der) for der in ders}
        if self._compiled is None:
            edits = (Command(text, self.name) for text in panel.edit_commands(self.tuning))
            circuit = replace(self.circuit, commands=(*self.circuit.commands, *edits))
            return OpenDssPlant(circuit, ports, self.live)
        controls = self._compiled.network.controls
        return self._compiled.plant(ports, with_settings(controls, self.panels, self.tuning))

    def node_volts(self, scenario: Scenarios, nodes: Iterable[str]) -> ComplexArray | None:
        """The compiled power flow with no DER, at nodes such as `675.2`, if there is one."""
        if not self._compiled or (volts := self._compiled.plant({}).node_volts(scenario)) is None:
            return None
        return volts[[self._compiled.node_of[node] for node in nodes]]

    @cached_property
    def _compiled(self) -> Compiled | None:
        return None if self.on_engine else self.checked(self.circuit.start())._compiled

    def _ports(self, written: str) -> tuple[Port, ...]:
        name, *phases = written.strip().lower().split(".")
        if name not in self.circuit.buses:
            raise InputError(f'the feeder has no bus "{name}".{suggestion(name, self.buses)}')
        if name in self.source_buses:
            raise InputError(
                f'a source holds bus "{name}", so a DER there cannot move any voltage.'
            )
        are_nodes = all(phase.isdecimal() and len(phase) <= _MOST_NODE_DIGITS for phase in phases)
        if not are_nodes or len(set(phases)) < len(phases):
            raise InputError(
                f'"{written}" must be a bus and then its phases, each once, as in "{name}.1" or '
                f'"{name}.1.3".'
            )
        return self.circuit.buses[name].ports([int(phase) for phase in phases])
