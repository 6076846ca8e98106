import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from equivar import Fleet
from equivar.control.curves import BlendedCurve, Hats, Headroom, PiecewiseCurve, TanhCurve
from equivar.control.der import Der
from equivar.simulation import compiled_loop, plain_loop
from equivar.simulation.packed_curves import curve_kvar, pack
from tests.control.test_blended import random_curve
from tests.helpers import two_input_bundle


@settings(deadline=None, max_examples=60)
@given(st.integers(0, 2**32), st.floats(1, 1e5), st.floats(-50, 1500))
def test_every_kind_of_curve_is_packed_as_it_is(seed, gain, p_kw):
    rng = np.random.default_rng(seed)
    blended = random_curve(seed, 4, 9, gain)
    wide = TanhCurve(3.0, -rng.random(60), rng.uniform(0.95, 1.05, 60), gain)
    v_pu = np.array([0.92, 1.0, 1.0, 1.07])
    lines = [PiecewiseCurve(v_pu, scale * np.array([9.0, 1, 1, -7])) for scale in (1, 3)]
    curves = (
        blended,
        wide,
        lines[0],
        PiecewiseCurve(np.ones(1), np.array([4.0])),
        BlendedCurve(tuple(lines), Hats(np.array([100.0, 700]))),
        BlendedCurve((lines[1],), Headroom(1000.0)),
        BlendedCurve((wide,), Headroom(1000.0)),
    )
    ders = [Der(f"d{n}", "bus", -1.0, 1.0) for n in range(len(curves))]
    packed = pack(Fleet(ders, curves, 1.0))
    for v in 0.2, 2.0, *v_pu, *rng.uniform(0.9, 1.1, 5), *(1 + rng.uniform(-25, 25, 5) / gain):
        found = [curve_kvar(packed, n, v, p_kw) for n in range(len(curves))]
        expected = [float(curve(np.array(v), np.array(p_kw))) for curve in curves]
        assert found == pytest.approx(expected, abs=1e-9)


def test_both_loops_give_each_curve_its_own_available_power(study):
    fleet, scenarios = two_input_bundle(study).fleet(study), study.run[300:1200][::100]
    for loop in plain_loop, compiled_loop:
        ends = loop.run_steps(study.plant(), scenarios, fleet, np.zeros(5), 80, -1.0)
        sun = scenarios.der_kw / [der.p_peak_kw for der in study.ders]
        droop = -np.tanh(40 * (ends.solutions.der_v_pu - 1))
        share = (1 - sun) * droop + sun * (droop / 2 - 0.25)
        assert sun.max() > 0.5
        np.testing.assert_allclose(
            ends.q_kvar, share * [d.q_max_kvar for d in study.ders], atol=1e-6
        )
