"""Ways to fit a `Problem`. Each gives a `Fit`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from threadpoolctl import threadpool_limits

from equivar.control.curves import Curve
from equivar_trainer.problem.equilibrium import Knots


class Fit(NamedTuple):
    curves: Sequence[Curve]
    """One for each channel."""
    knots: Knots
    """The same curves as torch evaluated them."""
    figures: dict[str, Any]
    """For the manifest."""
    allows_for_errors: bool


@contextmanager
def one_thread() -> Iterator[None]:
    """So that a seed gives the same bundle on any number of cores."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(before)
