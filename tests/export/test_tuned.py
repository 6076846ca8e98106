"""An export of a bundle that tunes regulators and capacitors."""

import csv
import json
import re
from dataclasses import replace
from pathlib import Path

import pytest

from equivar import Fleet, simulate
from equivar.bundle.store import bundle_of
from equivar.control.curves import PiecewiseCurve
from equivar.errors import InputError
from equivar.export.formats import FORMATS
from equivar_trainer.methods.breakpoints import reduce_fleet
from equivar_trainer.methods.closed_loop import ClosedLoop
from tests.export.opendss_cases import OWN_SHAPES, REGULATED, ROOF, exported
from tests.export.plain_run import plain_run
from tests.export.test_command import export as run_export
from tests.trainer.test_selection import Fixed

BANK = """
New Capacitor.bank bus1=end kv=11 kvar=300
New CapControl.bank capacitor=bank element=Line.out terminal=2 type=voltage ptratio=52.92
~ onsetting=110 offsetting=135
"""
MODEL = f"{REGULATED}{ROOF}{BANK}"
TUNING = {
    "regcontrol.boost": {"vreg": 120.5, "band": 2.0, "r": -1.5},
    "capcontrol.bank": {"onsetting": 119.5, "offsetting": 122.5},
}
SHEET = [
    ["control", "place", "setting", "old", "new", "unit"],
    ["regcontrol.boost", "from bus grid to bus head", "set point", 122, 120.5, "V"],
    ["regcontrol.boost", "from bus grid to bus head", "line-drop compensation R", 3.5, -1.5, "V"],
    ["capcontrol.bank", "at bus end", "switches on at", 110, 119.5, "V"],
    ["capcontrol.bank", "at bus end", "switches off at", 135, 122.5, "V"],
]
"""The band is the model's own, and so has no row."""


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    return exported(tmp_path_factory.mktemp("tuned"), MODEL, controls="live", tuning=TUNING)


def read(sheet):
    with Path(sheet).open(newline="") as file:
        return list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))


def write(case, name, out, tuning=TUNING):
    curve = PiecewiseCurve([0.94, 0.98, 1.02, 1.06], [700, 0, 0, -700])
    fleet, study = replace(case.settings.fleet, curves=[curve], tuning=tuning), case.study
    settings = FORMATS[name].settings(replace(study, ders=fleet.ders), fleet)
    return FORMATS[name].write(settings, out)


def test_the_script_does_what_a_model_with_those_settings_does(tuned, tmp_path):
    by_hand = MODEL.replace("vreg=122", "vreg=120.5").replace("r=3.5", "r=-1.5")
    by_hand = by_hand.replace("=110 offsetting=135", "=119.5 offsetting=122.5")
    untuned = exported(tmp_path, MODEL, controls="live")
    as_it_is, found = plain_run(untuned.study, untuned.script), plain_run(tuned.study, tuned.script)
    untuned.model.write_text(untuned.model.read_text().replace(MODEL, by_hand))
    assert found == pytest.approx(plain_run(untuned.study, untuned.script))
    assert found.tap_operations != as_it_is.tap_operations
    assert found.capacitor_operations > as_it_is.capacitor_operations


@pytest.mark.parametrize("controls", ["live", "timed"])
def test_the_check_counts_the_operations_that_plain_opendss_makes(tmp_path, controls):
    case = exported(tmp_path, MODEL, controls=controls, tuning=TUNING)
    result, plain = case.confirm(), plain_run(case.study, case.script, seconds=controls == "timed")
    assert result.confirmed and plain.tap_operations and plain.capacitor_operations
    assert result.found == pytest.approx(plain._asdict(), rel=1e-4)
    assert result.promised == pytest.approx(plain._asdict(), rel=2e-3)


def test_other_steps_out_of_band_are_a_warning_although_the_loss_agrees(tmp_path):
    band = f"{OWN_SHAPES}\n[limits]\nv_min_pu = 0.9\nv_max_pu = 1.1"
    spur = "New Line.spur bus1=end bus2=idle length=0.001 units=km"
    case = exported(tmp_path, f"{MODEL}{spur}", profiles=band)
    assert case.confirm().confirmed
    (warning,) = case.confirm(f"{case.script.read_text()}Open Line.spur 1\n").warnings
    assert "out of band in 8 steps, where Equivar has 0." in warning


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_has_a_sheet_for_as_long_as_it_is_tuned(tuned, tmp_path, name):
    *curves, sheet = write(tuned, name, tmp_path / "out")
    assert read(sheet) == SHEET
    for tuning in {}, {"regcontrol.boost": {"band": 2.0}}:
        write(tuned, name, tmp_path / "out")
        assert write(tuned, name, tmp_path / "out", tuning) == curves
        assert [path for path in tmp_path.rglob("*") if path.is_file()] == curves


