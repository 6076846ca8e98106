import numpy as np
import pytest

from equivar.control.der import Der
from equivar.plant.base import Scenarios
from tests.feeder.opendss.plain import PlainOpenDss

SPUR = """
New Circuit.spur basekv=11 pu={pu} bus1=grid
New Line.spur bus1=grid bus2=yard r1=1.5 x1=2.5 r0=3 x0=6 c1=0 c0=0
New Load.yard bus1=yard.1 phases=1 kv=6.35 kw=200
{body}
Set VoltageBases=[11] MaxControlIter=500
CalcVoltageBases
"""
CURVE = "New XYCurve.vv npts=4 xarray=[0.9 0.99 1.01 1.1] yarray=[1 0 0 -1]\n"
CONTROL = (
    "New InvControl.smart mode=voltvar vvc_curve1=vv deltaq_factor=0.3 varchangetolerance=1e-6 "
    "voltagechangetolerance=1e-7"
)


@pytest.fixture
def read(read):
    return lambda body, pu=1.0: read(SPUR.format(body=body, pu=pu))


@pytest.mark.parametrize(
    ("unit", "solar", "peak_kw", "limits_kvar"),
    [
        ("PVSystem.u kva=900 pmpp=800 irradiance=0.3", True, 800, (-900, 900)),
        ("PVSystem.u kva=900 pmpp=1200 kvarmax=300 kvarmaxabs=200", True, 900, (-200, 300)),
        ("PVSystem.u kva=900 pmpp=1000 %pmpp=70 kvarmax=300", True, 700, (-300, 300)),
        ("Generator.u kw=400 pf=0.9 kva=900", False, 400, (None, None)),
        ("Generator.u kw=0 pf=1 kva=900 maxkvar=250 minkvar=-100", False, 0, (-100, 250)),
    ],
)
def test_a_nameplate_is_read_whatever_the_present_output(read, unit, solar, peak_kw, limits_kvar):
    (found,) = read(f"New {unit} bus1=yard kv=11").generators
    assert (found.solar, found.p_peak_kw, found.s_kva) == (solar, peak_kw, 900)
    assert (found.q_min_kvar, found.q_max_kvar) == limits_kvar


@pytest.mark.parametrize(
    "unit",
    [
        "PVSystem.u bus1=yard kv=6.35 pmpp=300",
        "PVSystem.u bus1=yard.2 phases=1 kv=11 pmpp=300",
        "Generator.u bus1=yard kv=0.4 kw=300 pf=1",
    ],
)
def test_a_unit_of_the_wrong_kv_gives_its_set_power_and_a_warning(read, unit):
    feeder = read(f"New {unit} kva=300")
    assert feeder.generators[0].p_kw == pytest.approx(300, abs=1e-3)
    assert "kV rating does not fit" in feeder.notes[0] and ".u (" in feeder.notes[0]


@pytest.mark.parametrize("pu", [0.95, 1.04])
@pytest.mark.parametrize(
    ("inverter", "control"),
    [
        ("", ""),
        ("kvarmax=150 kvarmaxabs=100", ""),
        ("kvarmax=500 kvarmaxabs=300", "refreactivepower=varmax"),
        ("pmpp=990 wattpriority=yes", "refreactivepower=varmax"),
        ("kv=11.2", "refreactivepower=varmax"),
        ("bus1=yard.2 phases=1 kv=6.35", ""),
        ("", "monbus=[yard.1 yard.2 yard.3] monbusesvbase=[6400 6400 6400]"),
        ("", "\nEdit XYCurve.vv npts=2 xarray=[0.99 1.0] yarray=[0.1 0] yscale=0.5"),
    ],
)
def test_an_own_curve_asks_for_the_q_at_which_the_engine_rests(
    read, tmp_path, inverter, control, pu
):
    feeder = read(
        f"New PVSystem.u bus1=yard kv=11 kva=1000 pmpp=600 {inverter}\n{CURVE}{CONTROL} {control}",
        pu,
    )
    (unit,) = feeder.generators
    q_kvar = PlainOpenDss(tmp_path / "model.dss").kvar("PVSystem.u")
    scenario = Scenarios(feeder.load_kva[None], np.array([[unit.p_kw]]))
    plant = feeder.plant([Der("u", "yard", -1000, 1000)])
    v_pu = plant.solve(scenario, np.array([[q_kvar]])).der_v_pu[0, 0]
    assert abs(q_kvar) > 20 and unit.volt_var.step == 0.3
    assert unit.volt_var_kvar(v_pu, unit.p_kw) == pytest.approx(q_kvar, abs=0.2)
    assert not any("read without" in note for note in feeder.notes)


@pytest.mark.parametrize(
    ("control", "part"),
    [
        ("combimode=vv_drc", "dynamic reactive current"),
        ("hysteresis_offset=-0.01", "hysteresis"),
        ("voltage_curvex_ref=avg", "moving average"),
        ("monvoltagecalc=max", "choice among the phases"),
        ("monbus=[grid.1] monbusesvbase=[6350]", "another bus"),
    ],
)
def test_what_a_curve_cannot_hold_is_named(read, control, part):
    feeder = read(
        "New PVSystem.u bus1=yard kv=11\nNew XYCurve.vw npts=2 xarray=[1.1 1.2] yarray=[1 1]\n"
        f"{CURVE}{CONTROL} {control}"
    )
    assert feeder.generators[0].volt_var.q_share[1:-1] == (1, 0, 0, -1)
    assert any(part in note and "invcontrol.smart" in note for note in feeder.notes)


def test_only_the_units_of_a_volt_var_control_get_its_curve(read):
    feeder = read(
        "New PVSystem.a bus1=yard kv=11\nNew PVSystem.b like=a bus1=yard\n"
        f"{CURVE}{CONTROL} derlist=[PVSystem.B]\n"
        "New XYCurve.vw npts=2 xarray=[1.1 1.2] yarray=[1 1]\n"
        "New InvControl.cap mode=voltwatt voltwatt_curve=vw vvc_curve1=vv derlist=[PVSystem.a]"
    )
    a, b = feeder.generators
    assert a.inverter.volt_watt.control == "invcontrol.cap" and b.inverter.volt_watt is None
    assert a.volt_var is None and b.volt_var.control == "invcontrol.smart"


def test_an_inverter_control_without_a_mode_leaves_the_power_factor(read):
    feeder = read("New PVSystem.p bus1=yard kv=11 kva=200 pmpp=100 pf=0.8\nNew InvControl.idle\n")
    assert feeder.generators[0].q_kvar == pytest.approx(75)
    assert feeder.generators[0].inverter.kvar_per_kw == pytest.approx(0.75)
