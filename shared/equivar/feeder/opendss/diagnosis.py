"""What in a built circuit Equivar refuses or warns of, and the line of the script behind it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

from equivar.feeder.base import Controls
from equivar.feeder.opendss.control_settings import winding_volts
from equivar.plant.opendss.engine import Command, Engine, definitions
from equivar.plant.opendss.library import DSSException
from equivar.plant.opendss.switchgear import Regulator, find_devices
from equivar.plant.opendss.wiring import Element

_UNMODELLED = ("upfc", "vsconverter", "vccs", "indmach012", "gicsource", "gicline")
_GENERATOR_MODELS = {"3": "controls its voltage (model=3)", "6": "is user-written (model=6)"}
_WATCHED_ROUNDS = 20
"""Several cycles of any hunting, even where regulators take turns."""
_SANE_SET_POINTS_PU = 0.8, 1.2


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


def control_notes(engine: Engine, controls: Controls, own: Controls) -> Iterator[str]:
    """On a solved circuit. `own` is what its script asks for, and `controls` what it will get."""
    devices = find_devices(engine)
    if devices and own == "frozen" != controls:
        yield (
            f'The model has its controls off, but under controls = "{controls}" they move. Write '
            '"frozen" to keep them as the model has them.'
        )
    if devices and own == "timed" and controls == "live":
        yield (
            'The model is in time mode, but under controls = "live" nothing waits for its delay. '
            'Write "timed" to keep the delays.'
        )
    if own != "frozen" or controls != "frozen":
        regulators = (device for device in devices if isinstance(device, Regulator))
        yield from filter(None, (_regulator_note(engine, each) for each in regulators))


def _regulator_note(engine: Engine, device: Regulator) -> str:
    found = []
    if abs(position := device.position(engine)) >= device.steps / 2:
        found.append(
            f"{device.name} stays at its last tap ({position:+g}) at the nominal load, so it can "
            "correct no further."
        )
    ratio, set_v = (float(engine.value(device.name, key)) for key in ("ptratio", "vreg"))
    rated_v = winding_volts(engine, device)
    low, high = _SANE_SET_POINTS_PU
    if not engine.value(device.name, "bus") and not low <= set_v * ratio / rated_v <= high:
        found.append(
            f"The PT ratio of {device.name}, {ratio:g}, makes its {set_v:g} V ask for "
            f"{set_v * ratio / rated_v:.2f} p.u. A ratio of {rated_v / 120:.4g} gives 120 V at its "
            f"winding's {rated_v:.0f} V."
        )
    return " ".join(found)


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
