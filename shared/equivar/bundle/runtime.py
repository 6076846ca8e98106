"""Evaluating a curve file with onnxruntime, as an agent does."""

import os

import numpy as np

from equivar.arrays import Vector

# Unless told so before it loads, onnxruntime reports its use to its maker over the network.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import onnxruntime


class OnnxCurve:
    """One thread and no spin-waiting: a machine may hold hundreds of agents."""

    def __init__(self, content: bytes) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.enable_cpu_mem_arena = False
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.add_session_config_entry("session.inter_op.allow_spinning", "0")
        # Fusing the gain into other nodes would round it to float32.
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        self._session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        v_pu, q_kvar = np.zeros((1, 1)), np.zeros((1, 1))
        self._v_pu, self._q_kvar = v_pu[0].data, q_kvar[0].data
        self._bound = self._session.io_binding()
        self._bound.bind_ortvalue_input("v_pu", onnxruntime.OrtValue.ortvalue_from_numpy(v_pu))
        self._bound.bind_ortvalue_output("q_kvar", onnxruntime.OrtValue.ortvalue_from_numpy(q_kvar))

    def at(self, v_pu: float) -> float:
        """One voltage, through buffers that are bound once. Not for several threads at a time."""
        self._v_pu[0] = v_pu
        self._session.run_with_iobinding(self._bound)
        return float(self._q_kvar[0])

    def __call__(self, v_pu: Vector) -> Vector:
        column = np.asarray(v_pu, dtype=float).reshape(-1, 1)
        q_kvar: Vector = self._session.run(["q_kvar"], {"v_pu": column})[0][:, 0]
        return q_kvar
