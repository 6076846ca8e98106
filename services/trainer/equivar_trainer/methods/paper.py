"""The fit of the paper's section IV: each DER's curve by least squares on its OPF setpoints.

docs/method/method.md cites the paper, and lists where Equivar departs from it. The paper's rule and
its bound on ε, in section V and Proposition 1, are `equivar.control.rule` and `.certificate`.
"""

import numpy as np
import torch

from equivar.arrays import Matrix, Vector
from equivar.progress import Progress
from equivar_trainer.methods import Fit
from equivar_trainer.problem import Problem
from equivar_trainer.shapes.network import MonotoneNetwork

_NEURONS, _EPOCHS, _RATE = 200, 1000, 0.01
"""The paper's network, and its training by Adam."""
_SHARPNESS = 0.08
"""A gain of about 200 per p.u. when a DER sees 0.06 p.u. of voltage."""
_BINS = 200
"""As many as the paper's network has neurons. A fit then costs the same for any profile."""


def fit(problem: Problem, progress: Progress) -> Fit:
    """It reads v alone, caps no p, and takes the meters as exact."""
    # 1. The data: the OPF of every scenario gives each DER one pair of its own v and q.
    v_pu, q_kvar, weights = problem.opf_points(progress)

    # 2. The model: one hidden tanh layer a DER, which never rises and keeps to the q limits. Its
    #    centres lie over the OPF's voltages, and beyond them the curve stays flat.
    ranges, slope_caps = problem.limits[0]
    lowest, highest = v_pu.min(axis=0), v_pu.max(axis=0)
    beyond = np.maximum(highest - lowest, 0.01) / 10
    layout = ranges, lowest - beyond, highest + beyond, slope_caps
    network = MonotoneNetwork(*layout, neurons=_NEURONS, sharpness=_SHARPNESS, full_range=False)

    # 3. The fit: the least mean of (φ(v) − q)², for each DER apart from the others.
    fit_points(network, v_pu, q_kvar, weights, _EPOCHS, _RATE, progress)
    return Fit(network.curves(), network.knots(), {"inputs": ["v"]}, allows_for_errors=False)


def fit_points(
    network: MonotoneNetwork,
    v_pu: Matrix,
    q_kvar: Matrix,
    weights: Vector,
    epochs: int,
    learning_rate: float,
    progress: Progress,
) -> None:
    """Least squares of φ(v) against q, both [S, D], by Adam.

    Points are pooled in narrow voltage bins, so an epoch costs the same for a day as for a year.
    """
    pooled = np.array([_pool(v, q, weights) for v, q in zip(v_pu.T, q_kvar.T, strict=True)])
    mass, v, q = torch.tensor(pooled).unbind(dim=1)
    activations = network.activations(v)
    optimiser = torch.optim.Adam(network.parameters(), lr=learning_rate, eps=1e-12)
    for epoch in range(epochs):
        optimiser.zero_grad()
        (mass * ((network(activations) - q) / network.span[:, None]) ** 2).sum().backward()
        optimiser.step()
        progress("Fitting the OPF points", epoch + 1, epochs)


def _pool(v_pu: Vector, q_kvar: Vector, weights: Vector) -> list[Vector]:
    bins = np.digitize(v_pu, np.linspace(v_pu.min(), v_pu.max(), _BINS + 1)[1:-1])
    mass, *sums = (np.bincount(bins, weights * x, _BINS).astype(float) for x in (1, v_pu, q_kvar))
    return [mass, *(total / np.where(mass > 0, mass, 1) for total in sums)]
