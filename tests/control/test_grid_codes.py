import numpy as np
import pytest
from numpy.testing import assert_allclose

from equivar.control.curves import PiecewiseCurve, cut_curve
from equivar.control.der import Der
from equivar.control.ieee1547 import GRID_CODES


@pytest.mark.parametrize(
    ("name", "v_pu", "q_kvar", "p_kw"),
    [
        ("ieee1547-pair", [0.92, 0.95, 1, 1.05, 1.08], [44, 22, 0, -22, -44], [80] * 4 + [40]),
        ("hawaii-14h", [0.94, 0.97, 1.045, 1.06, 1.1], [44, 0, -22, -44, -44], [80] * 4 + [0]),
        (
            "as4777-a",
            np.array([207, 220, 240, 249, 260]) / 230,
            [44, 0, 0, -30, -60],
            [80] * 4 + [16],
        ),
    ],
)
def test_a_code_gives_its_published_points(name, v_pu, q_kvar, p_kw):
    der = Der("roof", "1", -100, 100, 80, 100)
    assert_allclose(GRID_CODES[name].curve(der)(v_pu), q_kvar, atol=1e-9)
    assert_allclose(GRID_CODES[name].watt_curve(80)(v_pu), p_kw, atol=1e-9)


def test_q_is_cut_to_the_limits_and_not_stretched():
    curve = GRID_CODES["ieee1547-pair"].curve(Der("roof", "1", 0, 22, 80, 100))
    assert_allclose(curve([0.9, 0.95, 0.965, 1.08]), [22, 22, 11, 0], atol=1e-9)


@pytest.mark.parametrize("low", [-9, -4, -1, 0, 2, 5, 7])
@pytest.mark.parametrize("width", [0, 1, 4, 20])
def test_a_cut_curve_is_the_curve_clipped(low, width):
    curve = PiecewiseCurve([0.9, 0.95, 1.0, 1.02, 1.1], [5, 3, 0, 0, -4])
    v_pu, cut = np.linspace(0.85, 1.15, 301), cut_curve(curve, low, low + width)
    assert_allclose(cut(v_pu), curve(v_pu).clip(low, low + width), atol=1e-9)
    assert len(cut.v_pu) <= 5
