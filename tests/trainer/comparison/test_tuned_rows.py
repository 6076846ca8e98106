"""The tuned rows, against a model that has the same settings written into its script."""

import csv
import io
from dataclasses import replace

import numpy as np
import pytest

from equivar import InputError, load_study, make_bundle, simulate
from equivar.simulation.stress import Trial
from equivar_trainer import tuning
from equivar_trainer.comparison import compare
from equivar_trainer.comparison.closeup import close_up
from equivar_trainer.comparison.controllers import CONTROLLERS, default_controllers
from equivar_trainer.comparison.tuned import with_tune
from equivar_trainer.report import controls, tables
from equivar_trainer.report.page import render
from tests.controllers.own import shortened
from tests.grid.test_controls import Swing
from tests.helpers import droop_bundle, equivar_json
from tests.trainer.comparison.studies import write_study, write_swaying_hillside

OWN = "vreg=121 band=1.5"
ALONE = {"regcontrol.boost": {"vreg": 124.0}}
WITH_CURVES = {"regcontrol.boost": {"vreg": 123.0, "band": 4.0}}
TUNE = 'training = { tune = ["regulators"] }\n'


def bundle_on(study, method="closed-loop", training=None):
    droop = droop_bundle(study, gain=10)
    return make_bundle(study, droop.curves, droop.certificate, method, training)


def search_finds(monkeypatch, settings):
    monkeypatch.setattr(
        tuning, "tune_controls", lambda study, fleet, **_: replace(fleet, tuning=settings)
    )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return load_study(write_swaying_hillside(tmp_path_factory.mktemp("own")))


@pytest.fixture(scope="module")
def rewritten(tmp_path_factory):
    """The comparison of the same curves on a model whose script has `WITH_CURVES`."""
    folder = tmp_path_factory.mktemp("rewritten")
    study = load_study(write_swaying_hillside(folder, script=(OWN, "vreg=123 band=4")))
    return compare(study, [], [bundle_on(study)], draws=1)


@pytest.fixture(scope="module")
def comparison(study):
    bundles = [bundle_on(study), bundle_on(study.tuned(WITH_CURVES))]
    with pytest.MonkeyPatch.context() as monkeypatch:
        search_finds(monkeypatch, ALONE)
        return compare(study, ["tuned", "droop"], bundles, draws=1)


def after_the_first_step(run):
    """The rewritten model settles on other taps at nominal load, and so starts elsewhere."""
    return run.taps[1:].tolist(), pytest.approx(run.loss_kw[1:], rel=1e-6)


def test_each_row_runs_on_its_own_settings(study, comparison, rewritten, tmp_path):
    outcomes = comparison.outcomes
    assert list(outcomes) == ["none", "tuned", "droop", "closed-loop", "closed-loop-tuned", "opf"]
    assert [name for name in outcomes if outcomes[name].tuning] == ["tuned", "closed-loop-tuned"]
    alone = load_study(write_swaying_hillside(tmp_path, script=(OWN, "vreg=124 band=1.5")))
    for name, expected in {
        "tuned": simulate(alone),
        "closed-loop": simulate(study, bundle_on(study)),
        "closed-loop-tuned": rewritten.subject.run,
    }.items():
        run = outcomes[name].run
        assert (run.taps[1:].tolist(), run.loss_kw[1:]) == after_the_first_step(expected), name
    assert comparison.subject.name == "closed-loop-tuned"


def test_the_certificate_the_stress_rows_and_the_close_up_are_of_the_tuned_feeder(
    comparison, rewritten
):
    subject, expected = comparison.subject, rewritten.subject
    bound = subject.certificate.epsilon_max_checked
    assert bound == pytest.approx(expected.certificate.epsilon_max_checked, rel=1e-6)
    assert bound != pytest.approx(
        comparison.outcomes["closed-loop"].certificate.epsilon_max_checked
    )
    drawn = comparison.stress.errors
    (found,), (same,) = drawn[subject.name].each, rewritten.stress.errors[expected.name].each
    assert found.tap_operations == same.tap_operations < drawn["closed-loop"].mean_tap_operations
    assert drawn["tuned"].mean_loss_kwh != pytest.approx(drawn["none"].mean_loss_kwh, rel=1e-3)
    close = close_up(comparison.study, subject.fleet, comparison.outcomes["none"].run)
    ends = [trace.lowest_pu[-1] for trace in close.window_traces]
    assert ends == pytest.approx(expected.run.lowest_pu[close.window], abs=1e-5)


