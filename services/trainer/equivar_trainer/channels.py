"""Plants with further setpoints, so that the OPF and the fit treat p, and taps, as they treat q."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from equivar.arrays import Matrix
from equivar.control.channels import Channels
from equivar.control.panel import Panel
from equivar.plant.base import Linearisation, LinearModel, Plant, Scenarios, Solutions, Switchgear

_NUDGE_TAPS = 0.01
"""About 6e-5 p.u.: far above a power flow's rounding, and far below its curvature."""


class ChannelPlant:
    """A plant that takes K setpoints for its D values of q. Its loss includes what is curtailed."""

    def __init__(self, plant: Plant, channels: Channels) -> None:
        self._plant, self._channels, self.nodes = plant, channels, plant.nodes

    @property
    def switchgear(self) -> Switchgear:
        return self._plant.switchgear

    @switchgear.setter
    def switchgear(self, value: Switchgear) -> None:
        self._plant.switchgear = value

    def solve(self, scenarios: Scenarios, setpoints: Matrix) -> Solutions:
        q_kvar, p_kw = self._channels.split(scenarios.der_kw, setpoints)
        solved = self._plant.solve(replace(scenarios, der_kw=p_kw), q_kvar)
        return self._widened(solved, scenarios.der_kw - p_kw)

    def linearise(self, scenarios: Scenarios, setpoints: Matrix) -> Linearisation:
        powered, readers = self._channels.powered, self._channels.readers
        q_kvar, p_kw = self._channels.split(scenarios.der_kw, setpoints)
        found = self._plant.linearise(replace(scenarios, der_kw=p_kw), q_kvar, by_p=True)
        assert found.by_p is not None
        return Linearisation(
            self._widened(found.at, scenarios.der_kw - p_kw),
            np.dstack([found.dv_dq, found.by_p.dv_dp[..., powered]]),
            np.dstack([found.der_dv_dq, found.by_p.der_dv_dp[..., powered]])[:, readers],
            np.hstack([found.dloss_dq, found.by_p.dloss_dp[:, powered] - 1.0]),
        )

    def linear_model(self) -> LinearModel:
        model, powered = self._plant.linear_model(), self._channels.powered
        assert model.dv_dp is not None
        return LinearModel(
            np.hstack([model.reactance, model.dv_dp[:, powered]])[self._channels.readers],
            block_diag(model.resistance, model.resistance[np.ix_(powered, powered)]),
        )

    def _widened(self, solved: Solutions, curtailed_kw: Matrix) -> Solutions:
        return replace(
            solved,
            der_v_pu=solved.der_v_pu[:, self._channels.readers],
            loss_kw=solved.loss_kw + curtailed_kw.sum(axis=1),
        )


AnyPlant = Plant | ChannelPlant


def driven_by(channels: Channels, plant: Plant) -> AnyPlant:
    return ChannelPlant(plant, channels) if len(channels.powered) else plant


class TapPlant:
    """A plant whose last setpoints are the positions of the controls of `panels`. None acts.

    A regulator's tap is a continuous value, and a capacitor takes whole steps. The other controls
    are held where the scenarios' `taps` have them.
    """

    def __init__(self, plant: AnyPlant, panels: Sequence[Panel]) -> None:
        self._plant, self.nodes, self.panels = plant, plant.nodes, panels
        self.controls = [plant.switchgear.names.index(panel.name) for panel in panels]

    def split(self, scenarios: Scenarios, setpoints: Matrix) -> tuple[Scenarios, Matrix]:
        """The scenarios with those positions held, and the other setpoints."""
        assert scenarios.taps is not None
        taps, others = scenarios.taps.copy(), setpoints.shape[1] - len(self.controls)
        taps[:, self.controls] = setpoints[:, others:]
        return replace(scenarios, taps=taps, lasts_s=None), setpoints[:, :others]

    def solve(self, scenarios: Scenarios, setpoints: Matrix) -> Solutions:
        return self._plant.solve(*self.split(scenarios, setpoints))

    def linearise(self, scenarios: Scenarios, setpoints: Matrix) -> Linearisation:
        """The derivatives by each position are central differences, within its range.

        One side alone would err by more than the slope itself where regulators share a loop.
        """
        found = self._plant.linearise(*self.split(scenarios, setpoints))
        at, columns = found.at, [(found.dv_dq, found.der_dv_dq, found.dloss_dq)]
        for column, panel in enumerate(self.panels, found.dloss_dq.shape[1]):
            nudge = _NUDGE_TAPS if panel.device == "regulators" else 1.0
            below, above = setpoints.copy(), setpoints.copy()
            below[:, column] = (below[:, column] - nudge).clip(min=panel.lowest)
            above[:, column] = (above[:, column] + nudge).clip(max=panel.lowest + panel.steps)
            low, high = self.solve(scenarios, below), self.solve(scenarios, above)
            at = replace(at, converged=at.converged & low.converged & high.converged)
            apart = (above - below)[:, [column]]
            dv, der_dv = (high.v_pu - low.v_pu) / apart, (high.der_v_pu - low.der_v_pu) / apart
            dloss = (high.loss_kw - low.loss_kw)[:, None] / apart
            columns.append((dv[..., None], der_dv[..., None], dloss))
        slopes = (np.concatenate(parts, axis=-1) for parts in zip(*columns, strict=True))
        dv_dq, der_dv_dq, dloss_dq = slopes
        return Linearisation(at, dv_dq, der_dv_dq, dloss_dq)
