"""Volt/Watt curves and reactive priority, in both loops."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from equivar import load_bundle, load_study, simulate
from equivar.bundle.runtime import OnnxCurve
from equivar.control.controller import Setpoint
from equivar.control.fleet import Fleet
from equivar.errors import CertificateError, InputError
from equivar.simulation.plain_loop import emulate
from equivar.simulation.snapshot import Snapshot
from equivar.simulation.world import World
from equivar.study.uncertainty import TYPICAL_UNCERTAINTY, draw_errors, with_errors
from tests.feeder.opendss.plain import HILLSIDE, HILLSIDE_STUDY
from tests.helpers import droop_bundle, pair_bundle, sunny_study

NOON = 6


@pytest.fixture(scope="module")
def sunny(tmp_path_factory):
    return sunny_study(tmp_path_factory.mktemp("sunny"), step_minutes=120)


@pytest.fixture(scope="module")
def rated(tmp_path_factory):
    keys = 's_kva = 700\npriority = "reactive"'
    return sunny_study(tmp_path_factory.mktemp("rated"), keys, step_minutes=120)


@pytest.fixture(scope="module")
def three_phase(tmp_path_factory):
    folder = tmp_path_factory.mktemp("three-phase")
    (folder / HILLSIDE.name).write_text(HILLSIDE.read_text())
    text = HILLSIDE_STUDY.read_text().replace("step_minutes = 15", "step_minutes = 120")
    text = text.replace("p_peak_kw = 900", "p_peak_kw = 4000\ncurtail = true")
    text = text.replace("s_kva = 260", 's_kva = 160\npriority = "reactive"\ncurtail = true')
    (folder / "study.toml").write_text(text)
    return load_study(folder)


@pytest.mark.parametrize("name", ["sunny", "rated", "three_phase", "delayed"])
def test_the_compiled_loop_equals_the_plain_one(request, name):
    study = request.getfixturevalue("sunny" if name == "delayed" else name)
    fleet = pair_bundle(study).fleet(study)
    if name == "delayed":
        study = with_errors(study, draw_errors(TYPICAL_UNCERTAINTY, 5, 1, 0), 0, 1)
        fleet = replace(fleet, epsilon=0.05, watt_epsilon=0.03)
    plain, fast = (each(study, fleet, keep_setpoints=True) for each in (emulate, simulate))
    assert fast.curtailed_kwh > 10
    assert fast.curtailed_kwh == pytest.approx(plain.curtailed_kwh, rel=1e-6)
    assert_allclose(fast.p_kw, plain.p_kw, atol=1e-3)
    assert_allclose(fast.q_kvar, plain.q_kvar, atol=1e-3)
    assert_allclose(fast.highest_pu, plain.highest_pu, atol=1e-7)


def test_each_step_ends_on_both_curves_and_on_its_own_power_flow(sunny):
    fleet = pair_bundle(sunny).fleet(sunny)
    run, day = simulate(sunny, fleet, keep_setpoints=True), sunny.run[0:12]
    assert_allclose(run.p_kw, np.minimum(day.der_kw, fleet.curve_kw(run.der_v_pu)), atol=1e-3)
    solved = sunny.plant().solve(replace(day, der_kw=run.p_kw), run.q_kvar)
    assert_allclose(run.highest_pu, solved.v_pu.max(axis=1), atol=1e-9)
    assert run.v_max_pu < 1.03 < simulate(sunny, droop_bundle(sunny)).v_max_pu

    lost_kwh, could_kwh = 2 * (day.der_kw - run.p_kw).sum(axis=0), 2 * day.der_kw.sum(axis=0)
    metrics = run.metrics()
    assert metrics["curtailed_kwh"] == pytest.approx(lost_kwh.sum())
    assert metrics["curtailed_share_max"] == pytest.approx((lost_kwh / could_kwh).max())
    assert metrics["curtailed_by_der"]["pv740"]["kwh"] == pytest.approx(lost_kwh[0])


def test_curves_for_q_alone_curtail_nothing(sunny, tmp_path):
    plain = sunny_study(tmp_path, "", step_minutes=120)
    allowed, not_allowed = (simulate(study, droop_bundle(plain)) for study in (sunny, plain))
    assert allowed.curtailed_kwh == not_allowed.metrics()["curtailed_kwh"] == 0
    assert_array_equal(allowed.highest_pu, not_allowed.highest_pu)


def test_reactive_priority_keeps_q_and_counts_the_clipped_power(rated, tmp_path):
    run = simulate(rated, droop_bundle(rated), keep_setpoints=True)
    available_kw = rated.run[0:12].der_kw
    assert_allclose(run.p_kw, np.minimum(available_kw, np.sqrt(700**2 - run.q_kvar**2)))
    assert run.q_kvar[NOON, 0] < -100 and available_kw[NOON, 0] > 700
    assert simulate(rated).curtailed_kwh == pytest.approx(2 * (available_kw - 700).clip(0).sum())

    active = sunny_study(tmp_path, "s_kva = 700", step_minutes=120)
    assert simulate(active, droop_bundle(active), keep_setpoints=True).q_kvar[NOON, 0] == 0
    with pytest.raises(InputError, match="ratings and priority"):
        droop_bundle(active).fleet(rated)


def test_a_pair_outside_the_certificate_that_oscillates_is_named(sunny):
    fleet = pair_bundle(sunny).fleet(sunny)
    only_watts = replace(Fleet.uncontrolled(sunny.ders), watt_curves=fleet.watt_curves)
    for run in simulate(sunny, only_watts), emulate(sunny, only_watts, most_rounds=60):
        assert "pv740" in run.oscillating_ders
    with pytest.raises(CertificateError, match="outside the certificate"):
        pair_bundle(sunny).fleet(sunny, 0.5)


def test_a_controller_caps_power_with_a_setpoint(sunny, tmp_path):
    class Halve:
        memoryless = True

        def step(self, reading):
            return Setpoint(0.0, reading.p_kw / 2)

    assert simulate(sunny, Halve).metrics()["curtailed_share_max"] == pytest.approx(0.5)
    refused = simulate(sunny_study(tmp_path, "", step_minutes=120), Halve, most_rounds=3)
    assert refused.curtailed_kwh == 0
    assert "needs curtail = true" in refused.warnings[-1]

    fleet = pair_bundle(sunny).fleet(sunny)
    as_objects = simulate(sunny, fleet.controllers())
    assert as_objects.curtailed_kwh == pytest.approx(simulate(sunny, fleet).curtailed_kwh, rel=1e-5)


def test_a_cap_outlasts_a_snapshot_and_is_lifted_when_its_agent_falls_silent(sunny):
    world, spec = World(sunny), sunny.spec.emulation
    world.reset(step=NOON, hold=True)
    world.advance(np.zeros(5), [100, *[np.inf] * 4])
    again = World(sunny, Snapshot.model_validate_json(world.snapshot().model_dump_json()))
    assert_array_equal(again.solved.v_pu, world.solved.v_pu)

    path_kw = []
    for _ in range(spec.hold_rounds + spec.ramp_rounds):
        world.advance(np.full(5, np.nan))
        path_kw.append(world.produced.der_kw[0, 0])
    ramp_kw = np.linspace(100, world.scenario.der_kw[0, 0], spec.ramp_rounds + 1)[1:]
    assert_allclose(path_kw, [*[100] * spec.hold_rounds, *ramp_kw])
    with pytest.raises(InputError, match="pv740: a cap on p must be 0 kW or more"):
        world.advance(np.zeros(5), [-1, *[np.inf] * 4])


def test_one_onnx_file_holds_both_curves(sunny, tmp_path):
    pair_bundle(sunny).save(tmp_path / "models")
    bundle, v_pu = load_bundle(tmp_path / "models"), np.array([1.0, 1.0225, 1.05])
    assert bundle.manifest.format == 2
    onnx = OnnxCurve(bundle.files["pv740.onnx"])
    assert_allclose(onnx.output("p_max_kw", v_pu), [2250, 1125, 0], atol=1e-9)
    assert onnx.at(1.0225) == pytest.approx(bundle.curves[0](1.0225))
    assert onnx.last_cap_kw == pytest.approx(1125)
    with pytest.raises(InputError, match="needs curtail = true"):
        bundle.fleet(sunny_study(tmp_path, ""))


@pytest.mark.parametrize("name", ["sunny", "linear", "three_phase", "engine"])
def test_sensitivities_to_p_match_differences(request, name):
    study = request.getfixturevalue("sunny" if name in ("sunny", "linear") else "three_phase")
    feeder = replace(study.feeder, on_engine=True) if name == "engine" else study.feeder
    plant = feeder.plant(study.ders, "linear" if name == "linear" else "ac")
    noon = study.run[NOON : NOON + 1]
    q_kvar = np.full_like(noon.der_kw, -5.0)
    slopes = plant.linearise(noon, q_kvar, by_p=True).by_p
    for der, nudge in enumerate(np.eye(len(study.ders))):
        up, down = (
            plant.solve(replace(noon, der_kw=noon.der_kw + s * nudge), q_kvar) for s in (1, -1)
        )
        assert_allclose(slopes.dv_dp[..., der], (up.v_pu - down.v_pu) / 2, rtol=1e-3, atol=1e-9)
        assert_allclose(slopes.dloss_dp[:, der], (up.loss_kw - down.loss_kw) / 2, atol=1e-4)
    if name == "linear":
        assert_allclose(plant.linear_model().dv_dp, slopes.der_dv_dp[0], rtol=1e-9)


def test_curtail_needs_a_peak_power(tmp_path):
    der = 'id = "a"\nbus = "740"\nq_max_kvar = 9\ncurtail = true'
    (tmp_path / "study.toml").write_text(f'[feeder]\nsource = "ieee37"\n[[der]]\n{der}')
    with pytest.raises(InputError, match="curtail needs a p_peak_kw"):
        load_study(tmp_path)
