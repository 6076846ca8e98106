from dataclasses import replace

import numpy as np
import pytest

from equivar.client import RefusedError
from equivar.simulation.agents import answers
from equivar.simulation.world import World
from equivar_grid.runs.reader import Reader
from equivar_grid.runs.replay import replay
from tests.grid.rig import DERS
from tests.helpers import droop_bundle, two_input_bundle
from tests.waiting import until


@pytest.fixture(scope="module")
def bundles(study):
    return droop_bundle(study, epsilon=0.01), droop_bundle(study, gain=150, epsilon=0.02)


def test_the_whole_running_fleet_changes_at_one_round_and_back(rig, study, trainer, bundles):
    old, new = bundles
    grid = rig.serve(study, trainer_url=trainer.url)
    rig.follow(*DERS[:3], trainer=trainer.url)
    rig.follow(*DERS[3:], transport="http")
    grid.wait_for(status="loading")
    until(lambda: grid.state().warnings == ["The trainer has no bundle yet."])
    trainer.publish(old)
    grid.wait_for()
    trainer.publish(new)
    grid.set_clock("fast")
    out = grid.roll_out()
    assert (out.id, out.previous) == (new.manifest.id, old.manifest.id)
    trainer.stop()
    until(lambda: grid.state().round > out.since_round + 5)
    back = grid.roll_back()
    assert back.id == old.manifest.id
    grid.set_clock("paused")
    grid.run_rounds(5)
    world, fleets = World(study), [bundle.fleet(study) for bundle in bundles]
    for row in grid.rows(1):
        fleet = fleets[out.since_round <= world.round < back.since_round]
        expected = world.advance(answers(world, fleet)).q_kvar
        assert list(row.q_kvar.values()) == pytest.approx(expected, abs=1e-9)
    assert world.round >= back.since_round + 5


def test_a_bundle_that_cannot_run_is_refused_and_the_old_one_stays(rig, study, trainer, bundles):
    old, steep = bundles
    grid = rig.serve(study, trainer_url=trainer.url, models=old)
    rig.follow("pv740", epsilon=0.9)
    grid.wait_for(["pv740"])
    other = replace(study, feeder=replace(study.feeder, shunts_pu={"740": 0.1j}))
    trainer.publish(droop_bundle(other))
    with pytest.raises(RefusedError, match="another feeder"):
        grid.roll_out()
    trainer.publish(steep)
    with pytest.raises(RefusedError, match=r"pv740 did not take .* outside the certificate"):
        grid.roll_out()
    with pytest.raises(RefusedError, match="404"):
        grid.roll_out("0123456789ab")
    trainer.stop()
    assert rig.http.post("/v1/jobs", json={}).status_code == 424
    assert grid.bundle().id == old.manifest.id
    assert grid.run_rounds(1).q_kvar["pv740"] != 0


def test_an_agent_never_runs_a_curve_that_fails_its_hash(rig, study, trainer, bundles):
    grid = rig.serve(study, models=bundles[0])
    (trainer.publish(bundles[0]) / "pv740.onnx").write_bytes(bundles[1].files["pv740.onnx"])
    rig.follow("pv740", trainer=trainer.url)
    grid.wait_for(["pv740"])
    v_pu = grid.state().voltages_pu["740"]
    expected = -0.01 * study.ders[0].q_max_kvar * np.tanh(40 * (v_pu - 1))
    assert grid.run_rounds(1).q_kvar["pv740"] == pytest.approx(expected)


def test_curves_that_read_the_power_roll_out_run_and_replay(rig, study, trainer, bundles):
    grid = rig.serve(study, trainer_url=trainer.url, models=bundles[0])
    rig.follow(*DERS)
    grid.wait_for()
    trainer.publish(two_input_bundle(study))
    assert grid.roll_out().inputs == ["v", "p"]
    grid.set_clock("paused", step=600, hold=True)
    state, der = grid.run_rounds(60), study.ders[0]
    sun, droop = state.p_kw[der.id] / der.p_peak_kw, -np.tanh(40 * (state.der_v_pu[der.id] - 1))
    assert 0.1 < sun < 0.95
    share = (1 - sun) * droop + sun * (droop / 2 - 0.25)
    assert state.q_kvar[der.id] == pytest.approx(share * der.q_max_kvar)
    curves = rig.http.get("/v1/bundle/curves").json()
    dark, sunny = np.array(curves["by_power"][der.id]["q_kvar"])
    assert curves["q_kvar"][der.id] == pytest.approx((1 - sun) * dark + sun * sunny)
    rig.close()
    with Reader(rig.store) as reader:
        result = replay(reader, 1)
    assert (result.identical, result.rounds) == (True, 60)


def test_a_step_size_that_fails_the_ac_check_is_warned_of_before_any_round(rig, study):
    reactance = study.plant().linear_model().reactance
    bundle = droop_bundle(study, gain=400, checked=[1.5 * reactance])
    between = (bundle.certificate.epsilon_max + bundle.certificate.epsilon_max_checked) / 2
    assert bundle.certificate.warnings(bundle.certificate.epsilon) == []
    grid = rig.serve(study, models=bundle, epsilon=between)
    (warning,) = grid.state().warnings
    assert "certified on the linear model alone" in warning
    rig.follow("pv740", epsilon=between)
    grid.wait_for(["pv740"])
    assert grid.state().warnings[1].startswith("The agent of pv740 has its own step size")
