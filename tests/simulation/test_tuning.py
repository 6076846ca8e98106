"""Whatever runs a tuned bundle's curves in this process runs its settings too."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

from equivar import FleetEnv, InputError, load_controller, load_study, simulate
from equivar.simulation.plain_loop import emulate
from equivar.simulation.snapshot import Snapshot
from equivar.simulation.world import World
from equivar.study.events import Switch
from equivar_cli.commands.simulate import command
from tests.feeder.opendss.plain import HILLSIDE, PlainOpenDss
from tests.grid.test_controls import write_hillside
from tests.helpers import droop_bundle
from tests.simulation.test_timed import SAG, seconds_of_moves, timed_study

SUN_KW = (0,) * 6 + (3000,) * 6
TUNING = {"regcontrol.r": {"vreg": 123.0, "delay": 20.0}}


@pytest.fixture(scope="module")
def timed(tmp_path_factory):
    return timed_study(tmp_path_factory.mktemp("timed"), SUN_KW)


@pytest.fixture(scope="module")
def tuned(timed):
    return droop_bundle(timed.tuned(TUNING), gain=10, epsilon=0.2)


def test_every_way_to_give_a_bundles_curves_makes_its_settings(timed, tuned, tmp_path):
    fleet, expected = tuned.fleet(timed), simulate(timed, tuned)
    untuned = simulate(timed, replace(fleet, tuning={}))
    assert expected.taps[-1] > untuned.taps[-1]
    tuned.save(tmp_path / "models")
    for run in (
        emulate(timed, fleet),
        simulate(timed, fleet.controllers()),
        simulate(timed, lambda der_id: fleet.controllers()[der_id]),
        simulate(timed, load_controller(str(tmp_path / "models"), ["sun"], fleet.epsilon)),
    ):
        assert_array_equal(run.taps, expected.taps)
        assert_allclose(run.highest_pu, expected.highest_pu, atol=1e-5)


def test_controllers_of_differently_tuned_fleets_do_not_mix(timed, tuned):
    pair = replace(timed, ders=(*timed.ders, replace(timed.ders[0], id="other")))
    (first,) = tuned.fleet(timed).controllers().values()
    second = replace(first, feeder_tuning={"regcontrol.r": {"band": 3.0}})
    with pytest.raises(InputError, match=r"other goes with other settings .* than that of sun"):
        simulate(pair, {"sun": first, "other": second})


@pytest.mark.parametrize("errors", [False, True])
def test_an_environment_scores_a_bundle_under_its_settings_and_keeps_its_own(timed, tuned, errors):
    env, curves = FleetEnv(timed, errors=errors), replace(tuned.fleet(timed), tuning={})
    expected = FleetEnv(timed.tuned(TUNING), errors=errors).score(curves, seed=1)
    assert env.score(tuned, seed=1) == expected != env.score(curves, seed=1)


def test_a_world_retunes_with_its_taps_counts_and_running_timer(timed):
    world = World(timed)
    world.set_clock(0, hold=True)
    seconds_of_moves(world, 60)
    world.add(SAG)
    assert seconds_of_moves(world, 10) == []
    before = world.snapshot().controls
    world.retune({"regcontrol.r": {"delay": 5.0}})
    assert world.snapshot().controls == before
    assert seconds_of_moves(world, 60)[0] == 30, "what was left of the 40 s"

    world.add(SAG)
    again = World(timed, Snapshot.model_validate_json(world.snapshot().model_dump_json()))
    assert seconds_of_moves(world, 20)[0] == seconds_of_moves(again, 20)[0] == 5


def test_a_world_on_the_engine_retunes_as_the_compiled_one_does(tmp_path):
    study = load_study(write_hillside(tmp_path))
    worlds = World(study), World(replace(study, feeder=replace(study.feeder, on_engine=True)))
    for tuning in {"regcontrol.boost": {"vreg": 125.0}}, {}:
        before = worlds[0].snapshot().controls
        for world in worlds:
            world.retune(tuning)
        assert worlds[0].snapshot().controls == worlds[1].snapshot().controls != before
        assert_allclose(worlds[0].solved.v_pu, worlds[1].solved.v_pu, atol=1e-7)


def test_settings_and_switching_outlast_each_other(tmp_path):
    study, tie = load_study(write_hillside(tmp_path)), Switch(close=("tie",))
    tuning = {"regcontrol.boost": {"vreg": 125.0}}
    world, plain = World(study), PlainOpenDss(HILLSIDE, hold=False)
    for change, edit in (
        (lambda: world.retune(tuning), "Edit RegControl.Boost vreg=125"),
        (lambda: world.add(tie), "Close Line.Tie term=1"),
        (lambda: world.retune({}), "Edit RegControl.Boost vreg=121"),
        (lambda: world.retune(tuning), "Edit RegControl.Boost vreg=125"),
        (lambda: world.restore(world.snapshot()), ""),
        (lambda: world.remove(1), "Open Line.Tie term=1"),
    ):
        change()
        plain.do(edit)
        assert_allclose(world.solved.v_pu[0], plain.solve(world.plant.nodes)[0], atol=1e-6)


def test_a_wider_band_calls_off_a_countdown_and_a_bad_setting_changes_nothing(timed):
    world = World(timed)
    world.add(SAG)
    before = world.snapshot()
    with pytest.raises(InputError, match="band must be above 0"):
        world.retune({"regcontrol.r": {"band": 0.0}})
    assert world.snapshot() == before and np.isfinite(before.controls["regcontrol.r"].moves_in_s)
    world.retune({"regcontrol.r": {"band": 20.0}})
    assert world.snapshot().controls["regcontrol.r"].moves_in_s == np.inf


@pytest.mark.parametrize("option", ["--models", "--controller"])
def test_the_command_says_that_it_runs_tuned_settings(timed, tuned, tmp_path, option):
    tuned.save(tmp_path / "models")
    arguments = [str(timed.path), option, str(tmp_path / "models")]
    said = " ".join(CliRunner().invoke(command, arguments).stdout.split())
    assert "tuned\" runs with the bundle's 2 new settings on regcontrol.r." in said
    assert (
        json.loads(CliRunner().invoke(command, [*arguments, "--json"]).stdout)["tuning"] == TUNING
    )
