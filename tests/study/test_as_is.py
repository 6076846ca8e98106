"""`as-is`, against the plain engine's own daily time series."""

import numpy as np
import pytest

from equivar import Fleet, load_study, simulate
from equivar.simulation.plain_loop import emulate
from equivar.study.as_is import as_is
from tests.feeder.opendss.plain import PlainOpenDss

MODEL = """
New Circuit.spur basekv=11 pu=1.03 bus1=grid
New LoadShape.day npts=8 interval=3 mult=[1.5 0.8 0.4 0.2 0.3 0.9 2 1]
New LoadShape.sun npts=8 interval=3 mult=[0 0.07 0.5 1 0.85 0.22 0.13 0]
New Transformer.lift buses=[grid head] kvs=[11 11] kvas=[9000 9000] xhl=0.1
New Line.spur bus1=head bus2=yard r1=5 x1=5 r0=9 x0=12 c1=0 c0=0
New Load.yard bus1=yard kv=11 kw=500 kvar=200 daily=day vminpu=0.6 vmaxpu=1.4
New XYCurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.09 1.5] yarray=[1 1 0 0 -1 -1]
New XYCurve.vw npts=4 xarray=[0.5 1.03 1.08 1.5] yarray=[1 1 0.2 0.2]
New {unit} bus1=yard kv=11 vminpu=0.6 vmaxpu=1.4
{control}
Set VoltageBases=[11] MaxControlIter=1500
CalcVoltageBases
"""
STUDY = """
feeder = {{ source = "spur.dss", controls = "{controls}" }}
profiles = {{ train = "model", run = "model" }}
der = [{{ id = "u", bus = "yard", q_max_kvar = 10 {der} }}]
"""
PV = "PVSystem.u daily=sun kva=1000 pmpp=950 %cutin=0 %cutout=0 "
CONTROL = (
    "New InvControl.smart vvc_curve1=vv voltwatt_curve=vw deltaq_factor=0.2 deltap_factor=0.2 "
    "varchangetolerance=1e-7 voltagechangetolerance=1e-8 activepchangetolerance=1e-7 "
)
REGULATOR = "New RegControl.lift transformer=lift winding=2 ptratio=52.9 vreg=121 band=2 bus=yard"


@pytest.fixture
def write(tmp_path):
    def write(unit, control="", controls="frozen", der=""):
        (tmp_path / "spur.dss").write_text(MODEL.format(unit=unit, control=control))
        (tmp_path / "study.toml").write_text(STUDY.format(controls=controls, der=der))
        return load_study(tmp_path)

    return write


def assert_equals_the_engine(study, run):
    plain = PlainOpenDss()
    plain.do(
        f'Redirect "{study.files[0]}"',
        "Solve",
        "Set mode=daily stepsize=3h number=1 tolerance=1e-10 maxiterations=200",
    )
    for step in range(8):
        v_pu, loss_kw = plain.solve(run.nodes)
        assert run.lowest_pu[step] == pytest.approx(v_pu.min(), abs=1e-5)
        assert run.highest_pu[step] == pytest.approx(v_pu.max(), abs=1e-5)
        assert run.loss_kw[step] == pytest.approx(loss_kw, rel=1e-3)
        assert run.taps is None or run.taps[step].tolist() == plain.taps()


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
        "Generator.u kw=0 kvar=-200",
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
        (PV + "%pmpp=80", CONTROL + "mode=voltwatt voltwattyaxis=pavailablepu", "curve of u is a"),
        (PV + "wattpriority=yes", CONTROL + "combimode=vv_vw", "rated kVA of u"),
        (PV + "kvar=90 %pminnovars=30", CONTROL + "mode=voltwatt", "of u go by the available"),
        (PV, CONTROL + "mode=voltvar\nEdit XYCurve.vv yarray=[0 1 0 0 0 0]", "curve of u rises"),
        (PV, CONTROL + "mode=wattpf wattpf_curve=vw", "no q there: invcontrol.smart"),
        (PV, "New ExpControl.drift", "no q there: expcontrol.drift"),
        (PV, f"{CONTROL}mode=voltvar\n{REGULATOR}", "before the curves of u come to rest"),
    ],
)
def test_what_may_differ_from_the_engine_is_named(write, unit, control, note):
    notes = simulate(write(unit, control, "live"), "as-is").notes
    assert any(note in text for text in notes), notes
