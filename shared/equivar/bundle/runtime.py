"""Evaluating a curve file with onnxruntime, as an agent does."""

import os
from typing import Any

import numpy as np

from equivar.arrays import Vector
from equivar.control.curves import NEEDS_POWER
from equivar.errors import InputError

# Unless told so before it loads, onnxruntime reports its use to its maker over the network.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import onnxruntime


def open_session(model: bytes | str) -> Any:
    """One thread and no spin-waiting: a machine may hold hundreds of agents."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_cpu_mem_arena = False
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.inter_op.allow_spinning", "0")
    # Fusing the gain into other nodes would round it to float32.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])


class OnnxCurve:
    def __init__(self, content: bytes) -> None:
        self._session = open_session(content)
        self.reads_power = any(entry.name == "p_kw" for entry in self._session.get_inputs())
        self.caps_power = any(entry.name == "p_max_kw" for entry in self._session.get_outputs())
        v_pu, p_kw, q_kvar = np.zeros((1, 1)), np.zeros((1, 1)), np.zeros((1, 1))
        self._v_pu, self._p_kw, self._q_kvar = v_pu[0].data, p_kw[0].data, q_kvar[0].data
        self._bound, shared = self._session.io_binding(), onnxruntime.OrtValue.ortvalue_from_numpy
        self._bound.bind_ortvalue_input("v_pu", shared(v_pu))
        if self.reads_power:
            self._bound.bind_ortvalue_input("p_kw", shared(p_kw))
        self._bound.bind_ortvalue_output("q_kvar", shared(q_kvar))
        p_max_kw = np.full((1, 1), np.inf)
        self._p_max_kw = p_max_kw[0].data
        if self.caps_power:
            self._bound.bind_ortvalue_output("p_max_kw", shared(p_max_kw))

    @property
    def last_cap_kw(self) -> float:
        """The curve of the cap at the last reading given to `at`; infinite if there is none."""
        return float(self._p_max_kw[0])

    def at(self, v_pu: float, p_kw: float | None = None) -> float:
        """One reading, through buffers that are bound once. Not for several threads at a time."""
        self._v_pu[0] = v_pu
        if self.reads_power:
            if p_kw is None:
                raise InputError(NEEDS_POWER)
            self._p_kw[0] = p_kw
        self._session.run_with_iobinding(self._bound)
        return float(self._q_kvar[0])

    def values_at(self, v_pu: float, p_kw: float) -> tuple[float, ...]:
        """As `at`, for each of the DER's channels: its q, and then any cap."""
        q_kvar = self.at(v_pu, p_kw)
        return (q_kvar, self.last_cap_kw) if self.caps_power else (q_kvar,)

    def __call__(self, v_pu: Vector, p_kw: Vector | None = None) -> Vector:
        return self.output("q_kvar", v_pu, p_kw)

    def output(self, name: str, v_pu: Vector, p_kw: Vector | None = None) -> Vector:
        """The file's output `q_kvar` or `p_max_kw`."""
        inputs = {"v_pu": np.asarray(v_pu, dtype=float).reshape(-1, 1)}
        if self.reads_power:
            if p_kw is None:
                raise InputError(NEEDS_POWER)
            inputs["p_kw"] = np.asarray(p_kw, dtype=float).reshape(-1, 1)
        values: Vector = self._session.run([name], inputs)[0][:, 0]
        return values
