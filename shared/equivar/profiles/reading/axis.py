"""Puts the rows of one meter, or of a wide file, on even steps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from equivar.arrays import Flags, Indices, Vector
from equivar.errors import InputError
from equivar.profiles.reading.clock import TRIED_ZONES, Clock, in_typical_year, shown
from equivar.profiles.reading.stamps import DAY_S
from equivar.profiles.spec import MAX_STEPS, SourceSpec, StampKind

CHANGED_STEP_ROWS = 8  # so many equal gaps in a row are no accident
_STEP_SHARES = {"start": 0, "middle": 0.5, "end": 1}


@dataclass(frozen=True, eq=False)
class Timing:
    """How the times of some rows are meant."""

    stamps: StampKind = "start"
    zones: tuple[str, ...] = ()
    """Those that times without an offset may be in, the likeliest first."""
    step_s: int | None = None
    day_s: Indices | None = None
    """Each row's midnight, if its time of day is a count of the hours since."""
    is_hinted: bool = False
    """The zones are only what a header says, which the times themselves can belie."""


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
    instants: Indices = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """By row, the instant that its time names."""
    lag_s: int = 0
    """How far into its step a row's time lies."""

    def shown(self, slot: int) -> str:
        return shown(self.clock.times(np.array([self.start + slot * self.step_s]))[0])

    def step_change(self, valid: Flags, finer_only: bool = False) -> int | None:
        """The position of a row from which the `valid` rows keep to another step, if any."""
        order = np.flatnonzero(valid)[np.argsort(self.slots[valid], kind="stable")]
        jumps = np.diff(self.slots[order])
        steady = np.r_[0, np.cumsum((jumps[1:] == jumps[:-1]) & (jumps[1:] > 1))]
        runs = steady[CHANGED_STEP_ROWS:] - steady[:-CHANGED_STEP_ROWS] == CHANGED_STEP_ROWS
        if runs.any() and not finer_only:
            return int(order[runs.argmax()])
        crowded = (jumps == 0) & ~self.repeated[order][1:]
        return int(order[crowded.argmax()]) if crowded.any() else None


def make_axis(
    clock_s: Vector,
    offset_s: Vector,
    spec: SourceSpec,
    place: Callable[[int], str],
    timing: Timing | None = None,
) -> Axis:
    """From each row's time as written. `place` names the row at a position, for errors."""
    timing = timing or Timing(spec.stamps, (spec.time_zone,) if spec.time_zone else ())
    _refuse_fractional_step(clock_s, place)
    times, zoned = np.round(clock_s).astype(np.int64), ~np.isnan(offset_s)
    if zoned.any() and not zoned.all():
        odd = zoned if zoned.mean() < 0.5 else ~zoned
        raise InputError(f"{place(int(odd.argmax()))}: some times have a UTC offset and some none.")
    written = times - np.nan_to_num(offset_s).astype(np.int64)
    step = round(60 * spec.row_minutes) if spec.row_minutes else timing.step_s or _step(written)
    first, last = int(written.argmin()), int(written.argmax())
    if (written[last] - written[first]) // step >= MAX_STEPS and not spec.typical_year:
        middle = np.median(written)
        stray = first if middle - written[first] > written[last] - middle else last
        raise InputError(
            f"{place(stray)}: the times run from {shown(times[first])} to {shown(times[last])}, "
            f"which at {step / 60:g} min is over the limit of {MAX_STEPS:,} steps."
        )
    lag = int(step * _STEP_SHARES[timing.stamps])
    if not zoned.any():
        clock, starts = _local(times, step, lag, timing, spec.typical_year)
    elif spec.time_zone:
        clock, starts = Clock.of_zone(spec.time_zone, written, True), written - lag
    else:
        clock, starts = Clock.of_offsets(written, times - written), written - lag
    if spec.typical_year:
        clock = Clock((), (min(clock.offsets),), clock.is_utc)
        starts = in_typical_year(clock.times(starts)) - clock.offsets[0]

    phases, counts = np.unique(starts % step, return_counts=True)
    phase = int(phases[counts.argmax()])
    if counts.max() < 0.9 * len(starts) and min(phase, step - phase) <= step / 10:
        phase = 0
    off_step = (starts - phase) % step != 0
    slots = (starts - phase) // step
    if off_step.any():
        slots = _nearest_slots(starts - phase, step, timing.stamps)
    start = int(slots.min()) * step + phase
    slots -= slots.min()
    unsorted, count = np.r_[False, np.diff(starts) < 0], int(slots.max()) + 1
    return Axis(
        clock, start, step, count, slots, unsorted, _repeats(starts), off_step, starts + lag, lag
    )


def _nearest_slots(starts: Indices, step: int, stamps: StampKind) -> Indices:
    """A finer reading belongs to the step that it lies in. A clock may be off by a fifth."""
    distinct, which = np.unique(starts, return_inverse=True)
    jumps = np.minimum(np.diff(distinct), step)
    slack = (np.minimum(np.r_[step, jumps], np.r_[jumps, step]) // 5)[which]
    shifts = {"start": slack, "middle": step // 2, "end": step - 1 - slack}
    return np.asarray((starts + shifts[stamps]) // step)


def _refuse_fractional_step(clock_s: Vector, place: Callable[[int], str]) -> None:
    """Times are rounded to seconds, which would make a steady step of 1.5 s uneven."""
    if (clock_s == np.round(clock_s)).all():
        return
    jumps = np.diff(np.unique(clock_s))
    if len(jumps) > 2:
        near = jumps[np.abs(jumps - np.median(jumps)) < 1]
        step = float(near.mean()) if len(near) else 0.0
        drift = abs(step - round(step))
        if drift > 0.05 and drift * len(near) > 1 and near.std() < drift / 2:
            raise InputError(
                f"{place(1)}: the rows are {step:.3g} s apart, and a step must be a whole number "
                "of seconds. Average them to such a step first."
            )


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


def _local(
    times: Indices, step: int, lag: int, timing: Timing, is_typical: bool
) -> tuple[Clock, Indices]:
    """The clock under which times without offsets are the most even, and their steps' starts."""

    def faults(candidate: tuple[Clock, Indices]) -> int:
        return int((np.abs(np.diff(np.sort(candidate[1])) - step) > step / 5).sum())

    plain, zones, day_s = (Clock(), times - lag), timing.zones, timing.day_s
    has_hour_25 = day_s is not None and bool((times - lag - day_s >= DAY_S).any())
    if not zones and not has_hour_25 and (step > 3600 or not faults(plain)):
        return plain
    newest_first = times[0] > times[-1]
    second = _repeats(times[::-1])[::-1] if newest_first else _repeats(times)
    clocks = [Clock.of_zone(name, times, bool(zones)) for name in zones or TRIED_ZONES]
    if zones and timing.is_hinted and faults(plain):
        clocks += [Clock.of_zone(name, times, False) for name in TRIED_ZONES]
    if zones and is_typical:
        clocks.insert(0, Clock.of_standard_time(zones[0], times))

    def candidates() -> Iterator[tuple[Clock, Indices]]:
        if not zones and not has_hour_25:
            yield plain
        for clock in clocks:
            if not clock.is_utc and not clock.changes:
                continue
            if not has_hour_25:
                # The end of the step before a change is written by the old clock or by the new.
                for early in {0, lag}:
                    yield clock, clock.instants(times - early, second) - (lag - early)
            if day_s is not None:
                yield clock, clock.instants(day_s) + (times - day_s - lag)

    return min(candidates(), key=faults, default=plain)
