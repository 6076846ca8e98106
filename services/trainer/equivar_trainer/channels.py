"""A plant that is driven by channels, so that the OPF and the fit treat p as they treat q."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from equivar.arrays import Matrix
from equivar.control.channels import Channels
from equivar.plant.base import Linearisation, LinearModel, Plant, Scenarios, Solutions, Switchgear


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
