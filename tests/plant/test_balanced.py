import numpy as np
import pytest

from equivar.control.der import Der
from equivar.feeder.balanced import BalancedFeeder
from equivar.plant.base import Scenarios
from equivar.plant.branch import Branch
from tests.helpers import equivar_json

Z = 0.03 + 0.04j
DER = Der("pv", "b", -100.0, 100.0)


def two_buses(ratio=1.0):
    return BalancedFeeder("two", ("a", "b"), (Branch("ab", "a", "b", Z, ratio=ratio),), {"a": 1})


def loads(*kva):
    return Scenarios(np.array([[0, s] for s in kva], dtype=complex), np.zeros((len(kva), 1)))


def exact_voltage(s_pu, source=1.0):
    """The high root of v⁴ + (2·Re(z·s̄) − E²)·v² + |z·s|² = 0."""
    half = source**2 / 2 - (Z * np.conj(s_pu)).real
    return np.sqrt(half + np.sqrt(half**2 - abs(Z * s_pu) ** 2))


def test_ieee37_at_nominal_load_has_the_published_voltage_and_loss():
    result = equivar_json("powerflow", "ieee37")
    assert min(result["voltages_pu"].values()) == result["voltages_pu"]["740"]
    assert result["voltages_pu"]["740"] == pytest.approx(0.957309, abs=5e-7)
    assert result["loss_kw"] == pytest.approx(58.7469, abs=5e-5)


@pytest.mark.parametrize("count", [1, 7, 33, 70])
def test_ac_matches_the_two_bus_closed_form_in_batches_of_any_size(count):
    kva = np.linspace(-2000, 3000, count) * (1 + 0.3j)
    solved = two_buses().plant([DER]).solve(loads(*kva), np.zeros((count, 1)))
    v = exact_voltage(kva / 1000)
    assert solved.der_v_pu[:, 0] == pytest.approx(v, abs=1e-10)
    assert solved.loss_kw == pytest.approx(Z.real * np.abs(kva) ** 2 / 1000 / v**2)


@pytest.mark.parametrize("ratio", [1.0, np.exp(1j * np.radians(150)), 0.95j])
def test_the_linear_model_is_r_p_plus_x_q_scaled_by_the_no_load_voltage(ratio):
    plant, no_load = two_buses(ratio).plant([DER], "linear"), 1 / abs(ratio)
    solved = plant.solve(loads(500 + 200j), np.array([[50.0]]))
    assert solved.v_pu[0, 1] == pytest.approx(no_load - (0.03 * 0.5 + 0.04 * 0.15) / no_load)
    assert solved.loss_kw[0] == pytest.approx(30 * (0.5**2 + 0.15**2) / no_load**2)
    assert plant.linear_model().reactance[0, 0] == pytest.approx(0.04e-3 / no_load)
    assert plant.linear_model().resistance[0, 0] == pytest.approx(0.03e-3 / no_load**2)


@pytest.mark.parametrize("copies", [1, 20])
@pytest.mark.parametrize("bad", [50_000, np.nan, 1e300])
def test_a_diverged_scenario_is_flagged_and_spoils_no_other(bad, copies):
    solved = two_buses().plant([DER]).solve(loads(*[bad, 800] * copies), np.zeros((2 * copies, 1)))
    assert solved.converged.tolist() == [False, True] * copies
    assert np.isnan(solved.v_pu[::2]).all()
    assert np.isnan(solved.loss_kw[::2]).all()
    assert solved.v_pu[1::2, 1] == pytest.approx(exact_voltage(0.8), abs=1e-10)


def test_the_source_voltage_can_be_scaled():
    scenario = Scenarios(loads(800).load_kva, np.zeros((1, 1)), source_scale=np.array([1.04]))
    solved = two_buses().plant([DER]).solve(scenario, np.zeros((1, 1)))
    assert solved.v_pu[0] == pytest.approx([1.04, exact_voltage(0.8, 1.04)], abs=1e-10)


@pytest.mark.parametrize("model", ["ac", "linear"])
def test_sensitivities_match_finite_differences(study, model):
    plant, scenarios = study.feeder.plant(study.ders, model), study.run[700:1200][::100]
    q = np.random.default_rng(0).uniform(-100, 100, scenarios.der_kw.shape)
    found = plant.linearise(scenarios, q)
    for der, step in enumerate(np.eye(len(study.ders))):
        above, below = plant.solve(scenarios, q + step), plant.solve(scenarios, q - step)
        assert found.dv_dq[:, :, der] == pytest.approx((above.v_pu - below.v_pu) / 2, abs=1e-10)
        assert found.dloss_dq[:, der] == pytest.approx(
            (above.loss_kw - below.loss_kw) / 2, abs=1e-7
        )


def test_arrays_of_the_wrong_shape_never_reach_the_compiled_code():
    with pytest.raises(ValueError, match="not"):
        two_buses().plant([DER]).solve(loads(1, 2), np.zeros((1, 1)))
