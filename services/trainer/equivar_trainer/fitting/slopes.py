"""How steep curves may be, for the certificate to hold at the wanted ε."""

import numpy as np

from equivar.arrays import Vector
from equivar.control.certificate import Loop
from equivar.control.ratings import Ratings
from equivar.study.certify import proved_reactance, worst_reactances
from equivar.study.model import Study
from equivar_trainer.channels import watt_ratings

_SETTLING_EPSILON = 0.06
"""Curves stay gentle enough for this ε, which leaves under 0.1 % of a step after a minute."""
_PAIR_SETTLING_EPSILON = 0.05
"""As that, where two curves share the loop gain. It leaves 0.2 % of a step after a minute."""
_WATT_STEEPNESS = 2.0
"""Volt/Watt curves cross their range this many times sooner, as a gentle one wastes more energy."""
_MARGIN = 1.25
"""On the loop gain, for operating points worse than those checked."""


def slope_caps(study: Study) -> Vector:
    """[D] kvar per p.u. Each DER may cross its whole range over the same span of voltage."""
    return pair_slope_caps(study)[0]


def pair_slope_caps(study: Study) -> tuple[Vector, Vector]:
    """`slope_caps`, and kW per p.u. for the Volt/Watt curve of each DER with `curtail`."""
    spec, ratings = study.spec.training, Ratings.of(study.ders)
    span = ratings.span_kvar
    watt_span = watt_ratings(study).span_kvar * _WATT_STEEPNESS
    spans = np.r_[span, watt_span]
    settling = _PAIR_SETTLING_EPSILON if len(watt_span) else _SETTLING_EPSILON
    epsilon = spec.epsilon or settling / np.sqrt(1 + 2 * spec.delay_rounds)
    matrices = proved_reactance(study, ratings.curtails), *worst_reactances(study, ratings.curtails)
    loops = [Loop.of(matrix, spans * _MARGIN) for matrix in matrices]
    low, high = 1e-3, 1e6
    for _ in range(40):
        middle = np.sqrt(low * high)
        bound = min(loop.scaled(middle).largest_stable_step(spec.delay_rounds) for loop in loops)
        low, high = (middle, high) if bound > epsilon else (low, middle)
    return np.minimum(low * span, spec.max_slope_kvar_per_pu or np.inf), low * watt_span
