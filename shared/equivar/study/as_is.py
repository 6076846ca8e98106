"""The controller `as-is`: each DER does what the model sets on the unit that it replaces."""

from collections import defaultdict
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from equivar.arrays import Vector
from equivar.control.der import Der, OwnDer
from equivar.control.fleet import Fleet
from equivar.control.inverter import AS_IS, Inverter, Inverters
from equivar.control.own_curves import own_curves
from equivar.errors import InputError, listing
from equivar.feeder.base import Generator
from equivar.plant.base import chunks
from equivar.study.certify import at_stable_step
from equivar.study.model import Study

_ROUNDING = 1 + 1e-5
"""A factor, so that a rating written with six digits counts as the model's."""
_AT_REST_SHARE = 1e-4
"""What may be left of a move at the end of a step, for voltages within about 1e-5 p.u."""


class Baseline(NamedTuple):
    """The controller that all others are measured against."""

    name: str
    title: str
    condition: str
    """As it ends the sentence "The feeder stays in band …"."""


IDLE_BASELINE = Baseline("none", "No control", "without control")
OWN_BASELINE = Baseline(AS_IS, "As-is", "with the model's own settings")


@dataclass(frozen=True, eq=False)
class AsIs:
    study: Study
    """With an `OwnDer`, of the model's ratings, wherever that differs from no control."""
    _remarks: tuple[str, ...]

    @property
    def differs(self) -> bool:
        """Whether it is anything but no control."""
        return any(isinstance(der, OwnDer) for der in self.study.ders)

    @property
    def baseline(self) -> Baseline:
        return OWN_BASELINE if self.differs else IDLE_BASELINE

    @cached_property
    def curved(self) -> dict[str, Inverter]:
        """By DER id, the inverters that read the voltage."""
        inverters = {der.id: _inverter_of(der) for der in self.study.ders}
        return {name: each for name, each in inverters.items() if each.reads_voltage}

    @cached_property
    def fleet(self) -> Fleet | None:
        """None if no DER reads the voltage: the limits of each are then its q."""
        if not self.curved:
            return None
        ders = self.study.ders
        curves, caps = zip(*(own_curves(_inverter_of(der)) for der in ders), strict=True)
        return at_stable_step(self.study, Fleet(ders, curves, 1.0, caps))

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Where it may not be what OpenDSS's own time series gives."""
        if self.fleet is None:
            return self._remarks
        names, found = listing(self.curved), list(self._remarks)
        if self.study.plant().switchgear.names:
            found.append(
                f"Regulators and capacitors can move before the curves of {names} come to rest. So "
                "they can in OpenDSS, by steps of its own, and the two may end on different taps."
            )
        if (1 - self.fleet.epsilon) ** self.study.rounds_per_step > _AT_REST_SHARE:
            found.append(
                f"The curves of {names} take longer than a step to come to rest, at ε = "
                f"{self.fleet.epsilon:.3g}. OpenDSS lets them rest within each step."
            )
        return tuple(found)

    def notes_on(self, highest_pu: Vector) -> tuple[str, ...]:
        """`notes`, for a run with those highest voltages."""
        top_pu = np.fmax.reduce(highest_pu)
        caps = {name: each.volt_watt for name, each in self.curved.items() if each.volt_watt}
        below = [name for name, c in caps.items() if np.interp(top_pu, c.v_pu, c.p_share) < 0]
        note = (
            f"The Volt/Watt curve of {listing(below)} runs on below 0 at this run's highest "
            "voltage. OpenDSS would draw power there; here p stops at 0."
        )
        return (*self.notes, note) if below else self.notes


def as_is(study: Study, size: float = 1.0) -> AsIs:
    """`size` multiplies the model's ratings, for a caller that has done so to the study's."""
    units = {unit.name: unit for unit in study.feeder.generators}
    ders, remarks, shaped_kvar = [], defaultdict[str, list[str]](list), _shaped_kvar(study)
    for der in study.ders:
        if unit := units.get(der.id):
            inverter, caveats = _own_inverter(unit)
            peak_kw = size * (unit.p_peak_kw or abs(unit.p_kw))
            der = _own(der, inverter.scaled(size), peak_kw, shaped_kvar.get(der.id, 0.0))
            for caveat in caveats:
                remarks[caveat].append(der.id)
        ders.append(der)
    notes = tuple(text.format(listing(names)) for text, names in remarks.items())
    rated = study if tuple(ders) == study.ders else replace(study, ders=tuple(ders))
    return AsIs(rated, notes)


def without_settings(study: Study) -> Study:
    """With plain DERs of the same ratings in place of each `OwnDer`, so that they can be idle."""
    keys = [field.name for field in fields(Der)]
    ders = tuple(Der(**{key: getattr(der, key) for key in keys}) for der in study.ders)
    return study if ders == study.ders else replace(study, ders=ders)


def _own_inverter(unit: Generator) -> tuple[Inverter, tuple[str, ...]]:
    """And its caveats. A unit with no settings keeps its kvar, as it does when it is not a DER."""
    inverter = unit.inverter or Inverter(fixed_kvar=unit.q_kvar)
    try:
        own_curves(inverter)
    except InputError:
        left_out = "A curve of {} rises or jumps with the voltage, so the unit runs none."
        return replace(inverter, volt_var=None, volt_watt=None), (left_out,)
    return inverter, unit.caveats


def _shaped_kvar(study: Study) -> dict[str, float]:
    """The most q, of either sign, that the run's shapes give each DER in a machine's place."""
    profiles = study.run.profiles
    machines = {unit.name for unit in study.feeder.generators if unit.solar is False}
    places = {c.name: n for n, c in enumerate(profiles.columns) if c.kind == "own"}
    if not (places := {name: n for name, n in places.items() if name in machines}):
        return {}
    parts = (profiles.table[steps] for steps in chunks(len(profiles), len(profiles.columns)))
    most_kvar = np.max([np.abs(part[:, list(places.values())]).max(axis=0) for part in parts], 0)
    return dict(zip(places, most_kvar.round(3).tolist(), strict=True))


def _inverter_of(der: Der) -> Inverter:
    return der.inverter if isinstance(der, OwnDer) else Inverter()


def _own(der: Der, inverter: Inverter, peak_kw: float, shaped_kvar: float) -> Der:
    """`der` itself if the unit is as idle as that. Otherwise its range holds every q it gives."""
    is_underrated = _ROUNDING * (der.s_kva or inf) < min(der.p_peak_kw or inf, peak_kw)
    if inverter.is_idle and not (is_underrated or shaped_kvar):
        return der
    peak_kw = max(peak_kw, der.p_peak_kw or 0.0)
    low, high = Inverters([inverter]).q_range(np.linspace(0, peak_kw, 101)[:, None])
    q_range_kvar = min(float(low.min()), -shaped_kvar), max(float(high.max()), shaped_kvar)
    return OwnDer(
        der.id,
        der.bus,
        *(q_range_kvar if any(q_range_kvar) else (der.q_min_kvar, der.q_max_kvar)),
        p_peak_kw=peak_kw,
        s_kva=inverter.s_kva if inverter.s_kva < inf else None,
        curtail=inverter.volt_watt is not None,
        priority="reactive" if inverter.s_kva < inf else "active",
        inverter=inverter,
    )
