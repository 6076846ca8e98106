"""A plant made linear around the fleet's equilibrium in each scenario, corrected as it moves."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from equivar.arrays import Indices, Matrix
from equivar.control.fleet import Ratings
from equivar.plant.base import Plant, Scenarios, chunks
from equivar_trainer.fitting.equilibrium import equilibrium

Knots = tuple[Tensor, Tensor]

_SENSITIVITY_SAMPLES = 16


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """One set for all scenarios. Each scenario's own offset makes up for the difference."""

    dv_dq: Matrix
    reactance: Matrix
    resistance: Matrix

    @classmethod
    def average(cls, plant: Plant, scenarios: Scenarios) -> "Sensitivities":
        rows = np.linspace(0, len(scenarios) - 1, _SENSITIVITY_SAMPLES).astype(int)
        model = plant.linearise(scenarios[rows], 0 * scenarios.der_kw[rows])
        means = (np.nanmean(part, axis=0) for part in (model.dv_dq, model.der_dv_dq))
        return cls(next(means), next(means), plant.linear_model().resistance)


class Surrogate:
    """v = idle + dv_dq·q in each scenario: exact at the q of the last `correct`."""

    def __init__(
        self, plant: Plant, scenarios: Scenarios, ratings: Ratings, sensitivities: Sensitivities
    ) -> None:
        self._plant, self._scenarios, self._model = plant, scenarios, sensitivities
        self._low, self._high = ratings.limits(scenarios.der_kw)
        self._q_kvar = np.zeros_like(scenarios.der_kw)
        self._idle_pu = np.ones((len(scenarios), len(plant.nodes)))
        self._der_idle_pu = np.ones_like(self._q_kvar)
        self.loss_kw = np.zeros(len(scenarios))
        self.converged = np.ones(len(scenarios), dtype=bool)
        self.correct()

    def correct(self) -> None:
        """Run the real power flow at the present q. A diverged scenario keeps its offsets."""
        for part in chunks(*self._idle_pu.shape):
            solved = self._plant.solve(self._scenarios[part], self._q_kvar[part])
            self.converged[part], self.loss_kw[part] = solved.converged, solved.loss_kw
            for idle, v_pu, matrix in (
                (self._idle_pu, solved.v_pu, self._model.dv_dq),
                (self._der_idle_pu, solved.der_v_pu, self._model.reactance),
            ):
                offset = v_pu - self._q_kvar[part] @ matrix.T
                np.copyto(idle[part], offset, where=solved.converged[:, None])

    def settle(self, knots: Knots, rows: Indices | slice = slice(None)) -> Tensor:
        """Move those scenarios to the equilibrium of the curves, and return its q."""
        inputs = self._der_idle_pu[rows], self._model.reactance, self._low[rows], self._high[rows]
        q_kvar = equilibrium(*knots, *inputs, self._q_kvar[rows])
        self._q_kvar[rows] = q_kvar.detach().numpy()
        return q_kvar

    def extremes(self, q_kvar: Tensor, rows: Indices) -> tuple[Tensor, Tensor]:
        """Lowest and highest voltage of each of those scenarios, differentiable in their q."""
        dv_dq, values = self._model.dv_dq, q_kvar.detach().numpy()
        nodes = np.empty((2, len(rows)), dtype=np.int64)
        for part in chunks(len(rows), 16 * len(dv_dq)):
            v_pu = self._idle_pu[rows[part]] + values[part] @ dv_dq.T
            nodes[:, part] = v_pu.argmin(axis=1), v_pu.argmax(axis=1)
        rise = (torch.from_numpy(dv_dq[nodes]) * q_kvar).sum(dim=2)
        lowest, highest = torch.from_numpy(self._idle_pu[rows, nodes]) + rise
        return lowest, highest

    def loss_gradient(self, count: int) -> Matrix:
        """g [count, D] of the first scenarios: near the present q, loss ≈ gᵀq + qᵀRq."""
        gradient = np.empty_like(self._q_kvar[:count])
        for part in chunks(count, self._model.dv_dq.size):
            q_kvar = self._q_kvar[part]
            found = self._plant.linearise(self._scenarios[part], q_kvar).dloss_dq
            gradient[part] = np.nan_to_num(found - 2 * q_kvar @ self._model.resistance)
        return gradient
