"""The source "model", against the engine's own time series."""

import pickle
from functools import partial

import numpy as np
import pytest

from equivar import InputError, load_study
from equivar.plant.base import chunks
from tests.profiles.street import (
    HOUSE,
    IDLE_DER,
    ONE,
    THREE,
    assert_same_voltages,
    engine_series,
    street_study,
)


@pytest.fixture
def make(tmp_path):
    return partial(street_study, tmp_path)


def assert_as_the_engine(study, mode):
    drawn, made, _ = engine_series(study, mode)
    scenarios = study.run[:]
    np.testing.assert_allclose(scenarios.own_load_kva, drawn, atol=1e-4)
    np.testing.assert_allclose(scenarios.load_kva.sum(axis=1), drawn.sum(axis=1), atol=1e-4)
    if made.size:
        np.testing.assert_allclose(scenarios.generator_kva, made, atol=1e-4)
        np.testing.assert_allclose(scenarios.extra_kva.sum(axis=1), -made.sum(axis=1), atol=1e-3)


LOADS = f"""\
New LoadShape.pq npts=3 interval=5 mult=[1 2 3] qmult=[3 0 -1]
New LoadShape.kw npts=5 minterval=90 mult=[4 1 0 2 6] useactual=yes
New LoadShape.kva npts=3 interval=8 mult=[4 1 2] qmult=[1 0 -2] useactual=yes
New LoadShape.uneven npts=4 interval=0 hour=[0 2.5 7 10] mult=[1 3 0.5 2] qmult=[0 1 2 1]
New LoadShape.one npts=1 mult=[0.7]
New Load.plain bus1=home.1 {ONE} kw=2 pf=0.9 daily=day
New Load.own_q bus1=home.2 {ONE} kw=2 kvar=1 daily=pq
New Load.actual bus1=home.3 {ONE} kw=2 kvar=1 daily=kw
New Load.actual_pf bus1=home.3 {ONE} kw=2 pf=-0.8 daily=kw
New Load.actual_no_pf bus1=home.3 {ONE} daily=kw kw=3
New Load.actual_q bus1=home.1 {ONE} pf=0.9 daily=kva
New Load.uneven {THREE} kw=3 kvar=2 daily=uneven
New Load.fixed {THREE} kw=3 daily=day status=fixed
New Load.exempt {THREE} kw=3 daily=day status=exempt
New Load.constant {THREE} kw=3 daily=one
New Load.built_in {THREE} kw=3 daily=default
New Load.flat {THREE} kw=3
New Generator.wind {THREE} kw=5 pf=0.9 daily=pq
New Generator.metered {THREE} kw=5 pf=0.9 daily=kva
New Generator.base {THREE} kw=5 pf=0.9 daily=pq status=fixed
New PVSystem.roof {THREE} kva=10 pmpp=10 daily=sun
Set LoadMult=0.8 GenMult=0.5
"""
WEEK = f"""\
New LoadShape.week npts=7 interval=24 mult=[1 2 3 4 3 2 1]
New Load.both {THREE} kw=1 daily=day yearly=week
New Generator.tide {THREE} kw=2 yearly=week
"""


def test_daily_shapes_are_applied_as_the_engine_applies_them(make):
    study = make(LOADS)
    assert (len(study.run), study.run.profiles.step_minutes) == (48, 30)
    assert_as_the_engine(study, "daily")


def test_one_yearly_shape_makes_a_yearly_run_in_which_the_others_repeat(make):
    study = make(LOADS + WEEK)
    assert len(study.run) == 7 * 48
    assert_as_the_engine(study, "yearly")
    assert any("only a daily shape" in note and "generator.wind" in note for note in study.notes)


def test_the_first_step_takes_the_first_point(make):
    np.testing.assert_allclose(make(HOUSE).run[:].own_load_kva.real[:, 0], [1, 6, 8, 4])


