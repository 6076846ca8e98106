"""The monotone network: one hidden tanh layer per DER, valid for any parameter values."""

import numpy as np
import torch
from scipy.special import expit, logsumexp
from torch import Tensor

from equivar.arrays import Matrix, Vector
from equivar.control.curves import TanhCurve
from equivar.control.fleet import Ratings

_KNOTS_PER_WIDTH = 3
_CAP_ROOM = 1.5
"""Under a slope cap, the centres cover this many times the voltage that the full range needs."""
_SLOPE_RIPPLE = 1.01
"""Equal weights w at spacing s ≤ 1/gain have a slope of 2w/s, to within this factor."""


class MonotoneNetwork(torch.nn.Module):
    """Evenly spaced tanh steps share out each DER's q range, by a softmax with a ceiling.

    The shares are positive and add up to at most one, so a curve never rises and never leaves its
    range. The ceiling on each share bounds the slope. With `full_range`, the shares add up to
    exactly one, so the curve reaches both limits. `sharpness`, at most one, is the gain times the
    spacing of the centres.
    """

    def __init__(
        self,
        ratings: Ratings,
        first_pu: Vector,
        last_pu: Vector,
        slope_caps: Vector,
        *,
        neurons: int,
        sharpness: float,
        full_range: bool,
    ) -> None:
        super().__init__()
        width = last_pu - first_pu
        if full_range:
            width = np.maximum(width, _CAP_ROOM * ratings.span_kvar / slope_caps)
        spacing = width / (neurons - 1)
        start_pu = (first_pu + last_pu - width) / 2
        self.centres = torch.tensor(start_pu[:, None] + np.outer(spacing, np.arange(neurons)))
        self.gain = torch.tensor(sharpness / spacing)
        self.q_min, self.span = torch.tensor(ratings.q_min_kvar), torch.tensor(ratings.span_kvar)

        ceiling = np.minimum(1.0, slope_caps * spacing / ratings.span_kvar / _SLOPE_RIPPLE)[:, None]
        unused = np.ones((len(width), 0 if full_range else 2))  # below the curve, and above it
        self.ceiling = torch.tensor(np.hstack([ceiling.repeat(neurons, axis=1), unused]))
        logits = np.hstack(
            [np.zeros((len(width), neurons)), unused * np.log(ceiling * neurons / 4)]
        )
        self.logits = torch.nn.Parameter(torch.tensor(logits))

        # Counted in spacings, every DER has the same knots and the same activations there.
        steps = np.arange(-6, sharpness * (neurons - 1) + 6, 1 / _KNOTS_PER_WIDTH) / sharpness
        self._knots = torch.tensor(start_pu[:, None] + np.outer(spacing, steps))
        self._basis = torch.tensor(np.tanh(sharpness * (steps - np.arange(neurons)[:, None])))

    def activations(self, v_pu: Tensor) -> Tensor:
        """[D, neurons, n] for voltages [D, n]. They do not depend on the parameters."""
        return torch.tanh(self.gain[:, None, None] * (v_pu[:, None, :] - self.centres[:, :, None]))

    def forward(self, activations: Tensor) -> Tensor:
        """q in kvar [D, n]."""
        offset, weights = self._layer()
        return offset[:, None] + (weights[:, None, :] @ activations)[:, 0]

    def knots(self) -> tuple[Tensor, Tensor]:
        return self._knots, self.forward(self._basis)

    def optimiser(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.08, betas=(0.9, 0.99), eps=1e-12)

    def constrain(self) -> None:
        """Every parameter value is valid."""

    def curves(self) -> tuple[TanhCurve, ...]:
        offset, weights = (part.detach().numpy() for part in self._layer())
        rows = zip(offset.tolist(), weights, self.centres.numpy(), self.gain.tolist(), strict=True)
        return tuple(TanhCurve(*row) for row in rows)

    def _layer(self) -> tuple[Tensor, Tensor]:
        shares, neurons = self._shares(), self.centres.shape[1]
        steps, below = shares[:, :neurons], shares[:, neurons : neurons + 1].sum(dim=1)
        offset = self.q_min + self.span * (below + steps.sum(dim=1) / 2)
        return offset, -self.span[:, None] * steps / 2

    def _shares(self) -> Tensor:
        """ceiling·sigmoid(logit + shift), shifted so that each DER's shares add up to 1."""
        shift = torch.tensor(_shift(self.logits.detach().numpy(), self.ceiling.numpy()))
        filled = torch.sigmoid(self.logits + shift)
        # A Newton step from the root leaves its value alone and gives it its derivative.
        slope = (self.ceiling * filled * (1 - filled)).sum(dim=1, keepdim=True).detach()
        total = (self.ceiling * filled).sum(dim=1, keepdim=True)
        shift = shift - (total - total.detach()) / slope.clamp(min=1e-9)
        shares = self.ceiling * torch.sigmoid(self.logits + shift)
        return shares / shares.sum(dim=1, keepdim=True)


def _shift(logits: Matrix, ceiling: Matrix) -> Matrix:
    """The root of Σ ceiling·sigmoid(logit + shift) = 1, by Newton's method inside a bracket."""
    low, high = -logits.max(axis=1) - 40, -logits.min(axis=1) + 40
    shift = -logsumexp(logits, axis=1, b=ceiling)
    for _ in range(200):
        filled = expit(logits + shift[:, None])
        surplus = (ceiling * filled).sum(axis=1) - 1
        if np.abs(surplus).max() < 1e-12:
            break
        low, high = np.where(surplus < 0, shift, low), np.where(surplus > 0, shift, high)
        newton = shift - surplus / np.maximum((ceiling * filled * (1 - filled)).sum(axis=1), 1e-300)
        shift = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
    return np.asarray(shift[:, None])
