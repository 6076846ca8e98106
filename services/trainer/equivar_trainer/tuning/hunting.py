"""A check, not a proof, that regulators and capacitors come to rest with the curves acting."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from equivar.control.fleet import Fleet
from equivar.control.panel import DELAYS, merged
from equivar.plant.timers import ROUND_S
from equivar_trainer.tuning.days import Day

_STEPS_A_DAY = 40
_LEAST_HOLD_S, _HOLD_DELAYS = 1800.0, 20
"""A step is held for this long, or this many of the longest delay: time for any cascade to end."""
_TOLERANCE_PU, _AT_REST_SHARE = 1e-7, 1e-4


@dataclass(frozen=True, eq=False)
class HuntingCheck:
    """Holds steps of the days still, each for two long spells. Nothing may move in the second."""

    days: Sequence[Day]
    delay_rounds: int

    @property
    def steps(self) -> int:
        return sum(min(_STEPS_A_DAY, len(day.scenarios)) for day in self.days)

    def __call__(self, fleet: Fleet) -> list[str]:
        """The controls that hunt."""
        panels = self.days[0].feeder.panels
        settings = merged({panel.name: panel.settings for panel in panels}, fleet.tuning)
        longest_s = max(each.get(key, 0.0) for each in settings.values() for key in DELAYS)
        rounds = ceil(max(_LEAST_HOLD_S, _HOLD_DELAYS * longest_s) / ROUND_S)
        hunts = np.zeros(len(panels), dtype=bool)
        for day in self.days:
            count = len(day.scenarios)
            rows = np.linspace(0, count - 1, min(_STEPS_A_DAY, count)).astype(int)
            held = replace(day, scenarios=day.scenarios[rows.repeat(2)], rounds=rounds)
            ends = held.run(fleet, rounds, _AT_REST_SHARE, _TOLERANCE_PU, self.delay_rounds)
            for counts in ends.operations, ends.hunts:
                assert counts is not None
                hunts |= (counts[1::2] > counts[::2]).any(axis=0)
        return [panel.name for panel, hunted in zip(panels, hunts, strict=True) if hunted]
