"""From the series of several files to one table: one clock, one step, and the time they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath

import numpy as np

from equivar.arrays import Vector
from equivar.errors import InputError, listing
from equivar.files import Folder
from equivar.profiles.model import Column, Gaps, Profiles
from equivar.profiles.reading.clock import Clock, shown
from equivar.profiles.reading.feeder_head import spread_over_loads
from equivar.profiles.reading.grid import Grid, common_clock, span_on
from equivar.profiles.reading.plausible import Net
from equivar.profiles.reading.series import FileSeries, Series, first_fit, read_file
from equivar.profiles.reading.spill import IN_MEMORY_VALUES, Spill, SpilledTable
from equivar.profiles.reading.targets import Targets
from equivar.profiles.spec import MAX_STEPS, SourceSpec
from equivar.profiles.transform import select
from equivar.progress import ambient_stage

MAX_VALUES = 1_000_000_000
MAX_CONFINED_VALUES = 50_000_000
_ALWAYS = -(2**40), 2**40
"""The span of a typical year that is laid on the dates of other files."""
_LONG_GAPS = (
    'To keep them, set long_gaps = "similar day" for an outage, or long_gaps = "zero" where no '
    "reading means no power."
)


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
            with ambient_stage(f"Reading {origin}"):
                is_alone = len(sources) == 1
                files.append(read_file(path, origin, source, targets, spill, max_values, is_alone))
        except InputError as error:
            errors.append(error)
    if errors:
        raise type(errors[0])(*(problem for error in errors for problem in error.problems))
    profiles = _merge(files, spill, step_minutes, max_values, targets)
    return spread_over_loads(profiles, targets.load_kva)


def _merge(
    files: list[FileSeries],
    spill: Spill,
    step_minutes: float | None,
    max_values: int,
    targets: Targets,
) -> Profiles:
    label = listing((file.origin for file in files), 3)
    notes = [note for file in files for note in file.notes]
    dated = [file for file in files if not file.is_typical] or files
    clock = common_clock([series for file in dated for series in file.series])
    notes += _clock_notes(files, dated, label)
    parts = _parts(files, dated, clock)
    grid = _grid(parts, clock, step_minutes, spill, label, notes)
    count, net = len(grid.instants), Net(targets, label)

    table, pieces, whole, added = Spill(label, max_values), [], np.ones(count, dtype=bool), []
    table.reserve(count * len(parts))
    for column, its_parts in parts.items():
        chains = first_fit(its_parts, _follows)
        total = sum((_joined(chain, grid) for chain in chains), np.zeros(count))
        _check(net, column, total, its_parts, grid)
        added += [str(column)] * (len(chains) > 1)
        whole &= ~np.isnan(total)
        pieces.append(table.put(total))
    notes += [*grid.notes(), *net.notes()]
    if added:
        notes.append(f"{label}: several files give {listing(added)} for one period; they add up.")
    if not whole.any():
        raise InputError(f"{label}: no step has a value in every column. {_LONG_GAPS}")
    if dropped := int((~whole).sum()):
        notes.append(
            f"{label}: {dropped:,} of {count:,} steps were left out, first at "
            f"{shown(grid.times[whole.argmin()])}, because a column has no value there. "
            + _LONG_GAPS
        )
    stored = SpilledTable(table, pieces)
    profiles = Profiles(
        label=label,
        times=grid.times.astype("datetime64[s]"),
        step_minutes=grid.step_s / 60,
        columns=tuple(parts),
        table=stored[:] if count * len(parts) <= IN_MEMORY_VALUES else stored,
        notes=tuple(dict.fromkeys(notes)),
    )
    filled = grid.filled_values + sum(file.filled_values for file in files)
    return replace(select(profiles, whole), gaps=Gaps(filled, dropped))


def _clock_notes(files: list[FileSeries], dated: list[FileSeries], label: str) -> list[str]:
    notes = []
    unzoned = [file.origin for file in files if not all(s.clock.is_utc for s in file.series)]
    if unzoned and any(series.clock.is_utc for file in files for series in file.series):
        notes.append(
            f"{label}: only some files give a UTC offset or a time zone, so times were matched as "
            f'written. To match them as instants, set "time_zone" on {listing(unzoned)} to the '
            "zone that it is written in."
        )
    if len(dated) < len(files):
        typical = listing(file.origin for file in files if file.is_typical)
        note = f"{typical} is a typical year, and was laid on the dates of the other files."
        if unzoned:
            note += (
                " Its times were matched as written, so it is an hour early while their clocks "
                'are on summer time. Set "time_zone" on each file to allow for that.'
            )
        notes.append(note)
    return notes


def _parts(
    files: list[FileSeries], dated: list[FileSeries], clock: Clock
) -> dict[Column, list[_Part]]:
    """A series whose long gaps are filled reaches as far as its file."""
    parts: dict[Column, list[_Part]] = {}
    for file in files:
        whole_file = span_on(clock, file.series)
        for series in file.series:
            start, end = span_on(clock, [series])
            if file.is_typical and len(dated) < len(files):
                start, end = _ALWAYS
            elif series.long_gaps not in (None, "drop"):
                start, end = whole_file
            for feed in series.feeds:
                found = parts.setdefault(feed.column, [])
                if not found or found[-1].file is not file:
                    found.append(_Part(file, [], start, end))
                part = found[-1]
                part.terms.append((series, file.scale * feed.kw_per_reading(series.step_s)))
                part.start, part.end = min(part.start, start), max(part.end, end)
    return parts


def _grid(
    parts: dict[Column, list[_Part]],
    clock: Clock,
    step_minutes: float | None,
    spill: Spill,
    label: str,
    notes: list[str],
) -> Grid:
    """The period that every column covers, starting with a step of the finest series."""
    every = [series for ps in parts.values() for part in ps for series, _ in part.terms]
    steps = sorted({series.step_s for series in every})
    step = round(60 * step_minutes) if step_minutes else steps[0]
    if steps != [step]:
        notes.append(
            f"{label}: steps of {listing(f'{each / 60:g}' for each in steps)} min were brought to "
            f"{step / 60:g} min. Finer readings were averaged, and coarser ones held."
        )
    bounded = [[p for p in ps if (p.start, p.end) != _ALWAYS] for ps in parts.values()]
    spans = [(min(p.start for p in ps), max(p.end for p in ps)) for ps in bounded if ps]
    start, end = max(span[0] for span in spans), min(span[1] for span in spans)
    finest = min(
        (series for ps in bounded for part in ps for series, _ in part.terms),
        key=lambda s: (s.step_s, s.feeds[0].column.kind != "load", not s.start <= start < s.end),
    )
    start += (span_on(clock, [finest])[0] - start) % min(finest.step_s, step)
    count = (end - start) // step
    if count > MAX_STEPS:
        raise InputError(f"{label}: {count:,} steps are over the limit of {MAX_STEPS:,}.")
    if count < 1:
        raise InputError(
            f"{label}: the columns share no whole step. {_coverage(parts, clock)}. To lay a solar "
            "year on other dates, set typical_year = true for its file."
        )
    if len(set(spans)) > 1:
        notes.append(
            f"{label}: the columns differ in length, so only "
            f"{_period(clock, start, start + count * step)} is used. {_coverage(parts, clock)}."
        )
    return Grid(clock, start + step * np.arange(count), step, spill)


def _joined(chain: list[_Part], grid: Grid) -> Vector:
    """The kW of files that follow one another. The first listed wins where they touch."""
    joined = np.full(len(grid.instants), np.nan)
    for part in chain:
        terms = (factor * grid.values(part.file, series) for series, factor in part.terms)
        joined = np.where(np.isnan(joined), sum(terms, np.zeros(len(joined))), joined)
    return joined


def _check(net: Net, column: Column, kw: Vector, parts: list[_Part], grid: Grid) -> None:
    """A lone series is judged at its own step, since averaging would hide a single wild value."""
    file, (series, factor) = parts[0].file, parts[0].terms[0]
    if len(parts) == len(parts[0].terms) == 1 and series.step_s < grid.step_s:
        own = Grid(series.clock, series.instants(), series.step_s, grid.spill)
        grid, kw = own, factor * own.measured(file, series)
    is_local = grid.clock != Clock(is_utc=True)
    net.check(column, kw, grid.times, grid.step_s, partial(_source, parts, grid), is_local)


def _source(parts: list[_Part], grid: Grid, step: int) -> str:
    """The file, row and column that give the most at a step."""
    one = Grid(grid.clock, grid.instants[step : step + 1], grid.step_s, grid.spill)
    terms = [(part.file, series, factor) for part in parts for series, factor in part.terms]
    sizes = [abs(factor * one.measured(file, series)[0]) for file, series, factor in terms]
    file, series, _ = terms[int(np.nan_to_num(sizes).argmax())]
    row = series.row_at(int(one.own_instants(file, series)[0]), grid.spill)
    return f'{file.origin}{f", row {row}" if row else ""}, "{series.name}"'


def _follows(a: _Part, b: _Part) -> bool:
    """Files that follow one another form a chain: they overlap by under half of the shorter."""
    return min(a.end, b.end) - max(a.start, b.start) < min(a.end - a.start, b.end - b.start) / 2


def _period(clock: Clock, start: int, end: int) -> str:
    return " to ".join(map(shown, clock.times(np.array([start, end]))))


def _coverage(parts: dict[Column, list[_Part]], clock: Clock) -> str:
    spans = {
        (part.file.origin, part.start, part.end): column
        for column, its_parts in reversed(parts.items())
        for part in its_parts
        if (part.start, part.end) != _ALWAYS
    }
    return listing(
        f'"{column}" in {origin} covers {_period(clock, start, end)}'
        for (origin, start, end), column in sorted(spans.items())
    )
