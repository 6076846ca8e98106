"""The monotone network: one hidden tanh layer per DER, valid for any parameter values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.special import expit, logit, logsumexp
from torch import Tensor

from equivar.arrays import Array, Matrix, Vector
from equivar.control.curves import BlendedCurve, Hats, PiecewiseCurve, TanhCurve
from equivar.control.der import Ratings
from equivar_trainer.opf import Opf
from equivar_trainer.problem import Problem
from equivar_trainer.shapes.breakpoints import REACH_PU

_KNOTS_PER_WIDTH = 3
"""Samples in 1/gain, so that straight lines between them follow each tanh closely."""
_CAP_ROOM = 1.5
"""Under a slope cap, the centres cover this many times the voltage that the full range needs."""
_SLOPE_RIPPLE = 1.01
"""Equal weights w at spacing s ≤ 1/gain have a slope of 2w/s, to within this factor."""
_NO_CHANGE = 1e-12
"""In a tanh between two knots: far below the 1e-9 to which exports are checked."""
_DEEPEST_FADE = 5.0
"""A logit this far down leaves next to no share, and Adam can still raise it in 60 steps."""
_LEAST_FILL = 1e-5
"""Of its ceiling, for a share that is set: one of exactly 0 or 1 has no logit."""
_NEURONS = 400
"""Centres about 2e-4 p.u. apart on a band of ±3 %, which is near what counts as a violation."""
_CURTAILED_SHARE = 1e-4
"""Of a DER's peak. The OPF curtails less than this only by rounding."""
_FIRST_FALL_ROOM = 1.25
"""A cap's first fall is this much wider than the slope cap asks, so that the fit can steepen it."""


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
        self._last_shift: Array = np.empty(0)

        # Counted in spacings, every DER has the same knots and the same activations there.
        steps = np.arange(-6, sharpness * (neurons - 1) + 6, 1 / _KNOTS_PER_WIDTH) / sharpness
        self._knots = torch.tensor(start_pu[:, None] + np.outer(spacing, steps))
        basis = np.tanh(sharpness * (steps[:, None] - np.arange(neurons)))
        # A tanh changes at few of the knots, so summing its changes is cheaper than its values.
        changes = np.diff(basis, axis=0, prepend=0)
        self._changes = csr_array(np.where(np.abs(changes) > _NO_CHANGE, changes, 0))

    def activations(self, v_pu: Tensor) -> Tensor:
        """[D, neurons, n] for voltages [D, n]. They do not depend on the parameters."""
        return torch.tanh(self.gain[:, None, None] * (v_pu[:, None, :] - self.centres[:, :, None]))

    def forward(self, activations: Tensor) -> Tensor:
        """q in kvar [D, n]."""
        offset, weights = self._layer(self.logits)
        return offset[:, None] + (weights[:, None, :] @ activations)[:, 0]

    def knots(self, logits: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Voltages [D, K] and kvar [..., D, K], for its own logits or for others [..., D, n]."""
        offset, weights = self._layer(self.logits if logits is None else logits)
        changes = _SparseProduct.apply(weights, self._changes)  # type: ignore[no-untyped-call]
        return self._knots, offset[..., None] + changes.cumsum(dim=-1)

    def optimiser(self) -> torch.optim.Optimizer:
        return _adam(self)

    def constrain(self) -> None:
        """Every parameter value is valid."""

    def curves(self, logits: Tensor | None = None) -> tuple[TanhCurve, ...]:
        layer = self._layer(self.logits if logits is None else logits)
        offset, weights = (part.detach().numpy() for part in layer)
        rows = zip(offset.tolist(), weights, self.centres.numpy(), self.gain.tolist(), strict=True)
        return tuple(TanhCurve(*row) for row in rows)

    def start_between(self, first_pu: Vector, last_pu: Vector, fade_pu: Vector | float) -> None:
        """Start with the fall between those voltages. For a network with `full_range`."""
        centres = self.centres.numpy()
        outside = np.maximum(first_pu[:, None] - centres, centres - last_pu[:, None]).clip(0)
        faded = outside / np.reshape(fade_pu, (-1, 1))
        self.logits.data = torch.tensor(-np.minimum(faded, _DEEPEST_FADE))

    def imitate(self, curves: Sequence[PiecewiseCurve]) -> None:
        """Become those curves, but for turning to the q limits at the last centres that allow it.

        For a network with `full_range`.
        """
        centres, ceiling = self.centres.numpy(), self.ceiling.numpy()
        spacing, count = centres[:, 1:2] - centres[:, :1], np.arange(centres.shape[1] + 1)
        edges_pu = centres[:, :1] + spacing * (count - 0.5)
        q_kvar = np.array([curve(v_pu) for curve, v_pu in zip(curves, edges_pu, strict=True)])
        fallen = 1 - (q_kvar - self.q_min.numpy()[:, None]) / self.span.numpy()[:, None]
        fallen = fallen.clip(1 - ceiling[:, :1] * count[::-1], ceiling[:, :1] * count)
        filled = (np.diff(fallen) / ceiling).clip(_LEAST_FILL, 1 - _LEAST_FILL)
        self.logits.data = torch.tensor(logit(filled))

    def _layer(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        shares, neurons = self._shares(logits), self.centres.shape[1]
        steps, below = shares[..., :neurons], shares[..., neurons : neurons + 1].sum(dim=-1)
        offset = self.q_min + self.span * (below + steps.sum(dim=-1) / 2)
        return offset, -self.span[:, None] * steps / 2

    def _shares(self, logits: Tensor) -> Tensor:
        """ceiling·sigmoid(logit + shift), shifted so that each DER's shares add up to 1."""
        self._last_shift = _shift(logits.detach().numpy(), self.ceiling.numpy(), self._last_shift)
        shift = torch.tensor(self._last_shift)
        filled = torch.sigmoid(logits + shift)
        # A Newton step from the root leaves its value alone and gives it its derivative.
        slope = (self.ceiling * filled * (1 - filled)).sum(dim=-1, keepdim=True).detach()
        total = (self.ceiling * filled).sum(dim=-1, keepdim=True)
        shift = shift - (total - total.detach()) / slope.clamp(min=1e-9)
        shares = self.ceiling * torch.sigmoid(logits + shift)
        return shares / shares.sum(dim=-1, keepdim=True)


class TwoInputNetwork(torch.nn.Module):
    """Curves in v and p: a part for each of a DER's evenly spaced `powers_kw` [D, H].

    The parts add their own logits to common ones, so that at a voltage which the DER never meets
    at one power, it does what it learned at the others.
    """

    def __init__(self, common: MonotoneNetwork, powers_kw: Matrix) -> None:
        super().__init__()
        self.common, self._powers_kw = common, powers_kw
        shape = (powers_kw.shape[1], *common.logits.shape)
        self.departures = torch.nn.Parameter(torch.zeros(shape, dtype=torch.float64))

    def knots(self) -> tuple[Tensor, Tensor]:
        return self.common.knots(self.common.logits + self.departures)

    def optimiser(self) -> torch.optim.Optimizer:
        return _adam(self)

    def constrain(self) -> None:
        """Every parameter value is valid."""

    def curves(self) -> tuple[TanhCurve | BlendedCurve, ...]:
        """A DER whose power never changes gets a curve in v alone."""
        by_power = [self.common.curves(logits) for logits in self.common.logits + self.departures]
        return tuple(
            BlendedCurve(parts, Hats(powers_kw)) if powers_kw[-1] > powers_kw[0] else parts[0]
            for parts, powers_kw in zip(zip(*by_power, strict=True), self._powers_kw, strict=True)
        )

    def imitate(self, curves: Sequence[PiecewiseCurve]) -> None:
        """Become those curves at every power."""
        self.common.imitate(curves)
        self.departures.data.zero_()


def q_network(problem: Problem, v_pu: Matrix) -> MonotoneNetwork:
    """Centres over all that a meter can read in the band, and far enough beyond to reach a limit.

    So inside the band a curve can take any shape under its slope cap. It starts with its fall near
    the OPF's voltages `v_pu`, and so gives full support soon after them unless the fit objects.
    """
    (bottom_pu, top_pu), (ranges, caps) = problem.bands, problem.limits[0]
    width = top_pu - bottom_pu
    reach = problem.uncertainty.meter_bias_pu + np.minimum(ranges.span_kvar / caps, REACH_PU)
    layout = ranges, bottom_pu - reach, top_pu + reach, caps
    network = MonotoneNetwork(*layout, neurons=_NEURONS, sharpness=1.0, full_range=True)
    lowest, highest = np.clip([v_pu.min(axis=0), v_pu.max(axis=0)], bottom_pu, top_pu)
    beyond = np.maximum(highest - lowest, width / 5) / 2
    network.start_between(lowest - beyond, highest + beyond, width / 50)
    return network


def cap_network(problem: Problem, opf: Opf) -> MonotoneNetwork:
    """Each starts to fall near the voltage at which the OPF curtails its DER, or at the band's top.

    Every curve reaches 0, so that it also answers more sun than it was trained on. Outside its
    first fall it flattens sooner than a curve of q, as any fall there costs energy.
    """
    (bottom_pu, top_pu), (ranges, caps) = (
        problem.bands[:, problem.ratings.curtails],
        problem.limits[1],
    )
    width_pu, band_pu = _FIRST_FALL_ROOM * ranges.span_kvar / caps, top_pu - bottom_pu
    bias_pu, available_kw = problem.uncertainty.meter_bias_pu, problem.base.scenarios.der_kw
    first_pu = np.minimum(top_pu - band_pu / 2, top_pu - width_pu)
    layout = ranges, first_pu, top_pu + bias_pu + width_pu, caps
    network = MonotoneNetwork(*layout, neurons=_NEURONS, sharpness=1.0, full_range=True)

    assert opf.p_kw is not None
    starts_pu = top_pu - bias_pu
    for n, der in enumerate(np.flatnonzero(problem.ratings.curtails)):
        top_kw, p_kw = ranges.span_kvar[n], opf.p_kw[:, der]
        curtailed = available_kw[:, der] - p_kw > _CURTAILED_SHARE * top_kw
        if (rows := curtailed & opf.solutions.converged).any():
            each_pu = opf.solutions.der_v_pu[rows, der] - width_pu[n] * (1 - p_kw[rows] / top_kw)
            starts_pu[n] = np.clip(np.median(each_pu) - bias_pu, first_pu[n], top_pu[n])
    network.start_between(starts_pu, starts_pu + width_pu, band_pu / 100)
    return network


class _SparseProduct(torch.autograd.Function):
    """A sparse matrix times each row [..., n]. Torch's own is several times slower."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, matrix: csr_array) -> Tensor:
        ctx.matrix = matrix
        return _times(matrix, rows)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return _times(ctx.matrix.T, gradients[0]), None


def _times(matrix: csr_array, rows: Tensor) -> Tensor:
    product = matrix @ rows.detach().numpy().reshape(-1, rows.shape[-1]).T
    return torch.from_numpy(np.ascontiguousarray(product.T).reshape(*rows.shape[:-1], -1))


def _adam(network: torch.nn.Module) -> torch.optim.Optimizer:
    return torch.optim.Adam(network.parameters(), lr=0.08, betas=(0.9, 0.99), eps=1e-12)


def _shift(logits: Array, ceiling: Matrix, last: Array) -> Array:
    """The root of Σ ceiling·sigmoid(logit + shift) = 1, by Newton's method inside a bracket.

    It starts from the `last` root, if that has the right shape, since a step moves logits little.
    """
    low, high = -logits.max(axis=-1) - 40, -logits.min(axis=-1) + 40
    if last.shape[:-1] == low.shape:
        shift = last[..., 0].clip(low, high)
    else:
        shift = -logsumexp(logits, axis=-1, b=ceiling)
    for _ in range(200):
        filled = expit(logits + shift[..., None])
        surplus = (ceiling * filled).sum(axis=-1) - 1
        if np.abs(surplus).max() < 1e-12:
            break
        low, high = np.where(surplus < 0, shift, low), np.where(surplus > 0, shift, high)
        newton = shift - surplus / np.maximum(
            (ceiling * filled * (1 - filled)).sum(axis=-1), 1e-300
        )
        shift = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
    return np.asarray(shift[..., None])
