"""Whether events fit a study's feeder, DERs and profile."""

import re
from collections.abc import Sequence

from equivar.control.der import Der
from equivar.errors import InputError, suggestion
from equivar.feeder.base import Feeder
from equivar.study.events import MAX_EVENTS, Cloud, Event, Fault, Load, LoadNoise, Switch
from equivar.study.spec import StudySpec


def check_event(event: Event, feeder: Feeder, ders: Sequence[Der], steps: int | None) -> None:
    """Raise an `InputError`, giving the cause alone, if `event` names what is not there."""
    if isinstance(event, Load | LoadNoise) and event.bus and event.bus not in feeder.buses:
        hint = suggestion(event.bus, feeder.buses)
        raise InputError(f'the feeder has no bus "{event.bus}".{hint}')
    if isinstance(event, Cloud | Fault) and event.der:
        check_der(event.der, ders)
    if isinstance(event, Switch):
        links = {link.name for link in feeder.links}
        for name in event.positions:
            if name not in links:
                raise InputError(f'the feeder has no line "{name}".{_line_hint(name, feeder)}')
    if event.step is not None and steps is not None:
        check_step(event.step, steps)


def _line_hint(name: str, feeder: Feeder) -> str:
    """The line between the two buses in `name`, in either order; or else the nearest name."""
    splits = [{name[: gap.start()], name[gap.end() :]} for gap in re.finditer(r"[-_ ,>]+", name)]
    for link in feeder.links:
        if {link.from_bus, link.to_bus} in splits:
            return f' Did you mean "{link.name}", the line between those buses?'
    return suggestion(name, (link.name for link in feeder.links))


def check_der(name: str, ders: Sequence[Der]) -> None:
    if name not in (ids := [der.id for der in ders]):
        raise InputError(f'the study has no DER "{name}".{suggestion(name, ids)}')


def check_step(step: int, steps: int) -> None:
    if not 0 <= step < steps:
        raise InputError(f"there is no step {step}: the run profile has steps 0 to {steps - 1}.")


def event_problems(
    spec: StudySpec, feeder: Feeder, ders: Sequence[Der], origin: str, steps: int | None = None
) -> list[str]:
    """Every problem of a study's `[emulation]` and events. `steps` is the run profile's length."""
    if len(spec.event) > MAX_EVENTS:
        return [f"{origin}: it has {len(spec.event)} events, and the limit is {MAX_EVENTS}."]
    problems = []
    fallback = spec.emulation.fallback_kvar
    for name in fallback if isinstance(fallback, dict) else ():
        try:
            check_der(name, ders)
        except InputError as error:
            problems.append(f"{origin}, emulation.fallback_kvar: {error}")
    ties = {name for event in spec.event if isinstance(event, Switch) for name in event.close}
    closed = {link.name: True for link in feeder.links if link.name in ties}
    for number, event in enumerate(spec.event, 1):
        try:
            check_event(event, feeder, ders, steps)
            if isinstance(event, Switch):  # at best, every tie of the other events is closed too
                feeder.switched(closed | event.positions)
        except InputError as error:
            problems.append(f"{origin}, event #{number} ({event.kind}): {error}")
    return problems