@pytest.mark.parametrize(
    "shape",
    [
        "npts=3 interval=0 hour=[3 5 8] mult=[1 2 3]",
        "npts=3 sinterval=1200 mult=[1 2 4] action=normalize",
        "memorymapping=yes npts=3 interval=2 mult=(file=points.csv)",
        "npts=3 interval=2 sngfile=points.sng",
        "npts=3 interval=0 hour=[0 9 20] mult=[1 2 3] qmult=[3 1 2] interpolation=edge",
        "npts=3 interval=0 hour=[2 3.5 7] mult=[1 2 3] interpolation=edge",
        "npts=3 interval=0 hour=[0 2 7] mult=[1 2 3] useactual=yes interpolation=edge",
        "npts=3 interval=7 mult=[1 2 3] interpolation=edge",
        "npts=3 interval=7 sngfile=points.sng interpolation=edge",
    ],
)
def test_a_shape_reads_alike_however_it_is_given(make, tmp_path, shape):
    (tmp_path / "points.csv").write_text("1.5\n2.5\n0.5\n")
    np.array([1.5, 2.25, 0.5], dtype="<f4").tofile(tmp_path / "points.sng")
    study = make(f"New LoadShape.s {shape}\n{HOUSE}New Load.l {THREE} kw=2 daily=s")
    assert_as_the_engine(study, "daily")


def test_a_daily_shape_that_an_edit_replaces_is_not_taken_for_a_yearly_one(make):
    study = make(f"{HOUSE}New Load.twin like=house bus1=home.2\nBatchEdit Load..* daily=sun")
    assert_as_the_engine(study, "daily")
    assert study.run[:].own_load_kva.real.max() == pytest.approx(2 * 1.1)
    assert not any("yearly" in note for note in study.notes)


def test_a_yearly_run_keeps_to_the_replaced_daily_shape_and_says_so(make):
    study = make(f"{HOUSE}Edit Load.house daily=sun\n{WEEK}")
    assert_as_the_engine(study, "yearly")
    assert any("first daily shape" in note and "load.house" in note for note in study.notes)


INVERTERS = [
    "irradiance=0.9 tdaily=heat p-tcurve=derate effcurve=efficiency",
    "temperature=60 p-tcurve=derate %pmpp=70",
    "%cutin=24 %cutout=10",
    "%cutin=0 %cutout=0 pf=0.9",
    "pf=-0.8 wattpriority=yes",
    "pf=0.8 pfpriority=yes",
    "pf=0.8 kvarmax=2 kvarmaxabs=2 pfpriority=yes",
    "pf=-0.8 kvarmax=3 kvarmaxabs=3",
    "pf=0.9 kvar=4",
    "kvar=-7 kvarmaxabs=5 varfollowinverter=yes",
    "kvar=4 pfpriority=yes %cutin=0 %cutout=0 %pminnovars=4",
    "kvar=4 kvarmax=4.4 %pminnovars=23 %pminkvarmax=85",
]
CURVES = """\
New TShape.heat npts=8 interval=3 temp=[10 10 25 55 70 40 20 -5]
New XYCurve.derate npts=3 xarray=[0 25 60] yarray=[1.15 1 0.85]
New XYCurve.efficiency npts=3 xarray=[0.25 0.4 0.8] yarray=[0.86 0.93 0.97]
"""


def test_pv_systems_produce_what_the_engine_makes_of_sun_heat_and_their_limits(make):
    units = "".join(
        f"New PVSystem.pv{n} {THREE} kva=10 pmpp=11 daily=sun {settings}\n"
        for n, settings in enumerate(INVERTERS)
    )
    study = make(CURVES + HOUSE + units)
    assert_as_the_engine(study, "daily")
    one_by_one = np.vstack([study.run[n : n + 1].generator_kva for n in range(len(study.run))])
    np.testing.assert_array_equal(one_by_one, study.run[:].generator_kva)


def test_each_load_and_generator_keeps_its_own_phase(make):
    roofs = (
        f"New PVSystem.east bus1=home.2 {ONE} kva=9 pmpp=9 daily=sun\n"
        f"New Generator.mill bus1=home.3 {ONE} kw=3 pf=1 daily=day\n"
    )
    study = make(f"{HOUSE}New Load.shop bus1=home.2 {ONE} kw=20 daily=sun\n{roofs}")
    assert_same_voltages(study)


