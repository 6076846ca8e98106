"""Training for meters, a source and impedances that are not as the study has them."""

from dataclasses import replace

import numpy as np
import pytest

from equivar import load_bundle, load_study, simulate
from equivar.control.curves import PiecewiseCurve
from equivar.simulation.stress import under_errors
from equivar.study.certify import certify_curves
from equivar.study.spec import TrainingSpec, UncertaintySpec
from equivar_trainer import train
from equivar_trainer.comparison.controllers import make_fleet
from equivar_trainer.methods.breakpoints import reduce_fleet
from tests.helpers import equivar_json, two_input_bundle


def with_uncertainty(study, **sizes):
    changes = {"uncertainty": UncertaintySpec(**sizes) if sizes else None}
    return replace(study, spec=study.spec.model_copy(update=changes))


@pytest.fixture(scope="module")
def small(study):
    spec = study.spec.model_copy(update={"training": TrainingSpec(max_scenarios=60)})
    return with_uncertainty(replace(study, spec=spec))


@pytest.fixture(scope="module")
def exact_points(small):
    return reduce_fleet(small, two_input_bundle(small).fleet(small), 4)


def test_the_certificate_takes_the_largest_impedance(study):
    curves = [PiecewiseCurve(np.array([0.99, 1.01]), np.array([100.0, -100.0]))] * 5
    exact = certify_curves(with_uncertainty(study), curves)
    unsure = certify_curves(with_uncertainty(study, impedance_share=0.2), curves)
    assert unsure.loop_gain == pytest.approx(1.2 * exact.loop_gain, rel=1e-3)
    assert unsure.epsilon_max == pytest.approx(2 / (1 + 1.2 * exact.loop_gain), rel=1e-3)
    assert unsure.epsilon_max_checked < exact.epsilon_max_checked


def test_a_paper_bundle_does_not_claim_the_uncertainty_that_it_ignores(small):
    unsure = with_uncertainty(small, meter_bias_pu=0.002)
    assert train(unsure, "paper").manifest.uncertainty == {}


def test_breakpoints_of_a_two_input_fleet_read_v_alone_and_hold_the_band(small, exact_points):
    assert not exact_points.reads_power
    assert simulate(small, exact_points).violation_steps < simulate(small).violation_steps / 10


@pytest.mark.parametrize(
    "sizes",
    [
        {"meter_bias_pu": 0.008},
        pytest.param({"source_pu": 0.01}, marks=pytest.mark.long),
        pytest.param({"impedance_share": 0.3}, marks=pytest.mark.long),
    ],
)
def test_breakpoints_fitted_for_an_error_leave_the_band_less_under_it(small, exact_points, sizes):
    unsure = with_uncertainty(small, **sizes)
    fleets = {"exact": exact_points, "unsure": reduce_fleet(unsure, exact_points, 4)}
    found = under_errors(unsure, fleets, 6)
    assert found["unsure"].mean_violation_steps < found["exact"].mean_violation_steps


@pytest.mark.long
@pytest.mark.parametrize(
    ("bias_pu", "inputs", "worst_minutes", "loss_kwh"),
    [(0.002, ["v"], 10, 487), (0.002, ["v", "p"], 10, 480), (0.005, ["v"], None, 502)],
)
def test_the_reference_day_is_held_with_imperfect_meters(
    reference_data, bias_pu, inputs, worst_minutes, loss_kwh
):
    study = load_study(reference_data / "reference-day" / "imperfect-meters.toml")
    study = with_uncertainty(study, meter_bias_pu=bias_pu)
    bundle = train(replace(study, run=None), inputs=inputs)
    found = under_errors(study, {"fit": bundle.fleet(study)}, 24)["fit"]
    print(bias_pu, inputs, found.metrics())
    assert bundle.manifest.uncertainty["meter_bias_pu"] == bias_pu
    assert found.mean_violation_steps <= 3
    assert worst_minutes is None or found.worst_violation_steps <= worst_minutes
    assert found.mean_loss_kwh <= loss_kwh


@pytest.mark.long
def test_the_second_input_comes_within_two_percent_of_the_opf(reference_study, tmp_path):
    equivar_json("train", reference_study.path, "--inputs", "v,p", "--out", tmp_path / "b")
    run = simulate(reference_study, load_bundle(tmp_path / "b"))
    print(run.violation_steps, run.loss_kwh)
    assert run.violation_steps <= 1
    assert run.loss_kwh <= 473


@pytest.mark.long
@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    "feeder", ["simbench:1-LV-rural1--2-sw", "opendss/123Bus/IEEE123Master.dss"]
)
def test_under_stress_the_defaults_do_as_well_as_a_droop_at_less_loss(feeder, request, tmp_path):
    if feeder.endswith(".dss"):
        feeder = request.getfixturevalue("reference_data") / feeder
    equivar_json("init", feeder, "--out", tmp_path)
    study = load_study(tmp_path)
    fleets = {"fit": train(study).fleet(study), "droop": make_fleet("droop", study)}
    fit, droop = under_errors(study, fleets, 24).values()
    print(fit.metrics(), droop.metrics())
    assert fit.mean_violation_steps <= droop.mean_violation_steps
    assert fit.mean_loss_kwh < droop.mean_loss_kwh
