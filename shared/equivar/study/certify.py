"""The certificate of a set of curves on a study's feeder."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from equivar.arrays import Flags, Matrix, Vector
from equivar.control import ieee1547
from equivar.control.certificate import Certificate, certify, converges, loop_matrix
from equivar.control.curves import Curve
from equivar.control.der import Der, Ratings
from equivar.control.fleet import Fleet
from equivar.control.limits import Worst
from equivar.errors import CertificateError, listing
from equivar.plant.base import Plant, Scenarios, concatenate
from equivar.study.clipping import ABSORBING, INJECTING, ClipSlopes, freed_kvar_per_kw, tangents
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec
from equivar.study.uncertainty import Plants, with_source_scale


class _Point(NamedTuple):
    """The sensitivities among the DERs in one AC power flow."""

    side: int
    """That to which its step drives q."""
    dv_dq: Matrix
    dv_dp: Matrix | None
    dp_dq: Vector
    """[D] how reactive priority moves p with q there."""

    def freeing(self, dq_dp: Vector) -> "_Point":
        """Where each kW that a DER gives up lets it absorb `dq_dp` [D] more."""
        return self if self.dv_dp is None else self._replace(dv_dp=self.dv_dp + self.dv_dq * dq_dp)

    def matrix(self, curtailing: Flags) -> Matrix:
        dv_dq = self.dv_dq if self.dv_dp is None else self.dv_dq + self.dv_dp * self.dp_dq
        return loop_matrix(dv_dq, self.dv_dp, curtailing)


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

    proved: tuple[Matrix, Matrix | None]
    """dv/dq and dv/dp in the linear model, at the largest impedance that the study allows."""
    checked: tuple[_Point, ...]
    """On AC power flows, where the training profile is furthest from the linear model."""
    idle: IdleRun
    delay_rounds: int
    clip_slopes: ClipSlopes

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
            for step, side in (lowest.argmin(), INJECTING), (highest.argmax(), ABSORBING):
                rows = slice(int(step), int(step) + 1)
                scenario = with_source_scale(study.train[rows], source_scale)
                if idle.taps is not None:
                    scenario = replace(scenario, taps=idle.taps[rows])
                for q_kvar in 0 * scenario.der_kw, ratings.limits(scenario.der_kw)[side]:
                    checked.append(_point_at(plant, scenario, q_kvar, ratings, side))
        model = plants.get(1 + unknown.impedance_share).linear_model()
        proved, delay_rounds = (model.reactance, model.dv_dp), study.spec.training.delay_rounds
        clip_slopes = ClipSlopes(study, plants, idle.taps, int(lowest.argmin()))
        return cls(proved, tuple(filter(None, checked)), idle, delay_rounds, clip_slopes)

    def in_the_field(self, ders: Sequence[Der]) -> "Coupling":
        """For real inverters, which absorb with the room that a cap frees. So p moves q too."""
        dq_dp = freed_kvar_per_kw(Ratings.of(ders))
        if unbounded := _ids(ders, np.isinf(dq_dp)):
            raise CertificateError(
                f"no response time can be certified for {listing(unbounded)}: with active priority "
                "and a peak power that reaches s_kva, the first kW curtailed frees room for many "
                'kvar, and the inverter can swing. Set priority = "reactive", as IEEE 1547 has it, '
                "and train again."
            )
        return replace(self, checked=tuple(point.freeing(dq_dp) for point in self.checked))

    def matrices(self, curtailing: Flags) -> list[Matrix]:
        """The `loop_matrix` of the linear model, and then of each checked point."""
        checked = (point.matrix(curtailing) for point in self.checked)
        return [loop_matrix(*self.proved, curtailing), *checked]

    def certify(self, fleet: Fleet, epsilon: float | None = None) -> Certificate:
        """Of the fleet's curves, with `epsilon` on every channel; by default a fast, safe one.

        If any DER is `at_rating`, no ε is checked, and the default is safe for the others.
        """
        slopes = self._dp_dq(fleet)
        absorbing, injecting = np.nan_to_num(slopes, posinf=0.0)

        def certified(*by_side: Vector) -> Certificate:
            points = (p._replace(dp_dq=np.maximum(p.dp_dq, by_side[p.side])) for p in self.checked)
            proved, *checked = replace(self, checked=tuple(points)).matrices(fleet.curtailing)
            return certify(proved, fleet.all_slopes(), checked, epsilon, self.delay_rounds)

        try:
            found = certified(absorbing, injecting)
        except CertificateError:
            certified(absorbing, 0 * injecting)  # raises, unless the injection is to blame
            raise CertificateError(
                "no ε can be certified: at the lowest voltage, reactive priority has "
                f"{listing(_ids(fleet.ders, injecting < 0))} give up power to inject q, which "
                "lowers the voltage further. Use gentler curves, or a lower q_max_kvar."
            ) from None
        return replace(found, epsilon_max_checked=0.0) if np.isinf(slopes).any() else found

    def at_rating(self, fleet: Fleet) -> list[str]:
        """The DERs that come to absorb nearly all of `s_kva` in the sun, where p can swing."""
        return _ids(fleet.ders, np.isinf(self._dp_dq(fleet)[ABSORBING]))

    def _dp_dq(self, fleet: Fleet) -> Matrix:
        """[2, D] dp/dq on each side, where this fleet settles."""
        at_full_support = np.zeros((2, len(fleet.ders)))
        for point in self.checked:
            steepest = np.maximum if point.side == ABSORBING else np.minimum
            at_full_support[point.side] = steepest(at_full_support[point.side], point.dp_dq)
        return self.clip_slopes.of(fleet, at_full_support)


def _ids(ders: Sequence[Der], chosen: Flags) -> list[str]:
    return [ders[n].id for n in np.flatnonzero(chosen).tolist()]


@lru_cache(maxsize=1)
def coupling_of(study: Study) -> Coupling:
    """Kept for the last study, since a comparison certifies many fleets on one."""
    return Coupling.of(study, Plants(study))


def _point_at(
    plant: Plant, scenario: Scenarios, q_kvar: Matrix, ratings: Ratings, side: int
) -> _Point | None:
    """None if that power flow diverges."""
    produced = replace(scenario, der_kw=ratings.produced_kw(scenario.der_kw, q_kvar))
    if ratings.curtails.any() or np.isfinite(ratings.clipping_kva).any():
        found = plant.linearise(produced, q_kvar, by_p=True)
    else:
        found = plant.linearise(produced, q_kvar)
    if not found.at.converged[0]:
        return None
    dv_dp = found.by_p.der_dv_dp[0] if found.by_p else None
    return _Point(side, found.der_dv_dq[0], dv_dp, tangents(ratings, scenario.der_kw, q_kvar)[0])


def certify_curves(
    study: Study,
    curves: Sequence[Curve],
    epsilon: float | None = None,
    watt_curves: Sequence[Curve | None] = (),
) -> Certificate:
    """Find the step sizes at which these curves converge on the study's feeder.

    The bound is proved on the linear model, and checked on AC power flows at the extremes of the
    training profile. It holds for the study's `training.delay_rounds`, and at the largest impedance
    of its `[uncertainty]`. Where reactive priority clips, the check follows the fleet to where it
    settles, and passes no ε if a DER then absorbs nearly its whole rating.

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


def at_stable_step(study: Study, fleet: Fleet) -> Fleet:
    """At a certified ε, or at the standard's if none can be certified."""
    try:
        return fleet.with_epsilon(coupling_of(study).certify(fleet).epsilon)
    except CertificateError:
        return fleet.with_epsilon(ieee1547.epsilon_for(ieee1547.DEFAULT_RESPONSE_S))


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
