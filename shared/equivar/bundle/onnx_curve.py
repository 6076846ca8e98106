"""One DER's curves as a self-contained ONNX file.

Its input is `v_pu`, with `p_kw` where a curve reads it. Its output is `q_kvar`, with `p_max_kw`
where there is a Volt/Watt curve. All are float64 [n, 1].
"""

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import TensorProto, helper, numpy_helper

from equivar.arrays import Array, Vector
from equivar.control.curves import (
    BlendedCurve,
    Curve,
    Hats,
    PiecewiseCurve,
    TanhCurve,
    VoltageCurve,
)
from equivar.errors import InputError

_Graph = tuple[dict[str, Array], list[onnx.NodeProto]]
"""Constants, and the nodes that lead from `v_pu` to `swing`."""

_WATT = "watt_"
"""Begins every name inside the graph of a Volt/Watt curve."""


def parts_of(curve: Curve) -> tuple[VoltageCurve, ...]:
    """The parts of a blended curve, or a plain one itself."""
    return curve.parts if isinstance(curve, BlendedCurve) else (curve,)


def to_onnx(curve: Curve, watt_curve: Curve | None = None) -> bytes:
    return bytes(_model(curve, watt_curve).SerializeToString())


def from_onnx(content: bytes, origin: str) -> Curve:
    """As `read_curves`, for a file with a Volt/Var curve alone."""
    curve, watt_curve = read_curves(content, origin)
    if watt_curve is not None:
        raise InputError(f"{origin}: it has a Volt/Watt curve too. Read both with read_curves.")
    return curve


def read_curves(content: bytes, origin: str) -> tuple[Curve, Curve | None]:
    """The curves in a file written by `to_onnx`. Any other graph has no known slope bound."""
    try:
        graph = onnx.load_model_from_string(content).graph
        values = {
            tensor.name: np.frombuffer(tensor.raw_data, dtype="<f8").astype(float)
            for tensor in graph.initializer
        }
        watts = {name.removeprefix(_WATT): values[name] for name in values if _WATT in name}
        curves = _curve(values), _curve(watts) if watts else None
        if _model(*curves).graph == graph:
            return curves
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    except (DecodeError, KeyError, ValueError):
        pass
    raise InputError(
        f"{origin}: this is not an Equivar curve, so it cannot be certified. To run it "
        "uncertified, give it to `compare`, `simulate` or an agent with --controller."
    )


def _curve(values: dict[str, Vector]) -> Curve:
    parts = _read_breakpoints(values) if "starts_pu" in values else _read_steps(values)
    if "ramp_starts_kw" in values:
        knots_kw = np.append(values["ramp_starts_kw"], values["ramp_ends_kw"][-1:])
        return BlendedCurve(parts, Hats(knots_kw))
    (only,) = parts
    return only


def _read_steps(values: dict[str, Vector]) -> tuple[VoltageCurve, ...]:
    offsets, centres = values["offset_kvar"].tolist(), values["centres_pu"]
    (gain,) = values["gain_per_pu"].tolist()
    weights = values["weights_kvar"].reshape(len(centres), len(offsets)).T.copy()
    return tuple(TanhCurve(*part, centres, gain) for part in zip(offsets, weights, strict=True))


def _read_breakpoints(values: dict[str, Vector]) -> tuple[VoltageCurve, ...]:
    v_pu = np.append(values["starts_pu"][:1], values["ends_pu"])
    levels = np.append(values["offset_kvar"], values["end_kvar"]).reshape(len(v_pu), -1)
    return tuple(PiecewiseCurve(v_pu, q_kvar) for q_kvar in levels.T.copy())


def _steps_graph(parts: list[TanhCurve]) -> _Graph:
    constants = {
        "centres_pu": parts[0].centres_pu[None, :],
        "gain_per_pu": np.array([parts[0].gain_per_pu]),
        "weights_kvar": np.stack([part.weights_kvar for part in parts], axis=1),
        "offset_kvar": np.array([part.offset_kvar for part in parts]),
    }
    return constants, [
        helper.make_node("Sub", ["v_pu", "centres_pu"], ["distance"]),
        helper.make_node("Mul", ["distance", "gain_per_pu"], ["scaled"]),
        helper.make_node("Tanh", ["scaled"], ["activation"]),
        helper.make_node("MatMul", ["activation", "weights_kvar"], ["swing"]),
    ]


