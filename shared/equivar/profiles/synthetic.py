"""Seeded synthetic profiles, so that a study needs no data: whole days, or sampled scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
from scipy.special import ndtr, ndtri

from equivar.arrays import Matrix, Vector
from equivar.control.der import Der
from equivar.feeder.base import Feeder
from equivar.profiles.model import DEFAULT_DAY, Profiles, Table
from equivar.profiles.ratings import generated_columns
from equivar.profiles.spec import SourceSpec
from equivar.profiles.transform import uniform_rows

_MINUTES = 1440
_HOURS = np.arange(_MINUTES) / 60
_HOUSEHOLD_NOISE = 0.3
"""How far appliances move one household's load: the standard deviation of its logarithm."""


def synthetic_days(
    feeder: Feeder,
    ders: Sequence[Der],
    seed: int,
    days: int = 1,
    start: date = DEFAULT_DAY,
    household_kw: float | None = None,
) -> Profiles:
    """One-minute steps. Each day, the 97th percentile of the total load is the nominal load.

    A bus's load is one household, or as many as `household_kw` goes into it. Their appliances
    switch independently, so the noise of n together is 1/√n of one's, as a share of the load.
    """
    columns, full_kw, notes = generated_columns(feeder, ders)
    loads = sum(column.kind == "load" for column in columns)
    households = np.maximum(np.abs(full_kw[:loads]) / (household_kw or np.inf), 1)
    noise = _HOUSEHOLD_NOISE / np.sqrt(households)
    return Profiles(
        label=f"{'synthetic day' if days == 1 else f'{days} synthetic days'} (seed {seed})",
        times=np.datetime64(start, "s") + 60 * np.arange(days * _MINUTES),
        step_minutes=1.0,
        columns=columns,
        table=_Days(full_kw[:loads], noise, full_kw[loads:], seed, start, days),
        notes=notes,
    )


def synthetic_shapes(loads: int, households: int, roofs: int, seed: int, days: int) -> Matrix:
    """By minute: the share of its nominal power that each load draws, and then each roof gives."""
    noise = np.full(loads, _HOUSEHOLD_NOISE / np.sqrt(households))
    return _Days(np.ones(loads), noise, np.ones(roofs), seed, DEFAULT_DAY, days)[:]