def test_a_positive_sequence_model_follows_its_shapes_on_all_three_phases(make):
    study = make(
        "New LoadShape.kw npts=4 interval=6 mult=[4 1 9 2] useactual=yes\n"
        f"New Load.a {THREE} kw=6 daily=day\nNew Load.b {THREE} pf=0.9 daily=kw\n"
        f"New PVSystem.roof {THREE} kva=12 pmpp=12 daily=sun\nMakePosSeq\n"
        "PVSystem.roof.pmpp=4"  # which the engine leaves undivided
    )
    assert any("three times" in note and "loadshape.kw" in note for note in study.notes)
    assert study.feeder.circuit.phases_per_conductor == 3
    assert_same_voltages(study)


def test_a_line_without_a_number_in_a_shapes_file_is_warned_of(make, tmp_path):
    (tmp_path / "points.csv").write_text("1.5\n\n2.5\n0.5\n\n")
    shape = "New LoadShape.s npts=3 interval=8 mult=(file=points.csv)"
    study = make(f"{shape}\nNew Load.l {THREE} kw=2 daily=s")
    assert_as_the_engine(study, "daily")
    assert any("points.csv (line 2)" in note for note in study.notes)


ROOF = f"{HOUSE}New PVSystem.roof {THREE} kva=10 pmpp=10 daily=sun pf=0.8\n"
ROOF_DER = '[[der]]\nid = "roof"\nbus = "home"\nq_max_kvar = 4\n'
ROOF_KW = np.array([0, 0, 0, 2.5, 8, 10, 9, 2.2, 0, 0, 0, 0])


def test_a_der_follows_the_shape_of_the_system_it_replaces_and_not_its_power_factor(make):
    study = make(ROOF, ders=ROOF_DER)
    np.testing.assert_allclose(study.run[:].der_kw[:, 0], ROOF_KW)
    assert not study.run[:].generator_kva.any()
    assert "synthetic" not in study.run.profiles.label


def test_a_der_with_another_peak_scales_that_shape_and_says_so(make):
    study = make(ROOF, ders=ROOF_DER + "p_peak_kw = 15")
    np.testing.assert_allclose(study.run[:].der_kw[:, 0], 1.5 * ROOF_KW)
    assert any("roof (×1.5)" in note for note in study.notes)


def test_a_der_without_a_shape_gets_synthetic_sun_that_differs_by_date(make):
    hourly = f"New Load.l {THREE} kw=3 daily=default"
    study = make(hourly, 'train = { source = "model", days = 2 }', ROOF_DER + "p_peak_kw = 10")
    first, second = study.train[:].der_kw.reshape(2, 24)
    assert not first[:6].any()
    assert 3 < first.max() <= 10
    assert np.abs(first - second).max() > 0.5
    assert "synthetic sun" in study.train.profiles.label
    assert any("roof" in note and "synthetic" in note for note in study.notes)


def test_loads_stay_apart_through_periods_resampling_scaling_and_the_run_copy(make):
    study = make(
        f"{HOUSE}New Load.shop bus1=home.2 {ONE} kw=10 pf=1 daily=sun",
        'train = "model"\nstep_minutes = 240\nload_scale = 2\n'
        "train_periods = [2025-06-21T08:00:00, 2025-06-21T16:00:00]",
    )
    train, run = study.train[:], pickle.loads(pickle.dumps(study.run))[:]
    # The nearest points at 10, 12, 14 and 16 h are the 2nd, 2nd, 2nd and 3rd of the house's.
    np.testing.assert_allclose(train.own_load_kva.real, 2 * np.array([[6, 9.5], [7, 5.6]]))
    assert 0 < np.abs(run.own_load_kva.real / train.own_load_kva.real - 1).min() < 0.1
    np.testing.assert_allclose(run.load_kva.sum(axis=1), run.own_load_kva.sum(axis=1))


@pytest.mark.parametrize("scope", ["bus", "total"])
def test_scaling_to_nominal_goes_by_the_sum_of_a_buss_loads(make, scope):
    shop = f"New Load.shop bus1=home.2 {ONE} kw=10 daily=sun"
    study = make(HOUSE + shop, f'train = "model"\nscale_to_nominal = "{scope}"')
    assert np.percentile(study.train[:].own_load_kva.real.sum(axis=1), 97) == pytest.approx(12)


