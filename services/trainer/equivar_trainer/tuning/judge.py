"""What a fleet and its settings cost on some days."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.control.fleet import Fleet
from equivar_trainer.tuning.days import Day, Figures
from equivar_trainer.workers import Workers

DEFAULT_PRICE_KWH = 0.5
"""Of an operation. At ten cents a kWh, that is five cents for the wear of its contacts."""
_VIOLATION_PRICE = 10.0
"""Leaving the band for 1 % of the time is as bad as this many per cent more of all other cost."""


@dataclass(frozen=True, eq=False)
class _Runs:
    days: Sequence[Day]

    def __call__(self, fleet: Fleet) -> Matrix:
        """[days, `Figures`]"""
        return np.array([day.figures(fleet) for day in self.days])


class Judge:
    """Measures each fleet against a `reference`, on the same days.

    Unless the study prices operations, it also allows no more of them than the reference makes.
    """

    def __init__(self, days: Sequence[Day], price_kwh: float | None, workers: Workers) -> None:
        self.days, self._runs, self._workers = days, _Runs(days), workers
        self._weights = np.array([day.weight for day in days])
        self._is_capped = price_kwh is None
        self.price_kwh = DEFAULT_PRICE_KWH if price_kwh is None else price_kwh

    def run(self, fleets: Sequence[Fleet]) -> list[Matrix]:
        """[days, `Figures`] of each."""
        return self._workers.map(self._runs, fleets)

    def mean(self, figures: Matrix) -> Figures:
        return Figures(*(self._weights @ figures).tolist())

    def cost(self, figures: Matrix, reference: Matrix) -> float:
        """In units of what the reference's loss and operations cost."""
        own, other = self.mean(figures), self.mean(reference)
        own_kwh, other_kwh = (x.loss_kwh + self.price_kwh * x.operations for x in (own, other))
        surplus = max(own.operations - other.operations, 0.0) if self._is_capped else 0.0
        refusal = 1 + np.log1p(surplus) if surplus else 0.0  # as if always out of band
        return float(own_kwh / (other_kwh or 1.0) + _VIOLATION_PRICE * (own.exposure + refusal))

    def costs(self, fleets: Sequence[Fleet], reference: Matrix) -> Vector:
        return np.array([self.cost(figures, reference) for figures in self.run(fleets)])

    def fault(self, figures: Matrix, reference: Matrix) -> str | None:
        """How it fails to improve on the reference, as in "the settings ...", if it does."""
        is_sunny = np.array([day.is_sunny for day in self.days])
        for days, which in (is_sunny, ""), (~is_sunny, " on a day without sun"):
            own, other = (Figures(*each[days].sum(axis=0)) for each in (figures, reference))
            if own.violation_steps > other.violation_steps:
                return f"left the band more often{which}"
        if self._is_capped and self.mean(figures).operations > self.mean(reference).operations:
            return "made more operations"
        is_cheaper = self.cost(figures, reference) < self.cost(reference, reference)
        return None if is_cheaper else "gained nothing"
