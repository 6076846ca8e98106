"""`init` takes an OpenDSS model at its word."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from equivar import InputError, load_study
from equivar.simulation.survey import survey
from equivar_cli.main import cli
from tests.feeder.opendss.plain import PlainOpenDss

TOWN = """\
New Circuit.town basekv=11 pu=1.02 bus1=station
New Line.main bus1=station bus2=works r1=1.5 x1=2.2 r0=4 x0=7 c1=0 c0=0 length=1
New Load.works bus1=works kv=11 kw=1200 pf=0.93
"""
LANE = """\
New Circuit.lane basekv=0.4 bus1=pole mvasc3=500 mvasc1=500
New Line.drop bus1=pole bus2=yard r1=0.25 x1=0.06 r0=0.3 x0=0.1 c1=0 c0=0 length=1
"""
COTTAGE = "New Load.cottage bus1=yard.2 phases=1 kv=0.23 kw=1 pf=0.97 vminpu=0.7"
VALLEY = """\
New Circuit.valley basekv=11 pu=1.02 bus1=station
New Line.upper bus1=station bus2=bend r1=2.5 x1=3.5 r0=9 x0=15 c1=0 c0=0 length=1
New Transformer.booster buses=[bend boosted] kvs=[11 11] kvas=[4000 4000] xhl=0.02 %loadloss=0.002
New RegControl.booster transformer=booster winding=2 vreg=108 band=2 ptratio=60
New Line.lower bus1=boosted bus2=mill r1=2 x1=3 r0=5 x0=9 c1=0 c0=0 length=1
New Load.mill bus1=mill kv=11 kw=1100 pf=0.93
"""


@pytest.fixture
def init(tmp_path):
    """The study for a script, and the warnings."""

    def init(script, *options):
        path = tmp_path / "model.dss"
        path.write_text(f"{script}\nSet VoltageBases=[11 0.4 0.208]\nCalcVoltageBases\nSolve\n")
        command = ["init", str(path), *options, "--out", str(tmp_path), "--json"]
        result = CliRunner().invoke(cli, command, catch_exceptions=False)
        return load_study(tmp_path), " ".join(json.loads(result.stdout)["warnings"])

    return init


def test_the_lowest_voltage_comes_from_the_loads_own_shape(init):
    study, _ = init(
        f"{LANE}New LoadShape.day npts=4 interval=6 mult=[1 2 3 12]\n{COTTAGE} daily=day"
    )
    plain = PlainOpenDss(study.files[0])
    plain.do("Set mode=daily stepsize=6h number=4")
    (evening_pu,), _ = plain.solve(["yard.2"])
    assert evening_pu < 0.945
    assert survey(study)["train"]["v_min_pu"] == pytest.approx(evening_pu, abs=1e-6)
    assert study.ders[0].q_max_kvar > 5  # sized for the 12 kW of the evening, not the nominal 1


@pytest.mark.parametrize(
    ("days", "months", "days_each"),
    [(730, [1, 4, 7, 10], 28), (365, [1, 4, 7, 10], 28), (30, [6, 7], 14), (7, [6], 3)],
)
def test_long_shapes_are_split_into_days_to_train_and_days_to_run(init, days, months, days_each):
    points = " ".join(f"{value:.3f}" for value in np.random.default_rng(0).random(24 * days))
    shape = f"New LoadShape.long npts={24 * days} interval=1 mult=[{points}]"
    study, _ = init(f"{LANE}{shape}\n{COTTAGE} yearly=long")
    train, run = study.train.profiles.times, study.run.profiles.times
    assert len(train) == len(run) == 24 * days_each
    assert not np.intersect1d(train, run).size
    assert sorted({time.month for time in train.tolist()}) == months
    assert np.abs(study.train[:].der_kw - study.run[:].der_kw).max() > 0


def test_regulators_work_and_the_band_is_the_usual_one(init):
    study, _ = init(VALLEY)
    assert study.spec.feeder.controls == "live"
    assert (study.band.v_min_pu, study.band.v_max_pu) == (0.95, 1.05)
    scenarios, plant = study.run[:], study.plant()
    v_pu = plant.solve(scenarios, 0 * scenarios.der_kw).v_pu
    regulated_pu = v_pu[:, plant.nodes.index("boosted.1")] * (11000 / 3**0.5 / 60)
    assert 107 - 0.01 < regulated_pu.min() < regulated_pu.max() < 109 + 0.01
    assert v_pu.max() < 1.06


def test_the_steps_out_of_band_are_counted_with_the_regulators_moving(init):
    study, warnings = init(VALLEY, "--der", "mill:0.1", "--band", "0.985:1.05")
    out = survey(study)["run"]["violation_steps"]
    assert f"{out} are outside the band" in warnings
    assert "own controls working" in warnings


def test_a_model_without_controls_leaves_them_unsaid(init):
    assert "controls" not in init(TOWN)[0].spec.feeder.model_fields_set


@pytest.mark.parametrize(
    ("settings", "nameplate"),
    [
        ("kva=2000 pmpp=2000 kvarmax=500 kvarmaxabs=300", (-300, 500, 2000, 2000)),
        ("kva=2000 pmpp=1800 irradiance=0.25", (-880, 880, 1800, 2000)),
        ("kva=2000 pmpp=2600", (-880, 880, 2000, 2000)),
    ],
)
def test_a_pv_systems_nameplate_reaches_the_study(init, settings, nameplate):
    (der,) = init(f"{TOWN}New PVSystem.field bus1=works kv=11 {settings}")[0].ders
    assert (der.q_min_kvar, der.q_max_kvar, der.p_peak_kw, der.s_kva) == nameplate


def test_a_volt_watt_control_does_not_lower_the_peak(init):
    study, _ = init(
        f"{TOWN}New PVSystem.field bus1=works kv=11 kva=9000 pmpp=9000\n"
        "New XYCurve.cut npts=4 xarray=[0.8 1.02 1.08 1.4] yarray=[1 1 0.1 0.1]\n"
        "New InvControl.cut mode=voltwatt voltwatt_curve=cut deltaP_factor=0.2\n"
        "Set maxcontroliter=300"
    )
    assert study.feeder.generators[0].p_kw < 7000
    assert study.ders[0].p_peak_kw == 9000


def test_a_wrong_kv_does_not_raise_the_peak_and_is_warned_of(init):
    study, warnings = init(f"{TOWN}New PVSystem.field bus1=works kv=6.35 kva=400 pmpp=400")
    assert study.ders[0].p_peak_kw == 400
    assert study.run[:].der_kw.max() <= 400
    assert "pvsystem.field" in warnings
    assert "kV" in warnings


def test_engines_do_not_follow_the_sun(init):
    study, _ = init(
        f"{TOWN}New Generator.gas bus1=works kv=11 kw=600 pf=1 kva=750\n"
        "New Generator.diesel bus1=works kv=11 kw=0 pf=1 kva=1500"
    )
    np.testing.assert_allclose(study.run[:].der_kw - [600, 0], 0, atol=1e-3)


def test_a_shaped_pv_system_keeps_its_shape_as_a_der(init):
    study, warnings = init(
        f"{TOWN}New LoadShape.sun npts=4 interval=6 mult=[0 0.6 0.9 0]\n"
        "New PVSystem.field bus1=works kv=11 kva=1000 pmpp=1000 daily=sun"
    )
    np.testing.assert_allclose(study.run[:].der_kw[:, 0], [0, 600, 900, 0])
    assert "synthetic" not in warnings


def test_every_house_gets_a_rooftop_on_its_own_phase(init):
    loads = (
        f"{COTTAGE}\nNew Load.annex bus1=yard.2 phases=1 kv=0.23 kw=1\n"
        "New Load.welder bus1=yard.3.1 phases=1 conn=delta kv=0.4 kw=1\n"
        "New Load.pump bus1=yard kv=0.4 kw=3"
    )
    study, _ = init(LANE + loads, "--rooftops", "4")
    assert [der.bus for der in study.ders] == ["yard.2", "yard.2", "yard.3.1"]
    assert {der.p_peak_kw for der in study.ders} == {4}


def test_a_split_phase_service_is_one_house(init):
    service = (
        "New Transformer.pole phases=1 windings=3 buses=[works.1 home.1.0 home.0.2] "
        "kvs=[6.35 0.12 0.12] kvas=[25 25 25]\n"
        "New Load.a bus1=home.1 phases=1 kv=0.12 kw=2\nNew Load.b bus1=home.2 phases=1 kv=0.12 kw=1"
    )
    assert [der.bus for der in init(TOWN + service, "--rooftops", "4")[0].ders] == ["home.1.2"]


def test_rooftops_need_houses(init):
    with pytest.raises(InputError, match="no single-phase load"):
        init(TOWN, "--rooftops", "4")
