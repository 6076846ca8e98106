"""From the series of several files to one table: one clock, one step, and the time they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import PurePath

import numpy as np

from equivar.arrays import Indices, Vector
from equivar.errors import InputError, listing
from equivar.files import Folder
from equivar.profiles.model import Column, Gaps, Profiles
from equivar.profiles.reading.clock import Clock, shown
from equivar.profiles.reading.series import FileSeries, Series, read_file
from equivar.profiles.reading.spill import IN_MEMORY_VALUES, Spill, SpilledTable
from equivar.profiles.reading.targets import Targets
from equivar.profiles.spec import MAX_STEPS, SourceSpec
from equivar.profiles.transform import means, select

MAX_VALUES = 1_000_000_000
MAX_CONFINED_VALUES = 50_000_000


@dataclass
class _Part:
    """What one file adds to one column, and the instants from and to which it does."""

    file: FileSeries
    terms: list[tuple[Series, float]]
    start: int
    end: int


def read_files(
    sources: Sequence[SourceSpec],
    folder: Folder,
    where: str,
    targets: Targets,
    step_minutes: float | None = None,
) -> Profiles:
    """The profiles in `sources`, at `step_minutes` or else at the finest step among them."""
    max_values = MAX_CONFINED_VALUES if folder.confined else MAX_VALUES
    spill, files, errors = Spill(where, max_values), [], []
    for source in sources:
        try:
            path = folder.file(source.file or "", where)
            written = PurePath(str(source.file).replace("\\", "/"))
            origin = path.name if written.is_absolute() else written.as_posix()
            files.append(read_file(path, origin, source, targets, spill, max_values))
        except InputError as error:
            errors.append(error)
    if errors:
        raise type(errors[0])(*(problem for error in errors for problem in error.problems))
    return _merge(files, spill, step_minutes, max_values)


def _merge(
    files: list[FileSeries], spill: Spill, step_minutes: float | None, max_values: int
) -> Profiles:
    label = listing((file.origin for file in files), 3)
    notes = [note for file in files for note in file.notes]
    every = [series for file in files for series in file.series]
    clock = _common_clock(every)
    if len({series.clock.is_utc for series in every}) > 1:
        notes.append(
            f"{label}: only some files give a UTC offset, so times were matched as written. Set "
            '"time_zone" on each file to match them as instants.'
        )
    steps = sorted({series.step_s for series in every})
    step = round(60 * step_minutes) if step_minutes else steps[0]
    if steps != [step]:
        notes.append(
            f"{label}: steps of {listing(f'{each / 60:g}' for each in steps)} min were brought to "
            f"{step / 60:g} min. Finer readings were averaged, and coarser ones held."
        )
    parts = _parts(files, clock)
    spans = [(min(p.start for p in ps), max(p.end for p in ps)) for ps in parts.values()]
    start, end = max(span[0] for span in spans), min(span[1] for span in spans)
    count = (end - start) // step
    if count > MAX_STEPS:
        raise InputError(f"{label}: {count:,} steps are over the limit of {MAX_STEPS:,}.")
    if count < 1:
        raise InputError(f"{label}: the columns share no whole step. {_coverage(parts, clock)}.")
    instants = start + step * np.arange(count)
    if len(set(spans)) > 1:
        notes.append(
            f"{label}: the columns differ in length, so only {_period(clock, start, end)} is "
            f"used. {_coverage(parts, clock)}."
        )

    @lru_cache(maxsize=4)
    def on_clock(other: Clock) -> Indices:
        return clock.convert(instants, other)

    def values(part: _Part) -> Vector:
        total = np.zeros(count)
        for series, factor in part.terms:
            offsets = on_clock(series.clock) - series.start
            total += factor * means(spill.get([series.values]), series.step_s, offsets, step)
        return total

    table, pieces, whole, added = Spill(label, max_values), [], np.ones(count, dtype=bool), []
    table.reserve(count * len(parts))
    for column, its_parts in parts.items():
        total, chains = np.zeros(count), _chains(its_parts)
        for first, *rest in chains:
            joined = values(first)
            for part in rest:
                joined = np.where(np.isnan(joined), values(part), joined)
            total += joined
        added += [str(column)] * (len(chains) > 1)
        whole &= ~np.isnan(total)
        pieces.append(table.put(total))
    if added:
        notes.append(f"{label}: several files give {listing(added)} for one period; they add up.")
    times = clock.times(instants)
    if not whole.any():
        raise InputError(f'{label}: no step has a value in every column. See "max_gap_minutes".')
    if dropped := int((~whole).sum()):
        notes.append(
            f"{label}: {dropped:,} of {count:,} steps were left out, first at "
            f"{shown(times[whole.argmin()])}, because a column has no value there."
        )
    stored = SpilledTable(table, pieces)
    profiles = Profiles(
        label=label,
        times=times.astype("datetime64[s]"),
        step_minutes=step / 60,
        columns=tuple(parts),
        table=stored[:] if count * len(parts) <= IN_MEMORY_VALUES else stored,
        notes=tuple(dict.fromkeys(notes)),
    )
    gaps = Gaps(sum(file.filled_values for file in files), dropped)
    return replace(select(profiles, whole), gaps=gaps)


def _common_clock(every: list[Series]) -> Clock:
    """The clock of the series that show the most of local time, with the changes of them all."""

    def rank(clock: Clock) -> tuple[bool, bool]:
        return bool(clock.changes or any(clock.offsets)), clock.is_utc

    best = max(rank(series.clock) for series in every)
    offsets: dict[int, int] = {}
    for series in every:
        if rank(clock := series.clock) == best:
            instants = np.array([series.start, *clock.changes])
            offsets |= zip(
                instants.tolist(), (clock.times(instants) - instants).tolist(), strict=True
            )
    merged = Clock.of_offsets(np.array([*offsets]), np.array([*offsets.values()]))
    return replace(merged, is_utc=best[1])


def _parts(files: list[FileSeries], clock: Clock) -> dict[Column, list[_Part]]:
    parts: dict[Column, list[_Part]] = {}
    for file in files:
        for series in file.series:
            ends = np.array([series.start, series.end - 1])
            start, last = series.clock.convert(ends, clock).tolist()
            for feed in series.feeds:
                factor = file.scale * feed.factor * (3600 / series.step_s if feed.is_energy else 1)
                found = parts.setdefault(feed.column, [])
                if not found or found[-1].file is not file:
                    found.append(_Part(file, [], start, last + 1))
                part = found[-1]
                part.terms.append((series, factor))
                part.start, part.end = min(part.start, start), max(part.end, last + 1)
    return parts


def _chains(parts: list[_Part]) -> list[list[_Part]]:
    """Files that follow one another form a chain: they overlap by under half of the shorter."""

    def follows(a: _Part, b: _Part) -> bool:
        return min(a.end, b.end) - max(a.start, b.start) < min(a.end - a.start, b.end - b.start) / 2

    chains: list[list[_Part]] = []
    for part in parts:
        chain = next((c for c in chains if all(follows(part, other) for other in c)), None)
        if chain is None:
            chains.append([part])
        else:
            chain.append(part)
    return chains


def _period(clock: Clock, start: int, end: int) -> str:
    return " to ".join(map(shown, clock.times(np.array([start, end]))))


def _coverage(parts: dict[Column, list[_Part]], clock: Clock) -> str:
    spans = {
        (part.file.origin, part.start, part.end): column
        for column, its_parts in reversed(parts.items())
        for part in its_parts
    }
    return listing(
        f'"{column}" in {origin} covers {_period(clock, start, end)}'
        for (origin, start, end), column in sorted(spans.items())
    )
