"""An export runs its own script in the engine, and says what that makes of it."""

import json
import re

import pytest

from equivar.export.formats import FORMATS
from equivar.progress import quiet
from tests.export.opendss_cases import OWN_SHAPES, REGULATED, ROOF, STREET, UNIT, exported
from tests.export.test_command import export as run_export
from tests.export.test_opendss_script import ITS_OWN, LOSSY, MACHINE, NEIGHBOUR, POSITIVE
from tests.helpers import droop_bundle

ADDED = f"{UNIT}\np_peak_kw = 1500"
METERS = "time,load:end:kw,load:grid:kw,pv:unit:kw\n" + "".join(
    f"2025-03-04 {hour}:00,{400 + 90 * hour},20,{150 * (hour - 10)}\n" for hour in range(10, 16)
)
AFTERNOON = "run_periods = [[2025-06-21T12:00:00, 2025-06-21T18:00:00]]"
RUNS = {
    "its own shapes": (OWN_SHAPES, "own shapes alone"),
    "a period": (f'train = "model"\n{AFTERNOON}', "own shapes alone"),
    "moved loads": ('train = "model"', "given the power of 1 load."),
    "more sun": (f"{OWN_SHAPES}\nsolar_scale = 1.05", "given the power of pvsystem.next."),
    "longer steps": (f"{OWN_SHAPES}\nstep_minutes = 360", "the irradiance at unit"),
    "a synthetic day": ("step_minutes = 120", "the irradiance at unit"),
    "a meter file": ('train = "meters.csv"', "the power of 2 loads"),
}


@pytest.mark.parametrize("run", RUNS)
def test_the_engine_is_given_what_the_models_shapes_do_not_give(tmp_path, run):
    profiles, given = RUNS[run]
    (tmp_path / "meters.csv").write_text(METERS)
    model = f"{STREET}{LOSSY}\n{NEIGHBOUR}"
    case = exported(tmp_path, model, profiles=profiles, after="Set LoadMult=0.9")
    result = case.confirm()
    assert result.confirmed and given in result.notes[0]
    assert result.promised["loss_kwh"] == pytest.approx(case.promised().loss_kwh, rel=1e-4)
    assert result.found == pytest.approx(result.promised, rel=2e-3)


@pytest.mark.parametrize("run", ["a period", "a synthetic day"])
def test_a_battery_is_given_its_power_as_the_study_has_it(tmp_path, run):
    battery = "New Storage.b bus1=end kv=11 kwrated=600 kva=600 kwhrated=3000 state=discharging"
    result = exported(
        tmp_path,
        f"{STREET}{ROOF}\n{battery}\n{NEIGHBOUR.replace(ITS_OWN, '')}",
        profiles=RUNS[run][0],
    ).confirm()
    assert result.confirmed and "the power of storage.b" in result.notes[0]


@pytest.mark.parametrize("more", ["", "step_minutes = 0.5"])
def test_timed_controls_wait_in_the_engine_too(tmp_path, more):
    """The regulator's delay is 45 s. It sits out a surge of 20 s, and follows one of 80 s."""
    surges = [0.3] * 8 + [1] * 2 + [0.3] * 8 + [1] * 8
    model = f"{REGULATED}{ROOF} daily=dark\nEdit RegControl.boost delay=45 tapdelay=2\n"
    model = model.replace("New PVSystem", "New LoadShape.dark npts=1 mult=[0]\nNew PVSystem")
    model += f"Edit LoadShape.use npts={len(surges)} sinterval=10 mult={surges}\n"
    model += "Edit Load.shops kw=4000 kvar=1500"
    case = exported(tmp_path, model, ADDED, profiles=f"{OWN_SHAPES}\n{more}", controls="timed")
    result = case.confirm()
    assert result.confirmed and "ControlMode=Time" in result.notes[1]
    at_once = case.confirm(f"{case.script.read_text()}Set ControlMode=Static\n")
    assert result.found["v_min_pu"] == pytest.approx(result.promised["v_min_pu"], abs=1e-3)
    assert result.found["violation_steps"] == result.promised["violation_steps"]
    assert at_once.found["v_min_pu"] > result.found["v_min_pu"] + 0.005


