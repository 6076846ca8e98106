"""The source "model": an OpenDSS model's own shapes, with synthetic sun for DERs that have none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from math import ceil, gcd
from typing import TYPE_CHECKING

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.control.der import Der
from equivar.errors import InputError, listing
from equivar.feeder.base import Feeder
from equivar.feeder.levels import is_opendss as is_opendss
from equivar.profiles.model import DEFAULT_DAY, Column, Profiles, Table
from equivar.profiles.playback import with_playback
from equivar.profiles.ratings import der_peaks_kw, known_peaks_kw, steady_kw
from equivar.profiles.spec import MAX_STEPS, SourceSpec
from equivar.profiles.synthetic import synthetic_sun

if TYPE_CHECKING:  # the engine is an optional extra
    from equivar.feeder.opendss.feeder import OpenDssFeeder
    from equivar.feeder.opendss.shapes import ModelShapes
    from equivar.feeder.opendss.shapes.series import Shape

_DAY_S = 86_400
_LONGEST_UNDATED_DAYS = 31
"""Longer shapes are taken to start with the year, and shorter ones on the default summer day."""
_ROUND_STEPS_S = (1, 5, 10, 30, 60, 300, 900, 3600, _DAY_S)


def model_shapes(feeder: Feeder) -> "ModelShapes | None":
    """None unless the feeder is an OpenDSS model that speaks of shapes."""
    if not is_opendss(feeder):
        return None
    from equivar.feeder.opendss.shapes.read import read_shapes

    return read_shapes(feeder)


def unused_shapes_notes(feeder: Feeder) -> tuple[str, ...]:
    """What to tell a study that takes none of its profiles from the model."""
    try:
        shapes = model_shapes(feeder)
    except InputError as error:
        return (f"The model's own shapes are not used, and could not be: {error}",)
    if shapes is None or not shapes.followed:
        return shapes.notes if shapes else ()
    return (
        f"The model's own {shapes.mode} shapes are not used: "
        f'{listing((shape.name for shape in shapes.followed), 3)}. Set train = "model" under '
        "[profiles] to follow them.",
    )


def held_notes(feeder: Feeder, ders: Sequence[Der]) -> tuple[str, ...]:
    """What to tell a study that takes any of its profiles from elsewhere than the model."""
    if not is_opendss(feeder):
        return ()
    replaced = {feeder.generator_elements.get(der.id) for der in ders}
    held = {
        "Storage stays at the power that the script gives it, and never runs empty": feeder.storage,
        "No control or dispatch moves these units, which keep their nominal kvar": [
            name for name in feeder.dispatched if name not in replaced
        ],
    }
    return tuple(
        f'{effect}: {listing(names)}. Only the profile "model" follows them.'
        for effect, names in held.items()
        if names
    )


def model_profiles(
    feeder: Feeder, ders: Sequence[Der], spec: SourceSpec, seed: int, where: str
) -> Profiles:
    """At the step of the finest shape, for as long as the longest."""
    shapes = model_shapes(feeder)
    if shapes is None or not shapes.followed or not is_opendss(feeder):
        raise InputError(
            f'{where}: "model" needs an OpenDSS feeder whose loads or generators have daily or '
            f"yearly shapes, and {feeder.name} has none. "
            + " ".join(shapes.notes if shapes else ['Use "synthetic", or name a file.'])
        )
    label, notes = f"{feeder.name}'s own {shapes.mode} shapes", list(shapes.notes)
    step_s, count = own_steps(shapes.followed, spec.days, notes)
    start = spec.start or DEFAULT_DAY
    if not spec.start and _span_s(shapes.followed) > _LONGEST_UNDATED_DAYS * _DAY_S:
        start = date(DEFAULT_DAY.year, 1, 1)

    shaped, steady = shapes.generator_names, steady_kw(feeder, ders)
    others = [der for der in ders if der.id not in shaped]
    peaks_kw, assumed = der_peaks_kw(feeder, [der for der in others if der.id not in steady])
    sunny = {name: peak for name, peak in peaks_kw.items() if peak}
    ids = {der.id for der in ders}
    idle = [unit for unit in feeder.generators if unit.name not in {*shaped, *ids}]
    constant = {unit.name: unit.p_kw for unit in idle}
    constant |= {der.id: steady.get(der.id, 0.0) for der in others if der.id not in sunny}
    if sunny:
        label += f", with synthetic sun (seed {seed})"
        notes.append(
            f"The model has no shape for DER {listing(sunny)}, so the sun there is synthetic, "
            f"with the shapes taken to start on {start}."
        )
    if sleepless := [unit.name for unit in idle if unit.solar and unit.p_kw]:
        notes.append(
            f"The model has no shape for {listing(sleepless)}, so as in OpenDSS it produces day "
            "and night. Make it a DER to give it synthetic sun."
        )

    sun = synthetic_sun(np.array([*sunny.values()]), seed, start, step_s, count)
    sizes = _der_sizes(feeder, ders, shaped, notes)
    own = _profiles(_ShapeRows(shapes, step_s, range(count), sizes), start)
    profiles = replace(
        own,
        label=label,
        columns=(*own.columns, *(Column("pv", name, "kw") for name in (*sunny, *constant))),
        table=_Joined(own.table, sun, np.array([*constant.values()])),
        notes=(*notes, *assumed),
        synthetic_sun=tuple(sunny),
    )
    return with_playback(profiles, feeder, shapes.mode, sizes)


def shapes_alone(shapes: "ModelShapes", step_s: int, steps: Sequence[int]) -> Profiles:
    """Just those steps, as if they followed each other, with no DER and nothing played back."""
    return _profiles(_ShapeRows(shapes, step_s, steps, {}), DEFAULT_DAY)


def _profiles(rows: "_ShapeRows", start: date) -> Profiles:
    times = np.datetime64(start, "s") + rows.step_s * np.asarray(rows.steps)
    minutes = rows.step_s / 60
    return Profiles("", times, minutes, rows.columns, rows, per_load=True, clock_lead_s=rows.step_s)


class _ShapeRows:
    def __init__(
        self, shapes: "ModelShapes", step_s: int, steps: Sequence[int], der_sizes: dict[str, float]
    ) -> None:
        self._shapes, self.step_s, self.steps = shapes, step_s, steps
        names = shapes.generator_names
        self._is_der = np.array([name in der_sizes for name in names], dtype=bool)
        self._sizes = np.array([der_sizes.get(name, 1.0) for name in names])
        self.columns = (
            *(Column("load", bus, "kw") for bus in shapes.load_buses),
            *(Column("load", bus, "kvar") for bus in shapes.load_buses),
            *(Column("pv", name, "kw") for name in names),
            *(Column("pv", name, "kvar") for name in names if name not in der_sizes),
            *(Column("own", name, "kvar") for name in names if name in der_sizes),
            *([Column("source", "source", "pu")] if shapes.source else []),
        )

    def __getitem__(self, steps: slice, /) -> Matrix:
        rows = self.steps[steps]
        load_kva = self._shapes.load_kva(rows, self.step_s)
        made_kva, available_kw = self._shapes.generation(rows, self.step_s)
        parts = (
            load_kva.real,
            load_kva.imag,
            np.where(self._is_der, available_kw * self._sizes, made_kva.real),
            made_kva.imag[:, ~self._is_der],
            (made_kva.imag * self._sizes)[:, self._is_der],
            self._shapes.source_scale(rows, self.step_s),
        )
        return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class _Joined:
    shaped: Table
    sun: Table
    constant_kw: Vector

    def __getitem__(self, steps: slice, /) -> Matrix:
        shaped = self.shaped[steps]
        return np.hstack([shaped, self.sun[steps], np.tile(self.constant_kw, (len(shaped), 1))])


def _der_sizes(
    feeder: "OpenDssFeeder", ders: Sequence[Der], shaped: Sequence[str], notes: list[str]
) -> dict[str, float]:
    """For each DER in the place of a shaped or dispatched unit, its peak power over that one's."""
    own, given = known_peaks_kw(feeder, ()), known_peaks_kw(feeder, ders)
    elements, dispatched = feeder.generator_elements, set(feeder.dispatched)
    moving = {*shaped, *(name for name in elements if elements[name] in dispatched)}
    sizes = {
        der.id: (given[der.id] or 0.0) / peak if (peak := own[der.id]) else 1.0
        for der in ders
        if der.id in moving
    }
    if resized := [f"{name} (×{size:.4g})" for name, size in sizes.items() if abs(size - 1) > 1e-5]:
        notes.append(
            f"The p_peak_kw of DER {listing(resized)} is not that of the model's own generator, "
            "so its shape is scaled to match."
        )
    return sizes


