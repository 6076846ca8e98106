"""Positive-sequence models, in which one conductor stands for three phases."""

from collections.abc import Iterable, Sequence
from math import isclose

from equivar.errors import InputError
from equivar.plant.opendss.engine import Command, Engine
from equivar.plant.opendss.wiring import DEVICES, GENERATING, WOUND, Element, survey

MAKE_POSITIVE = "makeposseq"
_POWERS = {
    "pvsystem": ("kva", "pmpp", "kvar", "kvarmax", "kvarmaxabs"),
    "generator": ("kw", "kvar", "kva", "maxkvar", "minkvar"),
}
_CRASHING = ("invcontrol", "expcontrol", "gendispatcher", "espvlcontrol")
_ALWAYS_HELD = ("kw", "kva", "pmpp")
"""The others follow from these, until the script sets them."""


def reporting_factor(engine: Engine) -> int:
    """What the engine multiplies every power and loss by, when it reports them."""
    return 3 if engine.dss.Settings.CktModel() else 1


def phases_per_conductor(engine: Engine, elements: Iterable[Element]) -> int:
    """1 for a model that still has all its phases, whatever `Set CktModel` says."""
    kinds = ("line", *WOUND, *DEVICES)
    if any(e.enabled and e.phases > 1 and e.kind in kinds for e in elements):
        return 1
    return reporting_factor(engine)


def run_evenly(engine: Engine, commands: Sequence[Command]) -> tuple[list[Command], list[str]]:
    """Run a script. Returns the commands run, and the units whose powers had to be mended.

    `MakePosSeq` leaves some powers undivided, such as Pmpp, and so triples them.
    """
    done: list[Command] = []
    mended: dict[str, None] = {}
    for command in commands:
        converts = command.text == MAKE_POSITIVE and engine.dss.Basic.NumCircuits()
        if converts:
            _refuse_what_crashes(engine, command.origin)
        totals = _totals(engine) if converts else []
        engine.run([command])
        done.append(command)
        for unit, key, total in totals:
            if not isclose(float(engine.value(unit, key)), total / 3, rel_tol=1e-4):
                done.append(Command(f'edit "{unit}" {key}={total / 3}', command.origin))
                engine.run(done[-1:])
                mended[unit] = None
    return done, list(mended)


def _refuse_what_crashes(engine: Engine, origin: str) -> None:
    """Even a disabled one would end the whole process."""
    for name in map(str.lower, engine.dss.Circuit.AllElementNames()):
        if name.partition(".")[0] in _CRASHING:
            raise InputError(
                f"{origin}: OpenDSS crashes on MakePosSeq in a circuit that has {name}. Define "
                "that control after this line."
            )


def _totals(engine: Engine) -> list[tuple[str, str, float]]:
    """Each power of each generating unit, for all three phases."""
    elements = survey(engine)
    phases, found = phases_per_conductor(engine, elements), []
    for unit in (element for element in elements if element.kind in GENERATING):
        held = {*_ALWAYS_HELD, *engine.written(unit.name)}
        keys = (key for key in _POWERS[unit.kind] if key in held)
        found += [(unit.name, key, phases * float(engine.value(unit.name, key))) for key in keys]
    return found