@pytest.mark.parametrize("peak", ["", "p_peak_kw = 300"])
def test_a_der_is_given_its_meters_power_whatever_peak_the_study_states(tmp_path, peak):
    (tmp_path / "meters.csv").write_text(METERS)
    case = exported(tmp_path, STREET, f"{UNIT}\n{peak}", profiles=RUNS["a meter file"][0])
    assert case.confirm().confirmed


def test_the_engines_figures_are_those_of_plain_opendss_even_for_a_wrong_script(tmp_path):
    case = exported(tmp_path, STREET + ROOF)
    case.script.write_text(case.script.read_text() + "Edit Line.out length=7\n")
    result = case.confirm()
    assert result.found["loss_kwh"] == pytest.approx(case.plain_loss_kwh(), rel=1e-6)
    assert not result.confirmed and "where Equivar has" in result.warnings[0]


@pytest.mark.parametrize("run", ["its own shapes", "a period", "moved loads"])
def test_a_script_that_loses_a_units_shape_is_caught(tmp_path, run):
    case = exported(tmp_path, f"{STREET}{MACHINE} daily=sky", profiles=RUNS[run][0])
    (warning,) = case.confirm(case.script.read_text().replace('daily="sky"', "")).warnings
    assert "The output differs at PVSystem.equivar_unit" in warning


@pytest.mark.parametrize("run", ["its own shapes", "a synthetic day", "a meter file"])
def test_a_script_that_triples_a_units_power_is_caught(tmp_path, run):
    (tmp_path / "meters.csv").write_text(METERS)
    case = exported(tmp_path, STREET, ADDED, after=POSITIVE, profiles=RUNS[run][0])
    assert case.confirm().confirmed
    tripled = case.script.read_text() + "Edit PVSystem.equivar_unit Pmpp=1500 kVA=2200\n"
    warning = case.confirm(tripled).warnings[0]
    theirs, ours = re.search(r"\(([\d,.]+) kWh against ([\d,.]+)\)", warning).groups()
    assert float(theirs.replace(",", "")) == pytest.approx(3 * float(ours.replace(",", "")), 1e-3)


def test_a_script_that_leaves_a_unit_without_q_is_caught(tmp_path):
    case = exported(tmp_path, STREET + ROOF)
    (warning,) = case.confirm(case.script.read_text() + "PVSystem.unit.%PminNoVars=90\n").warnings
    assert "pvsystem.unit" in warning and "kvarh against" in warning


@pytest.mark.parametrize(
    "dispatch",
    [" usefuel=yes fuelkwh=9000", "\nNew GenDispatcher.d element=Line.out kwlimit=100 kwband=20"],
)
def test_dispatch_that_a_pv_system_cannot_follow_is_caught(tmp_path, dispatch):
    (warning,) = exported(tmp_path, f"{STREET}{MACHINE}{dispatch}").confirm().warnings
    assert "The output differs at PVSystem.equivar_unit" in warning


def test_a_source_with_a_shape_keeps_it_at_longer_steps(tmp_path):
    swing = "New LoadShape.v npts=2 interval=12 mult=[1.04 0.98]\nEdit Vsource.source daily=v"
    result = exported(
        tmp_path, f"{STREET}{ROOF}\n{swing}", profiles=RUNS["longer steps"][0]
    ).confirm()
    assert "the source's voltage" in result.notes[0]
    assert result.found == pytest.approx(result.promised, rel=2e-3)


