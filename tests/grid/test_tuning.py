"""A bundle's settings of regulators and capacitors on the running grid, and in its record."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from equivar import load_study, simulate
from equivar.client import RefusedError
from equivar_grid.runs.writer import Writer
from tests.feeder.opendss.plain import HILLSIDE, PlainOpenDss
from tests.grid.test_controls import write_hillside
from tests.grid.test_runs import replayed
from tests.helpers import droop_bundle
from tests.simulation.test_timed import timed_study
from tests.simulation.test_tuning import SUN_KW, TUNING

BOOST = "regcontrol.boost"
HIGHER = {BOOST: {"vreg": 124.5, "r": 0.0}}
WIDER = {BOOST: {"band": 3.0}, "capcontrol.mill": {"delay": 5.0}}


@pytest.fixture(scope="module")
def hillside(tmp_path_factory):
    return load_study(write_hillside(tmp_path_factory.mktemp("hillside")))


def bundle(study, tuning):
    return droop_bundle(study.tuned(tuning), epsilon=0.1)


def tuning_in(state):
    found = {
        control.name: {k: s.value for k, s in control.settings.items() if s.value != s.own_value}
        for control in state.controls
    }
    return {name: settings for name, settings in found.items() if settings}


@pytest.mark.parametrize("source", ["models", "trainer_url"])
def test_a_live_run_equals_simulate(rig, trainer, source):
    study = timed_study(rig.folder, SUN_KW)
    tuning = {"regcontrol.r": TUNING["regcontrol.r"] | {"r": 4.0}}
    trainer.publish(models := bundle(study, tuning))
    grid = rig.serve(study, **{source: models if source == "models" else trainer.url})
    rig.follow("sun")
    grid.wait_for()
    grid.run_rounds(len(SUN_KW) * study.rounds_per_step)
    run = simulate(study, models, keep_setpoints=True, skip_settled=False)
    ends = list(grid.rows(1))[study.rounds_per_step - 1 :: study.rounds_per_step]
    assert [row.taps["regcontrol.r"] for row in ends] == run.taps[:, 0].tolist()
    assert [row.q_kvar["sun"] for row in ends] == pytest.approx(run.q_kvar[:, 0], abs=1e-4)
    assert np.ptp(run.taps) > 0 and grid.bundle().tuning == tuning


def test_a_roll_out_and_a_rollback_move_the_taps_as_edits_do_in_opendss(rig, hillside, trainer):
    grid = rig.serve(hillside, models=bundle(hillside, {}), trainer_url=trainer.url)
    plain, first = PlainOpenDss(HILLSIDE, hold=False), grid.run_rounds(3)
    trainer.publish(bundle(hillside, HIGHER))
    moves, last = 0, first.controls[0].position
    for switch, edit in (grid.roll_out, "vreg=124.5 r=0"), (grid.roll_back, "vreg=121 r=2"):
        switch()
        plain.do(f"Edit RegControl.Boost {edit}")
        state, v_pu = grid.state(), plain.solve(first.voltages_pu)[0]
        assert [control.position for control in state.controls] == plain.taps()
        assert list(state.voltages_pu.values()) == pytest.approx(v_pu, abs=1e-6)
        assert state.uncontrolled.voltages_pu == pytest.approx(first.uncontrolled.voltages_pu)
        position = state.controls[0].position
        assert position != last and not state.warnings
        moves, last = moves + abs(position - last), position
    assert grid.summary().tap_operations == moves


def test_each_bundle_gives_just_its_own_settings_and_every_run_replays(rig, hillside, trainer):
    grid = rig.serve(hillside, models=bundle(hillside, HIGHER), trainer_url=trainer.url)
    rig.follow("farm")
    grid.wait_for()
    assert tuning_in(grid.run_rounds(8)) == HIGHER
    for tuning in WIDER, {}:
        trainer.publish(bundle(hillside, tuning))
        grid.roll_out()
        assert tuning_in(grid.run_rounds(4)) == tuning
    grid.roll_back()
    assert tuning_in(grid.run_rounds(4)) == tuning_in(grid.reset()) == WIDER
    before = grid.run_rounds(4)
    changes = rig.http.get("/v1/runs/1/events").json()["items"]
    recorded = [(c["round"], c["data"].get("tuning")) for c in changes if c["type"] == "bundle"]
    assert recorded == [(0, HIGHER), (8, WIDER), (12, None), (16, WIDER)]
    rig.close()

    grid = rig.serve(hillside)
    assert grid.state().controls == before.controls
    grid.roll_back()
    assert tuning_in(grid.run_rounds(4)) == {}
    rig.close()
    assert tuning_in(rig.serve(hillside, models=bundle(hillside, WIDER)).run_rounds(4)) == WIDER
    rig.close()
    results = [replayed(rig.store, run) for run in (1, 2, 3, 4)]
    assert [(each.identical, each.largest_difference_pu) for each in results] == [(True, 0)] * 4

    with closing(sqlite3.connect(rig.store, isolation_level=None)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (3,)
        database.execute("UPDATE changes SET data = json_remove(data, '$.tuning') WHERE round = 0")
    assert replayed(rig.store, 1).first_different_round == 1


def test_the_uncontrolled_twin_of_the_charts_keeps_the_models_settings(rig, hillside):
    grid = rig.serve(hillside, models=bundle(hillside, HIGHER))
    state = grid.run_rounds(2)
    series = rig.http.get("/v1/runs/1/history").json()["series"]
    as_it_is = simulate(hillside).highest_pu[0]
    assert series["uncontrolled:v_max_pu"]["high"] == pytest.approx([as_it_is] * 2, abs=1e-5)
    assert state.uncontrolled.v_max_pu == pytest.approx(as_it_is)
    assert state.v_max_pu > as_it_is + 0.01


def test_a_bundle_that_is_not_taken_makes_no_setting(rig, hillside, trainer, monkeypatch):
    def disk_full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    def assert_refused(models, cause):
        trainer.publish(models)
        with pytest.raises(RefusedError, match=cause):
            grid.roll_out()
        after = grid.state()
        assert (after.controls, after.bundle) == (before.controls, before.bundle)
        assert after.voltages_pu == pytest.approx(before.voltages_pu, abs=1e-9)

    gentle = droop_bundle(hillside.tuned(WIDER), gain=1)
    grid = rig.serve(hillside, models=gentle, trainer_url=trainer.url)
    before, higher = grid.run_rounds(2), bundle(hillside, HIGHER)
    with monkeypatch.context() as patch:
        patch.setattr(Writer, "write", disk_full)
        assert_refused(higher, "disk is full")
    foreign = higher.manifest.model_copy(update={"tuning": {"regcontrol.bost": {"vreg": 124.0}}})
    assert_refused(replace(higher, manifest=foreign), 'Did you mean "regcontrol.boost"')
    rig.follow("farm", epsilon=0.99)
    grid.wait_for()
    assert_refused(droop_bundle(hillside.tuned(HIGHER), gain=400), "farm did not take")
