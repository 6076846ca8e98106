"""The exported script, redirected after its model in plain OpenDSS, gives what Equivar promises."""

import numpy as np
import pytest

from equivar import simulate
from tests.export.opendss_cases import REGULATED, ROOF, STREET, UNIT, exported, regulator

MACHINE = "New Generator.unit bus1=end kv=11 kw=1800 kva=2200 pf=0.95 vminpu=0.8 vmaxpu=1.2"
IN_KW = "New LoadShape.kw npts=8 interval=3 useactual=yes mult=[0 90 600 700 500 200 40 0]\n"
BEYOND_ONE = "New LoadShape.more npts=8 interval=3 mult=[0 0.2 0.9 1.15 1.1 0.4 0.1 0]\n"
YEARLY = "Edit Load.shops yearly=sky\n"
LOSSY = (
    "New XYCurve.eff npts=4 xarray=[0.1 0.3 0.6 1] yarray=[0.5 0.8 0.95 0.97]\n"
    "New XYCurve.heat npts=2 xarray=[25 75] yarray=[1 0.8]\n"
    f"{ROOF} effcurve=eff p-tcurve=heat temperature=45 irradiance=0.95 %cutin=22 %cutout=22"
)
POSITIVE = "Solve\nMakePosSeq\nSet VoltageBases=[11]\nCalcVoltageBases"
ITS_OWN = "derlist=[PVSystem.next]"
NEIGHBOUR = (
    "New PVSystem.next bus1=end kv=11 pmpp=500 kva=900\n"
    "New XYCurve.own npts=3 xarray=[0.8 0.9 1.2] yarray=[0 -0.5 -0.5]\n"
    f"New InvControl.own {ITS_OWN} mode=voltvar vvc_curve1=own refreactivepower=varmax\n"
    "~ varchangetolerance=0.0001"
)
SMALLER = UNIT.replace("2200", "1500\np_peak_kw = 1000")
ROOMIER = UNIT.replace("2200", "4000")
CAPPED = f'{UNIT}\np_peak_kw = 2000\ncurtail = true\npriority = "reactive"'

UNITS = {
    "a generator with a shape": (f"{MACHINE} daily=sky", UNIT, ""),
    "a generator of another size": (f"{MACHINE} daily=sky", SMALLER, ""),
    "a generator under GenMult": (f"{MACHINE} daily=sky", UNIT, "Set GenMult=0.6"),
    "a generator with a shape in kW": (f"{IN_KW}{MACHINE} daily=kw", UNIT, ""),
    "a generator with a shape above 1": (f"{BEYOND_ONE}{MACHINE} daily=more", UNIT, ""),
    "a generator that ignores its shape": (f"{MACHINE} daily=sky status=fixed", UNIT, ""),
    "a steady generator under GenMult": (MACHINE, f"{UNIT}\np_peak_kw = 1800", "Set GenMult=0.6"),
    "a generator with a yearly shape": (f"{YEARLY}{MACHINE} yearly=use", UNIT, ""),
    "a daily generator in a yearly model": (f"{YEARLY}{MACHINE} daily=use", UNIT, ""),
    "a positive-sequence generator": (f"{MACHINE} daily=sky", UNIT, POSITIVE),
    "a positive-sequence PV system": (ROOF, CAPPED, POSITIVE),
    "no vars at low power": (f"{ROOF} %pminnovars=10 %pminkvarmax=70", UNIT, ""),
    "no vars at night": (f"{ROOF} varfollowinverter=yes", UNIT, ""),
    "a constant impedance": (f"{ROOF} model=2", UNIT, ""),
    "a limited current": (f"{ROOF} limitcurrent=yes balanced=yes vminpu=1", UNIT, ""),
    "a power factor": (f"{ROOF} pf=-0.9 pfpriority=yes", UNIT, ""),
    "a PV system of another size": (LOSSY, SMALLER, ""),
    "a larger inverter": (LOSSY, ROOMIER, ""),
    "a larger inverter where the old one clipped": (f"{ROOF} kva=1300", ROOMIER, ""),
    "a unit that the study turns off": (ROOF, f"{UNIT}\np_peak_kw = 0", ""),
    "more power than the inverter takes": (ROOF, f"{UNIT}\np_peak_kw = 3000", ""),
    "a cap on p, with active priority": (ROOF, CAPPED.replace("reactive", "active"), ""),
    "a cap on p": (ROOF, CAPPED, ""),
    "a neighbour with a curve of its own": (f"{ROOF}\n{NEIGHBOUR}", UNIT, ""),
    "a curve shared with a neighbour": (f"{ROOF}\n{NEIGHBOUR.replace(ITS_OWN, '')}", UNIT, ""),
    "an ExpControl": (f"{ROOF}\nNew ExpControl.own vreg=1 slope=5 deltaq_factor=0.2", UNIT, ""),
    "a model left in time mode": (ROOF, UNIT, "Set mode=time controlmode=time"),
}


