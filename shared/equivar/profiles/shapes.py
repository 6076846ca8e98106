"""The source "model": an OpenDSS model's own shapes, with synthetic sun for DERs that have none."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from math import ceil, gcd
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from equivar.arrays import Flags, Matrix, Vector
from equivar.control.der import Der
from equivar.errors import InputError, listing
from equivar.feeder.base import Feeder
from equivar.profiles.model import DEFAULT_DAY, Column, Profiles, Table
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


def is_opendss(feeder: Feeder) -> TypeGuard["OpenDssFeeder"]:
    """Told without importing the engine."""
    return hasattr(feeder, "generator_elements")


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


def model_profiles(
    feeder: Feeder, ders: Sequence[Der], spec: SourceSpec, seed: int, where: str
) -> Profiles:
    """At the step of the finest shape, for as long as the longest."""
    shapes = model_shapes(feeder)
    if shapes is None or not shapes.followed:
        raise InputError(
            f'{where}: "model" needs an OpenDSS feeder whose loads or generators have daily or '
            f"yearly shapes, and {feeder.name} has none. "
            + " ".join(shapes.notes if shapes else ['Use "synthetic", or name a file.'])
        )
    label, notes = f"{feeder.name}'s own {shapes.mode} shapes", list(shapes.notes)
    step_s, count = _steps(shapes.followed, spec.days, notes)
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

    is_der = np.array([name in ids for name in shaped], dtype=bool)
    columns = (
        *(Column("load", bus, "kw") for bus in shapes.load_buses),
        *(Column("load", bus, "kvar") for bus in shapes.load_buses),
        *(Column("pv", name, "kw") for name in (*shaped, *sunny, *constant)),
        *(Column("pv", name, "kvar") for name in shaped if name not in ids),
    )
    sun = synthetic_sun(np.array([*sunny.values()]), seed, start, step_s, count)
    sizes = _sizes(feeder, ders, shaped, notes)
    return Profiles(
        label=label,
        times=np.datetime64(start, "s") + step_s * np.arange(count),
        step_minutes=step_s / 60,
        columns=columns,
        table=_Rows(shapes, step_s, count, is_der, sizes, sun, np.array([*constant.values()])),
        notes=(*notes, *assumed),
        per_load=True,
        clock_lead_s=step_s,
    )


@dataclass(frozen=True, eq=False)
class _Rows:
    shapes: "ModelShapes"
    step_s: int
    count: int
    is_der: Flags
    """For each generator with a shape, whether a DER takes its place."""
    sizes: Vector
    sun: Table
    constant_kw: Vector

    def __getitem__(self, steps: slice, /) -> Matrix:
        rows = range(self.count)[steps]
        load_kva = self.shapes.load_kva(rows, self.step_s)
        made_kva, available_kw = self.shapes.generation(rows, self.step_s)
        parts = (
            load_kva.real,
            load_kva.imag,
            np.where(self.is_der, available_kw * self.sizes, made_kva.real),
            self.sun[steps],
            np.tile(self.constant_kw, (len(rows), 1)),
            made_kva.imag[:, ~self.is_der],
        )
        return np.hstack(parts)


def _sizes(feeder: Feeder, ders: Sequence[Der], names: Sequence[str], notes: list[str]) -> Vector:
    """For each generator named, the peak power of the DER in its place over its own."""
    own, given = known_peaks_kw(feeder, ()), known_peaks_kw(feeder, ders)
    sizes = {name: (given[name] or 0.0) / peak if (peak := own[name]) else 1.0 for name in names}
    if resized := [f"{name} (×{size:.4g})" for name, size in sizes.items() if abs(size - 1) > 1e-5]:
        notes.append(
            f"The p_peak_kw of DER {listing(resized)} is not that of the model's own generator, "
            "so its shape is scaled to match."
        )
    return np.array([*sizes.values()])


def _span_s(shapes: Sequence["Shape"]) -> int:
    return round(3600 * max((shape.span_h for shape in shapes if len(shape.p) > 1), default=24))


def _steps(shapes: Sequence["Shape"], days: int, notes: list[str]) -> tuple[int, int]:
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
