"""Loads of models 6 and 7."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.profiles.street import ONE, assert_same_voltages, street_study

LOADS = f"""\
New Load.fixed bus1=home.1 {ONE} kw=4 kvar=3 model=6 daily=day
New Load.coil bus1=home.2 {ONE} kw=2 kvar=1 model=7 daily=day
New Load.plain bus1=home.3 {ONE} kw=4 kvar=2 daily=day
"""


@pytest.mark.parametrize("on_engine", [False, True])
def test_their_kvar_follows_neither_a_shape_nor_the_load_multiplier(tmp_path, on_engine):
    study = street_study(tmp_path, f"{LOADS}Set LoadMult=0.5")
    assert study.feeder.load_kva.sum() == pytest.approx(5 + 5j)
    assert_same_voltages(study, replace(study.feeder, on_engine=on_engine).plant(study.ders))


@pytest.mark.parametrize(
    "profiles", ['train = "synthetic"', 'train = "model"\nload_scale = 2'], ids=["day", "scaled"]
)
def test_their_kvar_stays_under_any_profile_of_kw(tmp_path, profiles):
    scenarios = street_study(tmp_path, LOADS, profiles).run[:]
    kva = scenarios.own_load_kva
    assert np.ptp(kva.real, axis=0).all()
    assert_allclose(kva.imag[:, :2] - [3, 1], 0, atol=1e-12)
    assert_allclose(kva.imag[:, 2], kva.real[:, 2] / 2, rtol=0.25)  # the run moves each by ±10 %
    assert_allclose(scenarios.load_kva.sum(axis=1), kva.sum(axis=1))


def test_a_measured_kvar_rules(tmp_path):
    rows = "time,load:home:kw,load:home:kvar\n2025-01-01 00:00,5,1\n2025-01-01 01:00,8,2\n"
    (tmp_path / "day.csv").write_text(rows)
    scenarios = street_study(tmp_path, LOADS, 'train = "day.csv"').train[:]
    assert_allclose(scenarios.load_kva.sum(axis=1), [5 + 1j, 8 + 2j])
