"""Comparisons of fleets that give up active power."""

import csv
import io
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from equivar import InputError, load_study, simulate
from equivar.control.curves import PiecewiseCurve
from equivar.control.der import Band
from equivar.study.certify import certify_curves, is_proved_stable
from equivar_cli.main import cli
from equivar_trainer.comparison import compare
from equivar_trainer.comparison.closeup import close_up
from equivar_trainer.comparison.compare import fairness_rows, with_fairness
from equivar_trainer.comparison.controllers import default_controllers, make_fleet
from equivar_trainer.report import tables
from equivar_trainer.report.page import render
from equivar_trainer.report.verdict import verdict
from equivar_trainer.sweep import Plan, sweep
from equivar_trainer.sweep.hosting import hosting_curves
from tests.helpers import pair_bundle, sunny_study


@pytest.fixture(scope="module")
def sunny(tmp_path_factory):
    return sunny_study(tmp_path_factory.mktemp("sunny"))


@pytest.fixture(scope="module")
def compared(sunny):
    return compare(sunny, ["ieee1547-pair", "droop"], draws=1)


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_the_standard_pair_is_a_default_only_with_curtail(study, sunny):
    assert set(default_controllers(sunny)) - set(default_controllers(study)) == {"ieee1547-pair"}
    fleet = make_fleet("ieee1547-pair", sunny)
    assert (1 - fleet.epsilon) ** 10 == pytest.approx(0.1) == (1 - fleet.watt_epsilon) ** 20


def test_a_code_says_where_it_cannot_curtail(tmp_path):
    found = compare(sunny_study(tmp_path, ""), ["hawaii-14h"], draws=0)
    assert not found.subject.fleet.watt_curves and not found.curtails
    assert any("no Volt/Watt curve runs at pv740" in note for note in found.notes)


def test_the_droop_curtails_what_the_reference_does(reference_data):
    study = load_study(reference_data / "reference-day" / "sunny.toml")
    run = simulate(study, make_fleet("droop", study))
    assert (run.loss_kwh, run.curtailed_kwh) == pytest.approx((802, 3004), rel=2e-3)


def test_certificates_cover_both_curves(sunny, compared):
    droop, code = compared.subject, compared.outcomes["ieee1547-pair"]
    var_alone = certify_curves(sunny, droop.fleet.curves)
    assert droop.certified and droop.certificate.loop_gain > 2 * var_alone.loop_gain
    assert code.certified == is_proved_stable(sunny, code.fleet)
    assert tables.summary(compared)["certificates"]["ieee1547-pair"]["rate"] is None


def test_each_der_s_curtailment_adds_up_in_every_table(compared):
    run = compared.subject.run
    each = [row for row in rows(tables.curtailment_csv(compared)) if row["controller"] == "droop"]
    assert sum(float(row["curtailed_kwh"]) for row in each) == pytest.approx(run.curtailed_kwh)
    available_kwh = compared.study.run[:].der_kw.sum(axis=0)
    shares = [float(row["curtailed_kwh"]) for row in each] / available_kwh
    assert [float(row["share"]) for row in each] == pytest.approx(shares) and shares.max() > 0.05
    steps = rows(tables.steps_csv(compared))
    assert sum(float(s["droop:curtailed_kw"]) for s in steps) == pytest.approx(run.curtailed_kwh)
    assert "curtailed_by_der" not in tables.controllers_csv(compared)
    late, prompt = compared.stress.delay["ieee1547-pair"], compared.outcomes["ieee1547-pair"].run
    assert 0 < late.mean_curtailed_kwh == pytest.approx(prompt.curtailed_kwh, rel=1e-3)


def test_the_verdict_does_not_reward_curtailing_to_save_loss(sunny):
    droop = make_fleet("droop", sunny)
    early = [PiecewiseCurve(curve.v_pu - 0.005, curve.q_kvar) for curve in droop.watt_curves]
    found = compare(sunny, ["droop"], draws=0, own={"early": replace(droop, watt_curves=early)})
    ours, theirs = found.subject.run, found.outcomes["droop"].run
    assert ours.loss_kwh < theirs.loss_kwh and ours.violation_steps == theirs.violation_steps
    assert any("straight droop does better" in point for point in verdict(found).points)


