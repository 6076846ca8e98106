"""A seeded synthetic day of households, sun and clouds, so that a study needs no data."""

from collections.abc import Sequence

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.control.der import Der
from equivar.feeder.base import Feeder
from equivar.profiles.model import Column, Profiles

_MINUTES = 1440
_HOURS = np.arange(_MINUTES) / 60
_Q_SHARE_OF_RATING = 0.44


def synthetic_day(feeder: Feeder, ders: Sequence[Der], seed: int) -> Profiles:
    """One-minute steps. The 97th percentile of the total load is the feeder's nominal load."""
    rng = np.random.default_rng([seed, 0])
    loaded = np.flatnonzero(feeder.load_kva.real)
    nominal_kw = feeder.load_kva.real[loaded]
    load_kw = _households(rng, len(loaded)) * nominal_kw
    if len(loaded):
        load_kw *= np.abs(nominal_kw).sum() / np.percentile(np.abs(load_kw).sum(axis=1), 97)
    peaks = {unit.name: unit.p_kw for unit in feeder.generators}
    for der in ders:
        guess = peaks.get(der.id) or der.s_kva or der.q_max_kvar / _Q_SHARE_OF_RATING
        peaks[der.id] = guess if der.p_peak_kw is None else der.p_peak_kw
    solar_kw = _sunshine(rng, len(peaks)) * np.array(list(peaks.values()))
    return Profiles(
        label=f"synthetic day (seed {seed})",
        times=np.datetime64("2025-06-21T00:00", "s") + 60 * np.arange(_MINUTES),
        step_minutes=1.0,
        columns=(
            *(Column("load", feeder.buses[n], "kw") for n in loaded),
            *(Column("pv", name, "kw") for name in peaks),
        ),
        table=np.hstack([load_kw, solar_kw]),
    )


def _bump(centre_hour: Vector, width_hours: float) -> Matrix:
    distance = (_HOURS[:, None] - centre_hour + 12) % 24 - 12
    return np.exp(-0.5 * (distance / width_hours) ** 2)


def _wander(rng: np.random.Generator, count: int, minutes: float) -> Matrix:
    """Unit-variance noise that forgets its past over about `minutes`."""
    keep = np.exp(-1 / minutes)
    noise = rng.standard_normal((_MINUTES, count))
    for minute in range(1, _MINUTES):
        noise[minute] = keep * noise[minute - 1] + np.sqrt(1 - keep**2) * noise[minute]
    return noise


def _households(rng: np.random.Generator, count: int) -> Matrix:
    """A base load, a morning and an evening peak at each bus's own time, and appliances."""
    morning = rng.uniform(0.2, 0.5, count) * _bump(rng.normal(7.5, 0.6, count), 1.1)
    evening = rng.uniform(0.7, 1.0, count) * _bump(rng.normal(19.0, 0.7, count), 2.0)
    return (0.2 + morning + evening) * np.exp(0.3 * _wander(rng, count, 12))


def _sunshine(rng: np.random.Generator, count: int) -> Matrix:
    """Share of peak power: a clear sky, dimmed by clouds that cover most roofs together."""
    clear = np.sin(np.pi * np.clip((_HOURS - 6) / 13, 0, 1)).clip(0) ** 1.2
    cloud = 0.9 * _wander(rng, 1, 20) + 0.44 * _wander(rng, count, 6)
    return np.asarray(clear[:, None] * (1 - 0.7 / (1 + np.exp(-5 * (cloud - 0.9)))))
