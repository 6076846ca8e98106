"""A tanh curve as a self-contained ONNX file: `v_pu` to `q_kvar`, both float64 [n, 1]."""

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import TensorProto, helper, numpy_helper

from equivar.control.curves import TanhCurve
from equivar.errors import InputError


def to_onnx(curve: TanhCurve) -> bytes:
    return bytes(_model(curve).SerializeToString())


def from_onnx(content: bytes, origin: str) -> TanhCurve:
    """The curve in a file written by `to_onnx`. Any other graph has no known slope bound."""
    try:
        graph = onnx.load_model_from_string(content).graph
        values = {
            tensor.name: np.frombuffer(tensor.raw_data, dtype="<f8").astype(float)
            for tensor in graph.initializer
        }
        (offset,), (gain,) = values["offset_kvar"].tolist(), values["gain_per_pu"].tolist()
        curve = TanhCurve(offset, values["weights_kvar"], values["centres_pu"], gain)
        if len(curve.weights_kvar) == len(curve.centres_pu) and _model(curve).graph == graph:
            return curve
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    except (DecodeError, KeyError, ValueError):
        pass
    raise InputError(f"{origin}: this is not an Equivar curve, so it cannot be certified.")


def _model(curve: TanhCurve) -> onnx.ModelProto:
    constants = {
        "centres_pu": curve.centres_pu[None, :],
        "gain_per_pu": np.array([curve.gain_per_pu]),
        "weights_kvar": curve.weights_kvar[:, None],
        "offset_kvar": np.array([curve.offset_kvar]),
    }
    graph = helper.make_graph(
        [
            helper.make_node("Sub", ["v_pu", "centres_pu"], ["distance"]),
            helper.make_node("Mul", ["distance", "gain_per_pu"], ["scaled"]),
            helper.make_node("Tanh", ["scaled"], ["activation"]),
            helper.make_node("MatMul", ["activation", "weights_kvar"], ["swing"]),
            helper.make_node("Add", ["swing", "offset_kvar"], ["q_kvar"]),
        ],
        "volt_var",
        [helper.make_tensor_value_info("v_pu", TensorProto.DOUBLE, ["n", 1])],
        [helper.make_tensor_value_info("q_kvar", TensorProto.DOUBLE, ["n", 1])],
        [numpy_helper.from_array(value.astype(float), name) for name, value in constants.items()],
    )
    opset = helper.make_opsetid("", 17)
    return helper.make_model(graph, opset_imports=[opset], ir_version=8, producer_name="equivar")
