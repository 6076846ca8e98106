"""What every format shares: ratings, rounding, and a response time that is certified."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, floor

import numpy as np

from equivar.control import ieee1547
from equivar.control.certificate import Certificate
from equivar.control.curves import PiecewiseCurve
from equivar.control.der import Der
from equivar.control.fleet import Fleet
from equivar.errors import CertificateError
from equivar.plant.base import chunks
from equivar.simulation.certify import certify_curves
from equivar.study.model import Study

STEPS_PER_UNIT = 10_000
"""The resolution of voltages, and of q as a share of its base, unless a format has its own."""


@dataclass(frozen=True, eq=False)
class Settings:
    """The curves and the response time exactly as they are written, with their certificate."""

    study: Study
    curves: tuple[PiecewiseCurve, ...]
    response_s: float
    certificate: Certificate

    @property
    def fleet(self) -> Fleet:
        return Fleet(self.study.ders, self.curves, self.certificate.epsilon)

    @property
    def inverters(self) -> list[tuple[Der, PiecewiseCurve]]:
        return list(zip(self.study.ders, self.curves, strict=True))


def rated(study: Study) -> Study:
    """The same study with ratings fit for a nameplate.

    No q limit is above `s_kva`, and no peak power is below what the profiles ask for.
    """
    peaks_kw = np.array([der.p_peak_kw or 0.0 for der in study.ders])
    for schedule in study.train, study.run:
        for steps in chunks(len(schedule), len(study.feeder.buses)):
            peaks_kw = np.maximum(peaks_kw, np.abs(schedule[steps].der_kw).max(axis=0))
    ders = (
        replace(
            der,
            p_peak_kw=peak_kw,
            q_min_kvar=max(der.q_min_kvar, -(der.s_kva or np.inf)),
            q_max_kvar=min(der.q_max_kvar, der.s_kva or np.inf),
        )
        for der, peak_kw in zip(study.ders, peaks_kw.tolist(), strict=True)
    )
    return replace(study, ders=tuple(ders))


def nameplate_kva(der: Der) -> float:
    """`s_kva`, or else an assumed rating in whole VA."""
    return der.s_kva or max(floor(1000 * ieee1547.nameplate_kva(der) + 1e-6), 1) / 1000


def runs_short_of_kva(der: Der) -> bool:
    """Whether `s_kva` cuts into the q limits at peak power."""
    q_kvar = max(der.q_max_kvar, -der.q_min_kvar)
    return bool(np.hypot(der.p_peak_kw or 0, q_kvar) > (der.s_kva or np.inf))


def on_grid(curve: PiecewiseCurve, base_kvar: float, steps: int = STEPS_PER_UNIT) -> PiecewiseCurve:
    """Voltages at multiples of 1/`steps`, kept apart, and q at such shares of `base_kvar`.

    q is rounded towards zero, which keeps it within the DER's limits.
    """
    order = np.arange(len(curve.v_pu))
    v_steps = np.maximum.accumulate(np.round(curve.v_pu * steps) - order) + order
    q_steps = np.trunc(np.round(curve.q_kvar / base_kvar * steps, 6)) + 0.0
    return PiecewiseCurve(v_steps / steps, q_steps / steps * base_kvar)


def certified(study: Study, curves: Sequence[PiecewiseCurve]) -> Settings:
    """The curves with a fast, stable response time: whole tenths of a second, from 1 to 90 s."""
    shortest_s, longest_s = ieee1547.RESPONSE_RANGE_S
    best = certify_curves(study, curves)
    response_s = ceil(10 * ieee1547.response_time_s(best.epsilon)) / 10
    response_s = min(max(response_s, shortest_s), longest_s)
    epsilon = ieee1547.epsilon_for(response_s)
    if epsilon >= best.epsilon_max_checked:
        raise CertificateError(
            f"these curves are certified only for response times above "
            f"{ieee1547.response_time_s(best.epsilon_max_checked):.0f} s, and IEEE 1547 allows "
            f"{longest_s:g} s at most. Set a lower training.max_slope_kvar_per_pu in the study."
        )
    return Settings(study, tuple(curves), response_s, certify_curves(study, curves, epsilon))
