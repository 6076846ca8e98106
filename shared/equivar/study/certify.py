"""The certificate of a set of curves on a study's feeder."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from equivar.arrays import Flags, Matrix, Vector
from equivar.control.certificate import Certificate, certify, converges, loop_matrix
from equivar.control.curves import Curve
from equivar.control.der import Ratings
from equivar.control.fleet import Fleet
from equivar.control.limits import Worst
from equivar.plant.base import Plant, Scenarios, concatenate
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec
from equivar.study.uncertainty import Plants, with_source_scale

_STEEPEST_CLIP = 2.0
"""kW given up per kvar at the rating, as at q = 0.9·s. It grows without bound as q nears s."""

_Block = tuple[Matrix, Matrix | None]
"""dv/dq and dv/dp among the DERs."""


@dataclass(frozen=True, eq=False)
class IdleRun:
    """The training profile on the AC feeder, with no control. NaN where it diverges."""

    lowest_pu: Vector
    """Of all nodes, as is `highest_pu`: a certificate does not depend on which are judged."""
    highest_pu: Vector
    taps: Matrix | None
    """[steps, C] where live controls stand, if any are."""
    worst: Worst

    @classmethod
    def of(cls, study: Study, plants: Plants) -> "IdleRun":
        """One plant takes the steps in time order, so each starts from the taps of the last."""
        plant, ratings, extremes, taps = plants.get(model="ac"), Ratings.of(study.ders), [], []
        worst = []
        for scenarios in study.train.parts(len(plant.nodes)):
            q_kvar = 0 * scenarios.der_kw
            p_kw = ratings.produced_kw(scenarios.der_kw, q_kvar)
            solved = plant.solve(replace(scenarios, der_kw=p_kw), q_kvar)
            extremes.append([solved.v_pu.min(axis=1), solved.v_pu.max(axis=1)])
            worst.append(study.limits.worst(solved.v_pu))
            if solved.taps is not None:
                taps.append(solved.taps)
        lowest, highest = np.concatenate(extremes, axis=1)
        return cls(lowest, highest, np.concatenate(taps) if taps else None, concatenate(worst))


@dataclass(frozen=True, eq=False)
class Coupling:
    """How the DERs move each other's voltages, which is all that a certificate needs of a study."""

    proved: _Block
    """In the linear model, at the largest impedance that the study allows."""
    checked: tuple[_Block, ...]
    """On AC power flows, where the training profile is furthest from the linear model."""
    idle: IdleRun
    delay_rounds: int

    @classmethod
    def of(cls, study: Study, plants: Plants) -> "Coupling":
        """Checks the steps of lowest and highest voltage, with the DERs idle and at full support.

        Live controls are held where that step has them. Under `[uncertainty]` each is taken again
        at the largest impedance and the lowest source voltage, which both raise dv/dq.
        """
        ratings, idle, checked = Ratings.of(study.ders), IdleRun.of(study, plants), []
        unknown = study.spec.uncertainty or UncertaintySpec()
        lowest, highest = map(np.ma.masked_invalid, (idle.lowest_pu, idle.highest_pu))
        scales = [(1.0, 1.0), (1 + unknown.impedance_share, 1 - unknown.source_pu)]
        for impedance_scale, source_scale in dict.fromkeys(scales):
            plant = plants.get(impedance_scale, "ac")
            for step, side in (lowest.argmin(), 1), (highest.argmax(), 0):
                rows = slice(int(step), int(step) + 1)
                scenario = with_source_scale(study.train[rows], source_scale)
                if idle.taps is not None:
                    scenario = replace(scenario, taps=idle.taps[rows])
                for q_kvar in 0 * scenario.der_kw, ratings.limits(scenario.der_kw)[side]:
                    checked.append(_block_at(plant, scenario, q_kvar, ratings))
        model = plants.get(1 + unknown.impedance_share).linear_model()
        proved, delay_rounds = (model.reactance, model.dv_dp), study.spec.training.delay_rounds
        return cls(proved, tuple(filter(None, checked)), idle, delay_rounds)

    def matrices(self, curtailing: Flags) -> list[Matrix]:
        """The `loop_matrix` of the proved block, and then of each checked one."""
        return [loop_matrix(*block, curtailing) for block in (self.proved, *self.checked)]

    def certify(self, fleet: Fleet, epsilon: float | None = None) -> Certificate:
        """Of the fleet's curves, with `epsilon` on every channel; by default a fast, safe one."""
        proved, *checked = self.matrices(fleet.curtailing)
        return certify(proved, fleet.all_slopes(), checked, epsilon, self.delay_rounds)


@lru_cache(maxsize=1)
def coupling_of(study: Study) -> Coupling:
    """Kept for the last study, since a comparison certifies many fleets on one."""
    return Coupling.of(study, Plants(study))


def _block_at(plant: Plant, scenario: Scenarios, q_kvar: Matrix, ratings: Ratings) -> _Block | None:
    """None if that power flow diverges. Where priority clips, q moves p too."""
    if not ratings.moves_power.any():
        found = plant.linearise(scenario, q_kvar)
        return (found.der_dv_dq[0], None) if found.at.converged[0] else None
    p_kw = ratings.produced_kw(scenario.der_kw, q_kvar)
    found = plant.linearise(replace(scenario, der_kw=p_kw), q_kvar, by_p=True)
    assert found.by_p is not None
    if not found.at.converged[0]:
        return None
    least_kw = np.maximum(p_kw, np.abs(q_kvar) / _STEEPEST_CLIP)
    dp_dq = np.divide(-q_kvar, least_kw, np.zeros_like(p_kw), where=p_kw < scenario.der_kw)
    dv_dp = found.by_p.der_dv_dp[0]
    return found.der_dv_dq[0] + dv_dp * dp_dq, dv_dp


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
    return coupling_of(study).certify(fleet, epsilon)


def is_proved_stable(study: Study, fleet: Fleet) -> bool:
    """Whether the proof covers a fleet, even one whose channels take different steps."""
    coupling = coupling_of(study)
    if not np.ptp(fleet.epsilons):
        return coupling.certify(fleet, fleet.epsilon).admits(fleet.epsilon)
    matrix = loop_matrix(*coupling.proved, fleet.curtailing)
    return converges(matrix, fleet.all_slopes(), fleet.epsilons, coupling.delay_rounds)


def idle_extremes(study: Study) -> tuple[Vector, Vector]:
    """The lowest and highest voltages of the study's `IdleRun`."""
    idle = coupling_of(study).idle
    return idle.lowest_pu, idle.highest_pu


def worst_reactances(study: Study, curtailing: Flags | None = None) -> list[Matrix]:
    """The checked `matrices` of the study's `Coupling`. By default no DER has a cap."""
    uncapped = np.zeros(len(study.ders), dtype=bool)
    return coupling_of(study).matrices(uncapped if curtailing is None else curtailing)[1:]
