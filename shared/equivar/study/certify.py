"""The certificate of a set of curves on a study's feeder."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import cast

import numpy as np

from equivar.arrays import Flags, Matrix, Vector
from equivar.control.certificate import Certificate, certify
from equivar.control.curves import Curve
from equivar.control.fleet import Fleet
from equivar.control.ratings import Ratings
from equivar.control.two_curves import converges, loop_matrix
from equivar.feeder.base import Feeder
from equivar.plant.base import Plant, Scenarios, chunks
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec
from equivar.study.uncertainty import with_source_scale

_STEEPEST_CLIP = 2.0
"""kW given up per kvar at the rating, as at q = 0.9·s. It grows without bound as q nears s."""


def idle_extremes(study: Study) -> tuple[Vector, Vector]:
    """Lowest and highest AC voltage at each training step with no control; NaN if it diverges."""
    return _idle_run(study)[:2]


def idle_taps(study: Study) -> Matrix | None:
    """[steps, C] where live controls stand at each training step with no control, if any are."""
    return _idle_run(study)[2]


@lru_cache(maxsize=1)
def _idle_run(study: Study) -> tuple[Vector, Vector, Matrix | None]:
    """One plant takes the steps in time order, so that each starts from the taps of the last."""
    plant, extremes, taps = study.feeder.plant(study.ders, "ac"), [], []
    for steps in chunks(len(study.train), len(plant.nodes)):
        scenarios = study.train[steps]
        q_kvar = 0 * scenarios.der_kw
        p_kw = Ratings.of(study.ders).produced_kw(scenarios.der_kw, q_kvar)
        solved = plant.solve(replace(scenarios, der_kw=p_kw), q_kvar)
        extremes.append([solved.v_pu.min(axis=1), solved.v_pu.max(axis=1)])
        if solved.taps is not None:
            taps.append(solved.taps)
    lowest, highest = np.concatenate(extremes, axis=1)
    return lowest, highest, np.concatenate(taps) if taps else None


def with_impedance(study: Study, factor: float) -> Study:
    """The study with the impedance of every line multiplied by `factor`."""
    if factor == 1:
        return study
    return replace(study, feeder=_scaled_feeder(cast(Hashable, study.feeder), factor))


@lru_cache(maxsize=4)
def _scaled_feeder(feeder: Feeder, factor: float) -> Feeder:
    """Training asks for the same few again and again, and a large one takes seconds to make."""
    return feeder.with_line_impedance(factor)


def proved_reactance(study: Study, curtailing: Flags | None = None) -> Matrix:
    """dv/dq among the DERs in the linear model, at the largest impedance that the study allows.

    Where `curtailing` [D] marks DERs with a Volt/Watt curve, it is their `loop_matrix`.
    """
    share = (study.spec.uncertainty or UncertaintySpec()).impedance_share
    model = with_impedance(study, 1 + share).plant().linear_model()
    if curtailing is None:
        return model.reactance
    return loop_matrix(model.reactance, model.dv_dp, curtailing)


def worst_reactances(study: Study, curtailing: Flags | None = None) -> list[Matrix]:
    """AC dv/dq among the DERs where the training profile is furthest from the linear model.

    Those are its steps of lowest and of highest voltage, with the DERs idle and at full support,
    and live controls held where that step has them. Under `[uncertainty]` each is taken again at
    the largest impedance and the lowest source voltage, which both raise dv/dq.
    `curtailing` is as for `proved_reactance`.
    """
    ratings, taps = Ratings.of(study.ders), idle_taps(study)
    unknown = study.spec.uncertainty or UncertaintySpec()
    lowest, highest = (np.ma.masked_invalid(series) for series in idle_extremes(study))
    scales = [(1.0, 1.0), (1 + unknown.impedance_share, 1 - unknown.source_pu)]
    found = []
    for impedance_scale, source_scale in dict.fromkeys(scales):
        plant = with_impedance(study, impedance_scale).feeder.plant(study.ders, "ac")
        for step, side in (lowest.argmin(), 1), (highest.argmax(), 0):
            rows = slice(int(step), int(step) + 1)
            scenario = with_source_scale(study.train[rows], source_scale)
            if taps is not None:
                scenario = replace(scenario, taps=taps[rows])
            for q_kvar in 0 * scenario.der_kw, ratings.limits(scenario.der_kw)[side]:
                found += _loop_at(plant, scenario, q_kvar, ratings, curtailing)
    return found


def _loop_at(
    plant: Plant, scenario: Scenarios, q_kvar: Matrix, ratings: Ratings, curtailing: Flags | None
) -> list[Matrix]:
    """The matrix of one power flow, unless it diverges. Where priority clips, q moves p too."""
    if not ratings.moves_power.any():
        found = plant.linearise(scenario, q_kvar)
        return [found.der_dv_dq[0]] if found.at.converged[0] else []
    p_kw = ratings.produced_kw(scenario.der_kw, q_kvar)
    found = plant.linearise(replace(scenario, der_kw=p_kw), q_kvar, by_p=True)
    assert found.by_p is not None
    if not found.at.converged[0]:
        return []
    least_kw = np.maximum(p_kw, np.abs(q_kvar) / _STEEPEST_CLIP)
    dp_dq = np.divide(-q_kvar, least_kw, np.zeros_like(p_kw), where=p_kw < scenario.der_kw)
    dv_dp = found.by_p.der_dv_dp[0]
    dv_dq = found.der_dv_dq[0] + dv_dp * dp_dq
    return [dv_dq if curtailing is None else loop_matrix(dv_dq, dv_dp, curtailing)]


def certify_curves(
    study: Study,
    curves: Sequence[Curve],
    epsilon: float | None = None,
    watt_curves: Sequence[Curve | None] = (),
) -> Certificate:
    """Find the step sizes at which these curves converge on the study's feeder.

    The bound is proved on the linear model, and checked on AC power flows at the extremes of the
    training profile. It holds for the study's `training.delay_rounds`, and at the largest impedance
    of its `[uncertainty]`.

    Args:
        study: From `load_study`.
        curves: One Volt/Var curve for each of `study.ders`, in their order.
        epsilon: A step size to record as it is: ask `Certificate.admits` whether it is stable. By
            default a fast and safe one is chosen.
        watt_curves: As in a `Fleet`. They take the same ε.

    Returns:
        The bounds on ε, and the ε itself.

    Raises:
        InputError: If the curves do not pair with the DERs.
        CertificateError: If no ε is given and none can be certified.

    Examples:
        >>> from equivar import Fleet, certify_curves, droop_curves, load_study
        >>> study = load_study()
        >>> curves, _ = droop_curves(study.ders, study.band)
        >>> certificate = certify_curves(study, curves)
        >>> certificate
        <Certificate: ε = ... is certified; proved below ..., checked below ...>
        >>> fleet = Fleet(study.ders, curves, certificate.epsilon)
    """
    fleet = Fleet(study.ders, tuple(curves), 1.0, tuple(watt_curves))
    return certify(
        proved_reactance(study, fleet.curtailing),
        fleet.all_slopes(),
        worst_reactances(study, fleet.curtailing),
        epsilon,
        study.spec.training.delay_rounds,
    )


def is_proved_stable(study: Study, fleet: Fleet) -> bool:
    """Whether the proof covers a fleet, even one whose two kinds of curve take different steps."""
    matrix, slopes = proved_reactance(study, fleet.curtailing), fleet.all_slopes()
    delay_rounds = study.spec.training.delay_rounds
    if not fleet.watt_curves or fleet.watt_epsilon in (None, fleet.epsilon):
        return certify(matrix, slopes, (), fleet.epsilon, delay_rounds).admits(fleet.epsilon)
    epsilons = np.full(len(slopes), fleet.watt_epsilon)
    epsilons[: len(fleet.ders)] = fleet.epsilon
    return converges(matrix, slopes, epsilons, delay_rounds)
