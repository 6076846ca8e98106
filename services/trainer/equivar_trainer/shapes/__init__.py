"""Shapes: families of curves with trainable parameters."""

from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from equivar.control.curves import Curve, PiecewiseCurve
from equivar_trainer.problem.equilibrium import Knots
from equivar_trainer.selection import Curves

Family = TypeVar("Family", bound=Curve)

_PADDING_PU = 1e-3
"""Between knots that are added beyond a curve's end, where it is flat."""


class Shape(Protocol[Curves]):
    """It has one curve for each of some channels."""

    def knots(self) -> Knots: ...

    def optimiser(self) -> torch.optim.Optimizer: ...

    def constrain(self) -> None:
        """Bring the parameters back into their allowed ranges."""

    def curves(self) -> Curves: ...


class Stack(Generic[Family]):
    """Shapes for consecutive channels, as one. Only the first may read p."""

    def __init__(self, *shapes: Shape[tuple[Family, ...]]) -> None:
        self._shapes = shapes

    def knots(self) -> Knots:
        each = [shape.knots() for shape in self._shapes]
        if len(each) == 1:
            return each[0]
        count, parts = max(v_pu.shape[1] for v_pu, _ in each), each[0][1].shape[:-2]
        padded = [_padded(*knots, count) for knots in each]
        values = [values.expand(*parts, *values.shape[-2:]) for _, values in padded]
        return torch.cat([v_pu for v_pu, _ in padded]), torch.cat(values, dim=-2)

    def optimiser(self) -> torch.optim.Optimizer:
        groups = (shape.optimiser().param_groups for shape in self._shapes)
        return torch.optim.Adam([group for each in groups for group in each])

    def constrain(self) -> None:
        for shape in self._shapes:
            shape.constrain()

    def curves(self) -> tuple[Family, ...]:
        return tuple(curve for shape in self._shapes for curve in shape.curves())

    def imitate(self, curves: Sequence[PiecewiseCurve]) -> None:
        """For a stack of networks."""
        network: Any
        for network in self._shapes:
            count = len(network.curves())
            network.imitate(curves[:count])
            curves = curves[count:]


def _padded(v_pu: Tensor, values: Tensor, count: int) -> Knots:
    if not (missing := count - v_pu.shape[1]):
        return v_pu, values
    beyond_pu = v_pu[:, -1:] + _PADDING_PU * torch.arange(1, missing + 1)
    flat = values[..., -1:].expand(*values.shape[:-1], missing)
    return torch.cat([v_pu, beyond_pu], dim=1), torch.cat([values, flat], dim=-1)
