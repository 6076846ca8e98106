"""The time of each of a meter's rows, from the study's options and what the header says."""

from dataclasses import dataclass, replace

import numpy as np

from equivar.arrays import Flags, Indices, Vector
from equivar.errors import InputError, listing
from equivar.profiles.model import DEFAULT_DAY
from equivar.profiles.reading.axis import Axis, Timing, make_axis
from equivar.profiles.reading.clock import Clock, in_typical_year, is_leap_day, shown
from equivar.profiles.reading.findings import Findings
from equivar.profiles.reading.hints import stamps_hint, zone_hint
from equivar.profiles.reading.layout import Layout
from equivar.profiles.reading.meters import Meter
from equivar.profiles.reading.spill import Spill
from equivar.profiles.reading.stamps import DAY_S
from equivar.profiles.spec import SourceSpec, StampKind, fixed_zone

_FEWEST_SUMMED_ROWS = 12  # below this, a reading may equal the sum of the others by chance
SUM_TOLERANCE = 1e-3  # totals are often rounded


@dataclass(frozen=True, eq=False)
class Timeline:
    axis: Axis
    kept: Flags
    """Which of the meter's rows are steps. The other arrays are of those alone."""
    rows: Indices
    length_s: Vector | None
    zone_is_inferred: bool


class Timelines:
    """Makes the timeline of each meter of one file."""

    def __init__(self, layout: Layout, spec: SourceSpec, raw: Spill, findings: Findings) -> None:
        self._layout, self._spec, self._raw, self._findings = layout, spec, raw, findings
        self._origin = layout.sheet.origin
        self._stamps_hint, self._zone_hint = stamps_hint(layout), zone_hint(layout)
        self._stamps_are_stated = "stamps" in spec.model_fields_set

    def of(self, meter: Meter) -> Timeline:
        rows, spec = self._raw.get(meter.rows).astype(np.int64), self._spec
        clock_s, offset_s = self._raw.get(meter.clock_s), self._raw.get(meter.offset_s)
        late = np.zeros(len(rows), dtype=bool)
        late[self._raw.get(meter.late_rows).astype(np.int64)] = True
        kept = np.ones(len(rows), dtype=bool)
        last_has_own_time = not spec.row_minutes and clock_s[-1] not in clock_s[:-1]
        if not last_has_own_time and self._ends_in_totals(meter, rows):
            kept[-1] = False
            rows, clock_s, offset_s, late = rows[:-1], clock_s[:-1], offset_s[:-1], late[:-1]
        if spec.row_minutes:
            clock_s, offset_s = self._counted_s(rows), np.full(len(rows), np.nan)
        timing = self._timing(clock_s, offset_s, late)
        if timing.day_s is not None:
            clock_s, timing = _with_extra_hour_in_place(clock_s, timing)
        if spec.typical_year and not spec.row_minutes:
            usual = ~is_leap_day(clock_s.astype(np.int64) - (timing.stamps == "end"))
            if not usual.any():
                raise InputError(f"{self._origin}: a typical year needs more than 29 February.")
            kept[: len(usual)] = usual
            rows, clock_s, offset_s = rows[usual], clock_s[usual], offset_s[usual]
            timing = replace(timing, day_s=None if timing.day_s is None else timing.day_s[usual])
        length_s = self._raw.get(meter.length_s)[kept] if meter.length_s else None
        if length_s is not None:
            timing = replace(timing, step_s=max(int(np.sort(length_s)[len(rows) // 2]), 1))

        def place(position: int) -> str:
            return self._layout.place(int(rows[position]), *self._layout.time)

        axis = make_axis(clock_s, offset_s, spec, place, timing)
        if timing.day_s is not None:
            past_end = axis.instants - axis.lag_s >= axis.clock.instants(timing.day_s + DAY_S)
            if (wrong := past_end & (clock_s - timing.day_s > DAY_S)).any():
                raise InputError(
                    f"{place(int(wrong.argmax()))}: this is past hour 24, on a day when the clocks "
                    'do not go back. If they do, set "time_zone".'
                )
        is_local = bool(np.isnan(offset_s[0]))
        if is_local:
            self._report_zone(axis, clock_s)
        self._report(axis, rows)
        return Timeline(
            axis, kept, rows, length_s, is_local and bool(timing.zones) and not spec.time_zone
        )

    def _ends_in_totals(self, meter: Meter, rows: Indices) -> bool:
        """Whether the last row is the sum of the others, in every column that has both."""
        found = False
        for readings in meter.columns.values() if len(rows) > _FEWEST_SUMMED_ROWS else ():
            values = self._raw.get(readings.pieces)
            if np.count_nonzero(np.nan_to_num(values[:-1])) > 2 and not np.isnan(values[-1]):
                if not np.isclose(values[-1], np.nansum(values[:-1]), SUM_TOLERANCE, 0):
                    return False
                found |= bool(values[-1])
        if found:
            note = f"{self._origin}: row {rows[-1]} was left out, as it is the sum of the others."
            self._findings.tell("totals", note)
        return found

    def _counted_s(self, rows: Indices) -> Vector:
        """Times for rows that follow one another. Empty rows are steps if that gives whole days."""
        assert self._spec.row_minutes
        step_s, steps = round(60 * self._spec.row_minutes), np.arange(len(rows))
        jumps = np.diff(rows)
        if len(jumps) and (between := np.flatnonzero(jumps > jumps.min())).size:
            spaced = (rows - rows[0]) // jumps.min()
            whole_days_without = len(rows) * step_s % DAY_S == 0
            whole_days_with = (spaced[-1] + 1) * step_s % DAY_S == 0
            fate = "counts as a missing step, since that gives whole days"
            if whole_days_with and not whole_days_without:
                steps = spaced
            else:
                fate = "is no step, so later rows move up. For a missing value, write NaN"
            empty = listing(str(row + 1) for row in rows[between])
            self._findings.tell(
                "empty rows", f"{self._origin}: row {empty} has no value and {fate}."
            )
        count, per_day = int(steps[-1]) + 1, DAY_S / step_s
        if per_day >= 24 and count > 2 and 0 < min(count % per_day, -count % per_day) <= 2:
            self._findings.tell(
                "whole days",
                f"{self._origin}: its {count:,} steps, in rows {rows[0]} to {rows[-1]}, are nearly "
                "whole days but not quite. Check its first and last rows.",
            )
        first_day = self._spec.start or DEFAULT_DAY
        start_s = np.datetime64(first_day, "D").astype(int) * DAY_S
        if self._spec.typical_year:
            start_s = in_typical_year(np.array([start_s if self._spec.start else 0]))[0]
        return np.asarray(start_s + steps * step_s, float)

    def _timing(self, clock_s: Vector, offset_s: Vector, late: Flags) -> Timing:
        zones = self._zone_hint.said if self._zone_hint else ()
        day_s = None
        if self._layout.counts_hours and np.isnan(offset_s).all():
            day_s = (clock_s.astype(np.int64) // DAY_S - late) * DAY_S
        zones = (self._spec.time_zone,) if self._spec.time_zone else zones
        return Timing(
            self._stamps(clock_s, late), zones, day_s=day_s, is_hinted=not self._spec.time_zone
        )

    def _stamps(self, clock_s: Vector, late: Flags) -> StampKind:
        hint, stated = self._stamps_hint, self._spec.stamps
        if hint and self._layout.length is not None:
            return hint.said
        if self._stamps_are_stated:
            if hint and hint.said != stated:
                self._findings.tell(
                    "stamps",
                    f"{hint.place} says that a time is the {hint.said} of its step, but the study "
                    f'sets stamps = "{stated}", which was used. Check it.',
                )
            return stated
        if hint and hint.said == "end" and (clock_s % DAY_S).any():
            self._findings.tell(
                "stamps",
                f'{hint.place} says that a time is the end of its step, so stamps = "end" was '
                "used.",
            )
            return "end"
        if late.any() and not hint:
            self._findings.tell(
                "stamps",
                f"{self._origin} has times of 24:00, but each time was read as the start of its "
                'step. If it is the end, set stamps = "end".',
            )
        return "start"

    def _report_zone(self, axis: Axis, clock_s: Vector) -> None:
        hint, stated, clock = self._zone_hint, self._spec.time_zone, axis.clock
        times = clock_s.astype(np.int64)
        if hint and not clock.is_utc:
            self._findings.tell(
                "zone",
                f"{hint.place} says that its times are in {hint.said[0]}, but they follow other "
                'clock changes, and were read as local times. Set "time_zone".',
            )
        elif hint:
            agreeing = [
                zone
                for zone in hint.said
                if set(Clock.of_zone(zone, times, True).offsets) >= set(clock.offsets)
            ]
            if not stated:
                zone = (agreeing or hint.said)[0]
                note = f'{hint.place} gives a time zone, so time_zone = "{zone}" was used.'
                self._findings.tell("zone", note)
            elif not agreeing:
                self._findings.tell(
                    "zone",
                    f"{hint.place} says that its times are in {hint.said[0]}, but the study sets "
                    f'time_zone = "{stated}", which was used. That key names the zone that the '
                    "file is written in. Check it.",
                )
        is_broken = axis.repeated.any() or axis.count != len(times)
        if stated and is_broken and self._changes(axis) and not np.ptp(np.diff(times)):
            fixed = fixed_zone(min(clock.offsets))
            self._findings.tell(
                "even",
                f"{self._origin}: its times run on evenly where the clocks of {stated} change. If "
                f'it keeps standard time all year, set time_zone = "{fixed}".',
            )

    def _changes(self, axis: Axis) -> list[str]:
        clock, end = axis.clock, axis.start + axis.count * axis.step_s
        return [
            f"{'forward' if after > before else 'back'} at {shown(at + before)}"
            for at, before, after in zip(
                clock.changes, clock.offsets, clock.offsets[1:], strict=False
            )
            if axis.start < at < end
        ]

    def _report(self, axis: Axis, rows: Indices) -> None:
        findings = self._findings
        if axis.count == 1 and not self._spec.row_minutes and self._layout.length is None:
            findings.tell("one time", f"{self._origin} has one time only; it counts as 1 min.")
        for kind, found in (("unsorted", axis.unsorted), ("repeated", axis.repeated)):
            findings.count(kind, found.sum(), f"row {rows[found.argmax()]}")
        for change in self._changes(axis):
            findings.name("clock change", change)
        at_half_past = axis.step_s == 3600 and axis.shown(0).endswith(":30") and not axis.lag_s
        if at_half_past and not self._stamps_are_stated and not self._stamps_hint:
            findings.tell(
                "middle",
                f"{self._origin}: its hours start at half past. If each time is the middle of its "
                'hour, set stamps = "middle".',
            )


def _with_extra_hour_in_place(clock_s: Vector, timing: Timing) -> tuple[Vector, Timing]:
    """Hours numbered 1, 2, 25, 3 follow the clock, and the 25th is the one before it again."""
    assert timing.day_s is not None
    extra = np.flatnonzero(clock_s - timing.day_s > DAY_S)
    extra = extra[(extra > 0) & (extra < len(clock_s) - 1)]
    between = extra[timing.day_s[extra + 1] == timing.day_s[extra]]
    between = between[clock_s[between + 1] - clock_s[between - 1] == 3600]
    if not len(between):
        return clock_s, timing
    clock_s = clock_s.copy()
    clock_s[between] = clock_s[between - 1]
    return clock_s, replace(timing, day_s=None)
