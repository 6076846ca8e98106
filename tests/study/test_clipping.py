"""The certificate's check where reactive priority trades p for q."""

import numpy as np
import pytest

from equivar import Fleet, PiecewiseCurve, certify_curves
from equivar.errors import CertificateError
from equivar.simulation.compiled_loop import CompiledLoop
from tests.inverter import one_inverter

LINE_OHM = 0.05 + 0.02j
DEEP = {"s_kva": 100, "q_min_kvar": -100, "q_max_kvar": 44, "priority": "reactive"}
RESISTIVE = {"line_ohm": 0.11 + 0.038j, "s_kva": 110, "q_max_kvar": 110, "priority": "reactive"}


def curves(study):
    (der,) = study.ders
    return [PiecewiseCurve([0.95, 0.99, 1.01, 1.05], [der.q_max_kvar, 0, 0, der.q_min_kvar])]


def last_powers_kw(study, epsilon, step=0):
    """p in 40 rounds, after ten minutes in that step."""
    loop = CompiledLoop(study.plant(), Fleet(study.ders, curves(study), epsilon), np.zeros(1))
    scenario = study.run[step : step + 1]
    loop.run(scenario, 1200, -1.0)
    return loop.run(scenario[np.zeros(40, dtype=int)], 1, -1.0).scenarios.der_kw[:, 0]


@pytest.mark.parametrize("source_pu", [1.05, 1.06, 1.061, 1.062, 1.063, 1.064])
def test_power_settles_at_every_checked_step_size_near_the_rating(tmp_path, source_pu):
    study = one_inverter(tmp_path, source_pu, LINE_OHM, load_kw=20, **DEEP)
    certificate = certify_curves(study, curves(study))
    assert certificate.warnings(certificate.epsilon) == []
    for epsilon in certificate.epsilon, 0.99 * certificate.epsilon_max_checked:
        assert np.ptp(last_powers_kw(study, epsilon)) < 1e-3


def test_the_bound_is_that_of_the_chord_from_the_equilibrium_to_the_curves_end(tmp_path):
    study = one_inverter(tmp_path, 1.062, LINE_OHM, load_kw=20, **DEEP)
    p_kw = last_powers_kw(study, 0.05)[-1]
    chord = p_kw / (100 - np.sqrt(100**2 - p_kw**2))
    pu_per_kvar = (LINE_OHM.imag + chord * LINE_OHM.real) / (1000 * 0.4**2 * 1.05)
    bound = 2 / (1 + 100 / 0.04 * pu_per_kvar)
    assert certify_curves(study, curves(study)).epsilon_max_checked == pytest.approx(
        bound, rel=0.03
    )


@pytest.mark.parametrize("source_pu", [1.066, 1.068])
def test_no_step_size_is_checked_where_q_takes_the_whole_rating(tmp_path, source_pu):
    study = one_inverter(tmp_path, source_pu, LINE_OHM, load_kw=20, **DEEP)
    certificate = certify_curves(study, curves(study))
    assert np.ptp(last_powers_kw(study, certificate.epsilon)) > 1
    assert certificate.epsilon_max_checked == 0
    assert "within 90 % of s_kva" in certificate.warnings(certificate.epsilon)[0]
    assert "on the linear model alone" in repr(certificate)

    within = one_inverter(tmp_path, source_pu, LINE_OHM, load_kw=20, **DEEP | {"q_min_kvar": -90})
    certificate = certify_curves(within, curves(within))
    assert certificate.warnings(certificate.epsilon) == []
    assert np.ptp(last_powers_kw(within, certificate.epsilon)) < 1e-3


def test_the_steepest_clip_is_found_away_from_the_highest_voltage(tmp_path):
    """Noon has the highest voltage with no control, but the morning has less load."""
    study = one_inverter(tmp_path, 1.062, LINE_OHM, sun_kw=(100, 30), load_kw=(60, 20), **DEEP)
    bound = certify_curves(study, curves(study)).epsilon_max_checked
    assert np.ptp(last_powers_kw(study, 0.99 * bound, step=1)) < 1e-3


@pytest.mark.parametrize("error", ["source_pu", "meter_bias_pu"])
def test_the_studys_errors_count_towards_the_rating(tmp_path, error):
    tables = {"uncertainty": {error: 0.005}}
    study = one_inverter(tmp_path, 1.062, LINE_OHM, load_kw=20, tables=tables, **DEEP)
    assert certify_curves(study, curves(study)).epsilon_max_checked == 0


@pytest.mark.parametrize(("source_pu", "sun_kw"), [(1.02, 7e-18), (1.02, 5), (0.92, 0.5)])
def test_sun_that_clipping_cannot_make_felt_is_certified_as_none(tmp_path, source_pu, sun_kw):
    def certificate(first_kw):
        sun = first_kw, 100 * (source_pu > 1)
        study = one_inverter(tmp_path, source_pu, sun_kw=sun, load_kw=(2, 1), **RESISTIVE)
        return certify_curves(study, curves(study))

    assert certificate(sun_kw).epsilon == pytest.approx(certificate(0).epsilon, rel=0.01)


def test_a_refusal_names_the_inverter_that_gives_up_power_at_low_voltage(tmp_path):
    study = one_inverter(tmp_path, 0.9, sun_kw=(30, 30), **RESISTIVE)
    with pytest.raises(CertificateError, match="reactive priority has pv give up power"):
        certify_curves(study, curves(study))
