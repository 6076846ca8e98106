"""Profiles made from profiles. Rows are computed on demand, so no table is copied whole."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime

import numpy as np
from scipy import sparse

from equivar.arrays import Array, Flags, Indices, Matrix, Vector
from equivar.errors import InputError, listing
from equivar.feeder.base import Feeder
from equivar.plant.base import chunks
from equivar.profiles.model import Column, Profiles, Table
from equivar.profiles.spec import MAX_STEPS

_PERTURBATION = 0.1
_NOMINAL_PERCENTILE = 97
_PERCENTILE_VALUES = 20_000_000


def means(values: Array, step_s: int, starts_s: Indices, width_s: int) -> Array:
    """The mean over each [start, start + width) of values that each hold for `step_s` from 0.

    It is NaN where a value is, or past either end.
    """
    first, last = starts_s // step_s, (starts_s + width_s - 1) // step_s
    outside = (first < 0) | (last >= len(values))
    first, last = first.clip(0, len(values) - 1), last.clip(0, len(values) - 1)
    result = values[first]
    if (first != last).any():
        shape = (-1, *[1] * (values.ndim - 1))
        padded = np.concatenate([values, values[:1]])
        sums = np.add.reduceat(padded, np.column_stack([first, last + 1]).ravel())[::2]
        before = (starts_s - first * step_s).reshape(shape)
        after = ((last + 1) * step_s - starts_s - width_s).reshape(shape)
        result = (sums * step_s - before * result - after * values[last]) / width_s
    result[outside] = np.nan
    return result


def uniform_rows(seed: Sequence[int], rows: range, width: int) -> Matrix:
    """Those rows of one endless table of draws from [0, 1), however it is sliced."""
    bits = np.random.PCG64(seed)
    bits.advance(rows.start * width)
    return np.random.Generator(bits).random((len(rows), width))


@dataclass(frozen=True, eq=False)
class _Selected:
    table: Table
    rows: Indices

    def __getitem__(self, steps: slice, /) -> Matrix:
        rows = self.rows[steps]
        if not len(rows):
            return self.table[0:0]
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        return np.concatenate([self.table[int(run[0]) : int(run[-1]) + 1] for run in runs])


def select(profiles: Profiles, kept: Flags) -> Profiles:
    if kept.all():
        return profiles
    table = _Selected(profiles.table, np.flatnonzero(kept))
    return replace(profiles, times=profiles.times[kept], table=table)


def within(profiles: Profiles, periods: Sequence[tuple[date, date]], where: str) -> Profiles:
    """The steps that start in any period. A last day is included, and a last time is not."""
    if not periods:
        return profiles
    times, kept, problems, notes = profiles.times, np.zeros(len(profiles), dtype=bool), [], []
    step = np.timedelta64(round(60 * profiles.step_minutes), "s")
    covers = f"{profiles.label} covers {times[0].item()} to {(times[-1] + step).item()}"
    for number, (first, last) in enumerate(periods, 1):
        start, end = np.datetime64(first, "s"), np.datetime64(last, "s")
        if not isinstance(last, datetime):
            end += np.timedelta64(1, "D")
        inside = (times >= start) & (times < end)
        if end <= start:
            problems.append(f"{where} #{number}: it ends before it starts.")
        elif not inside.any():
            problems.append(f"{where} #{number}: no step is in {first} to {last}; {covers}.")
        elif start <= times[0] - step or end >= times[-1] + 2 * step:
            notes.append(f"{where} #{number} is cut short, since {covers}.")
        kept |= inside
    if problems:
        raise InputError(*problems)
    named = f"{len(periods)} periods" if periods[1:] else "{} to {}".format(*periods[0])
    label, noted = f"{profiles.label} ({named})", (*profiles.notes, *notes)
    return replace(select(profiles, kept), label=label, notes=noted)


@dataclass(frozen=True, eq=False)
class _Resampled:
    source: Profiles
    step_s: int
    count: int

    def __getitem__(self, steps: slice, /) -> Matrix:
        old_s, width = round(60 * self.source.step_minutes), len(self.source.columns)
        rows = range(self.count)[steps]
        starts = self.step_s * np.arange(rows.start, rows.stop)
        result = np.empty((len(starts), width))
        for part in chunks(len(starts), width * (self.step_s // old_s + 1)):
            first, stop = starts[part][0] // old_s, -(-(starts[part][-1] + self.step_s) // old_s)
            values = self.source.table[int(first) : int(stop)]
            result[part] = means(values, old_s, starts[part] - first * old_s, self.step_s)
        return result


def resampled(profiles: Profiles, step_minutes: float | None, where: str) -> Profiles:
    """Unbroken profiles at another step: averaged if it is longer, and held if it is shorter."""
    if step_minutes is None or step_minutes == profiles.step_minutes:
        return profiles
    old_s, step_s = round(60 * profiles.step_minutes), round(60 * step_minutes)
    count = len(profiles) * old_s // step_s
    if not 1 <= count <= MAX_STEPS:
        raise InputError(
            f"{where}: this gives {count:,} steps of {profiles.label}; there must be 1 to "
            f"{MAX_STEPS:,}."
        )
    rows, seconds = np.divmod(step_s * np.arange(count), old_s)
    times = profiles.times[rows] + seconds.astype("timedelta64[s]")
    table = _Resampled(profiles, step_s, count)
    return replace(profiles, times=times, step_minutes=step_minutes, table=table)


@dataclass(frozen=True, eq=False)
class _Perturbed:
    source: Profiles
    seed: int
    is_load: Flags
    is_drawn: Flags
    """Columns that only `as-is` reads take no draw, so they do not change those of the loads."""

    def __getitem__(self, steps: slice, /) -> Matrix:
        rows = range(len(self.source))[steps]
        draws = np.zeros((len(rows), len(self.is_load)))
        draws[:, self.is_drawn] = uniform_rows([self.seed, 1], rows, int(self.is_drawn.sum()))
        noise = (2 * _PERTURBATION * draws - _PERTURBATION) * self.is_load
        return self.source.table[steps] * (1 + noise)


def perturbed(profiles: Profiles, seed: int) -> Profiles:
    """Every load value moved by up to ±10 %."""
    kinds = np.array([column.kind for column in profiles.columns], dtype=str)
    table = _Perturbed(profiles, seed, kinds == "load", kinds != "own")
    return replace(profiles, label=f"{profiles.label}, loads ±10 %", table=table)


@dataclass(frozen=True, eq=False)
class _Scaled:
    table: Table
    factors: Vector

    def __getitem__(self, steps: slice, /) -> Matrix:
        return self.table[steps] * self.factors


@dataclass(frozen=True, eq=False)
class _Summed:
    table: Table
    sums: sparse.csr_array
    """[new columns, old columns]"""

    def __getitem__(self, steps: slice, /) -> Matrix:
        return np.asarray((self.sums @ self.table[steps].T).T)


def by_bus(profiles: Profiles) -> Profiles:
    """With the loads of each bus added up, where each has its own columns."""
    if not profiles.per_load:
        return profiles
    position = {column: n for n, column in enumerate(dict.fromkeys(profiles.columns))}
    sums = summing([position[column] for column in profiles.columns], len(position))
    table = _Summed(profiles.table, sums)
    return replace(profiles, columns=tuple(position), table=table, per_load=False)


def summing(owners: Sequence[int] | Indices, count: int) -> sparse.csr_array:
    """[count, parts] the matrix that adds each part to its owner."""
    parts = np.arange(len(owners))
    return sparse.csr_array((np.ones(len(parts)), (owners, parts)), shape=(count, len(parts)))


@dataclass(frozen=True, eq=False)
class _Held:
    table: Table
    columns: list[int]
    values: Vector

    def __getitem__(self, steps: slice, /) -> Matrix:
        values = self.table[steps].copy()
        values[:, self.columns] = self.values
        return values


def with_steady(profiles: Profiles, steady_kw: dict[str, float]) -> Profiles:
    """With these generators held at one power, whatever the sun does."""
    if not steady_kw:
        return profiles
    position = {column: n for n, column in enumerate(profiles.columns)}
    columns = [position[Column("pv", name, "kw")] for name in steady_kw]
    note = (
        "Generators that are not solar keep their output all day: "
        f"{listing(f'{name} ({kw:.4g} kW)' for name, kw in steady_kw.items())}."
    )
    table = _Held(profiles.table, columns, np.array([*steady_kw.values()]))
    return replace(profiles, table=table, notes=(*profiles.notes, note))


def nominal_factors(profiles: Profiles, feeder: Feeder, per_bus: bool) -> dict[str, float]:
    """By bus, what brings the 97th percentile of its load, or of the total, to the nominal kW.

    A bus is left out if either is not positive.
    """
    profiles = by_bus(profiles)
    nominal_kw = dict(zip(feeder.buses, feeder.load_kva.real.tolist(), strict=True))
    loads = [n for n, c in enumerate(profiles.columns) if (c.kind, c.unit) == ("load", "kw")]
    buses = [profiles.columns[n].name for n in loads]
    parts = list(chunks(len(profiles), len(profiles.columns)))
    nominals = np.array([nominal_kw[bus] for bus in buses])
    if per_bus:
        levels, size = np.empty(len(loads)), max(1, _PERCENTILE_VALUES // len(profiles))
        for first in range(0, len(loads), size):
            some = slice(first, first + size)
            values = np.concatenate([profiles.table[part][:, loads[some]] for part in parts])
            levels[some] = np.percentile(values, _NOMINAL_PERCENTILE, axis=0)
    else:
        total = np.concatenate([profiles.table[part][:, loads].sum(axis=1) for part in parts])
        levels = np.full(len(loads), np.percentile(total, _NOMINAL_PERCENTILE))
        nominals = np.full(len(loads), nominals.sum())
    return {
        bus: float(nominal / level)
        for bus, nominal, level in zip(buses, nominals, levels, strict=True)
        if nominal > 0 and level > 0
    }


def with_load_factors(profiles: Profiles, factors: dict[str, float]) -> Profiles:
    by_column = [factors.get(c.name, 1.0) if c.kind == "load" else 1.0 for c in profiles.columns]
    return replace(profiles, table=_Scaled(profiles.table, np.array(by_column)))
