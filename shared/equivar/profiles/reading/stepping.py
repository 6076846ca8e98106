"""One column of one meter on even steps, whether it holds power, energy or a running total."""

from dataclasses import dataclass

import numpy as np

from equivar.arrays import Flags, Indices, Vector
from equivar.errors import InputError
from equivar.profiles.reading import doubts, energy
from equivar.profiles.reading.findings import Findings
from equivar.profiles.reading.layout import Layout
from equivar.profiles.reading.meters import Readings
from equivar.profiles.reading.timeline import Timeline
from equivar.profiles.spec import MAX_STEPS, SourceSpec

_MOST_OVERLAPS = 0.05  # share of readings; a clock change makes a few


@dataclass(frozen=True, eq=False)
class Stepper:
    """Its methods give the instant at which the first step starts, and the value of each step."""

    layout: Layout
    spec: SourceSpec
    findings: Findings
    timeline: Timeline
    readings: Readings

    def stepped(self, values: Vector, is_total: bool) -> tuple[int, Vector]:
        axis, rows, valid = self.timeline.axis, self.timeline.rows, ~np.isnan(values)
        counts = np.bincount(axis.slots[valid], minlength=axis.count)
        with np.errstate(invalid="ignore"):
            means = np.bincount(axis.slots[valid], values[valid], axis.count) / counts
        if axis.repeated.any():
            doubts.refuse_mixed_meters(self.layout, self.spec, axis, values, means, rows)
        if is_total:
            return self._of_total(values)
        doubts.note_marker(self.readings, values, rows, self.findings)
        is_energy = any(feed.is_energy for feed in self.readings.feeds)
        if is_energy and energy.looks_like_total(means[counts > 0]):
            self.findings.name("counter", f'"{self.readings.name}"')
        if (counts != 1).any() or self.timeline.length_s is not None:
            spans = self._stated_spans(values, is_energy) or (is_energy and self._spells(values))
            if spans:
                return self._spread(spans, axis.start)
        self._count("off step", np.flatnonzero(axis.off_step & valid))
        return axis.start, means

    def _of_total(self, values: Vector) -> tuple[int, Vector]:
        axis, place = self.timeline.axis, self.readings.place
        if not all(feed.is_energy for feed in self.readings.feeds):
            raise InputError(
                f"{place}: a running total needs a unit of energy, such as kWh. For a column of "
                'power, write { to = "...", running_total = false }.'
            )
        times, readings, positions = energy.by_time(axis.instants, values)
        if len(times) < 2:
            raise InputError(f"{place}: a running total needs two readings or more.")
        if energy.falls_too_often(readings):
            raise InputError(
                f"{place}: it falls too often for a running total. If it is the energy of each "
                'step, leave out "running_total".'
            )
        # Two steps, so that one reading left out is always bridged.
        longest_s = max(60 * self.spec.max_gap_minutes + axis.step_s, 2.2 * axis.step_s)
        found = energy.differences(times, readings, longest_s)
        if not len(found.spans.starts):
            raise InputError(
                f"{place}: no two readings follow one another as a running total's do."
            )
        for kind, at in found.events.items():
            self._count(kind, positions[at])
        keeps_to_steps = axis.off_step.mean() < 0.5  # otherwise steps start on the round time
        return self._spread(found.spans, axis.start + axis.lag_s if keeps_to_steps else 0)

    def _stated_spans(self, values: Vector, is_energy: bool) -> energy.Spans | None:
        """In a format that gives each reading's length, unless all are one step."""
        axis, length_s = self.timeline.axis, self.timeline.length_s
        if length_s is None or ((length_s == axis.step_s).all() and not axis.off_step.any()):
            return None
        times, amounts, positions = energy.by_time(
            axis.instants, np.where(length_s, values, np.nan)
        )
        if not len(times):
            raise InputError(f"{self.readings.place}: its readings have no length.")
        seconds = length_s[positions].astype(np.int64)
        overlaps = np.flatnonzero(np.diff(times) < seconds[:-1])
        if len(overlaps) > max(_MOST_OVERLAPS * len(times), 1):
            row = int(self.timeline.rows[positions[overlaps[0]]])
            raise InputError(
                f"{self.layout.place(row)}: this reading overlaps the next, as do many."
            )
        self._count("other step", positions[seconds != axis.step_s])
        amounts = amounts if is_energy else amounts * seconds / axis.step_s
        return energy.spans_of(times, amounts, seconds, 0)

    def _spells(self, values: Vector) -> energy.Spans | None:
        """Energy whose step changes, as the spacing of the rows shows it."""
        axis, intervals = self.timeline.axis, self.spec.intervals
        if self.timeline.length_s is not None:
            return None
        times, amounts, positions = energy.by_time(axis.instants, values)
        other: Flags = np.zeros(len(times), dtype=bool)
        if intervals != "even" and len(times) > 2:
            reach_s = 60 * self.spec.max_gap_minutes if intervals else None
            seconds, doubtful = energy.covered_lengths(times, amounts, axis, reach_s)
            other = seconds != axis.step_s
            self._count("doubtful step", positions[doubtful])
            self._count("other step", positions[other])
        plain = ~np.isnan(values) & ~np.isin(axis.instants, times[other])
        at = None if intervals == "uneven" else axis.step_change(plain, intervals == "even")
        if at is not None:
            place = self.layout.place(int(self.timeline.rows[at]))
            raise InputError(
                f'{place}: from here "{self.readings.name}" is not at steps of '
                f"{axis.step_s / 60:g} min, so its energy cannot be turned into power. If each row "
                'holds all the energy since its neighbour, set intervals = "uneven"; if rows are '
                'missing, intervals = "even".'
            )
        if not other.any():
            return None
        return energy.spans_of(times, amounts, seconds, axis.lag_s / axis.step_s)

    def _spread(self, spans: energy.Spans, origin: int) -> tuple[int, Vector]:
        step_s = self.timeline.axis.step_s
        if (spans.ends[-1] - spans.starts[0]) // step_s > MAX_STEPS:
            raise InputError(f"{self.readings.place}: it is over the limit of {MAX_STEPS:,} steps.")
        return energy.spread(spans, origin, step_s)

    def _count(self, kind: str, positions: Indices) -> None:
        if len(positions):
            first = f'row {self.timeline.rows[positions[0]]} in "{self.readings.name}"'
            self.findings.count(kind, len(positions), first)