def test_a_small_unit_is_named_although_the_loss_agrees(tmp_path):
    case = exported(tmp_path, f"{STREET}{ROOF} pmpp=5 %cutin=0 %cutout=0")
    (warning,) = case.confirm(case.script.read_text() + "PVSystem.unit.Pmpp=3\n").warnings
    assert "agrees on the loss" in warning and "pvsystem.unit (24.3 kWh against 40.5)" in warning


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Set MaxControlIter=3", "at 2025-06-21 .*, with error 485: invcontrol.equivar_unit"),
        ("Edit PVSystem.unit nonsense=1", "before its first step, with error .*nonsense"),
        ("Set MaxIterations=1", "its power flow does not converge"),
    ],
)
def test_an_abort_is_a_warning_with_its_time_and_cause(tmp_path, line, cause):
    case = exported(tmp_path, STREET + ROOF)
    result = case.confirm(f"{case.script.read_text()}{line}\n")
    assert result.found is None and not result.confirmed
    assert re.search(cause, result.warnings[0])


def test_a_long_run_is_sampled_at_every_time_of_day_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("equivar.export.opendss_engine.check._MOST_WORK", 0)
    days = 'train = "model"\nrun = { source = "model", days = 20 }'
    result = (case := exported(tmp_path, STREET + ROOF, profiles=days)).confirm()
    assert result.confirmed and result.steps == 32
    assert "one step in 5 of the 160" in result.notes[-1]
    assert result.found["loss_kwh"] == pytest.approx(case.promised().loss_kwh / 5, rel=2e-3)


def test_events_are_left_out_of_both_runs(tmp_path):
    cloud = f'{UNIT}\n[[event]]\nkind = "cloud"\ndepth = 0.8'
    result = (case := exported(tmp_path, STREET + ROOF, cloud)).confirm()
    assert result.confirmed and "events" in result.notes[-1]
    assert result.promised["loss_kwh"] == pytest.approx(case.plain_loss_kwh(), rel=2e-3)


def test_nothing_is_written_beside_the_model(tmp_path):
    reports = "New EnergyMeter.m Line.out\nSet DemandInterval=yes\nSolve\nExport Voltages"
    case = exported(tmp_path, f"{STREET}{ROOF} debugtrace=yes", after=reports)
    before = set(tmp_path.rglob("*"))
    assert case.confirm().confirmed and set(tmp_path.rglob("*")) == before


def test_a_study_with_no_opendss_model_is_told_so(study, export):
    settings, (path,) = export(study, "opendss")
    result = FORMATS["opendss"].confirm(study, settings, path.read_text(), None, quiet)
    assert not result.confirmed and result.promised is None
    assert "not an OpenDSS model" in result.notes[0]


def test_the_command_prints_the_engines_loss_beside_its_own(tmp_path, monkeypatch):
    case = exported(tmp_path, f"{STREET}{MACHINE} daily=sky")
    droop_bundle(case.study).save(tmp_path / "models")
    monkeypatch.setattr("equivar_trainer.export.reduce_to_settings", lambda *_: case.settings)
    options = "--format", "opendss", "--draws", 0, "--out", case.script
    printed = run_export(tmp_path / "models", *options).stdout
    ours, theirs = re.search(r"OpenDSS\n.*\nLoss, kWh +(\S+) +(\S+)\n", printed).groups()
    assert theirs == f"{case.plain_loss_kwh():.1f}"
    assert float(ours) == pytest.approx(float(theirs), rel=2e-3)
    assert "OpenDSS confirms the export." in " ".join(printed.split())

    with case.model.open("a") as model:  # a dispatch that the script cannot follow
        model.write("Edit Generator.unit usefuel=yes fuelkwh=5000\n")
    result = json.loads(run_export(tmp_path / "models", *options, "--json").stdout)
    assert result["confirmation"]["confirmed"] is False
    assert result["confirmation"]["promised"]["loss_kwh"] == result["exported"]["loss_kwh"]
    assert "PVSystem.equivar_unit" in result["warnings"][-1]
