import csv
import io
from dataclasses import replace

from equivar import load_study, simulate
from equivar_trainer import tuning
from equivar_trainer.report import hosting
from equivar_trainer.sweep import Plan, sweep
from equivar_trainer.sweep.hosting import hosting_curves
from tests.trainer.comparison.studies import write_swaying_hillside

TUNE = 'training = { tune = ["regulators"] }\n'
WIDE = {"regcontrol.boost": {"band": 4.0}}


def test_a_tuned_case_runs_on_its_settings_and_is_kept_until_tune_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "tune_controls", lambda _, fleet, **__: replace(fleet, tuning=WIDE))
    path = write_swaying_hillside(tmp_path, TUNE)
    plan = Plan((path,), controllers=("none", "tuned", "opf"))
    results = sweep(plan, tmp_path / "store").results
    study = load_study(path)
    taps = [simulate(each).tap_operations for each in (study, study.tuned(WIDE))]
    assert taps[0] > taps[1] and results[1].metrics["tuning"] == WIDE

    curves = hosting_curves(results, 0)
    files = hosting.contents(plan, results, curves, 0)
    for name in "results.csv", "hosting.csv":
        rows = csv.DictReader(io.StringIO(files[name]))
        assert [row["tap_operations"] for row in rows] == [*map(str, taps), ""]
    assert f"<td>{taps[1]}</td>" in files["hosting.html"]

    plan = replace(plan, controllers=("tuned",))
    assert sweep(plan, tmp_path / "store").reused == 1
    path.write_text(path.read_text().replace("regulators", "capacitors"))
    assert sweep(plan, tmp_path / "store").reused == 0


def test_a_tuned_case_of_a_study_without_tune_fails_with_the_cause(tmp_path):
    plan = Plan((write_swaying_hillside(tmp_path),), controllers=("tuned", "closed-loop-tuned"))
    errors = [result.error for result in sweep(plan, tmp_path / "store").results]
    assert all("it names nothing to tune" in error for error in errors)
