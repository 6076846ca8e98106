"""`as-is`, against the plain engine's own daily time series."""

from functools import partial

import numpy as np
import pytest

from equivar import Fleet, load_study, simulate
from equivar.simulation.plain_loop import emulate
from equivar.simulation.stress import with_delay
from equivar.study.as_is import as_is
from equivar.study.events import Cloud
from tests.study.spur import CONTROL, PV, REGULATOR, assert_equals_the_engine, write_spur

SINKING = "Edit XYCurve.vw npts=3 xarray=[0.5 1 1.01] yarray=[1 1 0]"


@pytest.fixture
def write(tmp_path):
    return partial(write_spur, tmp_path)


@pytest.mark.parametrize(
    "unit",
    [
        PV + "pf=-0.9",
        PV + "pf=0.9 wattpriority=yes",
        PV + "pf=-0.9 pfpriority=yes",
        PV + "pf=-0.9 pfpriority=yes kvarmax=250",
        PV + "kvar=-400 kvarmax=500 kvarmaxabs=300",
        PV + "kvar=300 %pminnovars=10 %pminkvarmax=30",
        PV + "kvar=300 varfollowinverter=yes %cutin=10 %cutout=10",
        "Generator.u kw=700 pf=0.9 daily=sun",
        PV + "pf=-0.9 pmpp=1200",
        "Generator.u kw=0 kvar=-200",
        "Generator.u kw=700 pf=0.9 daily=mill",
    ],
)
def test_a_power_factor_or_kvar_is_kept_with_no_rounds(write, unit):
    study = write(unit)
    own = as_is(study)
    assert own.differs and own.fleet is None and not own.notes
    assert_equals_the_engine(study, simulate(study, "as-is"))


@pytest.mark.parametrize(
    ("settings", "control"),
    [
        ("", "mode=voltvar"),
        ("kvarmax=500 kvarmaxabs=300", "mode=voltvar refreactivepower=varmax"),
        ("wattpriority=yes", "mode=voltvar refreactivepower=varmax"),
        ("%pminnovars=10 %pminkvarmax=60", "mode=voltvar refreactivepower=varmax"),
        ("", "mode=voltwatt"),
        ("pf=-0.9", "mode=voltwatt voltwattyaxis=pavailablepu"),
        ("kvar=200 %pmpp=80", "mode=voltwatt voltwattyaxis=pctpmpppu"),
        ("", "combimode=vv_vw"),
        ("kvarmax=440", "combimode=vv_vw refreactivepower=varmax voltwattyaxis=kvaratingpu"),
    ],
)
def test_an_invcontrol_comes_to_rest_where_the_engine_does(write, settings, control):
    study = write(PV + settings, CONTROL + control)
    assert not as_is(study).notes
    assert_equals_the_engine(study, simulate(study, "as-is"))


def test_no_invcontrol_acts_in_a_model_with_its_controls_off(write):
    study = write(PV + "pf=0.95", CONTROL + "mode=voltvar\nSet ControlMode=Off")
    assert as_is(study).fleet is None and as_is(study).differs


def test_the_plain_loop_gives_the_same_under_both_curves(write):
    study = write(PV, CONTROL + "combimode=vv_vw")
    own = as_is(study)
    assert_equals_the_engine(study, emulate(own.study, own.fleet))


def test_a_machines_own_kvar_shape_holds_in_both_loops(write):
    study = write("Generator.u kw=700 pf=0.9 daily=mill")
    rated = as_is(study).study
    for run in emulate, simulate:
        assert_equals_the_engine(study, run(rated, Fleet.uncontrolled(rated.ders)))


def test_a_cloud_lowers_the_q_of_a_power_factor_with_the_power(write):
    study = write(PV + "pf=0.8").with_spec(event=(Cloud(depth=0.5, step=0),))
    run = simulate(study, "as-is", keep_setpoints=True)
    assert run.q_kvar[3, 0] == pytest.approx(0.75 * 950 / 2)


