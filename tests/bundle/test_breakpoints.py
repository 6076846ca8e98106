import numpy as np
import pytest

from equivar import Fleet, InputError, load_bundle, simulate
from equivar.bundle.onnx_curve import from_onnx, to_onnx
from equivar.bundle.runtime import OnnxCurve
from equivar.bundle.store import make_bundle
from equivar.control.curves import BlendedCurve, Hats, PiecewiseCurve
from equivar.control.ieee1547 import default_curve
from equivar.study.certify import certify_curves

V_PU = np.linspace(0.85, 1.15, 61)


@pytest.mark.parametrize(
    ("v_pu", "q_kvar"),
    [([0.92, 0.98, 1.02, 1.08], [44, 0, 0, -30]), ([0.9, 1, 1, 1.1], [9, 1, 1, -7]), ([1], [4])],
)
def test_breakpoints_in_onnx_interpolate_and_read_back(v_pu, q_kvar):
    content = to_onnx(PiecewiseCurve(v_pu, q_kvar))
    expected = np.interp(V_PU, v_pu, q_kvar)
    assert OnnxCurve(content)(V_PU) == pytest.approx(expected, abs=1e-12)
    assert (from_onnx(content, "a.onnx")(V_PU) == expected).all()


def test_breakpoints_can_be_blended_by_power():
    parts = PiecewiseCurve([0.9, 1.1], [10, -10]), PiecewiseCurve([0.9, 1.1], [0, -40])
    content = to_onnx(BlendedCurve(parts, Hats([0, 100])))
    assert OnnxCurve(content).at(1.05, 25) == pytest.approx(0.75 * -5 + 0.25 * -30)
    assert from_onnx(content, "a.onnx")(1.05, 25) == pytest.approx(0.75 * -5 + 0.25 * -30)


def test_a_bundle_of_breakpoints_is_saved_loaded_and_run_under_its_certificate(study, tmp_path):
    curves = [default_curve(der) for der in study.ders]
    certificate = certify_curves(study, curves)
    make_bundle(study, curves, certificate, "standard").save(tmp_path)
    direct = simulate(study, Fleet(study.ders, curves, certificate.epsilon))
    assert simulate(study, load_bundle(tmp_path)).metrics() == direct.metrics()

    cliffs = [PiecewiseCurve([1.0, 1.00001], [100, -100])] * 5
    with pytest.raises(InputError, match="outside the certificate"):
        simulate(study, make_bundle(study, cliffs, certificate, "borrowed"))
    with pytest.raises(InputError, match="breakpoints of pv722 leave its q limits"):
        make_bundle(study, curves[:1] * 5, certificate, "too large")
    with pytest.raises(InputError, match="has 1 for 5"):
        make_bundle(study, curves[:1], certificate, "too few")
