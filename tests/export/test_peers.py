"""Each export, given to the tool that it is meant for."""

import csv
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from opender import DER_PV, DERCommonFileFormat
from sunspec2.file.client import FileClientDevice, FileClientModel

from equivar.control.der import Ratings
from equivar.export.settings import nameplate_kva, rated
from equivar.feeder.opendss import read_opendss
from equivar.profiles.schedule import nominal
from equivar.simulation.plain_loop import trajectory
from tests.feeder.opendss.plain import HILLSIDE, PlainOpenDss

VOLTAGES = np.linspace(0.9, 1.09, 20)
CENTRED, LOW, HIGH = (
    (0.9514, 0.9901, 1.0075, 1.0426),
    (0.91, 0.93, 0.96, 0.98),
    (1, 1.04, 1.08, 1.1),
)


def our_q(der, curve, v_pu, p_kw):
    return np.clip(curve(v_pu), *Ratings.of([der]).limits(np.array([p_kw])))[0]


def open_der(path, p_kw):
    inverter = DER_PV(DERCommonFileFormat(as_file_path=path))
    inverter.update_der_input(p_dc_kw=p_kw, f=60)
    return inverter


def run_at(inverter, v_pu):
    inverter.update_der_input(v_pu=v_pu)
    inverter.run()
    return inverter.q_out_kvar


@pytest.mark.parametrize("v_pu", [CENTRED, LOW, HIGH])
@pytest.mark.parametrize("sun", [0.0, 0.97, 1.0])
def test_opender_reaches_our_q(hillside, export, v_pu, sun, caplog):
    settings, files = export(hillside, "ieee1547", v_pu)
    for (der, curve), path in zip(settings.inverters, files, strict=True):
        inverter = open_der(path, p_kw := sun * der.p_peak_kw)
        for v in VOLTAGES:
            expected = our_q(der, curve, v, p_kw)
            assert run_at(inverter, v) == pytest.approx(expected, abs=0.01 * der.q_max_kvar)
            assert inverter.p_out_kw == pytest.approx(p_kw, rel=1e-3, abs=1e-6)
        caplog.clear()
        for key in "VREF", "OLRT", *(f"CURVE_{axis}{n}" for axis in "VQ" for n in "1234"):
            setattr(inverter.der_file, f"QV_{key}", getattr(inverter.der_file, f"QV_{key}"))
        assert not caplog.messages, "OpenDER finds a setting outside the standard's range"


def test_opender_covers_nine_tenths_of_a_step_in_the_response_time(hillside, export, monkeypatch):
    settings, files = export(hillside, "ieee1547")
    monkeypatch.setattr("opender.der.DER.t_s", 0.02)
    inverter, curve = open_der(files[0], 100), settings.curves[0]
    assert run_at(inverter, 1.0) == pytest.approx(curve(1.0), abs=0.1)
    for _ in range(round(settings.response_s / 0.02)):
        q_kvar = run_at(inverter, 0.96)
    assert (q_kvar - curve(1.0)) / (curve(0.96) - curve(1.0)) == pytest.approx(0.9, abs=0.02)
    moving_rounds = 2 * (settings.response_s - settings.reaction_s)
    assert 1 - (1 - settings.fleet.epsilon) ** moving_rounds == pytest.approx(0.9)


def test_pysunspec2_accepts_model_705(hillside, export):
    settings, files = export(hillside, "sunspec")
    for (der, curve), path in zip(settings.inverters, files, strict=True):
        (device := FileClientDevice(str(path))).scan()
        (model,) = device.DERVoltVar
        registers = model.get_mb()
        assert len(registers) == 2 * (model.L.value + 2)
        decoded = FileClientModel(705, model_len=model.L.value, data=registers)
        assert not model.error_info and not decoded.error_info
        stored = decoded.Crv[decoded.AdptCrvReq.value - 1]
        symbols = {item["value"]: item["name"] for item in stored.DeptRef.pdef["symbols"]}
        assert (symbols[stored.DeptRef.value], stored.ReadOnly.value) == ("VA_MAX_PCT", 0)
        assert stored.RspTms.cvalue == pytest.approx(settings.response_s)
        assert_allclose([point.V.cvalue / 100 for point in stored.Pt], curve.v_pu)
        kva = der.s_kva or nameplate_kva(der)
        assert_allclose([point.Var.cvalue / 100 * kva for point in stored.Pt], curve.q_kvar)


