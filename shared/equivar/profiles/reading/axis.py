"""Puts the rows of one meter, or of a wide file, on even steps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from equivar.arrays import Flags, Indices, Vector
from equivar.errors import InputError
from equivar.profiles.reading.clock import TRIED_ZONES, Clock, shown
from equivar.profiles.spec import MAX_STEPS, SourceSpec

_CHANGED_STEP_ROWS = 8


@dataclass(frozen=True, eq=False)
class Axis:
    clock: Clock
    start: int
    """The instant at which the first step starts."""
    step_s: int
    count: int
    slots: Indices
    """The step of each row."""
    unsorted: Flags
    """By row, as are the next two."""
    repeated: Flags
    off_step: Flags

    def shown(self, slot: int) -> str:
        return shown(self.clock.times(np.array([self.start + slot * self.step_s]))[0])

    def step_change(self, valid: Flags) -> int | None:
        """The position of a row from which the `valid` rows keep to another step, if any."""
        order = np.flatnonzero(valid)[np.argsort(self.slots[valid], kind="stable")]
        jumps = np.diff(self.slots[order])
        steady = np.r_[0, np.cumsum((jumps[1:] == jumps[:-1]) & (jumps[1:] > 1))]
        runs = steady[_CHANGED_STEP_ROWS:] - steady[:-_CHANGED_STEP_ROWS] == _CHANGED_STEP_ROWS
        if runs.any():
            return int(order[runs.argmax()])
        crowded = (jumps == 0) & ~self.repeated[order][1:]
        return int(order[crowded.argmax()]) if crowded.any() else None


def make_axis(
    clock_s: Vector, offset_s: Vector, spec: SourceSpec, place: Callable[[int], str]
) -> Axis:
    """From each row's time as written. `place` names the row at a position, for errors."""
    times, zoned = clock_s.astype(np.int64), ~np.isnan(offset_s)
    if zoned.any() and not zoned.all():
        odd = zoned if zoned.mean() < 0.5 else ~zoned
        raise InputError(f"{place(int(odd.argmax()))}: some times have a UTC offset and some none.")
    written = times - np.nan_to_num(offset_s).astype(np.int64)
    step = round(60 * spec.row_minutes) if spec.row_minutes else _step(written)
    first, last = int(written.argmin()), int(written.argmax())
    if (written[last] - written[first]) // step >= MAX_STEPS:
        middle = np.median(written)
        stray = first if middle - written[first] > written[last] - middle else last
        raise InputError(
            f"{place(stray)}: the times run from {shown(times[first])} to {shown(times[last])}, "
            f"which at {step / 60:g} min is over the limit of {MAX_STEPS:,} steps."
        )
    lag = step if spec.stamps == "end" else 0
    if not zoned.any():
        clock, instants = _local(times, step, lag, spec.time_zone)
    elif spec.time_zone:
        clock, instants = Clock.of_zone(spec.time_zone, written, True), written - lag
    else:
        clock, instants = Clock.of_offsets(written, times - written), written - lag

    phases, counts = np.unique(instants % step, return_counts=True)
    phase = int(phases[counts.argmax()])
    if counts.max() < 0.9 * len(instants) and min(phase, step - phase) <= step / 10:
        phase = 0
    # Readings at a finer step belong to the step that they lie in; a late clock rounds up.
    slots = (instants - phase + step // 5) // step
    start = int(slots.min()) * step + phase
    slots -= slots.min()
    unsorted = np.r_[False, np.diff(instants) < 0]
    off_step = (instants - phase) % step != 0
    count = int(slots.max()) + 1
    return Axis(clock, start, step, count, slots, unsorted, _repeats(instants), off_step)


def _step(times: Indices) -> int:
    """The median time between readings. A few seconds off a whole minute is a clock's jitter."""
    jumps = np.diff(np.sort(times))
    jumps = np.sort(jumps[jumps > 0])
    if not len(jumps):
        return 60
    step = int(jumps[(len(jumps) - 1) // 2])
    minutes = max(round(step / 60), 1)
    return 60 * minutes if abs(step - 60 * minutes) <= 5 and jumps[0] != jumps[-1] else step


def _repeats(times: Indices) -> Flags:
    """Which times came earlier too."""
    order, repeats = np.argsort(times, kind="stable"), np.zeros(len(times), dtype=bool)
    repeats[order[1:]] = np.diff(times[order]) == 0
    return repeats


def _local(times: Indices, step: int, lag: int, zone: str | None) -> tuple[Clock, Indices]:
    """The clock under which times without offsets are the most even, and their instants."""

    def faults(candidate: tuple[Clock, Indices]) -> int:
        return int((np.abs(np.diff(np.sort(candidate[1])) - step) > step / 5).sum())

    plain = Clock(), times - lag
    if zone is None and (step > 3600 or not faults(plain)):
        return plain
    newest_first = times[0] > times[-1]
    second = _repeats(times[::-1])[::-1] if newest_first else _repeats(times)
    clocks = [Clock.of_zone(name, times, bool(zone)) for name in ([zone] if zone else TRIED_ZONES)]
    candidates = [] if zone else [plain]
    for clock in clocks:
        if zone or clock.changes:
            # The end of the step before a change is written by the old clock or by the new.
            for early in {0, lag}:
                candidates.append((clock, clock.instants(times - early, second) - (lag - early)))
    return min(candidates, key=faults)
