"""`as-is` through the commands: by name, live, and as the baseline."""

import csv
import json
import signal

import pytest
from click.testing import CliRunner

from equivar import load_study
from equivar.client import GridClient
from equivar_cli.main import cli
from equivar_cli.supervisor.preflight import free_ports
from equivar_grid.runs.reader import Reader
from equivar_grid.runs.replay import replay
from tests.cli.test_up import up
from tests.study.spur import CONTROL, PV, engine_series, write_spur

NOON = 3
ABSORBING = PV + "pf=-0.85 kva=1200"


def run(*arguments):
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def run_json(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


def text_of(*arguments):
    result = run(*arguments)
    return " ".join((result.stdout + result.stderr).split())


def test_a_power_factor_that_holds_the_band_is_the_baseline_from_init_on(tmp_path):
    write_spur(tmp_path, ABSORBING)
    folder = tmp_path / "first"
    said = text_of("init", tmp_path / "spur.dss", "--band", "0.9:1.05", "--out", folder)
    assert "As-is, with the power factors" in said and "never leaves" in said
    path = folder / "study.toml"
    path.write_text(path.read_text().replace('train = "model"', 'train = "model"\nrun = "model"'))
    study = load_study(path)
    steps = engine_series(study, study.plant().nodes)
    assert max(v_pu.max() for v_pu, *_ in steps) < 1.05
    loss_kwh = pytest.approx(3 * sum(loss_kw for _, loss_kw, _ in steps), rel=1e-3)

    checked, compared = run_json("check", path), run_json("compare", path, "--controllers", "opf")
    named = run_json("simulate", path, "--controller", "as-is")
    for found in checked["run"], compared["controllers"]["as-is"], named:
        assert (found["violation_steps"], found["loss_kwh"]) == (0, loss_kwh)
    assert checked["baseline"] == compared["baseline"] == "as-is"
    assert compared["controllers"]["none"]["violation_steps"] > 0
    assert "stays in band with the model's own settings" in compared["verdict"][0]
    assert not checked["invented_solar"] and "invented" not in said


def test_without_settings_there_is_no_second_row_unless_it_is_named(tmp_path):
    path = write_spur(tmp_path, PV).path
    assert "No control" in text_of("check", path) and "As-is" not in text_of("simulate", path)
    rows = run_json("compare", path, "--controllers", "opf")["controllers"]
    assert list(rows) == ["none", "opf"]
    named = run_json("compare", path, "--controllers", "as-is")
    assert named["controllers"]["as-is"] == rows["none"] and named["baseline"] == "none"


def test_solar_that_init_adds_is_called_invented_beside_every_baseline(tmp_path):
    write_spur(tmp_path, ABSORBING)
    folder, page = tmp_path / "first", tmp_path / "report.html"
    sites = "--der", "yard:300", "--der", "head:50"
    for command in [
        ("init", tmp_path / "spur.dss", *sites, "--out", folder),
        ("check", folder),
        ("simulate", folder),
        ("compare", folder, "--controllers", "opf", "--report", page),
        ("sweep", folder, "--controllers", "as-is", "--pv", 1, "--serial", "--out", tmp_path),
    ]:
        assert "The solar of pvhead is invented" in text_of(*command)
    assert "The solar of pvhead is invented" in page.read_text(encoding="utf-8")


def test_a_sweep_grows_the_models_inverters_with_its_solar(tmp_path):
    path = write_spur(tmp_path, ABSORBING).path
    run("sweep", path, "--controllers", "none", "--pv", 2, "--serial", "--out", tmp_path)
    with (tmp_path / "results.csv").open() as file:
        rows = {row["controller"]: row for row in csv.DictReader(file)}
    doubled = write_spur(tmp_path, ABSORBING + " pmpp=1900 kva=2400")
    loss_kw = [kw for _, kw, _ in engine_series(doubled, ())]
    assert list(rows) == ["none", "as-is"]
    assert float(rows["as-is"]["loss_kwh"]) == pytest.approx(3 * sum(loss_kw), rel=1e-3)


@pytest.mark.long
def test_agents_run_the_models_settings_live_and_the_run_replays(tmp_path):
    second = "\nNew PVSystem.w like=u bus1=head pf=-0.9"
    study = write_spur(tmp_path, PV, f"{CONTROL} combimode=vv_vw derlist=[PVSystem.u]{second}")
    text = study.path.read_text().replace("}]", '}, { id = "w", bus = "head", q_max_kvar = 1 }]')
    study.path.write_text(text)
    options = "--controller", "as-is", "--clock", "paused", "--deadline", "inf", "--store", "store"
    with up(tmp_path, study.path, *options, "--port", free_ports()) as (process, started):
        with GridClient(started["grid"]) as grid:
            grid.set_clock("paused", step=NOON, hold=True)
            first, rested = grid.state(), grid.run_rounds(400)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
    assert set(started["pids"]) == {"grid", "agent u", "agent w"} and started["bundle"] is None
    assert first.q_kvar["w"] == pytest.approx(-950 * (1 / 0.9**2 - 1) ** 0.5)
    v_pu, loss_kw, _ = engine_series(study, rested.voltages_pu)[NOON]
    assert list(rested.voltages_pu.values()) == pytest.approx(v_pu, abs=1e-5)
    assert rested.loss_kw == pytest.approx(loss_kw, rel=1e-3)
    assert rested.p_produced_kw["u"] < 900 and not rested.refused_rounds
    with Reader(tmp_path / "store" / "runs.sqlite") as reader:
        again = replay(reader, rested.run)
    assert again.rounds == 400 and again.largest_difference_pu < 1e-12
