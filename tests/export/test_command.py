import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from equivar import load_bundle, load_study, simulate
from equivar.control.curves import PiecewiseCurve
from equivar.control.fleet import Fleet
from equivar.errors import InputError
from equivar.study.events import Delay
from equivar.study.load import BUILTIN_STUDY
from equivar.study.spec import UncertaintySpec
from equivar_cli.commands.export import command
from equivar_trainer.reduction import bundle_caveats, study_as_trained
from tests.helpers import droop_bundle, two_input_bundle


def export(*arguments):
    result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


@pytest.fixture
def models(tmp_path):
    """A bundle for a short study, whose curves may be steep enough to need ε = 0.003."""
    settings = "[profiles]\nstep_minutes = 30\n[training]\nepsilon = 0.003\n"
    (path := tmp_path / "study.toml").write_text(f"{BUILTIN_STUDY.read_text()}\n{settings}")
    droop_bundle(load_study(path)).save(tmp_path / "models")
    return tmp_path / "models"


def test_the_stated_cost_is_that_of_the_file(models):
    two_input_bundle(load_study(models.parent)).save(models)
    options = "--format", "csv", "--points", 5, "--reaction-time", 0.5, "--draws", 2, "--json"
    result = json.loads(export(models, *options).stdout)
    written = models.with_name("models-csv.csv")
    assert result["files"] == [str(written)]
    rows = list(csv.DictReader(written.read_text().splitlines()))
    points = np.array([(row["v_pu"], row["q_kvar"]) for row in rows], dtype=float).reshape(5, 5, 2)
    response_s, study = float(rows[0]["response_time_s"]), load_study(models.parent)
    curves = tuple(PiecewiseCurve(*np.ascontiguousarray(one.T)) for one in points)
    late = replace(study, spec=study.spec.model_copy(update={"event": (Delay(rounds=1),)}))
    reduced = simulate(late, Fleet(study.ders, curves, 1 - 0.1 ** (0.5 / (response_s - 0.5))))
    full = simulate(study, load_bundle(models))
    assert result["cost"] == {
        "violation_steps": reduced.violation_steps - full.violation_steps,
        "loss_kwh": pytest.approx(reduced.loss_kwh - full.loss_kwh),
        "curtailed_kwh": 0,
        "tap_operations": 0,
        "capacitor_operations": 0,
    }
    assert (result["reaction_time_s"], result["certificate"]["delay_rounds"]) == (0.5, 1)
    assert (result["bundle_inputs"], result["stress"]["draws"]) == (["v", "p"], 2)
    assert 1 <= response_s <= 90 and not reduced.oscillating_ders
    assert reduced.violation_steps < simulate(study).violation_steps


def test_ieee1547_writes_a_file_per_der_and_says_what_it_assumed(models, tmp_path):
    (out := tmp_path / "settings").mkdir()
    (out / "retired.csv").write_text("kept")
    result = export(models, "--format", "ieee1547", "--out", out, "--draws", 1)
    assert len(list(out.iterdir())) == 6 and (out / "retired.csv").read_text() == "kept"
    assert "QV_MODE_ENABLE-SS,ENABLED" in (out / "pv740.csv").read_text()
    assert "Response time" in result.stdout and "Steps out of band" in result.stdout
    assert "within a reaction time of 1 s" in " ".join(result.stdout.split())
    assert "With errors: mean steps out" in result.stdout
    assert "no s_kva for pv740" in result.stderr and "retired.csv" in result.stderr


@pytest.mark.parametrize(
    ("trained_pu", "now_pu", "fitted_pu", "warning"),
    [
        (None, None, None, "These curves were trained for perfect meters"),
        (0.0, None, 0.0, "These curves were trained for perfect meters"),
        (None, 0.003, 0.003, "fitted again for the study's ±0.003 p.u."),
        (0.002, 0.0, 0.0, "exported curves were fitted for perfect meters"),
        (0.002, None, 0.002, None),
    ],
)
def test_curves_for_perfect_meters_get_a_warning(study, trained_pu, now_pu, fitted_pu, warning):
    def with_bias(bias_pu):
        table = None if bias_pu is None else UncertaintySpec(meter_bias_pu=bias_pu)
        return replace(study, spec=study.spec.model_copy(update={"uncertainty": table}))

    bundle = droop_bundle(with_bias(trained_pu))
    fitted = study_as_trained(with_bias(now_pu), bundle)
    assert fitted.spec.uncertainty == with_bias(fitted_pu).spec.uncertainty
    found = bundle_caveats(fitted, bundle)
    assert (warning in found[0]) if warning else not found


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("models/curves.csv", "may hold nothing else"),
        ("study.toml", "the study reads this file"),
        (".", "this is a folder"),
        ("study.toml/curves.csv", "a folder is needed"),
    ],
)
def test_a_bad_destination_is_refused(models, out, message):
    with pytest.raises(InputError, match=message):
        export(models, "--format", "csv", "--out", models.parent / out)


def test_a_lost_or_different_study_is_explained(models, study):
    moved = shutil.move(models.with_name("study.toml"), models.with_name("moved.toml"))
    with pytest.raises(InputError, match="It is no longer at"):
        export(models, "--format", "csv")
    moved.write_text(moved.read_text().replace('bus = "740"', 'bus = "741"'))
    with pytest.raises(InputError, match="DER pv740"):
        export(models, "--format", "csv", "--study", moved)
    droop_bundle(replace(study, name="sent over REST")).save(models)
    with pytest.raises(InputError, match="does not record it"):
        export(models, "--format", "csv")
