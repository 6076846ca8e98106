"""Whole studies on three-phase feeders, with plain OpenDSS as the judge."""

import shutil
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose

from equivar import load_bundle, load_study, simulate
from equivar.client import GridClient
from equivar.feeder.opendss import read_opendss
from equivar.profiles.schedule import nominal
from equivar.simulation.plain_loop import trajectory
from equivar_cli.supervisor.preflight import free_ports
from equivar_trainer import train
from tests.cli.test_up import up
from tests.feeder.opendss.judge import judge
from tests.feeder.opendss.plain import HILLSIDE, HILLSIDE_STUDY, PlainOpenDss
from tests.helpers import equivar, equivar_json

IEEE = ["13Bus/IEEE13Nodeckt.dss", "37Bus/ieee37.dss", "123Bus/IEEE123Master.dss"]


def assert_opendss_sees_fewer_violations(study, script, bundle):
    idle, run = (simulate(study, control, keep_setpoints=True) for control in (None, bundle))
    before, after = judge(study, script, idle), judge(study, script, run)
    assert_allclose(after.lowest_pu, run.lowest_pu, atol=1e-5)
    assert_allclose(after.highest_pu, run.highest_pu, atol=1e-5)
    assert before.violation_steps >= 8 and after.violation_steps < before.violation_steps / 4


def test_learned_curves_cut_violations_as_judged_by_opendss(tmp_path):
    shutil.copy(HILLSIDE, tmp_path)
    text = HILLSIDE_STUDY.read_text().replace("step_minutes = 15", "step_minutes = 30")
    (tmp_path / "study.toml").write_text(text)
    study = load_study(tmp_path)
    assert_opendss_sees_fewer_violations(study, HILLSIDE, train(study))


@pytest.mark.parametrize("master", IEEE)
def test_ieee_feeders_match_plain_opendss(reference_data, master):
    feeder = read_opendss(script := reference_data / "opendss" / master)
    plant, scenario = feeder.plant(), nominal(feeder)
    solved, (v_pu, loss_kw) = (
        plant.solve(scenario, scenario.der_kw),
        PlainOpenDss(script).solve(plant.nodes),
    )
    assert_allclose(solved.v_pu[0], v_pu, atol=1e-8, rtol=0)
    assert solved.loss_kw[0] == pytest.approx(loss_kw, rel=1e-6)
    assert not [note for note in feeder.notes if "stays at its last tap (+16)" not in note]
    assert all(node.count(".") == 2 for node in plant.nodes) == (master == IEEE[1])


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_a_newcomer_controls_the_european_lv_feeder_on_its_own_shapes(reference_data, tmp_path):
    script, path = reference_data / "opendss" / "LVTestCase/Master.dss", tmp_path / "study.toml"
    assert equivar("init", script, "--out", tmp_path, "--band", "0.94:1.07").returncode == 0
    assert 'train = "model"' in path.read_text()
    path.write_text(f"{path.read_text()}\n[training]\nmax_scenarios = 200\n")
    equivar_json("train", path, "--out", models := tmp_path / "models")
    study, bundle = load_study(path), load_bundle(models)

    options = "--models", models, "--port", free_ports(), "--clock", "paused"
    with up(tmp_path, path, *options, "--ders-per-process", 5) as (_, started):
        state = GridClient(started["grid"]).run_rounds(20)
    rounds = trajectory(
        study.plant(), study.run[0:1], bundle.fleet(study), np.zeros(len(study.ders))
    )
    q_kvar, _ = next(islice(rounds, 20, None))
    assert_allclose([state.q_kvar[der.id] for der in study.ders], q_kvar, atol=1e-3)

    options = "--models", models, "--controllers", "ieee1547,closed-loop", "--draws", 1
    found = equivar_json("compare", path, *options, "--report", tmp_path / "report.html")
    steps = {name: metrics["violation_steps"] for name, metrics in found["controllers"].items()}
    assert steps["opf"] <= steps["closed-loop"] <= steps["none"], steps
    print(steps)
