"""The active power that a run's DERs gave up, to caps and to reactive priority."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from equivar.arrays import Flags, Matrix, Vector


@dataclass(frozen=True, eq=False)
class Curtailment:
    """Steps that diverged count in none of these."""

    der_ids: tuple[str, ...]
    total_kw: Vector
    """[steps] of all DERs."""
    der_kwh: Vector
    """[D]"""
    der_available_kwh: Vector
    """[D] what each could have made."""

    @property
    def der_share(self) -> Vector:
        """[D] of what each could have made, from 0 to 1."""
        return _shares(self.der_kwh, self.der_available_kwh)

    def metrics(self) -> dict[str, Any]:
        return shares_by_der(self.der_ids, self.der_kwh, self.der_available_kwh)


def shares_by_der(der_ids: Sequence[str], der_kwh: Vector, available_kwh: Vector) -> dict[str, Any]:
    """Who pays, ready for JSON."""
    shares = _shares(der_kwh, available_kwh)
    each = zip(der_ids, der_kwh.tolist(), shares.tolist(), strict=True)
    return {
        "curtailed_share_max": float(shares.max()),
        "curtailed_by_der": {der: {"kwh": kwh, "share": share} for der, kwh, share in each},
    }


def _shares(der_kwh: Vector, available_kwh: Vector) -> Vector:
    return np.asarray(np.divide(der_kwh, available_kwh, 0 * available_kwh, where=available_kwh > 0))


class CurtailmentTally:
    def __init__(self, der_ids: tuple[str, ...], step_minutes: float) -> None:
        self._der_ids, self._hours = der_ids, step_minutes / 60
        self._total_kw: list[Vector] = []
        self._der_kwh, self._available_kwh = np.zeros(len(der_ids)), np.zeros(len(der_ids))

    def add(self, available_kw: Matrix, produced_kw: Matrix, converged: Flags) -> None:
        curtailed_kw = (available_kw - produced_kw) * converged[:, None]
        self._total_kw.append(curtailed_kw.sum(axis=1))
        self._der_kwh += curtailed_kw.sum(axis=0) * self._hours
        self._available_kwh += available_kw[converged].clip(0).sum(axis=0) * self._hours

    def finish(self) -> Curtailment:
        total_kw = np.concatenate(self._total_kw)
        return Curtailment(self._der_ids, total_kw, self._der_kwh, self._available_kwh)