@pytest.mark.parametrize("name", UNITS)
def test_a_replaced_unit_runs_as_the_studys_der(tmp_path, name):
    unit, der, after = UNITS[name]
    case = exported(tmp_path, STREET + unit, der, after=after)
    loss_kwh = case.plain_loss_kwh(mode="yearly" if YEARLY in unit else "daily")
    assert loss_kwh == pytest.approx(case.promised().loss_kwh, rel=2e-3)
    assert case.confirm().confirmed


@pytest.mark.parametrize("after", ["", POSITIVE])
@pytest.mark.parametrize("unit", ["", LOSSY.replace("daily=sky", "%pmpp=80 model=2 %pminnovars=9")])
def test_a_der_without_a_shape_gives_its_peak_times_the_irradiance(tmp_path, unit, after):
    case = exported(tmp_path, STREET + unit, f"{UNIT}\np_peak_kw = 1500", after=after)
    element = "PVSystem.unit" if unit else "PVSystem.equivar_unit"
    plain = case.plain()
    for share, change in (1, ""), (0.05, "irradiance=0.05"), (0, "irradiance=0"):
        plain.do(f"Edit {element} {change}")
        (v_pu,), _ = plain.solve(["end.1"])
        assert plain.kw(element) == pytest.approx(1500 * share, abs=0.1)
        assert plain.kvar(element) == pytest.approx(700 - 14_000 * (v_pu - 0.96), abs=2)


def test_a_neighbour_keeps_its_nominal_kvar_where_the_study_does_not_follow_it(tmp_path):
    plain = exported(
        tmp_path, f"{STREET}{ROOF}\n{NEIGHBOUR}", profiles="step_minutes = 120"
    ).plain()
    plain.do("Edit XYCurve.own yarray=[0 0 0]", "Solve")
    assert plain.kvar("PVSystem.next") == pytest.approx(-0.5 * 900, abs=0.5)


def test_inverters_settle_again_after_each_tap_of_regulators_in_series(tmp_path):
    model = STREET.replace("bus2=end", "bus2=a0").replace("kw=1200", "kw=3000")
    for n, far in enumerate(["a1", "a2", "end"]):
        model += regulator(f"r{n}", f"a{n}", f"b{n}", f"maxtapchange=1 delay={30 + 15 * n}")
        model += f"New Line.l{n} bus1=b{n} bus2={far} r1=0.3 x1=0.5 length=2 units=km\n"
    case = exported(tmp_path, model + ROOF, controls="live", v_pu=(0.9, 1.1))
    assert case.plain_loss_kwh() == pytest.approx(case.promised().loss_kwh, rel=0.01)


def test_the_promise_has_the_inverters_go_first_as_the_engine_does(tmp_path):
    """They then hold the voltage in the regulator's band, where a live one would have moved."""
    model = f"{REGULATED}{ROOF}\nEdit RegControl.boost band=4"
    case = exported(tmp_path, model, controls="live", v_pu=(1.0, 1.03))
    live_kwh, found_kwh = simulate(case.study, case.settings.fleet).loss_kwh, case.plain_loss_kwh()
    assert found_kwh == pytest.approx(case.promised().loss_kwh, rel=2e-3)
    assert found_kwh != pytest.approx(live_kwh, rel=0.01)
    assert "delay" not in case.script.read_text().lower()
    assert any('for controls = "timed"' in note for note in case.confirm().notes)


def test_an_equilibrium_beside_a_breakpoint_settles(tmp_path):
    """Within 1e-5 of a point, an XYCurve gives that point's value, and so has a step there."""
    case = exported(tmp_path, STREET + ROOF, v_pu=(1.02, 1.025))
    plain = case.plain("Edit PVSystem.unit irradiance=0.5")
    (v_pu,), _ = plain.solve(["end.1"])
    source_pu = 1.02
    for _ in range(8):  # to where the unit sits at the curve's upper end
        plain.do(f"Edit Vsource.source pu={source_pu}", "Set ControlMode=Off")
        plain.do("Edit PVSystem.unit kvar=-700")
        (v_pu,), _ = plain.solve(["end.1"])
        source_pu += 1.025 - v_pu
    plain.do("Set ControlMode=Static")
    for below_pu in np.linspace(0, 1e-4, 41):
        plain.do(f"Edit Vsource.source pu={source_pu - below_pu}")
        plain.solve([])
        assert plain.kvar("PVSystem.unit") == pytest.approx(-700, abs=10)


BANK = (
    "New Capacitor.bank bus1=end kv=11 kvar=400\n"
    "New CapControl.bank capacitor=bank element=Line.out type=kvar on=330 off=-150\n"
)


@pytest.mark.parametrize("after", ["", "Set ControlMode=Off"])
def test_controls_that_the_study_holds_stay_where_it_holds_them(tmp_path, after):
    case = exported(tmp_path, REGULATED + BANK + ROOF, after=after)
    assert case.plain_loss_kwh() == pytest.approx(case.promised().loss_kwh, rel=2e-3)
    assert case.confirm().found["v_min_pu"] == pytest.approx(case.promised().v_min_pu, abs=1e-4)
