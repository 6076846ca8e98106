import csv
import shutil
from dataclasses import replace

import pytest

from equivar import InputError, load_study, simulate
from equivar_trainer.sweep import Plan, sweep
from equivar_trainer.sweep.cases import cases_of, run_case
from tests.in_process import equivar
from tests.trainer.comparison.studies import OUT_OF_REACH_KW, write_study


@pytest.fixture
def plan(tmp_path):
    return Plan((write_study(tmp_path / "a"),), pv_scales=(1, 2), controllers=("none", "droop"))


def test_a_case_at_level_one_is_the_study_as_written(plan, tmp_path):
    first, _, doubled, _ = sweep(plan, tmp_path / "store").results
    assert simulate(load_study(plan.studies[0])).metrics().items() <= first.metrics.items()
    assert (first.metrics["solar_peak_kw"], doubled.metrics["solar_peak_kw"]) == (1100, 2200)


@pytest.mark.parametrize(("keep_ratings", "kvar"), [(True, 300), (False, 600)])
def test_inverters_grow_with_the_solar_unless_kept(tmp_path, keep_ratings, kvar):
    path = write_study(tmp_path, dict.fromkeys(range(12), OUT_OF_REACH_KW), v_min_pu=1.04)
    plan = Plan((path,), pv_scales=(2,), controllers=("droop",), keep_ratings=keep_ratings)
    (result,) = sweep(plan, tmp_path / "store").results
    assert result.metrics["reactive_kvarh"] == pytest.approx(12 * kvar, rel=1e-4)


def test_synthetic_solar_is_scaled_once_and_follows_the_seed(tmp_path):
    results = sweep(Plan(seeds=(1, 2), pv_scales=(1, 2), controllers=("none",)), tmp_path).results
    one, doubled, other_seed, _ = (result.metrics["solar_peak_kw"] for result in results)
    assert doubled == pytest.approx(2 * one)
    assert other_seed != one


def test_a_sweep_judges_a_zone_by_its_own_band(plan, tmp_path):
    (path,), idle = plan.studies, replace(plan, pv_scales=(1,), controllers=("none",))
    source = load_study(path).feeder.source_buses[0]
    zone = f'\n[[limits.zone]]\nbuses = ["{source}"]\nv_min_pu = 0.8\nv_max_pu = 0.9\n'
    (before,) = sweep(idle, tmp_path / "store").results
    path.write_text(path.read_text() + zone)
    (after,) = sweep(idle, tmp_path / "store").results
    assert before.metrics["violation_steps"] < after.metrics["violation_steps"]
    assert after.metrics["violation_steps"] == after.metrics["steps"]


def test_an_interrupted_sweep_resumes(plan, tmp_path):
    def interrupt(stage, done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(plan, tmp_path / "store", progress=interrupt)
    resumed = sweep(plan, tmp_path / "store")
    assert resumed.reused == 3
    assert resumed.results == sweep(plan, tmp_path / "fresh").results


@pytest.mark.parametrize(
    ("file", "old", "new", "reused"),
    [
        ("day.csv", ",85,", ",86,", 0),
        ("study.toml", "200", "201", 0),
        ("study.toml", "[feeder]", "# a remark\n[feeder]", 4),
    ],
)
def test_only_an_unchanged_study_is_reused(plan, tmp_path, file, old, new, reused):
    sweep(plan, tmp_path / "store")
    path = tmp_path / "a" / file
    path.write_text(path.read_text().replace(old, new, 1))
    assert sweep(plan, tmp_path / "store").reused == reused


def test_a_damaged_result_is_made_again(plan, tmp_path):
    first = sweep(plan, tmp_path / "store")
    next((tmp_path / "store").iterdir()).write_text('{"metrics": {"ste')
    assert sweep(plan, tmp_path / "store") == replace(first, reused=3)


def test_a_case_that_crashes_is_reported_and_tried_again(plan, tmp_path, monkeypatch):
    plan = replace(plan, pv_scales=(1,), controllers=("opf", "none"))
    with monkeypatch.context() as patch:
        patch.setattr("equivar_trainer.sweep.cases.run_opf", lambda study: 1 / 0)
        errors = [result.error for result in sweep(plan, tmp_path / "store").results]
    assert errors == ["ZeroDivisionError: division by zero", None]
    again = sweep(plan, tmp_path / "store")
    assert (again.reused, again.results[0].error) == (1, None)


def test_a_case_carries_its_files_wherever_they_were(tmp_path):
    path = write_study(tmp_path / "disk" / "study")
    data = shutil.copytree(path.parent, tmp_path / "disk" / "data")
    text = path.read_text().replace("day.csv", "../data/day.csv", 1)
    path.write_text(text.replace('"day.csv"', f'"{path.with_name("day.csv").as_posix()}"'))
    expected = simulate(load_study(path)).loss_kwh
    (case,) = cases_of(Plan((path,), controllers=("none",)))
    shutil.rmtree(data.parent)
    assert run_case(case).metrics["loss_kwh"] == expected
    assert "a worker has Equivar" in run_case(replace(case, release="0.0.0")).error


def test_a_case_carries_the_files_that_an_opendss_script_names(reference_data, tmp_path):
    disk = shutil.copytree(
        reference_data / "opendss", tmp_path / "disk", copy_function=shutil.copyfile
    )
    der = '[[der]]\nid = "pv"\nbus = "675"\nq_max_kvar = 300\n'
    path = tmp_path / "study.toml"
    source = "disk/13Bus/IEEE13Nodeckt.dss"
    path.write_text(f'[feeder]\nsource = "{source}"\n[profiles]\nstep_minutes = 120\n{der}')
    expected = simulate(load_study(path)).loss_kwh
    (case,) = cases_of(Plan((path,), controllers=("none",)))
    disk.rename(tmp_path / "gone")
    assert run_case(case).metrics["loss_kwh"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "parts",
    [
        {"pv_scales": (0,)},
        {"pv_scales": (float("nan"),)},
        {"pv_scales": ()},
        {"seeds": (-1,)},
        {"seeds": range(600_000)},
    ],
)
def test_a_plan_outside_the_limits_is_refused(parts):
    with pytest.raises(InputError):
        Plan(**parts)


def test_the_command_reports_a_bad_study_and_finishes_the_others(tmp_path):
    studies = [write_study(tmp_path / folder, name="<i>x</i>") for folder in "ab"]
    options = "--pv", "1,4", "--controllers", "droop", "--serial", "--out", tmp_path / "out"
    result = equivar("sweep", tmp_path / "absent.toml", *studies, *options)
    assert result.returncode == 1
    assert "12 cases: 4 reused, 4 failed" in result.stdout  # the two good studies are the same
    assert "none: 1× (1,100.0 kW); at 4× the voltage is too high." in result.stdout
    assert "no ratings of lines or transformers, so loading is not checked" in result.stdout
    assert "absent.toml" in result.stderr.splitlines()[-1]
    with (tmp_path / "out" / "results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [bool(row["error"]) for row in rows] == [True] * 4 + [False] * 8
    assert len({row["study"] for row in rows}) == 3
    page = (tmp_path / "out" / "hosting.html").read_text(encoding="utf-8")
    assert (page.count("<svg"), page.count("<i>x")) == (4, 0)
