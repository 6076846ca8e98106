"""The certificate of a set of curves on a study's feeder."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.control.certificate import Certificate, certify
from equivar.control.curves import Curve
from equivar.control.fleet import Ratings
from equivar.plant.base import chunks
from equivar.study.model import Study


@lru_cache(maxsize=1)
def idle_extremes(study: Study) -> tuple[Vector, Vector]:
    """Lowest and highest AC voltage at each training step with no control; NaN if it diverges."""
    plant, extremes = study.feeder.plant(study.ders, "ac"), []
    for steps in chunks(len(study.train), len(plant.nodes)):
        scenarios = study.train[steps]
        v_pu = plant.solve(scenarios, 0 * scenarios.der_kw).v_pu
        extremes.append([v_pu.min(axis=1), v_pu.max(axis=1)])
    lowest, highest = np.concatenate(extremes, axis=1)
    return lowest, highest


def worst_reactances(study: Study) -> list[Matrix]:
    """AC dv/dq among the DERs where the training profile is furthest from the linear model.

    Those are its steps of lowest and of highest voltage, with the DERs idle and at full support.
    """
    plant, ratings = study.feeder.plant(study.ders, "ac"), Ratings.of(study.ders)
    lowest, highest = (np.ma.masked_invalid(series) for series in idle_extremes(study))
    found = []
    for step, side in (lowest.argmin(), 1), (highest.argmax(), 0):
        scenario = study.train[int(step) : int(step) + 1]
        for q_kvar in 0 * scenario.der_kw, ratings.limits(scenario.der_kw)[side]:
            linearised = plant.linearise(scenario, q_kvar)
            if linearised.at.converged[0]:
                found.append(linearised.der_dv_dq[0])
    return found


def certify_curves(
    study: Study, curves: Sequence[Curve], epsilon: float | None = None
) -> Certificate:
    """Proved on the linear model and checked at `worst_reactances`, for the study's stated delay.

    Without `epsilon`, a fast and safe one is chosen.
    """
    return certify(
        study.plant().linear_model().reactance,
        np.array([curve.max_slope() for curve in curves]),
        worst_reactances(study),
        epsilon,
        study.spec.training.delay_rounds,
    )
