"""Both loops on a feeder whose regulator and capacitor are live."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from equivar import load_study, simulate
from equivar.simulation.plain_loop import emulate
from equivar.simulation.simulate import follow_controls, follow_taps
from equivar.simulation.snapshot import Snapshot
from equivar.simulation.world import World
from equivar.study.events import Load, Switch
from equivar.study.uncertainty import TYPICAL_UNCERTAINTY, draw_errors, with_errors
from tests.feeder.opendss.plain import HILLSIDE, HILLSIDE_STUDY
from tests.helpers import droop_bundle


def live_study(folder, *edits, controls="live"):
    (folder / HILLSIDE.name).write_text("\n".join([HILLSIDE.read_text(), *edits]))
    text = HILLSIDE_STUDY.read_text().replace("step_minutes = 15", "step_minutes = 120")
    (folder / "study.toml").write_text(text.replace('.dss"', f'.dss"\ncontrols = "{controls}"'))
    return load_study(folder)


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    return live_study(tmp_path_factory.mktemp("live"))


@pytest.mark.parametrize("delay_rounds", [None, 0, 3], ids=["ideal", "errors", "delay"])
def test_the_compiled_loop_equals_the_plain_one(live, delay_rounds):
    fleet, study = droop_bundle(live, epsilon=0.1).fleet(live), live
    if delay_rounds is not None:
        errors = draw_errors(TYPICAL_UNCERTAINTY, len(live.ders), 1, 0)
        study = with_errors(live, errors, 0, delay_rounds)
    plain, fast = (each(study, fleet, keep_setpoints=True) for each in (emulate, simulate))
    assert fast.tap_operations > 0
    assert fast.controls == plain.controls
    assert_array_equal(fast.taps, plain.taps)
    assert_array_equal(fast.settle_rounds, plain.settle_rounds)
    assert_allclose(fast.q_kvar, plain.q_kvar, atol=1e-4)
    assert_allclose(fast.lowest_pu, plain.lowest_pu, atol=1e-8)
    assert_allclose(fast.loss_kw, plain.loss_kw, atol=1e-5)


def test_a_run_that_rests_sooner_loses_no_more_than_that_to_its_rough_power_flows(live):
    fleet = droop_bundle(live, epsilon=0.1).fleet(live)
    plain, fast = (each(live, fleet, at_rest=1e-5) for each in (emulate, simulate))
    lean = simulate(live, fleet, at_rest=1e-5, loading=False)
    assert lean.loading is None and fast.loading and lean.controls == fast.controls
    assert_array_equal(fast.taps, plain.taps)
    assert_allclose(fast.lowest_pu, plain.lowest_pu, atol=1e-6)


def test_following_the_controls_leaves_a_plant_as_exact_as_it_was(live):
    plant, day = live.plant(), live.run[0:4]
    follow_controls(live, live.run, droop_bundle(live).fleet(live), plant=plant)
    plant.switchgear = live.plant().switchgear
    used, fresh = (each.solve(day, 0 * day.der_kw).v_pu for each in (plant, live.plant()))
    assert_array_equal(used, fresh)


def test_the_engine_runs_the_same_day_in_the_plain_loop(live):
    fleet = droop_bundle(live, epsilon=0.3).fleet(live)
    on_engine = replace(live, feeder=replace(live.feeder, on_engine=True))
    slow, fast = (simulate(study, fleet, most_rounds=25) for study in (on_engine, live))
    assert slow.controls == fast.controls
    assert_allclose(slow.highest_pu, fast.highest_pu, atol=1e-7)


def test_a_run_without_control_counts_the_steps_between_its_taps(live):
    run = simulate(live)
    regulator, capacitor = np.abs(np.diff(follow_taps(live, live.run, None), axis=0)).sum(axis=0)
    assert run.metrics()["tap_operations"] == regulator > 0
    assert run.metrics()["capacitor_operations"] == capacitor
    assert not run.hunting_controls


def test_a_run_names_a_control_that_hunts(tmp_path):
    study = live_study(
        tmp_path, "Edit Capacitor.Mill kvar=1500", "Edit CapControl.Mill on=121 off=122"
    )
    for run in simulate(study), simulate(study, droop_bundle(study)):
        assert "capcontrol.mill" in run.hunting_controls
        assert run.warnings[-1].startswith("Hunting: ")


def test_taps_outlast_a_snapshot_and_a_switching(live):
    world = World(live)
    heavy = world.add(Load(bus="farm", p_kw=3000, q_kvar=1500))
    world.remove(heavy.number)
    before = world.plant.switchgear
    assert before.operations[0] > World(live).plant.switchgear.operations[0]

    again = World(live, Snapshot.model_validate_json(world.snapshot().model_dump_json()))
    assert_array_equal(again.solved.v_pu, world.solved.v_pu)
    again.add(Switch(close=("tie",)))
    assert_array_equal(again.plant.switchgear.positions, before.positions)
    assert_array_equal(again.plant.switchgear.operations, before.operations)