def test_a_late_reading_leaves_the_sources_own_shape_as_it_is(write):
    shape = "New LoadShape.sag npts=2 interval=12 mult=[0.97 0.95]\nEdit Vsource.source daily=sag"
    study = write(PV + "pf=-0.9", shape)
    assert_equals_the_engine(study, simulate(with_delay(study, 2), "as-is"))


def test_taps_never_answer_a_stale_q(write):
    study = write(PV + "pf=-0.8", REGULATOR, "live")
    own, run = as_is(study), simulate(study, "as-is")
    assert np.ptp(run.taps) > 2 and (run.taps != simulate(study).taps).any()
    assert_equals_the_engine(study, run)
    assert_equals_the_engine(study, emulate(own.study, Fleet.uncontrolled(own.study.ders)))


def test_the_models_rating_holds_where_the_study_has_a_lower_one(write):
    study = write(PV, der=', s_kva = 500, priority = "reactive"')
    assert simulate(study).curtailed_kwh > 0
    assert_equals_the_engine(study, simulate(study, "as-is"))


def test_it_is_no_control_where_the_model_sets_nothing(write):
    for study in write(PV), load_study():
        assert not as_is(study).differs
        assert simulate(study, "as-is").metrics() == simulate(study).metrics()


def test_a_generator_of_a_balanced_feeder_keeps_its_kvar(tmp_path):
    (tmp_path / "two.toml").write_text(
        'source = [{ bus = "a", kv = 11 }]\n'
        'line = [{ from = "a", to = "b", r_ohm = 1, x_ohm = 2 }]\n'
        'generator = [{ name = "mill", bus = "b", p_kw = 300, q_kvar = -120 }]\n'
    )
    (tmp_path / "study.toml").write_text(
        'feeder = { source = "two.toml" }\nder = [{ id = "mill", bus = "b", q_max_kvar = 10 }]'
    )
    run = simulate(load_study(tmp_path), "as-is", keep_setpoints=True)
    assert (run.q_kvar == -120).all()
    assert run.loss_kw[0] == pytest.approx(120**2 / 11**2 / 1000, rel=5e-3)  # at midnight


@pytest.mark.parametrize(
    ("unit", "control", "note"),
    [
        (PV + "pf=0.9 kvarmax=440 kvarmaxabs=150", "", "power factor of u asks for more"),
        (PV + "kvar=200 %pminkvarmax=30 %cutout=10", "", "leaves u at the q that it last had"),
        (PV + "kvar=400 pfpriority=yes", CONTROL + "mode=voltwatt", "limits of u"),
        (PV + "pmpp=1200", CONTROL + "mode=voltvar", "limits of u"),
        (PV + "pmpp=1200 %pmpp=80 pf=-0.9", CONTROL + "mode=voltwatt", "limits of u"),
        (PV + "%pmpp=80", CONTROL + "mode=voltwatt voltwattyaxis=pavailablepu", "curve of u is a"),
        (PV + "wattpriority=yes", CONTROL + "combimode=vv_vw", "rated kVA of u"),
        (PV + "kvar=90 %pminnovars=30", CONTROL + "mode=voltwatt", "of u go by the available"),
        (PV, CONTROL + "mode=voltvar\nEdit XYCurve.vv yarray=[0 1 0 0 0 0]", "curve of u rises"),
        (PV, CONTROL + "mode=wattpf wattpf_curve=vw", "no q there: invcontrol.smart"),
        (PV, f"{CONTROL}mode=voltwatt\n{SINKING}", "curve of u runs on below 0"),
        (PV, "New ExpControl.drift", "no q there: expcontrol.drift"),
        (PV, f"{CONTROL}mode=voltvar\n{REGULATOR}", "before the curves of u come to rest"),
    ],
)
def test_what_may_differ_from_the_engine_is_named(write, unit, control, note):
    notes = simulate(write(unit, control, "live"), "as-is").notes
    assert any(note in text for text in notes), notes