def test_a_close_up_ends_where_the_run_does(sunny, compared):
    fleet = compared.subject.fleet
    close = close_up(sunny, fleet, compared.outcomes["none"].run)
    run = simulate(sunny, fleet, keep_setpoints=True)
    assert (run.p_kw[close.step] < sunny.run[:].der_kw[close.step] - 50).any()
    ends = np.array([trace.p_kw[-1] for trace in close.window_traces])
    np.testing.assert_allclose(ends, run.p_kw[close.window], atol=1)


def test_the_report_says_who_pays_and_draws_volt_watt(compared):
    page = render(compared)
    assert "Who pays for curtailment" in page and "none curtails it" not in page
    assert page.count('aria-label="The Volt/Watt curve of DER') == len(compared.study.ders)
    assert "Loss plus curtailment under the straight droop" in page


def test_simulate_prints_who_pays(sunny, tmp_path):
    (bundle := pair_bundle(sunny)).save(tmp_path / "models")
    arguments = ["simulate", str(sunny.path), "--models", str(tmp_path / "models")]
    printed = CliRunner().invoke(cli, arguments, catch_exceptions=False).stdout
    assert "Curtailed, kWh" in printed
    assert f"({100 * simulate(sunny, bundle).curtailment.der_share.max():.1f} %)" in printed


@pytest.mark.parametrize(
    ("own", "chosen", "wanted", "expected"),
    [
        (0, ["closed-loop"], None, {}),
        (0.5, ["droop"], None, {}),
        (0.5, ["closed-loop"], None, {"closed-loop-least": 0, "closed-loop": 0.5}),
        (0.5, ["closed-loop"], 0.5, {"closed-loop-least": 0, "closed-loop": 0.5}),
        (0, ["closed-loop"], 1, {"closed-loop": 0, "closed-loop-fair": 1}),
        (0, ["droop"], 1, {"closed-loop-least": 0, "closed-loop-fair": 1}),
    ],
)
def test_a_fit_with_fairness_gets_one_without_beside_it(sunny, own, chosen, wanted, expected):
    assert fairness_rows(with_fairness(sunny, own), chosen, (), wanted) == expected


def test_fairness_needs_curtail(study):
    with pytest.raises(InputError, match="needs curtail = true"):
        compare(study, fairness=0.5)


@pytest.mark.long
def test_the_verdict_states_the_cost_of_fairness(sunny):
    found = compare(sunny, ["closed-loop"], draws=0, fairness=1)
    least, fair = (found.outcomes[name].run for name in found.fairness)
    assert fair.curtailment.der_share.max() < least.curtailment.der_share.max()
    (point,) = (text for text in verdict(found).points if text.startswith("A fairness of 1"))
    assert f"{fair.loss_kwh + fair.curtailed_kwh:,.1f} kWh" in point


@pytest.mark.parametrize("keep_ratings", [False, True])
def test_a_sweep_stops_at_the_tolerated_curtailment(sunny, tmp_path, keep_ratings):
    controllers = "droop", "ieee1547-pair"
    plan = Plan((sunny.path,), (None,), (0.2, 2), controllers, keep_ratings)
    droop, _ = hosting_curves(sweep(plan, tmp_path).results, 0, max_loading_percent=1e6)
    assert [level.curtailed_percent > 3 for level in droop.levels] == [False, True]
    assert (droop.overall_capacity.pv_scale, droop.binding_limits) == (0.2, ("curtailment",))
    assert droop.capacity.pv_scale == 2


def test_solar_above_the_study_s_peak_is_not_curtailed_at_a_safe_voltage(tmp_path):
    study = replace(sunny_study(tmp_path, more="solar_scale = 1.5"), band=Band(0.5, 1.5))
    assert study.run[:].der_kw[:, 0].max() > study.ders[0].p_peak_kw
    assert simulate(study, make_fleet("droop", study)).curtailed_kwh == 0
