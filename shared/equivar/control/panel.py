"""What a planner can set on the panel of a regulator's or a capacitor's control.

Controls and settings go by OpenDSS's names, and values are in the panel's units, as its scripts
have them: volts are on the secondary of the PT.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Literal, NamedTuple

from equivar.errors import InputError, listing, suggestion

Tuning = Mapping[str, Mapping[str, float]]
"""New values by control and setting, as in `{"regcontrol.r1": {"vreg": 121.5}}`."""

Device = Literal["regulators", "capacitors"]

TITLES = {
    "vreg": "set point",
    "band": "band",
    "r": "line-drop compensation R",
    "x": "line-drop compensation X",
    "revvreg": "set point in reverse",
    "revband": "band in reverse",
    "revr": "line-drop compensation R in reverse",
    "revx": "line-drop compensation X in reverse",
    "onsetting": "switches on at",
    "offsetting": "switches off at",
    "delay": "delay",
    "delayoff": "delay to switch off",
}
"""Every setting that can be tuned."""
DELAYS = "delay", "delayoff"
BANDS = "band", "revband"

Unit = Literal["V", "A", "kvar", "pf", "h", "s"]
"""A leading power factor is negative, and `h` is the time of day."""


@dataclass(frozen=True)
class Panel:
    """One live control, as the feeder's model sets it."""

    name: str
    """As in `regcontrol.r1`."""
    device: Device
    buses: tuple[str, ...]
    """Of what it moves. Regulators between the same two are a bank, and regulate the last."""
    unit: Unit
    """Of what it reads, and so of every setting but the delays."""
    settings: Mapping[str, float]
    """Those that have an effect on this control."""
    nominal: float
    """In its unit: the volts that it reads at 1 p.u., or what one step of a capacitor draws."""
    tap_v: float = 0.0
    """How far one tap moves the volts that a regulator reads."""
    steps: int = 1
    """From its lowest position to its highest."""

    @property
    def lowest(self) -> float:
        """As a position of `Switchgear`, which counts a regulator's from neutral."""
        return -self.steps / 2 if self.device == "regulators" else 0.0

    def unit_of(self, setting: str) -> Unit:
        return "s" if setting in DELAYS else self.unit


class Change(NamedTuple):
    """A row of the sheet that goes to site."""

    control: str
    setting: str
    old: float
    new: float
    unit: Unit


def changes(panels: Sequence[Panel], tuning: Tuning) -> list[Change]:
    """Each setting that differs from the model's, in the model's order."""
    return [
        Change(panel.name, setting, old, new, panel.unit_of(setting))
        for panel in panels
        for setting, old in panel.settings.items()
        if (new := tuning.get(panel.name, {}).get(setting, old)) != old
    ]


def merged(first: Tuning, then: Tuning) -> dict[str, dict[str, float]]:
    return {name: {**first.get(name, {}), **then.get(name, {})} for name in {**first, **then}}


def edit_commands(tuning: Tuning) -> list[str]:
    """The OpenDSS commands that make the changes, for a `tuning` that has passed `check`."""
    return [
        f'Edit "{name}" ' + " ".join(f"{key}={float(value)!r}" for key, value in values.items())
        for name, values in tuning.items()
        if values
    ]


def check(panels: Sequence[Panel], tuning: Tuning) -> None:
    """Raises `InputError`, with the causes alone, unless each value fits a panel."""
    if tuning and not panels:
        raise InputError(
            f"there are settings for {listing(tuning)}, but no control is live. That takes an "
            'OpenDSS feeder with controls = "live" or "timed".'
        )
    by_name, problems = {panel.name: panel for panel in panels}, []
    for name, values in tuning.items():
        if name not in by_name:
            problems.append(f'the feeder has no live control "{name}".{suggestion(name, by_name)}')
            continue
        known = by_name[name].settings
        if not isinstance(values, Mapping):
            problems.append(f'{name}: give its settings by name, as in {{"delay": 30}}.')
            continue
        for key, value in values.items():
            if key not in known:
                problems.append(f'{name} has no setting "{key}". It has {", ".join(known)}.')
            elif cause := fault(key, value, by_name[name].unit_of(key)):
                problems.append(f"{name}: {key} {cause}, not {value!r}.")
    if problems:
        raise InputError(*problems)


def fault(setting: str, value: float, unit: Unit) -> str | None:
    """What the value fails to be, if no panel would take it."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not isfinite(value):
        return "must be a finite number"
    if setting in (*BANDS, "vreg", "revvreg") and value <= 0:
        return "must be above 0"
    if unit == "s" and value < 0:
        return "must be at least 0"
    if unit == "pf" and abs(value) > 1:
        return "must be from -1 to 1"
    if unit == "h" and not 0 <= value <= 24:
        return "must be from 0 to 24"
    return None


def unfolded(power_factor: float) -> float:
    """On one scale that rises as q falls: leading runs on from 1 to 2."""
    return power_factor + 2 * (power_factor < 0)


def folded(unfolded_factor: float) -> float:
    return unfolded_factor - 2 * (unfolded_factor > 1)