def test_the_report_and_the_files_give_the_old_and_new_settings(comparison):
    names, rows = controls.settings_table(comparison)
    assert names == ["tuned", "closed-loop-tuned"]
    assert rows == [
        ["regcontrol.boost", "set point", "V", "121", "124", "123"],
        ["regcontrol.boost", "band", "V", "1.5", "–", "4"],
    ]
    saved = list(csv.DictReader(io.StringIO(controls.settings_csv(comparison))))
    assert [(row["controller"], float(row["new"])) for row in saved] == [
        ("tuned", 124),
        ("closed-loop-tuned", 123),
        ("closed-loop-tuned", 4),
    ]
    assert tables.summary(comparison)["settings"]["tuned"][0]["old"] == 121
    assert "mean_tap_operations" in tables.stress_csv(comparison).splitlines()[0]
    runs = (comparison.outcomes[name].run for name in ("none", "tuned", "closed-loop-tuned"))
    moves = " / ".join(f"{np.abs(np.diff(run.taps[:, 0])).sum():.0f}" for run in runs)
    html = render(comparison)
    assert f"Operations: {moves}<" in html and "<td>1.5</td>" in html
    assert "Distance from the source, km" in html and "Split-phase service" in html


def test_a_users_controllers_bring_their_settings(study):
    short = shortened(study, slice(0, 2))
    mine = bundle_on(study.tuned(ALONE)).fleet(short).controllers()
    assert compare(short, [], own={"mine": mine}, draws=0).subject.tuning == ALONE


def test_the_opf_sets_the_taps_and_so_shows_no_operations(comparison):
    assert tables.switching_columns(comparison)["Taps"][-1] == "–"
    assert not any("strict limit" in note for note in comparison.notes)


def test_tuning_alone_leaves_the_models_own_ders_as_they_are(tmp_path, monkeypatch):
    search_finds(monkeypatch, {})
    path = write_swaying_hillside(tmp_path, TUNE, script=("pmpp=100", "pmpp=100 kvar=30"))
    path.write_text(
        path.read_text().replace("[{", '[{ id = "barn", bus = "Farm", q_max_kvar = 50 }, {')
    )
    found = compare(load_study(path), ["tuned"], draws=1)
    as_it_is = found.outcomes["as-is"].run
    assert found.subject.name == "tuned" and as_it_is.total("reactive_kvarh") > 0
    assert found.subject.run.metrics() == as_it_is.metrics()
    assert found.stress.errors["tuned"] == found.stress.errors["as-is"]


def test_what_is_tuned_comes_from_the_option_or_the_study_or_a_bundle(study):
    def tuned(study, tune=None, *bundles):
        training = with_tune(study, tune, bundles).spec.training
        return training.tune, training.operation_price_kwh

    by_hand = bundle_on(study.tuned(ALONE))
    kept = bundle_on(study, training={"tune": ["capacitors"], "operation_price_kwh": 2.0})
    assert tuned(study, None, bundle_on(study)) == ((), None)
    assert tuned(study, None, by_hand) == (("regulators",), None)
    assert tuned(study, None, kept) == (("capacitors",), 2.0)
    assert tuned(study.with_training(tune=("regulators",)), None, kept)[0] == ("regulators",)
    assert tuned(study, [], by_hand) == ((), None)
    added = set(default_controllers(with_tune(study, ["regulators"], []))) - set(CONTROLLERS)
    assert added == {"tuned", "closed-loop-tuned"}


def test_nothing_to_tune_is_refused_before_any_work(study, tmp_path):
    def refusal(study, *names, **options):
        with pytest.raises(InputError) as caught:
            compare(study, names or None, progress=pytest.fail, **options)
        return str(caught.value)

    assert "it names nothing to tune" in refusal(study, "closed-loop-tuned")
    assert "regulators" in refusal(study, tune=["regulator"])
    assert "only an OpenDSS feeder" in refusal(
        load_study(write_study(tmp_path)), tune=["regulators"]
    )


def test_a_trial_names_the_control_that_hunted(study):
    run = simulate(shortened(study, slice(0, 2)), Swing, most_rounds=40)
    assert "regcontrol.boost" in Trial.of(run).hunting_controls


@pytest.mark.long
def test_the_command_searches_and_curves_alone_stay_on_the_models_settings(tmp_path):
    rows = "--controllers", "tuned,closed-loop,closed-loop-tuned", "--draws", 1
    path = write_swaying_hillside(tmp_path)
    found = equivar_json("compare", path, "--tune", "regulators", *rows, "--workers", 1)
    assert list(found["settings"]) == ["tuned", "closed-loop-tuned"]
    steps = {name: figures["violation_steps"] for name, figures in found["controllers"].items()}
    assert steps["tuned"] < steps["none"] and steps["closed-loop-tuned"] <= steps["closed-loop"]
