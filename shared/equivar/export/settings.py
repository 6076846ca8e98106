"""What every format shares: ratings, rounding, and a response time that is certified."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from math import ceil, floor
from typing import Any, cast

import numpy as np

from equivar.control import ieee1547
from equivar.control.certificate import Certificate
from equivar.control.channels import CAP, Kind, Q
from equivar.control.curves import PiecewiseCurve
from equivar.control.der import Der
from equivar.control.fleet import Fleet
from equivar.control.ieee1547 import longest_response_s
from equivar.control.rule import ROUNDS_PER_MINUTE
from equivar.errors import CertificateError, InputError, listing
from equivar.progress import Progress, quiet
from equivar.simulation.results import Run
from equivar.simulation.settling import AT_REST_SHARE
from equivar.simulation.simulate import simulate
from equivar.simulation.stress import with_delay
from equivar.study.certify import coupling_of
from equivar.study.events import MAX_DELAY_ROUNDS
from equivar.study.model import Study

STEPS_PER_UNIT = 10_000
"""The resolution of voltages, and of q as a share of its base, unless a format has its own."""
DEFAULT_REACTION_S = 1.0
"""How long an inverter is taken to wait before it starts to follow a change of voltage."""
LONGEST_REACTION_S = 10.0
"""Beyond this, only a nearly level curve is stable at the standard's longest response time."""
_LIVE_AT_REST_SHARE = 1e-5
"""Moves no printed digit, and takes a third of the time where each tap stirs the fleet again."""


@dataclass(frozen=True, eq=False)
class Settings:
    """The curves and the response time exactly as they are written, with their certificate."""

    study: Study
    """With any tuned settings of regulators and capacitors made."""
    curves: tuple[PiecewiseCurve, ...]
    response_s: float
    certificate: Certificate
    reaction_s: float = 0.0
    """The part of `response_s` for which the certificate lets an inverter do nothing."""
    watt_curves: tuple[PiecewiseCurve | None, ...] = ()
    """As in a `Fleet`. They have the same response time."""

    def watt_curve(self, der: Der) -> PiecewiseCurve | None:
        return self.watt_curves[self.study.ders.index(der)] if self.watt_curves else None

    def curves_of(self, der: Der) -> dict[Kind, PiecewiseCurve]:
        return cast(dict[Kind, PiecewiseCurve], self.fleet.curves_of(self.study.ders.index(der)))

    def points(self) -> dict[str, dict[str, Any]]:
        """Every curve by its DER's id, ready for JSON."""
        return {
            "curves": {
                der.id: {
                    "v_pu": curve.v_pu.tolist(),
                    Q.field: curve.q_kvar.round(9).tolist(),
                    "nameplate_kva": nameplate_kva(der),
                    "priority": der.priority,
                }
                for der, curve in self.inverters
            },
            "watt_curves": {
                der.id: {
                    "v_pu": curve.v_pu.tolist(),
                    CAP.field: curve.q_kvar.round(9).tolist(),
                    "rated_kw": rated_kw(der),
                }
                for der in self.study.ders
                if (curve := self.watt_curve(der))
            },
        }

    @property
    def shortest_response_s(self) -> float:
        """Any response time above this is certified too."""
        return self.reaction_s + ieee1547.response_time_s(self.certificate.epsilon_max_checked)

    @cached_property
    def fleet(self) -> Fleet:
        study, epsilon = self.study, self.certificate.epsilon
        return Fleet(study.ders, self.curves, epsilon, self.watt_curves, tuning=study.tuning)

    def run(self, study: Study, progress: Progress = quiet, *, keep_setpoints: bool = False) -> Run:
        """The study's run under these settings, with all the delay that they are certified for."""
        return simulate(
            with_delay(study, min(self.certificate.delay_rounds, MAX_DELAY_ROUNDS)),
            replace(self.fleet, ders=study.ders),
            keep_setpoints=keep_setpoints,
            at_rest=at_rest_share(study),
            progress=lambda _, *at: progress("Running exported curves", *at),
        )

    @property
    def inverters(self) -> list[tuple[Der, PiecewiseCurve]]:
        return list(zip(self.study.ders, self.curves, strict=True))


def at_rest_share(study: Study) -> float:
    """For the runs that an export is judged by."""
    return _LIVE_AT_REST_SHARE if study.panels else AT_REST_SHARE


def rated(study: Study) -> Study:
    """The same study with ratings fit for a nameplate.

    No q limit is above `s_kva`, and no peak power is below what the profiles ask for.
    """
    peaks_kw = np.array([der.p_peak_kw or 0.0 for der in study.ders])
    for part in chain(study.train.parts(), study.run.parts()):
        peaks_kw = np.maximum(peaks_kw, np.abs(part.der_kw).max(axis=0))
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


def rated_kw(der: Der) -> float:
    """The most active power on its nameplate, of which a Volt/Watt setting is a share."""
    kva = nameplate_kva(der)
    return min(der.p_peak_kw or kva, kva)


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


def with_reaction_time(study: Study, reaction_s: float) -> Study:
    """The study with an inverter's reaction time added to its measurement delay."""
    if not 0 <= reaction_s <= LONGEST_REACTION_S:
        raise InputError(
            f"the reaction time must be from 0 to {LONGEST_REACTION_S:g} s, not {reaction_s:g}."
        )
    delay_rounds = study.spec.training.delay_rounds + ceil(reaction_s * ROUNDS_PER_MINUTE / 60)
    return study.with_training(delay_rounds=delay_rounds)


def certified(
    study: Study,
    curves: Sequence[PiecewiseCurve],
    reaction_s: float = DEFAULT_REACTION_S,
    watt_curves: Sequence[PiecewiseCurve | None] = (),
) -> Settings:
    """The curves with a fast, stable response time: whole tenths of a second, from 1 to 90 s.

    With Volt/Watt curves it is at most 60 s, and theirs too.

    The response time includes the reaction time, as in OpenDER: an inverter waits `reaction_s`,
    and then moves as a first-order lag that has only the rest of the response time.
    """
    fleet = Fleet(study.ders, tuple(curves), 1.0, tuple(watt_curves))
    shortest_s, longest_s = ieee1547.RESPONSE_RANGE_S[0], longest_response_s(fleet.curtails)
    coupling = coupling_of(with_reaction_time(study, reaction_s))
    coupling = coupling.in_the_field(study.curtailing_as(fleet).ders)
    best = coupling.certify(fleet)
    if not best.epsilon_max_checked:
        raise CertificateError(
            f"no response time can be certified for {listing(coupling.at_rating(fleet))}: in the "
            "sun, q comes to take nearly all of s_kva, and there p can swing. Keep q_min_kvar "
            "within 90 % of s_kva, and train again."
        )
    lag_s = max(ieee1547.response_time_s(best.epsilon), shortest_s)
    response_s = min(ceil(round(10 * (reaction_s + lag_s), 6)) / 10, longest_s)
    epsilon = ieee1547.epsilon_for(response_s - reaction_s)
    if epsilon >= best.epsilon_max_checked:
        needed_s = reaction_s + ieee1547.response_time_s(best.epsilon_max_checked)
        raise CertificateError(
            f"with a reaction time of {reaction_s:g} s, these curves are certified only for "
            f"response times above {needed_s:.0f} s, and IEEE 1547 allows {longest_s:g} s at most. "
            "Set a lower training.max_slope_kvar_per_pu in the study."
        )
    certificate = coupling.certify(fleet, epsilon)
    return Settings(study, tuple(curves), response_s, certificate, reaction_s, tuple(watt_curves))