def test_an_untuned_export_removes_no_file_but_its_own_sheet(tuned, tmp_path):
    _, of_script = write(tuned, "opendss", tmp_path / "curves.dss")
    (notes := tmp_path / "curves.csv_controls.csv").write_text("my own notes\n")
    write(tuned, "csv", tmp_path / "curves.csv", {})
    assert read(of_script) == SHEET and notes.read_text() == "my own notes\n"


def test_a_sheet_that_cannot_be_written_leaves_the_last_export(tuned, tmp_path, monkeypatch):
    before = {path: path.read_text() for path in write(tuned, "opendss", tmp_path / "curves.dss")}
    write_text = Path.write_text

    def fill_the_disk(path, text, **options):
        if path.suffix == ".csv":
            raise OSError(28, "No space left on device")
        write_text(path, text, **options)

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        write(tuned, "opendss", tmp_path / "curves.dss", {"regcontrol.boost": {"vreg": 119.0}})
    assert {path: path.read_text() for path in tmp_path.iterdir()} == before


def test_a_name_like_a_formula_stays_text_on_the_sheet(tmp_path):
    model = MODEL.replace("bus1=end", "bus1=+1").replace("bus2=end", "bus2=+1")
    der = 'id = "unit"\nbus = "+1"\nq_max_kvar = 700'
    case = exported(tmp_path, model, der, controls="live", tuning=TUNING)
    assert read(f"{case.script}_controls.csv")[-1][1] == "at bus +1"


def test_the_command_judges_the_curves_with_the_bundles_settings(tuned, tmp_path, monkeypatch):
    monkeypatch.setattr("equivar_trainer.methods.closed_loop._STEPS_PER_STAGE", 5)
    fleet, models = replace(tuned.settings.fleet, ders=tuned.study.ders), tmp_path / "models"
    bundle_of(tuned.study, fleet, tuned.settings.certificate, "droop", {}).save(models)
    options = "--format", "opendss", "--points", 2, "--draws", 1, "--json"
    result = json.loads(run_export(models, *options).stdout)
    assert result["files"] == [result["out"], result["sheet"]]
    assert read(result["sheet"]) == SHEET
    assert [list(row.values()) for row in result["controls"]] == SHEET[1:]
    for name, script in ("full", tuned.script), ("exported", result["out"]):
        plain = plain_run(tuned.study, script)._asdict()
        assert {key: result[name][key] for key in plain} == pytest.approx(plain, rel=2e-3)
        assert result["stress"][name]["mean_loss_kwh"] == pytest.approx(plain["loss_kwh"], rel=0.06)


def test_the_command_prints_the_settings_and_names_the_sheet(tuned, tmp_path, monkeypatch):
    fleet, models = replace(tuned.settings.fleet, ders=tuned.study.ders), tmp_path / "models"
    bundle_of(tuned.study, fleet, tuned.settings.certificate, "droop", {}).save(models)
    monkeypatch.setattr("equivar_trainer.export.reduce_to_settings", lambda *_: tuned.settings)
    printed = run_export(models, "--format", "opendss", "--draws", 0).stdout
    taps = plain_run(tuned.study, tuned.script).tap_operations
    assert re.search(r"regcontrol.boost +set point +122 +120.5 +V\n", printed)
    assert re.search(rf"OpenDSS\n(.*\n)*Tap operations +{taps} +{taps}\n", printed)
    assert f"Wrote {models}-opendss.dss_controls.csv, the sheet" in printed


def test_curves_that_save_loss_by_many_more_operations_are_passed_over(tuned, monkeypatch):
    """A regulator that compensates for X alone answers every kvar of a steep droop."""
    gentle, steep = ([PiecewiseCurve(v_pu, [700, -700])] for v_pu in ([0.96, 1.06], [1.01, 1.03]))
    study, tuning = tuned.study, {"regcontrol.boost": {"r": 0.0, "x": 8.0}}
    fleet = Fleet(study.ders, gentle, 0.05, tuning=tuning)

    def fit_with_no_loss(loop, *_):
        return [replace(loop.judge(Fixed(steep), 1.0), loss_kw=0.0, violation_share=0.0)]

    monkeypatch.setattr(ClosedLoop, "fit", fit_with_no_loss)
    full, fitted = (simulate(study, replace(fleet, curves=each)) for each in (gentle, steep))
    assert fitted.tap_operations > full.tap_operations + 4
    assert simulate(study, reduce_fleet(study, fleet, 2)).tap_operations == full.tap_operations
    assert reduce_fleet(study, replace(fleet, tuning={}), 2).curves[0] is steep[0]
