"""What a reward is computed from, and the default one."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from equivar.arrays import Vector
from equivar.control.der import VIOLATION_TOLERANCE_PU
from equivar.simulation.running_plant import Sample, Setting
from equivar.study.model import Study

_EXCESS_UNIT_PU = 0.01
"""Being this much further outside the band costs as much again as leaving it."""
_DIVERGED_REWARD = -100.0
"""As for a voltage about 1 p.u. outside, so that no policy gains by collapsing the feeder."""


@dataclass(frozen=True, eq=False)
class Truth:
    """The feeder as a round left it, free of meter errors. Where it diverged, values are NaN.

    An environment gives one to its `reward` in every round.

    Examples:
        >>> from equivar import FleetEnv
        >>> env = FleetEnv(reward=lambda truth: -truth.loss_kw)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([0.0] * 5)
        >>> round(reward + info["loss_kw"], 6) == 0
        True
    """

    study: Study
    step: int
    """Of the profile."""
    converged: bool
    v_pu: Vector
    """[N] at every node."""
    der_v_pu: Vector
    q_kvar: Vector
    loss_kw: float
    excess_pu: float
    """How far the worst node is outside its band; negative if all are inside."""
    violating: bool
    """As in `Run.violating`: more than the tolerance outside the band, or diverged."""
    taps: Vector
    """[C] the positions of live regulators and capacitors."""
    der_curtailed_kw: Vector
    """[D] the available power that each gives up, to its cap or to its rating."""
    curtailed_kw: float
    """Of all DERs."""

    @classmethod
    def of(cls, study: Study, sample: Sample, setting: Setting) -> "Truth":
        solved = sample.solved
        curtailed_kw = setting.scenario.der_kw[0] - setting.produced.der_kw[0]
        v_pu = solved.v_pu[0]
        excess_pu = float(study.limits.excess_pu(v_pu))
        return cls(
            study=study,
            step=sample.step,
            converged=bool(solved.converged[0]),
            v_pu=v_pu.copy(),
            der_v_pu=solved.der_v_pu[0].copy(),
            q_kvar=sample.q_kvar.copy(),
            loss_kw=float(solved.loss_kw[0]),
            excess_pu=excess_pu,
            violating=not excess_pu <= VIOLATION_TOLERANCE_PU,
            taps=np.empty(0) if solved.taps is None else solved.taps[0].copy(),
            der_curtailed_kw=curtailed_kw,
            curtailed_kw=sum(curtailed_kw.tolist()),
        )

    def info(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _INFO}


_INFO = tuple(field.name for field in fields(Truth) if field.name != "study")

Reward = Callable[[Truth], float | Vector]
"""One value for all, or one for each DER."""


def band_then_loss(truth: Truth) -> float:
    """−(1 + excess/0.01 p.u.) outside the band, less loss and curtailment over the fleet's range.

    That range is of every q and every cap, so that on ordinary feeders the second term is below 1,
    and the band comes first, as in the OPF.

    Args:
        truth: The feeder after a round.

    Returns:
        The environments' default reward. It has no unit, and is −100 on divergence.

    Examples:
        >>> from equivar import FleetEnv, band_then_loss
        >>> def with_wear(truth):
        ...     return band_then_loss(truth) - 1e-5 * abs(truth.q_kvar).sum()
        >>> env = FleetEnv(reward=with_wear)
        >>> observation, info = env.reset(seed=0)
        >>> env.step([0.1] * 5)[1] < 0
        True
    """
    if not truth.converged:
        return _DIVERGED_REWARD
    span_kva = sum(der.q_max_kvar - der.q_min_kvar for der in truth.study.ders)
    span_kva += sum(der.p_peak_kw or 0.0 for der in truth.study.ders if der.curtail)
    outside = 1 + truth.excess_pu / _EXCESS_UNIT_PU if truth.violating else 0.0
    return -outside - (truth.loss_kw + truth.curtailed_kw) / span_kva
