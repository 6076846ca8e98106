"""Files as each format was first saved. Never write them again: later releases must open them."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from equivar import load_bundle, load_study
from equivar.bundle.store import make_bundle
from equivar_grid.runs.reader import Reader
from equivar_grid.runs.replay import replay
from tests.grid.rig import Rig
from tests.helpers import equivar


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(Path(__file__).with_name("1"), tmp_path / "1")


def test_a_format_1_bundle_still_fits_its_study(saved):
    fleet = load_bundle(saved / "bundle").fleet(load_study(saved))
    assert fleet.curve_kvar(np.array([0.99])) == pytest.approx(400 * np.tanh(0.4))


def test_a_format_1_bundle_keeps_its_id_when_it_is_made_again(saved):
    study, bundle = load_study(saved), load_bundle(saved / "bundle")
    again = make_bundle(study, bundle.curves, bundle.certificate, "droop").manifest
    assert (again.format, again.id) == (1, "6669344e8db5")


def test_a_format_2_bundle_still_reads_the_available_power(saved):
    bundle = load_bundle(Path(__file__).with_name("2") / "bundle")
    fleet = bundle.fleet(load_study(saved))
    q_kvar = fleet.curve_kvar(np.array([0.99]), np.array([200.0]))
    assert q_kvar == pytest.approx(0.75 * 400 * np.tanh(0.4) + 0.25 * (200 * np.tanh(0.4) - 100))
    assert (bundle.manifest.format, bundle.manifest.id) == (2, "22a6a16687ee")


def test_a_format_2_bundle_still_caps_the_power():
    folder = Path(__file__).with_name("2") / "curtail"
    bundle = load_bundle(folder / "bundle")
    caps_kw = bundle.fleet(load_study(folder)).curve_kw(np.array([1.0225, 1.0225]))
    assert caps_kw == pytest.approx([1500, np.inf])
    assert (bundle.manifest.format, bundle.manifest.id) == (2, "0eebdfa231de")


def test_a_format_2_run_store_still_replays_its_caps(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("2") / "curtail", tmp_path / "2")
    with Reader(folder / "runs.sqlite") as reader:
        result, last = replay(reader, 1, folder / "study.toml"), [*reader.rows(1)][-1][-1]
    assert result.rounds == 10
    assert result.largest_difference_pu < 1e-9 and result.largest_difference_kw < 1e-6
    assert last["p_produced_kw"][0] == last["p_max_kw"][0] < last["p_kw"][0] == 2800


def test_a_format_1_run_store_still_replays(saved):
    with Reader(saved / "runs.sqlite") as reader:
        result = replay(reader, 1, saved / "study.toml", lambda *_: None)
    assert result.rounds == 10
    assert result.largest_difference_pu < 1e-9


@pytest.mark.parametrize(("run", "study_file"), [(1, "frozen.toml"), (2, "live.toml")])
def test_a_run_that_the_opendss_engine_solved_replays_on_the_compiled_flow(saved, run, study_file):
    """Each has a perturbation at a bus with a generator, and a seek."""
    folder = saved / "opendss"
    with Reader(folder / "runs.sqlite") as reader:
        result = replay(reader, run, folder / study_file)
    assert (result.identical, result.rounds, result.tolerance_pu) == (True, 30, 1e-6)
    assert result.largest_difference_pu < 1e-7

    with closing(sqlite3.connect(folder / "runs.sqlite", isolation_level=None)) as database:
        database.execute("UPDATE changes SET data = replace(data, '-1500.0', '-1501.0')")
    with Reader(folder / "runs.sqlite") as reader:
        assert replay(reader, run, folder / study_file).first_different_round == 11


def test_a_grid_goes_on_from_a_format_1_store_and_keeps_its_runs(saved):
    with Rig(saved) as rig:
        grid = rig.serve(load_study(saved))
        assert grid.run_rounds(5).round == 15
        assert [len(list(grid.rows(run))) for run in (1, 2)] == [10, 5]
        assert grid.summary().rounds == 5


def test_a_grid_goes_on_with_the_totals_of_a_format_2_store(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("2") / "curtail", tmp_path / "2")
    with closing(sqlite3.connect(folder / "runs.sqlite")) as database:
        saved = json.loads(database.execute("SELECT content FROM checkpoint").fetchone()[0])[
            "totals"
        ]
    with Rig(folder) as rig:
        summary = rig.serve(load_study(folder)).summary()
    for name in "rounds", "violation_steps", "loss_kwh", "reactive_kvarh", "v_min_pu", "v_max_pu":
        assert getattr(summary, name) == saved[name]
    assert summary.curtailed_kwh == sum(saved["der_curtailed_kwh"]) > 0


def test_a_grid_goes_on_from_a_store_that_did_not_know_a_capacitor_on_a_clock(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("1") / "clock", tmp_path / "1")
    with Reader(folder / "runs.sqlite") as reader:
        saved = reader.checkpoint()
    moved = saved.world.controls["regcontrol.r"].operations - saved.totals.first_operations[0]
    with Rig(folder) as rig:
        grid = rig.serve(load_study(folder))
        assert grid.summary().tap_operations == moved > 0
        assert grid.run_rounds(1).controls[1].position == grid.summary().capacitor_operations == 1

    said = equivar("replay", folder / "runs.sqlite", "--run", "1", "--study", folder).stdout
    assert "differs" in said and "An earlier release recorded it" in said


def test_a_format_3_store_still_replays_and_goes_on_counting_down(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("3"), tmp_path / "3")
    with Reader(folder / "runs.sqlite") as reader:
        result, taps = replay(reader, 1, folder), np.concatenate([*reader.rows(1)])["taps"]
    assert result.rounds == 24 and result.largest_difference_pu < 1e-9
    assert (taps[:, 0] - taps[0]).tolist() == [0] * 20 + [1] * 4
    with Rig(folder) as rig:
        assert rig.serve(load_study(folder)).state().controls[0].moves_in_s == 1


def test_a_format_3_bundle_still_tunes_and_its_run_replays(tmp_path):
    """The run rolls an untuned bundle out at round 12, and back at round 16."""
    folder = shutil.copytree(Path(__file__).with_name("3"), tmp_path / "3")
    bundle = load_bundle(folder / "tuned" / "bundle")
    assert (bundle.manifest.format, bundle.manifest.id) == (3, "dd504ab99245")
    assert bundle.fleet(load_study(folder)).tuning == {"regcontrol.r": {"vreg": 123, "delay": 2}}
    with Reader(folder / "tuned" / "runs.sqlite") as reader:
        result, taps = replay(reader, 1, folder), np.concatenate([*reader.rows(1)])["taps"]
    assert result.rounds == 20 and result.largest_difference_pu < 1e-9
    assert (taps[:, 0] - taps[0]).tolist() == [0] * 4 + [1] * 6 + [2] * 10