def _span_s(shapes: Sequence["Shape"]) -> int:
    return round(3600 * max((shape.span_h for shape in shapes if len(shape.p) > 1), default=24))


def own_steps(shapes: Sequence["Shape"], days: int, notes: list[str]) -> tuple[int, int]:
    """The step in seconds, and how many there are."""
    span_s = _span_s(shapes) if days == 1 else days * _DAY_S
    finest_s = min((_step_s(shape) for shape in shapes if len(shape.p) > 1), default=3600)
    step_s = max(round(finest_s), 1)
    if span_s > MAX_STEPS * step_s:
        step_s = next((s for s in _ROUND_STEPS_S if span_s <= MAX_STEPS * s), span_s)
    if step_s > finest_s * (1 + 1e-3):
        notes.append(
            f"The shapes are sampled every {step_s} s, though the finest has a point every "
            f"{finest_s:.4g} s: a profile has at most {MAX_STEPS:,} steps, of whole seconds."
        )
    return step_s, max(ceil(span_s / step_s - 0.5), 1)


def _step_s(shape: "Shape") -> float:
    """Uneven points get the longest step up to an hour that meets them all, or else a minute."""
    if shape.hours is None:
        return 3600 * shape.interval_h
    common_s = gcd(3600, *np.rint(3600 * shape.hours).astype(int).tolist())
    return max(common_s, min(60, 3600 * float(np.diff(shape.hours).min())))
