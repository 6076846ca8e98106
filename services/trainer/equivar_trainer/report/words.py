"""How times and counts are written."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from equivar.arrays import Indices, Times
from equivar.study.model import Study


def energy_name(curtails: bool) -> str:
    """What controllers are ranked by."""
    return "loss plus curtailment" if curtails else "loss"


def opening(phrase: str) -> str:
    """`phrase` as the start of a sentence."""
    return phrase[0].upper() + phrase[1:]


def joined(parts: Sequence[str]) -> str:
    """As in `a, b and c`."""
    *first, last = parts
    return f"{', '.join(first)} and {last}" if first else last


def count(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


@dataclass(frozen=True, eq=False)
class Clock:
    """Names the steps of a profile."""

    times: Times
    step_minutes: float

    @classmethod
    def of(cls, study: Study) -> "Clock":
        return cls(study.run.profiles.times, study.run.profiles.step_minutes)

    @cached_property
    def one_day(self) -> bool:
        return bool(np.ptp(self.times.astype("datetime64[D]")).astype(int) == 0)

    @cached_property
    def jumps(self) -> Indices:
        """The steps that start a new period, after a gap longer than a clock change."""
        gaps_minutes = np.diff(self.times) / np.timedelta64(1, "m") - self.step_minutes
        return np.flatnonzero(np.abs(gaps_minutes) > 60) + 1

    def stamp(self, step: int) -> str:
        """Date and time, as in `2016-06-03 18:15`."""
        moment = self.times[step].astype("datetime64[s]" if self.step_minutes % 1 else "M8[m]")
        return str(moment).replace("T", " ")

    def at(self, step: int) -> str:
        return self.stamp(step)[11 if self.one_day else 0 :]

    def between(self, first: int, last: int) -> str:
        if first == last:
            return self.at(first)
        same_day = self.stamp(first)[:10] == self.stamp(last)[:10]
        return f"{self.at(first)} to {self.stamp(last)[11 if same_day else 0 :]}"

    @property
    def unit(self) -> str:
        return "minute" if self.step_minutes == 1 else "step"

    def length(self, steps: int) -> str:
        return count(steps, self.unit)

    @property
    def whole(self) -> str:
        each = "" if self.step_minutes == 1 else f" of {self.step_minutes:g} min"
        return self.length(len(self.times)) + each
