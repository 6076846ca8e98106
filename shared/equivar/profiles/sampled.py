"""Scenarios drawn from a distribution, for training where there are no meter data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from equivar.arrays import Matrix, Vector
from equivar.control.der import Der
from equivar.feeder.base import Feeder
from equivar.profiles.model import DEFAULT_DAY, Profiles
from equivar.profiles.ratings import generated_columns
from equivar.profiles.spec import SourceSpec
from equivar.profiles.transform import uniform_rows


def sampled(
    feeder: Feeder, ders: Sequence[Der], spec: SourceSpec, seed: int, step_minutes: float
) -> Profiles:
    """Independent steps. Loads move together, as does solar, through a Gaussian copula."""
    columns, full_kw, notes = generated_columns(feeder, ders)
    is_solar = np.array([column.kind == "pv" for column in columns], dtype=int)
    return Profiles(
        label=f"{spec.count} synthetic scenarios ({spec.distribution}, seed {seed})",
        times=np.datetime64(DEFAULT_DAY, "s") + round(60 * step_minutes) * np.arange(spec.count),
        step_minutes=step_minutes,
        columns=columns,
        table=_Draws(spec, seed, full_kw, is_solar),
        notes=notes,
    )


@dataclass(frozen=True, eq=False)
class _Draws:
    spec: SourceSpec
    seed: int
    full_kw: Vector
    is_solar: np.ndarray

    def __getitem__(self, steps: slice, /) -> Matrix:
        spec = self.spec
        draws = uniform_rows([self.seed, 3], range(spec.count)[steps], 2 + len(self.full_kw))
        normal = ndtri(draws.clip(1e-16))
        shared, own = normal[:, self.is_solar], normal[:, 2:]
        mixed = np.sqrt(spec.correlation) * shared + np.sqrt(1 - spec.correlation) * own
        share = ndtr(mixed) if spec.distribution == "uniform" else (0.5 + mixed / 6).clip(0, 1)
        low, high = np.array([spec.load, spec.solar])[self.is_solar].T
        return np.asarray((low + (high - low) * share) * self.full_kw)
