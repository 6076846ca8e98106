"""What in a built circuit Equivar refuses or warns of, and the line of the script behind it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

from opendssdirect import DSSException

from equivar.plant.opendss.engine import Command, Engine, definitions
from equivar.plant.opendss.wiring import Element

_UNMODELLED = ("upfc", "vsconverter", "vccs", "indmach012", "gicsource", "gicline")
_GENERATOR_MODELS = {"3": "controls its voltage (model=3)", "6": "is user-written (model=6)"}
_WATCHED_ROUNDS = 20
"""Several cycles of any hunting, even where regulators take turns."""


def refusals(
    engine: Engine, elements: Sequence[Element], commands: Sequence[Command], origin: str
) -> Iterator[str]:
    """A problem for each enabled element that cannot be solved as the script means it."""

    def place(name: str) -> str:
        written = r"circuit\." if name == "vsource.source" else re.escape(name) + r"(?![\w-])"
        named = re.compile(written, re.IGNORECASE)
        return next((command.origin for command in commands if named.search(command.text)), origin)

    solved_hz = engine.dss.Solution.Frequency()
    for element in elements:
        name, cause = element.name, None
        if element.kind in _UNMODELLED:
            cause = "is of a kind that Equivar cannot model"
        elif element.kind == "generator":
            cause = _GENERATOR_MODELS.get(engine.value(name, "model"))
        elif (
            element.kind == "vsource"
            and (hz := float(engine.value(name, "frequency"))) != solved_hz
        ):
            yield (
                f"{place(name)}: {name} runs at {hz:g} Hz, but the circuit is solved at "
                f"{solved_hz:g} Hz, where that source gives no voltage. Put `Set "
                "DefaultBaseFrequency=` with the grid's frequency before `New Circuit`, and give "
                "no other frequency."
            )
        if cause:
            yield (
                f"{place(name)}: {name} {cause}. Disable it, or replace it with a generator of "
                "fixed kW and kvar (model=1)."
            )
    for name, count in Counter(element.name for element in elements).items():
        if count > 1:
            first, *others = definitions(name, commands) or [origin]
            yield (
                f"{first}: {name} is defined {count} times ({'; '.join([first, *others])}), which "
                "`Set AllowDuplicates` lets pass. Give each a name of its own."
            )


def restless_controls(engine: Engine, elements: Sequence[Element]) -> list[str]:
    """The controls that still act, round after round. This moves the engine's taps on."""
    solution, acts = engine.dss.Solution, Counter[str]()
    with suppress(DSSException):
        for _ in range(_WATCHED_ROUNDS):
            solution.SolveNoControl()
            solution.SampleControlDevices()
            rows = engine.dss.CtrlQueue.Queue()[1:]  # under a header, with the device's name last
            acts.update({row.rpartition(",")[2].strip().lower() for row in rows})
            solution.DoControlActions()
    controls = (
        e.name for e in elements if e.kind.endswith(("control", "controller", "dispatcher"))
    )
    return [name for name in controls if acts[name.partition(".")[2]] > 1]
