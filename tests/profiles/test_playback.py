"""Storage and dispatched units, against the engine's own time series."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from equivar.feeder.opendss.untouched import UntouchedModel
from tests.profiles.street import HOUSE, ONE, THREE, assert_same_voltages, street_study

HOURLY = f"New Load.shop {THREE} kw=30 daily=default\n"
BATTERY = f"{HOURLY}New Storage.b {THREE} kwrated=10 kva=10 kwhrated=50 %idlingkw=0"
DRAINING = f"{BATTERY} state=discharging dispmode=external %effdischarge=100 %reserve=20\n"
PEAKER = f"{HOURLY}New Generator.g {THREE} kw=8 pf=0.9 dispmode=loadlevel dispvalue=0.8\n"
SMART = f"""\
{HOUSE}New PVSystem.roof {THREE} kva=60 pmpp=50 daily=sun
New XYCurve.droop npts=2 xarray=[0.95 1.05] yarray=[1 -1]
New InvControl.smart mode=voltvar vvc_curve1=droop varchangetolerance=1e-7
~ voltagechangetolerance=1e-8 deltaq_factor=0.5
Set MaxControlIter=500
"""


def test_a_battery_gives_what_it_holds_above_its_reserve_and_no_more(tmp_path):
    study = street_study(tmp_path, DRAINING)
    assert_allclose(study.run[:].storage_kva[:, 0], [-10] * 4 + [0] * 20, atol=1e-3)
    (note,) = study.notes
    assert "storage.b is played back" in note
    assert "does not answer the DERs" in note


@pytest.mark.parametrize("on_engine", [False, True])
@pytest.mark.parametrize(
    "elements",
    [
        f"New LoadShape.swing npts=4 interval=6 mult=[1 -1 0.5 -0.2]\n{HOURLY}"
        f"New Storage.b bus1=home.2 {ONE} kwrated=9 pf=0.9 dispmode=follow daily=swing",
        f"{BATTERY}\nNew StorageController.c element=line.a monphase=avg kwtarget=22",
        f"{DRAINING}~ vmaxpu=0.9",
        PEAKER,
        f"{HOURLY}New Generator.g {THREE} kw=8 usefuel=yes fuelkwh=60",
        SMART,
    ],
    ids=["shape", "controller", "as an impedance", "load level", "fuel", "InvControl"],
)
def test_what_is_dispatched_moves_as_in_the_engine(tmp_path, elements, on_engine):
    study = street_study(tmp_path, elements)
    assert any("played back" in note for note in study.notes)
    assert_same_voltages(study, replace(study.feeder, on_engine=on_engine).plant(study.ders))


def test_a_der_in_a_dispatched_generators_place_has_its_kw(tmp_path):
    made_kw = street_study(tmp_path, PEAKER).run[:].generator_kva.real
    der = '[[der]]\nid = "g"\nbus = "home"\nq_max_kvar = 4\n'
    assert set(made_kw.round(2).ravel()) == {0, 8}
    study = street_study(tmp_path, PEAKER, ders=der)
    assert_array_equal(study.run[:].der_kw, made_kw)
    assert not any("negative" in note for note in study.notes)


def test_steps_are_recorded_once_and_only_when_they_are_wanted(tmp_path, monkeypatch):
    elements, profiles = f"{DRAINING}~ kwhrated=55\n", 'train = { source = "model", days = 100 }'
    study = street_study(tmp_path, elements, profiles)
    solved, solve = [], UntouchedModel.solve
    monkeypatch.setattr(UntouchedModel, "solve", lambda it, n: solved.append(n) or solve(it, n))
    study.train[2000:2001]
    street_study(tmp_path, elements, profiles).run[1990:2003]
    assert solved == list(range(solved[0], 2003))
    assert solved[0] < 2000


def test_a_copy_in_another_process_goes_on_where_the_recording_ends(tmp_path):
    cycling = f"{BATTERY} dischargetrigger=0.9 chargetrigger=0.6 daily=default"
    schedule = street_study(tmp_path, cycling, 'train = { source = "model", days = 62 }').train
    late_kva = pickle.loads(pickle.dumps(schedule))[-24:].storage_kva
    assert np.ptp(late_kva.real) > 19
    assert_array_equal(late_kva, schedule[-24:].storage_kva)


def test_on_other_profiles_storage_holds_its_power_and_a_note_says_so(tmp_path):
    study = street_study(tmp_path, DRAINING, 'train = "model"\nrun = "synthetic"')
    assert study.run[:].storage_kva is None
    assert any("never runs empty: storage.b" in note for note in study.notes)
