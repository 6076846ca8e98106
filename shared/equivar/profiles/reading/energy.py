"""Energy over intervals of any length, or as a running total, put on even steps with none lost."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from equivar.arrays import Flags, Indices, Vector
from equivar.profiles.reading.axis import Axis

_FEWEST_SKIPPED_STEPS = 6  # fewer, in a regular pattern, may be chance gaps
_SPELL_EVIDENCE = 0.75  # readings over k steps must be k to this power times their neighbours

# Of running totals:
_BUSY_PERCENTILE = 90
_HUGE = 50  # times a busy rate: beyond a car charger on a quiet house
_ABSURD = 1000  # times a busy rate: no load, so the meter was changed
_BRIEF_READINGS = 3  # a dip that is over within so many is a glitch, whatever its size
_LONGEST_GLITCH = 2000  # readings; over a day of minutes
_NET_SHARE = 0.05  # a total that runs back this often is a net meter's
_ROLL_OVER_STEPS = 3  # usual steps' energy across the dial's top; any more, and it was reset
_FEWEST_DIAL_STEPS = 1000  # a dial takes longer than this to go round; a daily total does not
_FEWEST_RISES, _MOST_FALLS = 20, 0.15  # a total falls once a day at most; a load, half the time


class Spans(NamedTuple):
    """Intervals in order, without overlap."""

    starts: Indices
    ends: Indices
    amounts: Vector


def spread(spans: Spans, origin: int, step_s: int) -> tuple[int, Vector]:
    """The first step's start and the amount in each, on steps that have an edge at `origin`.

    A step that is over half covered is filled out at its own rate, and any other is NaN.
    """
    first = (int(spans.starts[0]) - origin + step_s // 2) // step_s
    stop = max((int(spans.ends[-1]) - origin + step_s // 2) // step_s, first + 1)
    edges = origin + step_s * np.arange(first, stop + 1)
    knots = np.column_stack([spans.starts, spans.ends]).ravel()

    def in_steps(amounts: np.ndarray) -> Vector:
        totals = np.r_[0, np.cumsum(amounts)].repeat(2)[1:-1]
        return np.diff(np.interp(edges, knots, totals))

    covered_s = in_steps(spans.ends - spans.starts)
    covered_s[covered_s < step_s / 2] = np.nan
    return int(edges[0]), in_steps(spans.amounts) * (step_s / covered_s)


def by_time(instants: Indices, values: Vector) -> tuple[Indices, Vector, Indices]:
    """The instants with a value in order, the mean at each, and the position of its first row."""
    valid = np.flatnonzero(~np.isnan(values))
    times, first, which = np.unique(instants[valid], return_index=True, return_inverse=True)
    return times, np.bincount(which, values[valid]) / np.bincount(which), valid[first]


class Lengths(NamedTuple):
    seconds: Indices
    """The time that each reading covers."""
    doubtful: Flags
    """Evenly spaced further apart than the step, but no larger for it."""


def covered_lengths(
    times: Indices, values: Vector, axis: Axis, uneven_up_to_s: float | None
) -> Lengths:
    """How long each reading of energy lasts, where a meter changes its step for a spell.

    A spell of wider spacing is another step if its readings are larger to match; otherwise it is
    a row of gaps. With `uneven_up_to_s`, spells and jumps up to that long need no such evidence.
    """
    step = axis.step_s
    backwards = slice(None, None, -1 if axis.lag_s == step else 1)
    jumps, sizes = np.abs(np.diff(times[backwards])), np.abs(values[backwards])
    whole = np.round(jumps / step).astype(np.int64) * step
    jumps = np.where((whole > 0) & (np.abs(jumps - whole) <= step / 5), whole, jumps)
    seconds, doubtful = np.full(len(times), step), np.zeros(len(times), dtype=bool)
    if uneven_up_to_s is not None:
        short = np.flatnonzero(jumps <= max(uneven_up_to_s, step))
        seconds[short] = jumps[short]
    regular = np.flatnonzero(jumps == step)
    bounds = np.r_[0, np.flatnonzero(np.diff(jumps)) + 1, len(jumps)]
    spells = np.flatnonzero(np.diff(bounds) > 1)
    for spell in spells[jumps[bounds[spells]] != step]:
        first, stop = bounds[spell : spell + 2]
        jump = int(jumps[first])
        if jump > step and uneven_up_to_s is None:
            steps = (stop - first) * jump // step
            if steps - (stop - first) < _FEWEST_SKIPPED_STEPS:
                continue
            at = int(np.searchsorted(regular, first))
            around = sizes[regular[max(at - steps, 0) : at + steps]]
            size = sizes[first:stop].mean()
            if not len(around) or size < around.mean() * (jump / step) ** _SPELL_EVIDENCE:
                doubtful[first:stop] = size > 0
                continue
        seconds[first:stop] = jump
        if stop == len(jumps) or jumps[stop] > max(jump, step):
            seconds[stop] = jump
    return Lengths(seconds[backwards], doubtful[backwards])


def spans_of(times: Indices, amounts: Vector, seconds: Indices, lag_share: float) -> Spans:
    """`lag_share` is how far into its interval each time lies. An interval ends by the next."""
    starts = times - (seconds * lag_share).astype(np.int64)
    ends = starts + seconds
    if lag_share == 1:
        starts[1:] = np.maximum(starts[1:], ends[:-1])
    else:
        starts = np.maximum.accumulate(starts)
        ends[:-1] = np.minimum(ends[:-1], starts[1:])
    return Spans(starts, ends, amounts)


@dataclass(frozen=True, eq=False)
class Differences:
    spans: Spans
    events: dict[str, Indices]
    """The readings at which something was mended, by the kinds of `Findings`."""


def looks_like_total(values: Vector) -> bool:
    changes = np.diff(values)
    rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
    return rises >= _FEWEST_RISES and falls <= _MOST_FALLS * rises


def falls_too_often(values: Vector) -> bool:
    """Whether it drops by half more often than any total is reset."""
    halved = (values[1:] < values[:-1] / 2) & (values[1:] > 0)
    return bool(halved.sum() > max(_MOST_FALLS / 2 * len(values), _BRIEF_READINGS))


def differences(times: Indices, totals: Vector, longest_s: float) -> Differences:
    """`times` rise. What was used over a gap above `longest_s` is unknown, unless it is nothing."""
    rates = np.diff(totals) / np.diff(times)
    rising = rates[rates > 0]
    busy = np.percentile(rising, _BUSY_PERCENTILE, method="lower") if len(rising) else 0.0
    glitches = _glitches(times, totals, _HUGE * busy)
    kept = np.flatnonzero(~glitches)
    times, before, after = times[kept], totals[kept][:-1], totals[kept][1:]
    seconds, amounts = np.diff(times), after - before
    most = _HUGE * busy * seconds

    fell = amounts < 0
    nearby = np.maximum(np.r_[0, amounts[:-1]], np.r_[amounts[1:], 0])
    dial = _dial(before)
    usual = np.maximum(nearby, busy * seconds)
    rolled = fell & (dial - before + after <= _ROLL_OVER_STEPS * usual) & (after >= 0)
    rolled &= dial >= _FEWEST_DIAL_STEPS * busy * seconds
    reset = fell & ~rolled & (after >= 0) & (after < before / 2) & (after <= most)
    jumped = ~rolled & ~reset & ((amounts < -most) | (amounts > most * (_ABSURD / _HUGE)))
    amounts = np.select([rolled, reset], [dial - before + after, after], amounts)
    # A reset to exactly 0 hides what was used since the reading before, if anything was.
    hidden = reset & (after == 0) & (nearby > 0)
    known = ~jumped & ~hidden & ((seconds <= longest_s) | (amounts == 0))
    found = {
        "reset": reset,
        "roll-over": rolled,
        "jump": jumped,
        "backwards": known & (amounts < 0),
    }
    events = {kind: kept[1:][flags] for kind, flags in found.items()}
    spans = Spans(times[:-1][known], times[1:][known], amounts[known])
    return Differences(spans, {"glitch": np.flatnonzero(glitches), **events})


def _dial(totals: Vector) -> Vector:
    """The next value at which a counter can wrap: a power of ten, or 16 or 32 bits at any scale."""
    totals = np.maximum(totals, 1e-9)
    sizes = [base * 10 ** (np.floor(np.log10(totals / base)) + 1) for base in (1, 2**16, 2**32)]
    return np.asarray(np.min(sizes, axis=0))


def _glitches(times: Indices, totals: Vector, huge_rate: float) -> Flags:
    """Readings that leave the total's course, after which it goes on from where it was."""
    wrong, changes = np.zeros(len(totals), dtype=bool), np.diff(totals)
    is_huge = np.abs(changes) > huge_rate * np.diff(times)
    runs_back = (changes < 0) & ~is_huge & (totals[1:] > totals[:-1] / 2)
    is_net = runs_back.sum() > max(_NET_SHARE * len(changes), _BRIEF_READINGS)
    started = int(np.argmax(totals != 0))
    if started and is_huge[started - 1]:
        wrong[:started] = True  # zeros before the meter answered
    for last in np.flatnonzero(is_huge | ((changes < 0) & ~(runs_back & is_net))):
        if wrong[last] or wrong[last + 1]:
            continue
        ahead = slice(last + 1, last + 1 + _LONGEST_GLITCH)
        gain = totals[ahead] - totals[last]
        allowed = huge_rate * (times[ahead] - times[last])
        on_course = (gain >= (-allowed if is_net and is_huge[last] else 0)) & (gain <= allowed)
        back = last + 1 + int(on_course.argmax())
        if not on_course.any() or back == last + 1:
            continue
        way_back = changes[back - 1] * -np.sign(changes[last])
        in_one_jump = way_back >= abs(changes[last]) / 2
        if in_one_jump and (is_huge[back - 1] or back - last - 1 <= _BRIEF_READINGS):
            wrong[last + 1 : back] = True
    return wrong
