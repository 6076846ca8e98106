"""The OPF of the linear model, stated in cvxpy. The fast path is tested against this."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from equivar.arrays import Matrix
from equivar.control.der import Band, Ratings
from equivar.control.limits import Limits
from equivar.plant.base import Plant, Scenarios


def reference_opf(
    plant: Plant, scenarios: Scenarios, ratings: Ratings, band: Band | Limits
) -> Matrix:
    """q [S, D] of least loss with every bus in its band, on a linear `plant`.

    Where no q holds the band, it is widened by the least amount that makes that possible.
    """
    span = ratings.span_kvar
    no_kvar = np.zeros_like(scenarios.der_kw)
    produced = replace(scenarios, der_kw=ratings.produced_kw(scenarios.der_kw, no_kvar))
    idle = plant.linearise(produced, no_kvar)
    curvature = plant.linear_model().resistance * np.outer(span, span)
    kw = np.trace(curvature)
    share = cp.Variable(len(span))
    gradient, low, high = (cp.Parameter(len(span)) for _ in range(3))
    judged = np.arange(len(plant.nodes))[Limits.of(band).judged]
    idle_pu, own = cp.Parameter(len(judged)), Limits.of(band).at(judged)
    v_pu = idle_pu + (idle.dv_dq[0, judged] * span) @ share

    def limits(widening: cp.Expression) -> list[cp.Constraint]:
        under, over = own.v_min_pu - v_pu, v_pu - own.v_max_pu
        return [share >= low, share <= high, 100 * under <= widening, 100 * over <= widening]

    allowed, needed = cp.Parameter(), cp.Variable(nonneg=True)
    loss = cp.quad_form(share, curvature / kw, assume_PSD=True) + gradient @ share
    least_loss = cp.Problem(cp.Minimize(loss), limits(allowed))
    least_violation = cp.Problem(cp.Minimize(needed), limits(needed))
    exact = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
    q_kvar = np.empty_like(scenarios.der_kw)
    for row, p_kw in enumerate(scenarios.der_kw):
        low.value, high.value = (limit / span for limit in ratings.limits(p_kw))
        gradient.value, idle_pu.value = idle.dloss_dq[row] * span / kw, idle.at.v_pu[row, judged]
        allowed.value = np.array(0.0)
        least_loss.solve(**exact)
        if share.value is None:
            allowed.value = least_violation.solve(**exact) + 1e-7
            least_loss.solve(**exact)
        q_kvar[row] = span * np.asarray(share.value)
    return q_kvar