def _breakpoints_graph(parts: list[PiecewiseCurve]) -> _Graph:
    """Each segment adds its fall in q, times the share of it that the voltage has passed."""
    v_pu, levels = parts[0].v_pu, np.stack([part.q_kvar for part in parts], axis=1)
    if len(v_pu) == 1:
        v_pu, levels = v_pu.repeat(2), levels.repeat(2, axis=0)
    widths_pu = np.diff(v_pu)
    constants = {
        "starts_pu": v_pu[None, :-1],
        "ends_pu": v_pu[None, 1:],
        "widths_pu": np.where(widths_pu > 0, widths_pu, 1.0)[None, :],
        "start_kvar": levels[:-1],
        "end_kvar": levels[1:],
        "offset_kvar": levels[0],
    }
    return constants, [
        helper.make_node("Max", ["v_pu", "starts_pu"], ["from_segment"]),
        helper.make_node("Min", ["from_segment", "ends_pu"], ["on_segment"]),
        helper.make_node("Sub", ["on_segment", "starts_pu"], ["along_segment"]),
        helper.make_node("Div", ["along_segment", "widths_pu"], ["passed"]),
        helper.make_node("Sub", ["end_kvar", "start_kvar"], ["falls"]),
        helper.make_node("MatMul", ["passed", "falls"], ["swing"]),
    ]


def _curve_graph(curve: Curve) -> _Graph:
    """Its nodes lead on from `swing` to `q_kvar`."""
    parts = parts_of(curve)
    if steps := [part for part in parts if isinstance(part, TanhCurve)]:
        constants, nodes = _steps_graph(steps)
    else:
        constants, nodes = _breakpoints_graph([p for p in parts if isinstance(p, PiecewiseCurve)])
    if isinstance(curve, BlendedCurve):
        constants |= _hat_constants(curve)
        nodes += [helper.make_node("Add", ["swing", "offset_kvar"], ["parts"]), *_blend_nodes()]
    else:
        nodes.append(helper.make_node("Add", ["swing", "offset_kvar"], ["q_kvar"]))
    return constants, nodes


def _watt_graph(curve: Curve) -> _Graph:
    """The same graph under other names, so that it can stand beside a Volt/Var curve's."""
    constants, nodes = _curve_graph(curve)
    outside = {"v_pu": "v_pu", "p_kw": "p_kw", "q_kvar": "p_max_kw"}
    for names in (names for node in nodes for names in (node.input, node.output)):
        names[:] = [outside.get(name, _WATT + name) for name in names]
    return {_WATT + name: value for name, value in constants.items()}, nodes


def _model(curve: Curve, watt_curve: Curve | None = None) -> onnx.ModelProto:
    (constants, nodes), inputs, outputs = _curve_graph(curve), ["v_pu"], ["q_kvar"]
    if watt_curve is not None:
        watt_constants, watt_nodes = _watt_graph(watt_curve)
        constants, nodes = constants | watt_constants, nodes + watt_nodes
        outputs.append("p_max_kw")
    if isinstance(curve, BlendedCurve) or isinstance(watt_curve, BlendedCurve):
        inputs.append("p_kw")
    graph = helper.make_graph(
        nodes,
        "volt_var",
        [helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["n", 1]) for name in inputs],
        [helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["n", 1]) for name in outputs],
        [numpy_helper.from_array(value.astype(float), name) for name, value in constants.items()],
    )
    opset = helper.make_opsetid("", 17)
    return helper.make_model(graph, opset_imports=[opset], ir_version=8, producer_name="equivar")


def _hat_constants(curve: BlendedCurve) -> dict[str, Array]:
    """Between two knots a ramp goes from 0 to 1, and hands the weight from one part to the next."""
    if not isinstance(curve.blend, Hats):
        raise InputError("a bundle holds curves that are blended by hat functions of p alone.")
    knots_kw, identity = curve.blend.knots_kw, np.eye(len(curve.parts))
    return {
        "ramp_starts_kw": knots_kw[None, :-1],
        "ramp_ends_kw": knots_kw[None, 1:],
        "ramp_widths_kw": np.diff(knots_kw)[None, :],
        "handover": np.diff(identity, axis=0),
        "first_part": identity[0],
        "sum_of_parts": np.ones((len(identity), 1)),
    }


def _blend_nodes() -> list[onnx.NodeProto]:
    return [
        helper.make_node("Max", ["p_kw", "ramp_starts_kw"], ["from_start"]),
        helper.make_node("Min", ["from_start", "ramp_ends_kw"], ["on_ramp"]),
        helper.make_node("Sub", ["on_ramp", "ramp_starts_kw"], ["along_ramp"]),
        helper.make_node("Div", ["along_ramp", "ramp_widths_kw"], ["ramps"]),
        helper.make_node("MatMul", ["ramps", "handover"], ["handed_over"]),
        helper.make_node("Add", ["handed_over", "first_part"], ["hats"]),
        helper.make_node("Mul", ["hats", "parts"], ["weighted"]),
        helper.make_node("MatMul", ["weighted", "sum_of_parts"], ["q_kvar"]),
    ]
