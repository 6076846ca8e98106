"""Any ONNX model as a DER's curves. Nothing is known of their slope, so it is uncertified."""

from math import inf, isfinite
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from equivar.bundle.runtime import open_session
from equivar.control.controller import Reading, Setpoint, check_epsilon, follow
from equivar.control.panel import Tuning
from equivar.errors import InputError, listing

DEFAULT_EPSILON = 0.1
"""Half the pace of IEEE 1547's default response, since nothing bounds the curve's slope."""
MOST_BYTES = 256 * 2**20

_TYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64}


class OnnxController:
    """The rule q ← q + ε·(φ − q), where φ is the model's output in kvar, cut to the limits.

    The model takes `v_pu`, and `p_kw` if it likes, as float32 or float64, one value each. A single
    input or output may have any name; of several outputs, `q_kvar` is used. A further output
    `p_max_kw` is the curve of a cap on p, which takes the same ε.

    Args:
        path: The ONNX file.
        epsilon: The step size ε, above 0 and at most 1. Nothing certifies it.
        feeder_tuning: The settings of regulators and capacitors that go with the curve.

    Raises:
        InputError: If the file is not such a model.

    Examples:
        >>> from equivar import OnnxController
        >>> round(OnnxController("models/pv740.onnx").curve_kvar(v_pu=1.01))
        -150
    """

    memoryless = True

    def __init__(
        self,
        path: str | PathLike[str],
        epsilon: float = DEFAULT_EPSILON,
        feeder_tuning: Tuning | None = None,
    ) -> None:
        check_epsilon(epsilon)
        self.path, self.epsilon, self.feeder_tuning = Path(path), epsilon, feeder_tuning
        self._session = _open(self.path)
        self._inputs = self._find_inputs()
        self._outputs = self._find_outputs()
        try:
            shapes = [np.shape(values) for values in self._run(1.0, 0.0)]
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise InputError(f"{path}: it cannot be run on one reading: {error}") from None
        for shape, what in zip(shapes, ("q", "cap"), strict=False):
            if np.prod(shape) != 1:
                raise InputError(
                    f"{path}: it gives the shape {shape} for one reading, not one {what}."
                )

    def curve_kvar(self, v_pu: float, p_kw: float = 0.0) -> float:
        return float(self._run(v_pu, p_kw)[0].item())

    def step(self, reading: Reading) -> float | Setpoint:
        values = [float(output.item()) for output in self._run(reading.v_pu, reading.p_kw)]
        if not isfinite(values[0]):
            return values[0]  # to be refused, rather than cut to a limit
        setpoint = follow(reading, values, (self.epsilon, self.epsilon))
        if len(values) == 1:
            return setpoint.q_kvar
        return setpoint if values[1] > -inf else Setpoint(setpoint.q_kvar, values[1])  # likewise

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """It has no state, so copies can share the model."""
        return self

    def _run(self, v_pu: float, p_kw: float) -> Any:
        values = zip(self._inputs, (v_pu, p_kw), strict=False)
        feed: dict[str, Any] = {name: np.full(shape, x, kind) for (name, shape, kind), x in values}
        return self._session.run(self._outputs, feed)

    def _find_outputs(self) -> list[str]:
        """The name of q, and then that of the cap, if any."""
        names = [entry.name for entry in self._session.get_outputs()]
        for_q = ["q_kvar"] if "q_kvar" in names else [name for name in names if name != "p_max_kw"]
        if len(for_q) != 1:
            raise InputError(f"{self.path}: its outputs are {listing(names)}. Name one q_kvar.")
        return [*for_q, "p_max_kw"] if "p_max_kw" in names else for_q

    def _find_inputs(self) -> list[tuple[str, tuple[int, ...], type]]:
        """Name, shape and type of the voltage input, and then of the power input, if any."""
        entries = sorted(self._session.get_inputs(), key=lambda entry: entry.name == "p_kw")
        names = [entry.name for entry in entries]
        if names != ["v_pu", "p_kw"] and (len(names) != 1 or names == ["p_kw"]):
            raise InputError(
                f"{self.path}: its inputs are {listing(names) or 'none'}. A curve takes v_pu, or "
                "v_pu and p_kw."
            )
        for entry in entries:
            if entry.type not in _TYPES or any(isinstance(n, int) and n != 1 for n in entry.shape):
                raise InputError(
                    f'{self.path}: input "{entry.name}" is a {entry.type} of shape {entry.shape}. '
                    "It must take one float32 or float64, as the shape [n, 1] does."
                )
        return [(entry.name, (1,) * len(entry.shape), _TYPES[entry.type]) for entry in entries]


def _open(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path}: the limit for a curve is {MOST_BYTES // 2**20} MiB.")
    try:
        return open_session(str(path))  # by name, since its weights may lie in a file beside it
    except Exception as error:  # as above
        raise InputError(f"{path}: this cannot be loaded as an ONNX model: {error}") from None
