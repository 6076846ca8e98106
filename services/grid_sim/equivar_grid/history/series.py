"""The series of `GET /v1/runs/{id}/history`, thinned so that every extreme is kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from equivar.arrays import Indices, Matrix
from equivar.study.events import Event


class Series(BaseModel):
    """The least and the greatest value in each point's rounds; null if none has a solution."""

    low: list[float | None]
    high: list[float | None]


class Mark(BaseModel):
    """Something that happened between `round` and the next."""

    round: int
    kind: Literal["start", "end", "seek", "bundle"] = Field(
        description="An event started or ended, the clock was moved, or the curves changed."
    )
    event: Event | None = None


class History(BaseModel):
    run: int
    after: int = Field(description="The first point begins with the round after this one.")
    rounds_per_point: int = Field(description="The first and last point may hold fewer.")
    round: list[int] = Field(description="Each point's last round.")
    time: list[str | None] = Field(description="The profile's local time when that round ended.")
    series: dict[str, Series]
    marks: list[Mark]
    marks_left_out: int = Field(description="Earlier marks, past the limit.")
    complete: bool = Field(description="If false, time ran out. Ask again for the rest.")


@dataclass(frozen=True, eq=False)
class Envelope:
    """The extremes of S series in each of P stretches of rounds. NaN stands for no value."""

    last_round: Indices
    """[P], rising."""
    low: Matrix
    """[P, S]"""
    high: Matrix

    @classmethod
    def empty(cls, series: int) -> "Envelope":
        return cls(np.empty(0, dtype=np.int64), np.empty((0, series)), np.empty((0, series)))

    def after(self, round_: int) -> "Envelope":
        kept = self.last_round > round_
        return Envelope(self.last_round[kept], self.low[kept], self.high[kept])


def rounds_per_point(after: int, until: int, points: int) -> int:
    """The least power of two that fits those rounds into `points`, which is at least 2.

    Points end at its multiples, so that they stay as they are while a run grows.
    """
    size = 1
    while (until - 1) // size - after // size + 1 > points:
        size *= 2
    return size


def thinned(parts: Sequence[Envelope], size: int) -> Envelope:
    """Consecutive envelopes as one, whose stretches end at multiples of `size`."""
    last_round = np.concatenate([part.last_round for part in parts])
    point = (last_round - 1) // size
    starts = np.flatnonzero(np.diff(point, prepend=-1))
    return Envelope(
        np.maximum.reduceat(last_round, starts),
        np.fmin.reduceat(np.concatenate([part.low for part in parts]), starts),
        np.fmax.reduceat(np.concatenate([part.high for part in parts]), starts),
    )


def resampled(ends: Indices, values: Matrix, after: int, last_round: Indices) -> Envelope:
    """Values that each hold until a round of `ends`, over the stretches that follow `after`."""
    first = np.searchsorted(ends, np.append(after, last_round)[:-1] + 1)
    last = np.searchsorted(ends, last_round)
    values = values[: last.max(initial=-1) + 1]
    # reduceat stops short of the next stretch's first value, which this one may share.
    low = np.fmin(np.fmin.reduceat(values, first), values[last])
    high = np.fmax(np.fmax.reduceat(values, first), values[last])
    return Envelope(last_round, low, high)
