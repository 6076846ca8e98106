"""Volt/Watt curves and reactive priority, given to the tool that each export is meant for."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sunspec2.file.client import FileClientDevice, FileClientModel

from equivar import load_study
from equivar.control.curves import PiecewiseCurve
from equivar.control.der import Band
from equivar.control.fleet import Fleet
from equivar.export.formats import FORMATS, caveats
from equivar.export.settings import nameplate_kva
from equivar.profiles.schedule import nominal
from equivar.simulation.agents import CurveAgents
from equivar.simulation.running_plant import RunningPlant
from tests.export.test_command import export as run_export
from tests.export.test_peers import open_der, opendss_with, run_at
from tests.feeder.opendss.plain import HILLSIDE
from tests.helpers import pair_bundle

VAR_PU = np.array([0.95137, 0.99012, 1.00749, 1.04261])
KVA_PER_KW = {"farm": 1.02, "lane": 0.9, "works": 1.5, "007": 1.05, "barn": 1.0}


@pytest.fixture
def export_pairs(hillside, tmp_path):
    """With reactive priority and mostly too few kVA. `barn` is clipped, but has no curve on p."""

    def export(name, watt_pu=(1.0534, 1.0891)):
        ders = []
        for der in hillside.ders:
            if der.id in KVA_PER_KW:
                s_kva = KVA_PER_KW[der.id] * der.p_peak_kw
                der = replace(der, s_kva=s_kva, priority="reactive", curtail=der.id != "barn")
            ders.append(der)
        shares = np.array([1, 0.7, 0.3, 0])
        curves = [
            PiecewiseCurve(VAR_PU, d.q_min_kvar + (d.q_max_kvar - d.q_min_kvar) * shares)
            for d in ders
        ]
        watt_curves = [
            PiecewiseCurve(watt_pu, [d.p_peak_kw, 0.1 * d.p_peak_kw]) if d.curtail else None
            for d in ders
        ]
        study = replace(hillside, ders=tuple(ders))
        settings = FORMATS[name].settings(study, Fleet(ders, curves, 1.0, watt_curves))
        return settings, FORMATS[name].write(settings, tmp_path / name)

    return export


@pytest.mark.parametrize("watt_pu", [(1.0534, 1.0891), (1.02, 1.03), (1.095, 1.12)])
@pytest.mark.parametrize("sun", [0.5, 1.0])
def test_opender_reaches_our_p_and_q(export_pairs, watt_pu, sun, caplog):
    settings, files = export_pairs("ieee1547", watt_pu)
    capped = clipped = 0
    for (der, curve), path in zip(settings.inverters, files, strict=True):
        available_kw, watt_curve = sun * der.p_peak_kw, settings.watt_curve(der)
        inverter, kva = open_der(path, available_kw), nameplate_kva(der)
        for v in np.linspace(0.9, 1.099, 24):
            q_kvar, cap_kw = curve(v), watt_curve(v) if watt_curve else np.inf
            left_kw = np.sqrt(kva**2 - q_kvar**2)
            capped += cap_kw < min(available_kw, left_kw)
            clipped += left_kw < min(available_kw, cap_kw)
            assert run_at(inverter, v) == pytest.approx(q_kvar, abs=0.01 * kva)
            expected_kw = min(available_kw, cap_kw, left_kw)
            assert inverter.p_out_kw == pytest.approx(expected_kw, abs=0.01 * kva)
        caplog.clear()
        for key in "OLRT", "CURVE_V1", "CURVE_V2", "CURVE_P1", "CURVE_P2":
            setattr(inverter.der_file, f"PV_{key}", getattr(inverter.der_file, f"PV_{key}"))
        assert not caplog.messages, "OpenDER finds a setting outside the standard's range"
        assert not watt_curve or settings.response_s == inverter.der_file.PV_OLRT
    assert capped and (clipped or sun < 1)


@pytest.mark.parametrize(
    ("load", "sun", "watt_pu"),
    [(0.1, 1.0, (1.0, 1.05)), (0.1, 0.7, (0.99, 1.04)), (1.8, 1.0, (1.06, 1.1)), (1, 0, (1, 1.05))],
)
def test_opendss_reaches_our_p_and_q(export_pairs, load, sun, watt_pu):
    settings, (path,) = export_pairs("opendss", watt_pu)
    study = settings.study
    base, peaks_kw = nominal(study.feeder, study.ders), [der.p_peak_kw for der in study.ders]
    scenario = replace(base, load_kva=base.load_kva * load, der_kw=sun * np.array([peaks_kw]))
    world = settled(study, scenario, settings.fleet)
    p_kw = world.produced.der_kw[0]
    assert (p_kw < 0.98 * scenario.der_kw[0]).any() == bool(sun)

    plain, names = opendss_with(study, HILLSIDE, path, load, sun)
    v_pu = plain.solve(world.plant.nodes)[0]
    kva = np.array([nameplate_kva(der) for der in study.ders])
    assert_allclose([plain.kw(name) for name in names] / kva, p_kw / kva, atol=0.01)
    assert_allclose([plain.kvar(name) for name in names] / kva, world.q_kvar / kva, atol=0.01)
    assert_allclose(v_pu, world.solved.v_pu[0], atol=2e-4)


def settled(study, scenario, fleet):
    world = RunningPlant(study.plant(), scenario, study.ders, 1000, np.zeros(len(study.ders)))
    for _ in range(600):
        world.apply(*CurveAgents(fleet).answers(world))
    return world


def symbol(point):
    return next(item["name"] for item in point.pdef["symbols"] if item["value"] == point.value)


def test_pysunspec2_accepts_model_706_and_the_priority(export_pairs):
    settings, files = export_pairs("sunspec")
    for der, path in zip(settings.study.ders, files, strict=True):
        (device := FileClientDevice(str(path))).scan()
        assert symbol(device.DERVoltVar[0].Crv[1].Pri) == der.priority.upper()
        assert (706 in device.models) == der.curtail
        if not der.curtail:
            continue
        (model,) = device.DERVoltWatt
        registers = model.get_mb()
        assert len(registers) == 2 * (model.L.value + 2)
        decoded = FileClientModel(706, model_len=model.L.value, data=registers)
        assert not model.error_info and not decoded.error_info
        stored = decoded.Crv[decoded.AdptCrvReq.value - 1]
        assert (symbol(stored.DeptRef), stored.ReadOnly.value) == ("W_MAX_PCT", 0)
        assert stored.RspTms.cvalue == pytest.approx(settings.response_s)
        v_pu, shares = np.array([(point.V.cvalue, point.W.cvalue) for point in stored.Pt]).T / 100
        given_kw = np.interp(v_pu, (1.0534, 1.0891), [der.p_peak_kw, 0.1 * der.p_peak_kw])
        assert shares[0] == 1
        assert_allclose(shares, given_kw / min(der.p_peak_kw, der.s_kva), atol=2e-3)


def test_the_table_holds_both_curves_and_the_priority(export_pairs):
    _, (path,) = export_pairs("csv")
    rows = list(csv.DictReader(path.read_text().splitlines(), quoting=csv.QUOTE_NONNUMERIC))
    farm = [row for row in rows if row["der"] == "farm"]
    assert [row["curve"] for row in farm] == ["volt-var"] * 4 + ["volt-watt"] * 2
    points = [(row["v_pu"], row["p_max_kw"], row["q_kvar"]) for row in farm[4:]]
    assert points == [(1.0534, 900, ""), (1.0891, 90, "")]
    assert {row["der"] for row in rows if row["priority"] == "active"} == {"works.1.3"}


@pytest.mark.parametrize(
    ("v_max_pu", "warning"),
    [(1.05, "curtail nothing"), (1.055, "only in part"), (1.1, None), (1.12, "more than the band")],
)
def test_a_band_outside_the_range_of_volt_watt_is_named(export_pairs, v_max_pu, warning):
    settings, files = export_pairs("ieee1547")
    study = replace(settings.study, band=Band(0.95, v_max_pu))
    found = [text for text in caveats("ieee1547", study, files) if "Volt/Watt" in text]
    assert (warning in found[0]) if warning else not found


@pytest.mark.long
def test_the_command_fits_both_curves_and_states_their_cost(tmp_path, reference_data):
    study = load_study(reference_data / "reference-day" / "sunny.toml")
    pair_bundle(study).save(tmp_path / "models")
    options = "--format", "sunspec", "--draws", 1, "--json"
    result = json.loads(run_export(tmp_path / "models", *options).stdout)
    full, exported = result["full"], result["exported"]
    assert list(result["watt_curves"]) == [der.id for der in study.ders]
    assert exported["violation_steps"] < 0.1 * 189, "what the OPF leaves with q alone"
    assert 0 < exported["curtailed_kwh"] < full["curtailed_kwh"]
    assert result["cost"]["curtailed_kwh"] == exported["curtailed_kwh"] - full["curtailed_kwh"]
    assert result["stress"]["exported"]["mean_curtailed_kwh"] > 0
    assert result["response_time_s"] <= 60 and not exported["oscillating_ders"]
