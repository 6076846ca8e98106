"""Exports of an inverter that is at its rating, in OpenDER."""

import numpy as np
import pytest

from equivar import Fleet, PiecewiseCurve
from equivar.errors import CertificateError
from equivar.export.formats import FORMATS, caveats
from equivar.export.settings import rated
from equivar_trainer.reduction import reduce_to_settings
from tests.export.test_peers import open_der, run_at
from tests.inverter import one_inverter, opender_in_closed_loop, oversized

LINE_OHM = 0.06 + 0.061j


def fleet_of(study, top_pu=1.035):
    (der,) = study.ders
    curve = PiecewiseCurve([0.95, 0.99, 1.01, top_pu], [der.q_max_kvar, 0, 0, der.q_min_kvar])
    watt_curve = PiecewiseCurve([1.05, 1.07], [100, 0]) if der.curtail else None
    return Fleet(study.ders, [curve], 1.0, [watt_curve])


@pytest.fixture
def written(tmp_path, monkeypatch):
    """The `ieee1547` file of a study's inverter. OpenDER then takes a tick for each round."""
    monkeypatch.setattr("opender.der.DER.t_s", 0.5)

    def write(study, top_pu=1.035):
        settings = FORMATS["ieee1547"].settings(rated(study), fleet_of(study, top_pu))
        return FORMATS["ieee1547"].write(settings, tmp_path / "settings")[0]

    return write


@pytest.mark.parametrize("s_kva", [90, 100])
def test_no_export_is_certified_where_the_first_kw_curtailed_frees_all_q(tmp_path, written, s_kva):
    study = one_inverter(tmp_path, 1.023, LINE_OHM, s_kva=s_kva, q_max_kvar=44, curtail=True)
    with pytest.raises(CertificateError, match=r'for pv: .* priority = "reactive"'):
        written(study)
    with pytest.raises(CertificateError, match=r'priority = "reactive"'):
        reduce_to_settings(rated(study), fleet_of(study), "csv", 4, 1.0)


@pytest.mark.parametrize("source_pu", [1.023, 1.024, 1.026, 1.03])
@pytest.mark.parametrize(("s_kva", "priority"), [(102, "active"), (100, "reactive")])
def test_a_certified_pair_settles_in_opender(tmp_path, written, source_pu, s_kva, priority):
    keys = {"s_kva": s_kva, "q_max_kvar": 44, "curtail": True, "priority": priority}
    study = one_inverter(tmp_path, source_pu, LINE_OHM, **keys)
    powers = opender_in_closed_loop(study, written(study), 400)
    assert powers[-1, 0] < 99.99
    assert np.ptp(powers[-40:], axis=0).max() < 0.01


def test_no_export_is_certified_where_q_takes_the_whole_rating(tmp_path, written):
    keys = {"s_kva": 100, "q_max_kvar": 100, "priority": "reactive"}
    with pytest.raises(CertificateError, match=r"for pv: .* within 90 % of s_kva"):
        written(one_inverter(tmp_path, 1.066, 0.05 + 0.02j, load_kw=20, **keys), top_pu=1.05)


def test_opender_cuts_power_to_the_rating_with_active_priority(tmp_path, written):
    study = oversized(tmp_path)
    powers = opender_in_closed_loop(study, written(study), 20)
    assert powers[-1] == pytest.approx([90, 0], abs=1e-3)


@pytest.mark.parametrize("v_pu", [0.4, 1.11, 1.25])
def test_opender_ceases_outside_the_range_of_continuous_operation(tmp_path, written, v_pu):
    inverter = open_der(written(one_inverter(tmp_path, 1.0, LINE_OHM, q_max_kvar=44)), 50)
    run_at(inverter, 1.0)
    assert inverter.p_out_kw == pytest.approx(50)
    assert (run_at(inverter, v_pu), inverter.p_out_kw) == (0, 0)


def test_the_range_of_volt_watt_is_held_to_the_band_of_the_inverters_own_zone(tmp_path):
    tables = {"limits": {"v_max_pu": 1.1, "zone": [{"buses": ["end"], "v_max_pu": 1.05}]}}
    study = one_inverter(tmp_path, 1.0, LINE_OHM, tables=tables, q_max_kvar=44, curtail=True)
    found = caveats("ieee1547", study, [tmp_path / "settings" / "pv.csv"])
    assert sum("The band ends at 1.05 p.u." in text for text in found) == 1