def opendss_with(study, script, path, load, sun):
    """The model with the export at `path`, and the name of each DER's PVSystem."""
    plain = PlainOpenDss(script)
    plain.do(f'Redirect "{path}"', "Set miniterations=2")
    plain.scale_loads(dict.fromkeys(study.feeder.buses, load))
    replaced = study.feeder.generator_elements
    names = [replaced.get(der.id, f"PVSystem.equivar_{der.id}") for der in study.ders]
    for name, der in zip(names, study.ders, strict=True):
        plain.do(f"Edit {name} irradiance={sun if der.p_peak_kw else 0}")
    return plain, names


def assert_opendss_reaches_our_q(settings, script, path, load, sun):
    study = settings.study
    base, peaks_kw = nominal(study.feeder, study.ders), [der.p_peak_kw for der in study.ders]
    scenario = replace(base, load_kva=base.load_kva * load, der_kw=sun * np.array([peaks_kw]))
    rounds = trajectory(plant := study.plant(), scenario, settings.fleet, 0 * base.der_kw[0])
    q_kvar, solved = next(islice(rounds, 600, None))
    plain, names = opendss_with(study, script, path, load, sun)
    assert_allclose(plain.solve(plant.nodes)[0], solved.v_pu[0], atol=2e-4)
    error = (
        np.abs([plain.kvar(name) for name in names] - q_kvar) / Ratings.of(study.ders).q_max_kvar
    )
    assert error.max() < 0.01


@pytest.mark.parametrize(("load", "sun"), [(1.0, 0.5), (0.1, 1.0), (1.8, 0.0)])
def test_opendss_reaches_our_equilibrium(hillside, export, load, sun):
    settings, (path,) = export(hillside, "opendss")
    assert_opendss_reaches_our_q(settings, HILLSIDE, path, load, sun)


def test_opendss_meters_the_right_phases_where_nodes_are_out_of_order(hillside, export, tmp_path):
    text = HILLSIDE.read_text().replace("buses=[Mill Works]", "buses=[Mill.3.1.2 Works.3.1.2]")
    (script := tmp_path / "turned.dss").write_text(text)
    settings, (path,) = export(replace(hillside, feeder=read_opendss(script)), "opendss")
    assert_opendss_reaches_our_q(settings, script, path, 1.0, 0.5)


def test_opendss_follows_the_curves_of_a_balanced_study(study, export):
    settings, (path,) = export(rated(study), "opendss", q_min_kvar=-70.0, s_kva=950.0)
    plain = PlainOpenDss()
    plain.do("New Circuit.stiff basekv=4.8 mvasc3=1e7 mvasc1=1e7")
    for der, _ in settings.inverters:
        plain.do(
            f"New PVSystem.{der.id} bus1=sourcebus kv=4.8 pmpp={der.p_peak_kw} %cutin=0 %cutout=0"
        )
    plain.do(f'Redirect "{path}"')
    for v in VOLTAGES:
        plain.do(f"Edit Vsource.source pu={v + 0.001}", "Solve")
        for der, curve in settings.inverters:
            expected = our_q(der, curve, v + 0.001, der.p_peak_kw)
            found = plain.kvar(f"PVSystem.{der.id}")
            assert found == pytest.approx(expected, abs=0.01 * der.q_max_kvar)


def test_the_table_holds_the_certified_points_and_keeps_names_as_text(hillside, export):
    settings, (path,) = export(hillside, "csv")
    rows = list(csv.DictReader(path.read_text().splitlines(), quoting=csv.QUOTE_NONNUMERIC))
    for der, curve in settings.inverters:
        points = [(row["v_pu"], row["q_kvar"]) for row in rows if row["der"] == der.id]
        assert points == list(zip(curve.v_pu, curve.q_kvar, strict=True))
    assert {row["response_time_s"] for row in rows} == {settings.response_s}
    assert {row["reaction_time_s"] for row in rows} == {1.0}
    assert "007" in {row["der"] for row in rows}
