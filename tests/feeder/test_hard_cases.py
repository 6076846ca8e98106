"""Cases that have broken other power flow tools, each against a closed form."""

import numpy as np
import pytest

from equivar import load_feeder
from equivar.control.der import Der
from equivar.plant.base import Scenarios
from tests.feeder.peer import solve

SOURCE = 'source = [{ bus = "s", kv = 1 }]\n'  # at 1 kV, an ohm is 1 p.u.


def read(tmp_path, text):
    (tmp_path / "feeder.toml").write_text(SOURCE + text)
    return load_feeder(tmp_path / "feeder.toml")


def far_end_pu(z_pu, s_pu):
    """The voltage behind one impedance from a source at 1 p.u."""
    half = 0.5 - (z_pu * np.conj(s_pu)).real
    return np.sqrt(half + np.sqrt(half**2 - abs(z_pu * s_pu) ** 2))


@pytest.mark.parametrize("repeats", [1, 20])
def test_a_diverged_step_does_not_spoil_the_next(repeats, tmp_path):
    plant = read(tmp_path, 'line = [{ from = "s", to = "a", r_ohm = 0.1, x_ohm = 0.2 }]').plant()
    load_kva = np.array([[0, 1e5], [0, 300 + 100j]] * repeats)
    idle = np.zeros((len(load_kva), 0))
    solved = plant.solve(Scenarios(load_kva, idle), idle)
    assert solved.converged.tolist() == [False, True] * repeats
    assert np.isnan(solved.v_pu[::2]).all()
    assert solved.v_pu[1::2, 1] == pytest.approx(far_end_pu(0.1 + 0.2j, 0.3 + 0.1j), abs=1e-10)


def test_a_150_degree_transformer_changes_no_voltage_and_no_sensitivity(tmp_path):
    feeder = read(
        tmp_path,
        """load = [{ bus = "a", p_kw = 300, q_kvar = 100 }]
        [[transformer]]
        from = "s"
        to = "a"
        s_kva = 500
        from_kv = 1
        to_kv = 0.4
        r_percent = 1
        x_percent = 4
        shift_deg = 150""",
    )
    assert solve(feeder)[0]["a"] == pytest.approx(far_end_pu(0.02 + 0.08j, 0.3 + 0.1j), abs=1e-10)
    reactance = feeder.plant([Der("pv", "a", -1, 1)]).linear_model().reactance
    assert reactance[0, 0] == pytest.approx(0.08 / 1000)
    idle = np.zeros((1, 0))
    linear = feeder.plant(model="linear").solve(Scenarios(feeder.load_kva[None], idle), idle)
    assert linear.v_pu[0, 1] == pytest.approx(1 - 0.02 * 0.3 - 0.08 * 0.1)


@pytest.mark.parametrize("x_pu", [0, 1e-12, 1e-8, 3e-8, 1e-6])
def test_a_breaker_of_almost_no_reactance_is_solved(x_pu, tmp_path):
    feeder = read(
        tmp_path,
        f"""load = [{{ bus = "b", p_kw = 300, q_kvar = 100 }}]
        line = [
            {{ from = "s", to = "a", r_ohm = 0.1, x_ohm = 0.2 }},
            {{ from = "a", to = "b", r_ohm = 0, x_ohm = {x_pu} }},
        ]""",
    )
    expected = far_end_pu(0.1 + (0.2 + x_pu) * 1j, 0.3 + 0.1j)
    assert solve(feeder)[0]["b"] == pytest.approx(expected, abs=1e-8)


def test_an_open_ring_is_radial_until_it_is_closed(tmp_path):
    feeder = read(
        tmp_path,
        """load = [{ bus = "a", p_kw = 300 }]
        line = [
            { from = "s", to = "a", r_ohm = 0.1, x_ohm = 0.2 },
            { from = "s", to = "b", r_ohm = 0.1, x_ohm = 0.2 },
        ]
        switch = [{ from = "a", to = "b", closed = false }]""",
    )
    assert solve(feeder)[0] == pytest.approx({"s": 1, "a": far_end_pu(0.1 + 0.2j, 0.3), "b": 1})
    closed, _ = solve(feeder.switched({"a-b": True}))
    assert closed["b"] == pytest.approx(far_end_pu(0.05 + 0.1j, 0.3))
