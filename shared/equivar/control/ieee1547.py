"""The Volt/Var and Volt/Watt settings of IEEE 1547-2018, category B, and other codes in its form.

The codes' figures are those of public implementations, which docs/reference/comparison.md names.
"""

from dataclasses import dataclass
from math import log
from typing import NamedTuple

import numpy as np

from equivar.control.curves import PiecewiseCurve, cut_curve
from equivar.control.der import Der
from equivar.control.rule import ROUNDS_PER_MINUTE

DEFAULT_V_PU = (0.92, 0.98, 1.02, 1.08)
DEFAULT_RESPONSE_S = 5.0
DEFAULT_WATT_RESPONSE_S = 10.0
Q_SHARE_OF_NAMEPLATE = 0.44

V_REF_RANGE_PU = (0.95, 1.05)
DEADBAND_REACH_PU = 0.03
"""V2 and V3 are at most this far from Vref."""
OUTER_REACH_PU = 0.18
"""V1 and V4 are at most this far from Vref."""
SHORTEST_RAMP_PU = 0.02
RESPONSE_RANGE_S = (1.0, 90.0)

WATT_V1_RANGE_PU = (1.05, 1.09)
WATT_SHORTEST_RAMP_PU = 0.01
WATT_HIGHEST_V2_PU = 1.10
WATT_RESPONSE_RANGE_S = (0.5, 60.0)

_ROUND_S = 60 / ROUNDS_PER_MINUTE
_AUSTRALIAN_NOMINAL_V = 230.0


class RampRange(NamedTuple):
    """Where a curve of two points may fall."""

    lowest_pu: float
    shortest_pu: float
    highest_pu: float


CAP_RAMP = RampRange(WATT_V1_RANGE_PU[0], WATT_SHORTEST_RAMP_PU, WATT_HIGHEST_V2_PU)


def longest_response_s(curtails: bool) -> float:
    """Of an inverter whose curves all have the same response time."""
    return (WATT_RESPONSE_RANGE_S if curtails else RESPONSE_RANGE_S)[1]


def default_curve(der: Der) -> PiecewiseCurve:
    """The default voltages, with Q1 and Q4 at the DER's own q limits."""
    return PiecewiseCurve(np.array(DEFAULT_V_PU), np.array([der.q_max_kvar, 0, 0, der.q_min_kvar]))


def nameplate_kva(der: Der) -> float:
    """`s_kva`; without it, the least rating that carries the peak power and the q limits."""
    q_kvar = max(der.q_max_kvar, -der.q_min_kvar)
    return der.s_kva or max(
        q_kvar / Q_SHARE_OF_NAMEPLATE, float(np.hypot(der.p_peak_kw or 0, q_kvar))
    )


def epsilon_for(response_s: float) -> float:
    """The ε that covers 90 % of a step in `response_s`, with the voltage held."""
    return float(1 - 0.1 ** (_ROUND_S / response_s))


def response_time_s(epsilon: float) -> float:
    """The inverse of `epsilon_for`."""
    return 0.0 if epsilon >= 1 else _ROUND_S * log(0.1) / log(1 - epsilon)


@dataclass(frozen=True)
class GridCode:
    var_v_pu: tuple[float, ...]
    injected_share: float
    """Of the nameplate kVA, at the first voltage. q is 0 between the middle two."""
    absorbed_share: float
    watt_v_pu: tuple[float, ...]
    least_power_share: float
    """Of the rated power, at the second voltage."""
    response_s: float = DEFAULT_RESPONSE_S
    watt_response_s: float = DEFAULT_WATT_RESPONSE_S

    def curve(self, der: Der) -> PiecewiseCurve:
        """Volt/Var, cut to the DER's q limits."""
        shares = np.array([self.injected_share, 0, 0, -self.absorbed_share])
        whole = PiecewiseCurve(np.array(self.var_v_pu), shares * nameplate_kva(der))
        return cut_curve(whole, der.q_min_kvar, der.q_max_kvar)

    def watt_curve(self, rated_kw: float) -> PiecewiseCurve:
        caps_kw = rated_kw * np.array([1, self.least_power_share])
        return PiecewiseCurve(np.array(self.watt_v_pu), caps_kw)


def _australian_pu(*volts: float) -> tuple[float, ...]:
    return tuple(v / _AUSTRALIAN_NOMINAL_V for v in volts)


GRID_CODES = {
    "ieee1547-pair": GridCode(DEFAULT_V_PU, 0.44, 0.44, (1.06, 1.10), 0.0),
    "hawaii-14h": GridCode((0.94, 0.97, 1.03, 1.06), 0.44, 0.44, (1.06, 1.10), 0.0),
    "as4777-a": GridCode(
        _australian_pu(207, 220, 240, 258), 0.44, 0.60, _australian_pu(253, 260), 0.2
    ),
}
"""By controller name. Only IEEE 1547's response times are known, and the others borrow them."""
