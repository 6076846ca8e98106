import csv
import json

import pytest

from equivar import load_study
from equivar_trainer.comparison.controllers import CONTROLLERS
from equivar_trainer.report.files import csv_text
from tests.helpers import droop_bundle
from tests.in_process import equivar, equivar_json
from tests.trainer.comparison.studies import COLLAPSE_KW, HOURS, write_study


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_results_agree_on_stdout_and_in_every_file(tmp_path):
    study, out = write_study(tmp_path, {5: COLLAPSE_KW}, name="=1+1"), tmp_path / "new" / "out"
    droop_bundle(load_study(study)).save(tmp_path / "models")
    options = "--controllers", "droop", "--models", tmp_path / "models", "--out", out
    printed = equivar_json("compare", study, *options, "--draws", 3)
    assert list(printed["controllers"]) == ["none", "droop", "bundle", "opf"]
    assert printed["out_of_reach"]["periods"][0]["first_time"] == "2025-06-21 05:00"
    assert json.loads((out / "results.json").read_bytes()) == printed
    stress, stressed = printed["stress"], rows(out / "stress.csv")
    assert (stress["draws"], stress["stated"], len(stressed)) == (3, False, 5)
    for row in stressed:
        figures = stress[row["stress"]][row["controller"]]
        assert float(row["mean_loss_kwh"]) == figures["mean_loss_kwh"]
        assert int(row["worst_violation_steps"]) == figures["worst_violation_steps"] == 1
    assert any("Under stress, the power flow diverges" in text for text in printed["warnings"])
    steps = rows(out / "steps.csv")
    assert (len(steps), steps[5]["none:loss_kw"]) == (HOURS, "")
    for row in rows(out / "results.csv"):
        name, loss_kwh = row["controller"], float(row["loss_kwh"])
        assert row["study"] == "'=1+1"
        assert loss_kwh == printed["controllers"][name]["loss_kwh"]
        assert sum(float(s[f"{name}:loss_kw"] or 0) for s in steps) == pytest.approx(loss_kwh)


def test_the_opf_alone_gives_a_verdict_a_table_and_a_report(tmp_path):
    report = tmp_path / "report.html"
    result = equivar("compare", write_study(tmp_path), "--controllers", "opf", "--report", report)
    headline = "The feeder stays in band without control, and under the central OPF."
    assert result.stdout.startswith(headline), result.stderr
    assert "\nnone " in result.stdout
    assert headline in report.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("--report", ".", "this is a folder"),
        ("--report", "study.toml", "must end in .html"),
        ("--out", "day.csv", "is a file, not a folder"),
        ("--draws", "5000", "from 0 to 1000"),
        ("--controllers", "drop", 'Did you mean "droop"?'),
    ],
)
def test_a_bad_option_is_refused_before_any_work(tmp_path, option, value, cause):
    result = equivar("compare", write_study(tmp_path), option, value, cwd=tmp_path)
    assert result.returncode == 2
    assert result.stderr.startswith("Error: ")
    assert cause in result.stderr


def test_only_text_that_looks_like_a_formula_is_quoted():
    text = csv_text(["a"], [["=A1", " @x", "-y", "pv-1", -2.5, None, float("nan"), ["+p", "q"]]])
    assert text.splitlines()[1] == "'=A1,' @x,'-y,pv-1,-2.5,,,'+p q"


@pytest.mark.long
def test_every_controller_runs_by_default(reference_data, tmp_path):
    study = reference_data / "reference-day" / "study.toml"
    found = equivar_json("compare", study, "--report", tmp_path / "r.html")["controllers"]
    assert tuple(found) == CONTROLLERS
    minutes = {name: metrics["violation_steps"] for name, metrics in found.items()}
    assert minutes["closed-loop"] <= 2
    assert max(minutes["paper"], minutes["ieee1547-optimised"]) <= 125
    assert "minutes 1095–1105" in (tmp_path / "r.html").read_text(encoding="utf-8")
