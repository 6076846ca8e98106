"""A plant made linear around the fleet's equilibrium in each scenario, corrected as it moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from equivar.arrays import Indices, Matrix
from equivar.control.channels import Channels
from equivar.control.der import Ratings
from equivar.control.limits import Limits
from equivar.plant.base import Plant, Scenarios, chunks
from equivar.plant.three_phase.rough import ROUGH_PU, roughly
from equivar_trainer.channels import driven_by
from equivar_trainer.problem.equilibrium import Clipping, Knots, equilibrium

_SENSITIVITY_SAMPLES = 16
"""dv/dq changes by a few per cent over a day, so a handful of steps gives its mean."""
_NO_CAP_KW = 1e12
"""Above any power that a study allows."""
_CACHE_SHARE = 16
"""Chunks this many times smaller than usual stay in the processor's cache."""
_MOVED_PU = 2e-4
"""Over a move this small, an error of a tenth in dv/dq is a fifth of the violation tolerance."""
_SETTLED_SHARE = 1e-4
"""Of a DER's range. What is left shifts a voltage by a few millionths of a p.u."""
_FROM_ZERO = Limits(0.0, 0.0)
"""Against these, a voltage less its limit is the voltage itself."""


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """One set for all scenarios. Each scenario's own offset makes up for the difference."""

    dv_dq: Matrix
    reactance: Matrix
    resistance: Matrix

    @classmethod
    def average(
        cls, plant: Plant, scenarios: Scenarios, channels: Channels | None = None
    ) -> "Sensitivities":
        rows = np.linspace(0, len(scenarios) - 1, _SENSITIVITY_SAMPLES).astype(int)
        der_kw, driven = scenarios.der_kw[rows], driven_by(channels, plant) if channels else plant
        model = driven.linearise(scenarios[rows], channels.idle(der_kw) if channels else 0 * der_kw)
        means = (np.nanmean(part, axis=0) for part in (model.dv_dq, model.der_dv_dq))
        return cls(next(means), next(means), driven.linear_model().resistance)


