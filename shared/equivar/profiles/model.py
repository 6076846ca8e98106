"""Load and solar power at even steps."""

from dataclasses import dataclass, field
from datetime import date
from typing import Literal, NamedTuple, Protocol

import numpy as np

from equivar.arrays import Matrix, Times, Vector

DEFAULT_DAY = date(2025, 6, 21)
"""The date of values that have none of their own."""
_DAY_S = 86_400


class Column(NamedTuple):
    """`load:<bus>:kw`, `load:<bus>:kvar`, or `pv:<name>:kw` for a DER or a feeder's generator.

    A model's own shapes also give `pv:<name>:kvar`, for a generator that no DER replaces; the
    `kw` and `kvar` that each `storage` device draws; and a factor on the `source`'s `pu`. Under
    `as-is`, `own:<name>:kvar` gives a DER the q of its unit, where that is not a function of p.
    """

    kind: Literal["load", "pv", "storage", "source", "own"]
    name: str
    unit: Literal["kw", "kvar", "pu"]

    def __str__(self) -> str:
        return ":".join(self)


class Table(Protocol):
    """Rows of values by step. An array is one; long profiles make their rows on demand."""

    def __getitem__(self, steps: slice, /) -> Matrix: ...


class Gaps(NamedTuple):
    filled_values: int = 0
    dropped_steps: int = 0


@dataclass(frozen=True, eq=False)
class Profiles:
    label: str
    """Where the values came from, for people. Generated values say "synthetic"."""
    times: Times
    """The local clock time at the start of each step. It jumps at clock changes and breaks."""
    step_minutes: float
    columns: tuple[Column, ...]
    table: Table
    notes: tuple[str, ...] = ()
    """What the reader mended or assumed."""
    gaps: Gaps = field(default_factory=Gaps)
    """In the files as a whole, whatever periods are selected from them."""
    per_load: bool = False
    """Each load of an OpenDSS feeder has its own two columns, in order. Those of a bus add up."""
    clock_lead_s: int = 0
    """How far ahead of `times` a feeder's own clocks are. OpenDSS solves a step at its end."""
    synthetic_sun: tuple[str, ...] = ()
    """The DERs whose solar power is made up."""

    def __len__(self) -> int:
        return len(self.times)

    def clock_h(self, steps: slice) -> Vector:
        """What a feeder's own clocks show in those steps. A day of OpenDSS ends at 24."""
        seconds = self.times[steps].astype("datetime64[s]").astype(int) % _DAY_S + self.clock_lead_s
        return np.where(seconds > _DAY_S, seconds % _DAY_S, seconds) / 3600
