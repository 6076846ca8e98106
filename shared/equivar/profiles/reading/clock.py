"""Between the times that a clock shows and instants, which run evenly.

A typical year has values by month, day and time, whichever years they were taken from.
"""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from equivar.arrays import Flags, Indices
from equivar.profiles.model import DEFAULT_DAY
from equivar.profiles.reading.stamps import DAY_S
from equivar.profiles.spec import fixed_offset_s

TRIED_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/Chicago", "America/Santiago"),
    *("Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "America/Mexico_City"),
)
"""One zone for each common pattern of clock changes."""

TYPICAL_YEAR_S = 365 * DAY_S
_YEAR = np.datetime64(DEFAULT_DAY, "Y").astype("datetime64[M]")  # any year of 365 days


def shown(seconds: float) -> str:
    """A clock time for a message."""
    return str(np.datetime64(int(seconds), "s")).replace("T", " ").removesuffix(":00")


@dataclass(frozen=True)
class Clock:
    """All in seconds. `offsets[n]` is the lead on UTC up to the instant `changes[n]`."""

    changes: tuple[int, ...] = ()
    offsets: tuple[int, ...] = (0,)
    is_utc: bool = False
    """Whether instants are true UTC. Otherwise the file gave no zone, and they only run evenly."""

    @classmethod
    def of_offsets(cls, instants: Indices, offsets: Indices) -> "Clock":
        order = np.argsort(instants, kind="stable")
        instants, offsets = instants[order], offsets[order]
        moves = np.flatnonzero(np.diff(offsets)) + 1
        return cls(tuple(instants[moves].tolist()), tuple(offsets[[0, *moves]].tolist()), True)

    @classmethod
    def of_zone(cls, name: str, times: Indices, is_utc: bool) -> "Clock":
        """The zone's clock over the span of `times`."""
        if (offset_s := fixed_offset_s(name)) is not None:
            return cls((), (offset_s,), is_utc)
        return cls(*_changes(name, int(times.min()) // DAY_S, int(times.max()) // DAY_S), is_utc)

    @classmethod
    def of_standard_time(cls, name: str, times: Indices) -> "Clock":
        """The zone's clock without summer time."""
        year = np.array([times.max() - 366 * DAY_S, times.max()])
        return cls((), (min(cls.of_zone(name, year, True).offsets),), True)

    def times(self, instants: Indices) -> Indices:
        passed = np.searchsorted(self.changes, instants, "right")
        return np.asarray(instants + np.array(self.offsets)[passed])

    def instants(self, times: Indices, second: Flags | bool = False) -> Indices:
        """A time that the clock shows twice is the first, except where `second`."""
        offsets, changes = np.array(self.offsets), np.array(self.changes, dtype=np.int64)
        early = np.searchsorted(changes + offsets[:-1], times, "right")
        late = np.searchsorted(changes + offsets[1:], times, "right")
        return np.asarray(times - offsets[np.where(second, np.maximum(early, late), early)])

    def convert(self, instants: Indices, other: "Clock") -> Indices:
        """These instants on `other`: the same if both are UTC, else where it shows the same."""
        if self == other or (self.is_utc and other.is_utc):
            return instants
        times = self.times(instants)
        return other.instants(times, self.instants(times) != instants)


@lru_cache(maxsize=64)
def _changes(name: str, first_day: int, last_day: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    zone = ZoneInfo(name)

    def offset(instant: int) -> int:
        lead = datetime.fromtimestamp(instant, UTC).astimezone(zone).utcoffset()
        return int(lead.total_seconds()) if lead else 0

    changes, offsets = [], [offset((first_day - 1) * DAY_S)]
    for end in range(first_day * DAY_S, (last_day + 3) * DAY_S, DAY_S):
        if offset(end) != offsets[-1]:
            quarters = range(end - DAY_S, end + 1, 900)
            changes.append(next(each for each in quarters if offset(each) != offsets[-1]))
            offsets.append(offset(end))
    return tuple(changes), tuple(offsets)


def is_leap_day(times: Indices) -> Flags:
    month, seconds = _month_and_rest(times)
    return np.asarray((month == 1) & (seconds >= 28 * DAY_S))


def in_typical_year(times: Indices) -> Indices:
    """The same clock times in one year. 29 February becomes the 28th."""
    month, seconds = _month_and_rest(times)
    seconds[(month == 1) & (seconds >= 28 * DAY_S)] -= DAY_S
    return np.asarray((_YEAR + month).astype("datetime64[s]").astype(np.int64) + seconds)


def _month_and_rest(times: Indices) -> tuple[Indices, Indices]:
    """The month, from 0, and the seconds into it."""
    months = times.astype("datetime64[s]").astype("datetime64[M]")
    return months.astype(np.int64) % 12, times - months.astype("datetime64[s]").astype(np.int64)