class Surrogate:
    """v = idle + dv_dq·q in each scenario: exact at the q of the last `correct`.

    `variants` are other plants with the same nodes, each with the scenarios that it solves in place
    of `plant`. `power_share` is as for `equilibrium`. Live controls stand at the scenarios' taps in
    the first `held` scenarios. In the others they act, row after row, at each `correct`. Here q
    stands for all the `channels`, and the loss includes what is curtailed.
    """

    def __init__(
        self,
        plant: Plant,
        scenarios: Scenarios,
        ratings: Ratings,
        sensitivities: Sensitivities,
        variants: Sequence[tuple[Plant, Indices]] = (),
        power_share: Matrix | None = None,
        held: int = 0,
        channels: Channels | None = None,
    ) -> None:
        self._channels = channels = channels or Channels.of(ratings, scenarios.der_kw)
        self._plant, self._scenarios, self._model = plant, scenarios, sensitivities
        self._tolerance_pu = 0.0 if scenarios.taps is None else ROUGH_PU
        """Live controls take many power flows, and their deadbands dwarf what this leaves."""
        self._held, self._switchgear = held, plant.switchgear
        own = np.ones(len(scenarios), dtype=bool)
        for _, rows in variants:
            own[rows] = False
        self._plants = [(plant, np.flatnonzero(own)), *variants]
        self._low, self._high = channels.limits(scenarios.der_kw)
        self._q_kvar = channels.idle(scenarios.der_kw)
        self._solved_kvar = self._q_kvar.copy()
        self._power_share = np.zeros_like(self._q_kvar)
        if power_share is not None:
            self._power_share = power_share.take(channels.readers, axis=1)
        self._idle_pu = np.ones((len(scenarios), len(plant.nodes)))
        self._der_idle_pu = np.ones_like(self._q_kvar)
        self.loss_kw = np.zeros(len(scenarios))
        self.converged = np.ones(len(scenarios), dtype=bool)
        self.ever_converged = ~self.converged
        """Only these have offsets, and so voltages that a gradient can be taken of."""
        self.watch(np.arange(len(plant.nodes)))
        self.correct()

    @property
    def taps(self) -> Matrix | None:
        """[S, C] where live controls stand in each scenario."""
        return self._scenarios.taps

    def hold_taps(self, taps: Matrix) -> None:
        """Put the held scenarios' controls at `taps` [held, C], from the next `correct` on."""
        assert self.taps is not None
        self.taps[: self._held] = taps

    def correct(self) -> None:
        """Run the real power flow at the present q. A diverged scenario keeps its offsets."""
        for plant, rows in self._plants:
            plant.switchgear = self._switchgear
            self._solve(plant, rows[rows < self._held], live=False)
            self._solve(plant, rows[rows >= self._held], live=True)
        self.watch(self._watched)

    def correct_moved(self) -> None:
        """The same, but only where q has moved since, and with every control left where it is."""
        moves_pu = (self._q_kvar - self._solved_kvar) @ self._model.reactance.T
        moved = np.abs(moves_pu).max(axis=1) > _MOVED_PU
        for plant, rows in self._plants:
            self._solve(plant, rows[moved[rows]], live=False)
        self.watch(self._watched)

    def _solve(self, plant: Plant, rows: Indices, *, live: bool) -> None:
        driven = driven_by(self._channels, plant)
        for part in (rows[chunk] for chunk in chunks(len(rows), len(plant.nodes))):
            scenarios, q_kvar = self._scenarios[part], self._q_kvar[part]
            with roughly(plant, self._tolerance_pu):
                solved = driven.solve(replace(scenarios, taps=None) if live else scenarios, q_kvar)
            self.converged[part], self.loss_kw[part] = solved.converged, solved.loss_kw
            self.ever_converged[part] |= solved.converged
            self._solved_kvar[part] = q_kvar
            if self.taps is not None and solved.taps is not None:
                self.taps[part] = solved.taps
            for idle, v_pu, matrix in (
                (self._idle_pu, solved.v_pu, self._model.dv_dq),
                (self._der_idle_pu, solved.der_v_pu, self._model.reactance),
            ):
                idle[part[solved.converged]] = (v_pu - q_kvar @ matrix.T)[solved.converged]

    def settle(
        self, knots: Knots, rows: Indices | slice = slice(None), bias_pu: Matrix | float = 0.0
    ) -> Tensor:
        """Move those scenarios to the curves' equilibrium, with meters that read `bias_pu` high."""
        channels = self._channels
        if isinstance(bias_pu, np.ndarray) and len(channels.powered):
            bias_pu = bias_pu.take(channels.readers, axis=1)
        read_pu = self._der_idle_pu[rows] + bias_pu
        limits = self._low[rows], self._high[rows]
        q_kvar = equilibrium(
            *_for_every_channel(knots, len(channels)),
            read_pu,
            self._model.reactance,
            *limits,
            self._q_kvar[rows],
            _SETTLED_SHARE,
            self._power_share[rows],
            Clipping(channels.readers, channels.clipping_kva),
        )
        self._q_kvar[rows] = q_kvar.detach().numpy()
        return q_kvar

    def setpoints(self, count: int) -> Matrix:
        """The present q of the first scenarios."""
        return self._q_kvar[:count]

    def scan(self, limits: Limits = _FROM_ZERO) -> tuple[Matrix, Indices]:
        """[2, S] at the present q, the least v − v_min and the most v − v_max, and their nodes."""
        found = np.empty((2, len(self._q_kvar)))
        nodes = np.empty(found.shape, dtype=np.int64)
        for part in chunks(len(self._q_kvar), _CACHE_SHARE * len(self._model.dv_dq)):
            worst = limits.worst(self._idle_pu[part] + self._q_kvar[part] @ self._model.dv_dq.T)
            nodes[:, part] = worst.low_node, worst.high_node
            found[:, part] = -worst.under_pu, worst.over_pu
        return found, nodes

    def watch(self, nodes: Indices) -> None:
        """Have `extremes` look at those nodes alone. Few of a large feeder's are ever the worst."""
        self._watched = nodes
        everywhere = len(nodes) == len(self._model.dv_dq)
        self._watched_pu = self._idle_pu if everywhere else self._idle_pu.take(nodes, axis=1)

    def extremes(
        self, q_kvar: Tensor, rows: Indices, limits: Limits = _FROM_ZERO
    ) -> tuple[Tensor, Tensor]:
        """As `scan`, over the watched nodes of those scenarios, and differentiable in their q."""
        dv_dq, values = self._model.dv_dq[self._watched], q_kvar.detach().numpy()
        nodes, watched = np.empty((2, len(rows)), dtype=np.int64), limits.at(self._watched)
        for part in chunks(len(rows), _CACHE_SHARE * len(dv_dq)):
            nodes[:, part] = watched.worst_nodes(
                self._watched_pu[rows[part]] + values[part] @ dv_dq.T
            )
        rise = (torch.from_numpy(dv_dq[nodes]) * q_kvar).sum(dim=2)
        lowest, highest = torch.from_numpy(self._watched_pu[rows, nodes]) + rise
        ends = watched.at(nodes[0]).v_min_pu, watched.at(nodes[1]).v_max_pu
        v_min_pu, v_max_pu = (torch.as_tensor(end, dtype=torch.float64) for end in ends)
        return lowest - v_min_pu, highest - v_max_pu

    def loss_gradient(self, count: int) -> Matrix:
        """g [count, D] of the first scenarios: near the present q, loss ≈ gᵀq + qᵀRq."""
        gradient = np.empty_like(self._q_kvar[:count])
        driven = driven_by(self._channels, self._plant)
        for part in chunks(count, self._model.dv_dq.size):
            q_kvar = self._q_kvar[part]
            with roughly(self._plant, self._tolerance_pu):
                found = driven.linearise(self._scenarios[part], q_kvar).dloss_dq
            gradient[part] = np.nan_to_num(found - 2 * q_kvar @ self._model.resistance)
        return gradient


def _for_every_channel(knots: Knots, count: int) -> Knots:
    """A p that has no curve gets a flat one above any power."""
    v_pu, values = knots
    if not (missing := count - len(v_pu)):
        return knots
    flat = values.new_full((*values.shape[:-2], missing, values.shape[-1]), _NO_CAP_KW)
    return torch.cat([v_pu, v_pu[:1].detach().expand(missing, -1)]), torch.cat([values, flat], -2)
