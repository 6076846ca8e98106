"""Generated profiles, periods and scaling, through a study."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from equivar import load_study, simulate
from tests.profiles.tables import counting, problems

NOMINAL_KW = 2457
DER = '[[der]]\nid = "roof"\nbus = "740"\nq_max_kvar = 44\n'


@pytest.fixture
def load(tmp_path):
    def load(profiles, der="p_peak_kw = 100", **options):
        text = f'[feeder]\nsource = "ieee37"\n[profiles]\n{profiles}\n{DER}{der}'
        (tmp_path / "study.toml").write_text(text)
        return load_study(tmp_path, **options)

    return load


@pytest.fixture
def days(tmp_path):
    """Ten days of hours, counted in kW at bus 701."""
    times = pd.date_range("2024-06-01", periods=240, freq="h")
    (tmp_path / "days.csv").write_text(counting(times))


def kw_at_701(study, schedule):
    return schedule[:].load_kva[:, study.feeder.buses.index("701")].real


def test_the_synthetic_day_drives_the_built_in_study_out_of_the_band_both_ways(study):
    run = simulate(study)
    assert (run.lowest_pu < study.band.v_min_pu - 0.005).sum() > 30
    assert (run.highest_pu > study.band.v_max_pu + 0.005).sum() > 30
    assert "synthetic" in study.run.profiles.label


def test_each_synthetic_day_is_new_and_has_its_97th_percentile_at_nominal(load, study):
    train = load('train = { source = "synthetic", days = 3, start = 2025-06-20 }').train
    totals = train[:].load_kva.real.sum(axis=1).reshape(3, 1440)
    np.testing.assert_allclose(np.percentile(totals, 97, axis=1), NOMINAL_KW)
    assert not np.allclose(totals[0], totals[1])
    np.testing.assert_array_equal(train[1440:2880].load_kva, study.train[:].load_kva)


@pytest.mark.parametrize(("bus", "nominal_kw"), [("701", 630), ("722", 161), ("714", 38)])
def test_a_load_of_n_households_has_the_noise_of_one_over_root_n(load, study, bus, nominal_kw):
    """Their second differences leave the noise of the logarithms, and drop the daily shape."""
    smooth = load('train = { source = "synthetic", household_kw = 50 }')
    column = study.feeder.buses.index(bus)
    one, many = (
        np.diff(np.log(each.train[:].load_kva[:, column].real), 2).std() for each in (study, smooth)
    )
    assert many / one == pytest.approx(min(1, np.sqrt(50 / nominal_kw)), rel=0.005)
    total_kw = smooth.train[:].load_kva.real.sum(axis=1)
    assert np.percentile(total_kw, 97) == pytest.approx(NOMINAL_KW)


def test_a_day_without_households_is_that_of_one_at_each_bus_and_dumps_no_such_key(load):
    plain = load('train = "synthetic"')
    single = load('train = { source = "synthetic", household_kw = 1000 }')
    assert np.array_equal(plain.train[:].load_kva, single.train[:].load_kva)
    assert "household_kw" not in plain.spec.model_dump_json()


def test_winter_days_are_shorter(load):
    winter = load('train = { source = "synthetic", start = 2025-12-21 }').train
    assert (winter[:].der_kw > 1e-3).sum() == pytest.approx(9 * 60, abs=3)


@pytest.mark.parametrize("minutes", [0.25, 15, 22.5])
def test_a_synthetic_day_keeps_its_energy_at_any_step(load, study, minutes):
    train = load(f"step_minutes = {minutes}").train
    assert len(train) == 1440 / minutes
    assert train[:].load_kva.sum() * minutes == pytest.approx(study.train[:].load_kva.sum())


@pytest.mark.parametrize(
    "profiles",
    [
        'train = { source = "synthetic", days = 2 }',
        'train = { source = "synthetic", days = 2 }\nstep_minutes = 7',
        'train = "sampled"\ntrain_periods = [2025-06-21T03:00:00, 2025-06-21]',
    ],
)
def test_slicing_does_not_change_the_values(load, profiles):
    run = load(profiles).run
    parts = [run[start : start + 101].load_kva for start in reversed(range(0, len(run), 101))]
    np.testing.assert_array_equal(np.concatenate(parts[::-1]), run[:].load_kva)


def test_without_a_run_the_loads_move_by_up_to_ten_percent_and_solar_stays(study):
    train, run = study.train[:], study.run[:]
    loaded = study.feeder.load_kva != 0
    ratio = (run.load_kva[:, loaded] / train.load_kva[:, loaded]).real.ravel()
    assert stats.kstest(ratio, stats.uniform(0.9, 0.2).cdf).pvalue > 0.01
    assert ratio.min() >= 0.9 and ratio.max() <= 1.1
    np.testing.assert_array_equal(run.der_kw, train.der_kw)


def test_a_generated_run_is_not_the_training_day(load):
    study = load('train = "synthetic"\nrun = "synthetic"')
    assert not np.allclose(study.train[:].load_kva, study.run[:].load_kva)


@pytest.mark.parametrize(
    ("name", "shares"), [("uniform", stats.uniform(0.4, 0.6)), ("normal", stats.norm(0.7, 0.1))]
)
def test_samples_follow_their_distribution(load, name, shares):
    study = load(f'train = {{ source = "sampled", distribution = "{name}", load = [0.4, 1.0] }}')
    assert stats.kstest(kw_at_701(study, study.train) / 630, shares.cdf).pvalue > 0.01


def test_sampled_loads_are_correlated_with_each_other_and_not_with_solar(load):
    train = load('train = { source = "sampled", distribution = "normal", count = 5000 }').train
    correlation = np.corrcoef(train.profiles.table[:].T)
    assert correlation[0, 1] == pytest.approx(0.8, abs=0.03)
    assert correlation[0, -1] == pytest.approx(0, abs=0.05)


def test_an_assumed_peak_power_is_noted(load):
    assert "peak power of DER roof (100 kW) is assumed" in load("", der="").notes[0]
    assert load("").notes == ()


def test_periods_train_on_some_days_and_run_on_others(load, days):
    study = load(
        'train = "days.csv"\n'
        'train_periods = [[2024-06-01, 2024-06-01], ["2024-06-05", 2024-06-06]]\n'
        "run_periods = [2024-06-08T06:00:00, 2024-06-08T09:00:00]"
    )
    assert kw_at_701(study, study.train).tolist() == [*range(24), *range(96, 144)]
    assert kw_at_701(study, study.run).tolist() == [174, 175, 176]


def test_a_period_outside_the_file_says_what_the_file_covers(load, days):
    message = problems(load, 'train = "days.csv"\nrun_periods = [[2023-06-01, 2023-06-02]]')
    assert "run_periods #1: no step is in 2023-06-01 to 2023-06-02" in message
    assert "days.csv covers 2024-06-01" in message
    partly = load('train = "days.csv"\ntrain_periods = [[2024-06-09, 2024-06-20]]')
    assert any("is cut short" in note for note in partly.notes)


def test_the_run_takes_the_training_factor_to_nominal(load, days):
    study = load(
        'train = "days.csv"\nscale_to_nominal = "total"\n'
        "train_periods = [2024-06-01, 2024-06-05]\nrun_periods = [2024-06-06, 2024-06-10]"
    )
    assert np.percentile(kw_at_701(study, study.train), 97) == pytest.approx(630)
    np.testing.assert_allclose(
        kw_at_701(study, study.run), np.arange(120, 240) * 630 / (0.97 * 119)
    )


def test_scaling_by_bus_brings_each_to_its_nominal_load(load):
    study = load('scale_to_nominal = "bus"')
    levels = np.percentile(study.train[:].load_kva.real, 97, axis=0)
    np.testing.assert_allclose(levels, study.feeder.load_kva.real)


def test_scale_factors_reach_loads_without_a_column(load, tmp_path):
    (tmp_path / "pv.csv").write_text(counting(["2024-06-01", "2024-06-02"], "pv:roof:kw", 10))
    scenarios = load('train = "pv.csv"\nload_scale = 0.5\nsolar_scale = 3').train[:]
    np.testing.assert_allclose(scenarios.load_kva.sum(axis=1), (NOMINAL_KW + 1201j) / 2)
    assert scenarios.der_kw.ravel().tolist() == [30, 33]


def test_solar_below_zero_or_above_the_rating_is_noted(load, tmp_path):
    times = pd.date_range("2024-06-01", periods=9)
    (tmp_path / "pv.csv").write_text(counting(times, "pv:roof:kw", -2))
    notes = "\n".join(load('train = "pv.csv"\nsolar_scale = 10', der="s_kva = 50").notes)
    assert "DER roof (-20 kW) goes negative" in notes
    assert "DER roof (60 kW on 50 kVA) goes above s_kva" in notes


@pytest.mark.parametrize(("column", "kw"), [("House", [1, 1.001]), ("load:701:kw", [1000, 1001])])
def test_a_replacement_run_takes_the_mapping_if_it_fits(load, tmp_path, monkeypatch, column, kw):
    times = ["2024-06-01", "2024-06-02"]
    (tmp_path / "own.csv").write_text(counting(times, "House"))
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    (tmp_path / "elsewhere" / "new.csv").write_text(counting(times, column, 1000))
    entry = '{ file = "own.csv", columns = { House = "load:701:W" } }'
    study = load(f'train = {entry}\nrun = "absent.csv"', run_profiles="new.csv")
    assert kw_at_701(study, study.run).tolist() == pytest.approx(kw)


def test_a_simbench_study_without_profiles_runs_on_weeks_it_did_not_train_on(tmp_path):
    from equivar import load_feeder

    source = "simbench:1-LV-rural1--0-sw"
    unit = load_feeder(source).generators[0]
    der = f'[[der]]\nid = "{unit.name}"\nbus = "{unit.bus}"\nq_max_kvar = 5'
    (tmp_path / "study.toml").write_text(f'[feeder]\nsource = "{source}"\n{der}')
    study = load_study(tmp_path)
    assert len(study.train) == len(study.run) == 4 * 7 * 96
    assert not np.isin(study.run.profiles.times, study.train.profiles.times).any()
    assert any("SimBench's year is used" in note for note in study.notes)


def test_the_reference_day_equals_its_file(reference_study, reference_data):
    frame = pd.read_csv(reference_data / "reference-day" / "realised.csv", index_col=0)
    profiles = reference_study.run.profiles
    assert [str(column) for column in profiles.columns] == list(frame.columns)
    np.testing.assert_allclose(profiles.table[:], frame, rtol=1e-15)
    assert reference_study.notes == ()


_PEAK_MEMORY = """
import sys
from equivar import load_study
from equivar.plant.base import chunks
run = load_study(sys.argv[1]).run
energy = sum(run[part].load_kva.real.sum() for part in chunks(len(run), 100))
print(len(run), energy, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_a_year_of_minutes_by_300_meters_takes_less_memory_than_its_values(tmp_path):
    steps, meters = 525_600, 300
    with (tmp_path / "year.csv").open("w") as file:
        file.write(",".join(["time", *(f"m{n}" for n in range(meters))]) + "\n")
        cells = ",1.25" * meters + "\n"
        file.writelines(f"{t}{cells}" for t in np.datetime64("2023-01-01T00:00") + np.arange(steps))
    entry = '{ file = "year.csv", columns = { "m*" = "load:701:kw" } }'
    text = f'[feeder]\nsource = "ieee37"\n[profiles]\ntrain = {entry}\n{DER}'
    (tmp_path / "study.toml").write_text(text)
    command = [sys.executable, "-c", _PEAK_MEMORY, str(tmp_path)]
    count, energy, peak_kb = map(float, subprocess.check_output(command).split())
    assert count == steps
    assert energy == pytest.approx(steps * (1.25 * meters + NOMINAL_KW - 630), rel=1e-4)
    assert peak_kb * 1024 < steps * meters * 8 / 2
