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

    def __call__(self, v_pu: Vector) -> Vector:
        column = np.asarray(v_pu, dtype=float).reshape(-1, 1)
        q_kvar: Vector = self._session.run(["q_kvar"], {"v_pu": column})[0][:, 0]
        return q_kvar
