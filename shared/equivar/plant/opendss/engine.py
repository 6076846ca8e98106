"""One OpenDSS engine of its own, which touches nothing outside a temporary folder."""

import json
import re
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from equivar.arrays import ComplexArray
from equivar.errors import InputError
from equivar.plant.opendss.library import DSSException, opendssdirect

_WHOLE_MATRIX = 2
_DEFINED_TWICE = 266
"""The number of the engine's error."""
_idle: list[Any] = []
"""OpenDSSDirect.py never frees a context, so those of discarded engines are used again."""


@dataclass(frozen=True)
class Command:
    text: str
    origin: str
    """The file and line, for errors."""


SOLVE = "solve"


@cache
def vocabulary() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The engine's commands, and the options of `Set`, in the order that settles abbreviations."""
    words = opendssdirect.Executive
    return (
        tuple(words.Command(n + 1).lower() for n in range(words.NumCommands())),
        tuple(words.Option(n + 1).lower() for n in range(words.NumOptions())),
    )


class Engine:
    """`data` holds the files that commands refer to, by name."""

    def __init__(self, data: Mapping[str, bytes]) -> None:
        # These three hold for the whole process, and a new context would otherwise change folder.
        opendssdirect.Basic.AllowChangeDir(False)
        opendssdirect.Basic.AllowEditor(False)
        opendssdirect.Basic.AllowForms(False)
        try:
            self.dss = _idle.pop()
        except IndexError:
            self.dss = opendssdirect.NewContext()
        self._definitions: list[Command] = []
        lib = self.dss.dss_lib
        self._stages = (
            lib.YMatrix_ZeroInjCurr,
            lib.YMatrix_GetSourceInjCurrents,
            lib.YMatrix_GetPCInjCurr,
            partial(lib.YMatrix_SolveSystem, self.dss.dss_ffi.NULL),
        )
        folder = tempfile.TemporaryDirectory(prefix="equivar-opendss-")
        weakref.finalize(self, _release, self.dss, folder)
        for name, content in data.items():
            Path(folder.name, name).write_bytes(content)
        self.dss.Basic.DataPath(folder.name)
        self.do(
            "clear", "new circuit.blank", "set defaultbasefrequency=60 earthmodel=deri", "clear"
        )

    def do(self, *commands: str) -> None:
        for command in commands:
            self.dss.Text.Command(command)

    def run(self, commands: Iterable[Command]) -> None:
        """Run a script. Its solves only move the controls, so they are allowed to fail."""
        for command in commands:
            try:
                self.dss.Text.Command(command.text)
            except DSSException as error:
                if command.text != SOLVE:
                    raise InputError(f"{command.origin}: {self._cause(error)}") from None
                self.do("")  # until its next command, the engine would abort every solve
            if command.text[:3].lower() == "new":
                self._definitions.append(command)

    def build(self) -> None:
        """Number the nodes and form every admittance matrix, without solving."""
        self.dss.YMatrix.BuildYMatrixD(_WHOLE_MATRIX, True)

    def solve(self, *, afresh: bool = False) -> bool:
        """A power flow with the controls held. `afresh` forgets every earlier one."""
        try:
            if afresh:
                self.do("buildy")
                self.dss.YMatrix.SolutionInitialized(False)
            self.dss.Solution.SolveNoControl()
        except DSSException:
            return False
        return bool(self.dss.Solution.Converged())

    def iterate(self) -> None:
        """One step of the power flow: the currents at the present voltages give the next ones."""
        for stage in self._stages:
            stage()

    def each(self, interface: Any) -> Iterator[str]:
        """Make each enabled element of a class the active one, and give its full name."""
        more = interface.First()
        while more:
            yield self.dss.CktElement.Name().lower()
            more = interface.Next()

    def value(self, element: str, key: str) -> str:
        """A property of an element, which becomes the active one."""
        self.dss.Circuit.SetActiveElement(element)
        return str(self.dss.Properties.Value(key))

    def written(self, element: str) -> list[str]:
        """The properties that the script has set, in the order that it last set them."""
        self.dss.Circuit.SetActiveElement(element)
        return [key.lower() for key in json.loads(self.dss.Element.ToJSON())]

    def node_index(self) -> dict[str, int]:
        """Where `675.2` is in `vectors`. Position 0 is the ground."""
        return {name.lower(): n for n, name in enumerate(self.dss.Circuit.YNodeOrder(), 1)}

    def vectors(self) -> tuple[ComplexArray, ComplexArray]:
        """The engine's own node voltages and injected currents, valid until it rebuilds Y."""
        size, matrix = 16 * (self.dss.Circuit.NumNodes() + 1), self.dss.YMatrix
        volts, amps = (
            self.dss.dss_ffi.buffer(p, size) for p in (matrix.VVector(), matrix.IVector())
        )
        return np.frombuffer(volts, dtype=complex), np.frombuffer(amps, dtype=complex)

    def admittance(self) -> ComplexArray:
        """The primitive admittance matrix of the active element, in siemens."""
        values = np.array(self.dss.CktElement.YPrim(), dtype=float).view(complex)
        return values.reshape(round(len(values) ** 0.5), -1).T

    def _cause(self, error: DSSException) -> str:
        text = re.sub(r"\s+", " ", str(error.args[-1])).strip(" .")
        if error.args[0] == _DEFINED_TWICE and (name := re.search('"(.+?)"', text)):
            earlier = definitions(name[1], self._definitions)
            first = f" The first is in {earlier[-1]}." if earlier else ""
            return (
                f"reading stopped at this second definition of {name[1]}.{first} Rename one of "
                "them, or write `Edit` here in place of `New` to change the first."
            )
        return f"OpenDSS says: {text}."


def definitions(element: str, commands: Iterable[Command]) -> list[str]:
    """The file and line of each `New` for an element such as `load.shop`."""
    new = re.compile(rf"""new\s+(\w+\s*=\s*)?["']?{re.escape(element)}([\s,"']|$)""", re.IGNORECASE)
    return [command.origin for command in commands if new.match(command.text)]


def items(array: str) -> list[str]:
    """The entries of a property that the engine gives as `[a, b]`."""
    return array.strip("[] ").replace(",", " ").split()


def _release(dss: Any, folder: tempfile.TemporaryDirectory[str]) -> None:
    dss.Basic.ClearAll()
    folder.cleanup()
    _idle.append(dss)