def synthetic_sun(peak_kw: Vector, seed: int, start: date, step_s: int, count: int) -> Table:
    """Solar power alone, as it is at the middle of each step."""
    days = -(-count * step_s // (60 * _MINUTES))
    minutes = _Days(np.empty(0), np.empty(0), peak_kw, seed, start, days)
    return _MidSteps(minutes, len(peak_kw), step_s, count)


@dataclass(frozen=True, eq=False)
class _MidSteps:
    minutes: Table
    width: int
    step_s: int
    count: int

    def __getitem__(self, steps: slice, /) -> Matrix:
        rows = range(self.count)[steps]
        middles_s = self.step_s * np.arange(rows.start, rows.stop) + self.step_s // 2
        days, minutes = np.divmod(middles_s // 60, _MINUTES)
        values = np.empty((len(rows), self.width))
        for day in np.unique(days).tolist() if self.width else ():
            wanted, midnight = minutes[days == day], day * _MINUTES
            part = self.minutes[midnight + int(wanted[0]) : midnight + int(wanted[-1]) + 1]
            values[days == day] = part[wanted - wanted[0]]
        return values


class _Days:
    """Each day is drawn from the seed and its date alone. Only the latest is kept."""

    def __init__(
        self, load_kw: Vector, noise: Vector, peak_kw: Vector, seed: int, start: date, days: int
    ) -> None:
        self._load_kw, self._peak_kw, self._seed = load_kw, peak_kw, seed
        self._noise, self._start, self._days = noise, start, days
        self._latest: tuple[int, Matrix] | None = None

    def __getitem__(self, steps: slice, /) -> Matrix:
        rows = range(self._days * _MINUTES)[steps]
        values = np.empty((len(rows), len(self._load_kw) + len(self._peak_kw)))
        done = 0
        while done < len(rows):
            number, minute = divmod(rows[done], _MINUTES)
            latest = self._latest
            if latest is None or latest[0] != number:
                latest = self._latest = number, self._day(self._start + timedelta(number))
            part = latest[1][minute : minute + len(rows) - done]
            values[done : done + len(part)] = part
            done += len(part)
        return values

    def _day(self, day: date) -> Matrix:
        stream = [0] if day == DEFAULT_DAY else [2, day.toordinal()]
        rng = np.random.default_rng([self._seed, *stream])
        load_kw = _households(rng, self._noise) * self._load_kw
        if len(self._load_kw):
            load_kw *= np.abs(self._load_kw).sum() / np.percentile(np.abs(load_kw).sum(axis=1), 97)
        winter = (1 - np.cos(2 * np.pi * (day - DEFAULT_DAY).days / 365.25)) / 2
        return np.hstack([load_kw, _sunshine(rng, len(self._peak_kw), winter) * self._peak_kw])


def _bump(centre_hour: Vector, width_hours: float) -> Matrix:
    hours = _HOURS[:, None] - centre_hour + 12
    np.add(hours, 24, out=hours, where=hours < 0)  # as `% 24` would, in a fraction of the time
    np.subtract(hours, 24, out=hours, where=hours >= 24)
    return np.exp(((hours - 12) / width_hours) ** 2 * -0.5)


def _wander(rng: np.random.Generator, count: int, minutes: float) -> Matrix:
    """Unit-variance noise that forgets its past over about `minutes`."""
    keep = np.exp(-1 / minutes)
    noise = rng.standard_normal((_MINUTES, count))
    noise[1:] *= np.sqrt(1 - keep**2)
    for before, now in pairwise(noise) if count else ():
        now += keep * before
    return noise


def _households(rng: np.random.Generator, noise: Vector) -> Matrix:
    """A base load, a morning and an evening peak at each bus's own time, and appliances."""
    count = len(noise)
    morning = rng.uniform(0.2, 0.5, count) * _bump(rng.normal(7.5, 0.6, count), 1.1)
    evening = rng.uniform(0.7, 1.0, count) * _bump(rng.normal(19.0, 0.7, count), 2.0)
    return (0.2 + morning + evening) * np.exp(noise * _wander(rng, count, 12))


def _sunshine(rng: np.random.Generator, count: int, winter: float) -> Matrix:
    """Share of peak power: a clear sky, dimmed by clouds that cover most roofs together.

    `winter` runs from 0 in June to 1 in December, when the day is shorter and the sun lower.
    """
    daytime = np.clip((_HOURS - 6 - 2 * winter) / (13 - 4 * winter), 0, 1)
    clear = (1 - winter / 2) * np.sin(np.pi * daytime).clip(0) ** 1.2
    cloud = 0.9 * _wander(rng, 1, 20) + 0.44 * _wander(rng, count, 6)
    return np.asarray(clear[:, None] * (1 - 0.7 / (1 + np.exp(-5 * (cloud - 0.9)))))


def sampled(
    feeder: Feeder, ders: Sequence[Der], spec: SourceSpec, seed: int, step_minutes: float
) -> Profiles:
    """Independent steps. Loads move together, as does solar, through a Gaussian copula."""
    columns, full_kw, notes = generated_columns(feeder, ders)
    is_solar = np.array([column.kind == "pv" for column in columns], dtype=int)
    return Profiles(
        label=f"{spec.count} synthetic scenarios ({spec.distribution}, seed {seed})",
        times=np.datetime64(DEFAULT_DAY, "s") + round(60 * step_minutes) * np.arange(spec.count),
        step_minutes=step_minutes,
        columns=columns,
        table=_Draws(spec, seed, full_kw, is_solar),
        notes=notes,
    )


@dataclass(frozen=True, eq=False)
class _Draws:
    spec: SourceSpec
    seed: int
    full_kw: Vector
    is_solar: np.ndarray

    def __getitem__(self, steps: slice, /) -> Matrix:
        spec = self.spec
        draws = uniform_rows([self.seed, 3], range(spec.count)[steps], 2 + len(self.full_kw))
        normal = ndtri(draws.clip(1e-16))
        shared, own = normal[:, self.is_solar], normal[:, 2:]
        mixed = np.sqrt(spec.correlation) * shared + np.sqrt(1 - spec.correlation) * own
        share = ndtr(mixed) if spec.distribution == "uniform" else (0.5 + mixed / 6).clip(0, 1)
        low, high = np.array([spec.load, spec.solar])[self.is_solar].T
        return np.asarray((low + (high - low) * share) * self.full_kw)