@pytest.mark.parametrize(
    ("element", "said"),
    [
        ("New Isource.i bus1=home amps=2 daily=day", "shape of isource.i is not followed"),
        (
            f"New LoadShape.y npts=1 mult=[3]\nNew Load.l {THREE} model=4 cvrcurve=day yearly=y",
            "CVRCurve of load.l is not followed",
        ),
        (f"New Load.l {THREE} kw=1 duty=day", "load.l has no other"),
        (f"New PVSystem.p {THREE} kva=5 pmpp=5", "produces day and night"),
    ],
)
def test_what_is_not_followed_is_named(make, element, said):
    notes = make(HOUSE + element).notes
    assert any(said in note for note in notes)
    assert not any("differs" in note for note in notes)


@pytest.mark.parametrize("points", ["[0.97 1.04 1]", "[0.22 0.24 0.23] useactual=yes"])
def test_the_sources_shape_sets_its_voltage_in_place_of_its_pu(make, points):
    shape = f"New LoadShape.grid npts=3 interval=8 mult={points}"
    study = make(f"{HOUSE}{shape}\nEdit Vsource.source pu=1.02 daily=grid")
    assert_same_voltages(study)


def test_a_generator_of_fixed_kvar_keeps_it_under_its_shape(make):
    assert_as_the_engine(make(f"New Generator.g {THREE} kw=5 kvar=2 model=4 daily=day"), "daily")


def test_a_study_that_leaves_the_shapes_unused_says_so(make):
    (note,) = (note for note in make(HOUSE, "").notes if "not used" in note)
    assert "loadshape.day" in note
    assert 'train = "model"' in note
    assert not any("not used" in note for note in make(HOUSE).notes)
    assert not any("not used" in note for note in make(f"New Load.l {THREE} kw=1", "").notes)


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        (f"New Load.l {THREE} kw=1", "street has none"),
        (
            "New LoadShape.s npts=3 interval=0 hour=[0 5 2] mult=[1 2 3]\n"
            f"New Load.l {THREE} kw=1 daily=s",
            "loadshape.s has no interval",
        ),
    ],
)
def test_a_model_without_usable_shapes_is_refused(make, elements, message):
    with pytest.raises(InputError, match=message):
        make(elements)


@pytest.mark.parametrize("source", ["synthetic", "sampled", "model"])
def test_a_generator_that_is_not_solar_keeps_its_output_as_a_der_or_not(make, source):
    machines = "".join(
        f"New Generator.{name} {THREE} kw={kw} pf=1 kva=20\n"
        for name, kw in (("chp", 8), ("standby", 0), ("mill", 3))
    )
    ders = ROOF_DER.replace("roof", "chp") + ROOF_DER.replace("roof", "standby")
    scenarios = make(HOUSE + machines, f'train = "{source}"', ders).run[:]
    np.testing.assert_allclose(scenarios.der_kw - [8, 0], 0, atol=1e-4)
    np.testing.assert_allclose(scenarios.generator_kva - [0, 0, 3], 0, atol=1e-4)


@pytest.mark.parametrize(
    ("master", "bus", "lowest_pu", "highest_pu", "loss_kwh"),
    [
        ("LVTestCase/Master.dss", "34", 0.981646, 1.064322, 5.06268),
        ("ckt5/Master_ckt5.dss", "28285", 0.944786, 1.050000, 177_327),
    ],
)
def test_published_feeders_give_the_engines_figures_over_1440_steps(
    reference_data, tmp_path, master, bus, lowest_pu, highest_pu, loss_kwh
):
    (tmp_path / "study.toml").write_text(
        f'[feeder]\nsource = "{(reference_data / "opendss" / master).as_posix()}"\n'
        f'controls = "live"\n[profiles]\ntrain = "model"\nrun = "model"\n{IDLE_DER.format(bus)}'
    )
    study = load_study(tmp_path)
    plant, extremes, loss_kw = study.plant(), [], 0.0
    for steps in chunks(1440, len(plant.nodes)):
        scenarios = study.run[steps]
        solved = plant.solve(scenarios, 0 * scenarios.der_kw)
        extremes += [solved.v_pu.min(), solved.v_pu.max()]
        loss_kw += solved.loss_kw.sum()
    assert (min(extremes), max(extremes)) == pytest.approx((lowest_pu, highest_pu), abs=1.5e-6)
    assert loss_kw * study.run.profiles.step_minutes / 60 == pytest.approx(loss_kwh, rel=1e-4)
