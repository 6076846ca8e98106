"""Tuned settings of regulators and capacitors, against the same `Edit` lines in plain OpenDSS."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from equivar.control.panel import edit_commands
from equivar.errors import InputError
from equivar.feeder.opendss import read_opendss
from tests.feeder.opendss.plain import PlainOpenDss
from tests.plant.three_phase.test_controls import BY_VOLTAGE, CAPACITOR, REGULATOR, swinging_day
from tests.plant.three_phase.test_timers import jumping_load, lasting

REVERSIBLE = "reversible=yes revvreg=121 revband=12 revthreshold=300"
COGEN = "cogen=yes revvreg=118 revband=2"
BY_VOLTS = "terminal=2 type=voltage on=115 off=120"
LIVE = [
    (REGULATOR, "", {"vreg": 119.5, "band": 2.5}),
    (REGULATOR, "", {"r": -2, "x": -4}),
    (REGULATOR, "r=3 x=5", {"r": 0, "x": 0}),
    (REGULATOR, "r=3 x=5", {"x": 0}),
    (REGULATOR, "ldc_z=4", {"vreg": 120}),
    (REGULATOR, "bus=far.3", {"vreg": 119}),
    (REGULATOR, REVERSIBLE, {"revvreg": 112, "revband": 3}),
    (REGULATOR, f"{COGEN} r=2", {"revr": 3, "revx": 1}),
    (REGULATOR, f"{COGEN} r=2 revr=4", {"r": 0}),
    (CAPACITOR, BY_VOLTS, {"onsetting": 117, "offsetting": 123}),
    (CAPACITOR, "type=current ctratio=1 on=100 off=50", {"onsetting": 150, "offsetting": 90}),
    (CAPACITOR, "type=kvar on=600 off=-200", {"onsetting": 1100, "offsetting": 100}),
    (CAPACITOR, "type=time on=15 off=22", {"onsetting": 21.5, "offsetting": 6}),
    (CAPACITOR, "type=pf on=0.96 off=0.999", {"offsetting": -0.9}),
    (CAPACITOR, "type=pf", {"onsetting": 0.5, "offsetting": 0.995}),
    (CAPACITOR, "type=pf", {"offsetting": -0.7}),
]
TIMED = [
    (REGULATOR, "delay=45", {"delay": 12}),
    (CAPACITOR, f"{BY_VOLTS} delay=20 delayoff=8 deadtime=30", {"delay": 44}),
    (CAPACITOR, f"{BY_VOLTS} delay=20 delayoff=8 deadtime=30", {"delayoff": 36}),
]


def cases(table):
    ids = [f"{own} to {new}" for _, own, new in table]
    return pytest.mark.parametrize(("kind", "own", "new"), table, ids=ids)


def edited_engine(script, tuning, *first):
    """Its controls settle on the model's own settings, and then get the new ones."""
    engine = PlainOpenDss(script, hold=False)
    engine.do(*first, *edit_commands(tuning))
    return engine


@cases(LIVE)
def test_tuned_controls_move_as_in_opendss(build, kind, own, new):
    script, feeder = build(kind.format("", own))
    tuning = {feeder.panels[0].name: new}
    shape, day = swinging_day(feeder, 0.05 if "type=pf" in own else -0.8)
    plants = [replace(feeder, on_engine=each).tuned(tuning).plant() for each in (False, True)]
    assert [plant.is_compiled for plant in plants] == [True, False]
    v_pu, _, taps = edited_engine(script, tuning).follow([shape] * 2, 60, plants[0].nodes)
    for solved in (plant.solve(day, day.der_kw) for plant in plants):
        assert_array_equal(solved.taps.round(), taps)
        assert_allclose(solved.v_pu, v_pu, atol=1e-7, rtol=0)
    assert (feeder.plant().solve(day, day.der_kw).taps != taps).any()

    script.write_text("\n".join([script.read_text(), *edit_commands(tuning)]))
    (written,) = read_opendss(script, "live").panels
    assert written.settings == {**feeder.panels[0].settings, **new}


@cases(TIMED)
def test_tuned_delays_run_out_at_the_same_seconds_as_in_opendss(build, kind, own, new):
    (script, feeder), shape = build(kind.format("", own), "timed"), jumping_load()
    tuning, seconds = {feeder.panels[0].name: new}, lasting(feeder, shape, 1)
    plant = feeder.tuned(tuning).plant()
    taps = edited_engine(script, tuning).follow([shape] * 2, 1 / 60, plant.nodes, "time")[2]
    assert_array_equal(plant.solve(seconds, seconds.der_kw).taps, taps)
    assert (feeder.plant().solve(seconds, seconds.der_kw).taps != taps).any()


@pytest.mark.parametrize(
    "change", [lambda f: f.with_line_impedance(1.3), lambda f: f.switched({"tie": True})]
)
def test_settings_stay_on_a_feeder_whose_lines_change(build, change):
    tie = "New Line.tie bus1=out bus2=far linecode=main length=4 units=km\nOpen Line.tie term=1"
    feeder = build(REGULATOR.format("", f"\n{tie}"))[1]
    tuning, day = {"regcontrol.r": {"vreg": 118, "r": 3}}, swinging_day(feeder)[1]
    feeders = change(feeder.tuned(tuning)), change(feeder).tuned(tuning), change(feeder)
    before, after, untuned = (each.plant().solve(day, day.der_kw).taps for each in feeders)
    assert_array_equal(before, after)
    assert (before != untuned).any()


ODD = {
    "vbus": CAPACITOR.format("", f"{BY_VOLTS}\nMakeBusList\nEdit CapControl.c vbus=near"),
    "no ct": CAPACITOR.format("", f"{BY_VOLTS} ctratio=0"),
    "mean of a delta": CAPACITOR.format("conn=delta", f"{BY_VOLTS} ptphase=avg"),
    "no element": CAPACITOR.format("", "type=time on=7 off=9").replace("element=line.b", ""),
    "follow": "New LoadShape.signal npts=2 interval=12 mult=[0 1]\n"
    + REGULATOR.format("", f"\n{BY_VOLTAGE} type=follow controlsignal=signal"),
    "remote": REGULATOR.format("", "bus=far"),
    "remote from a delta": REGULATOR.format("conns=[delta delta]", "ptratio=104 bus=far"),
    "autotransformer": REGULATOR.format("conns=[series wye] kvs=[12.6 12.47]", "")
    .replace("Transformer.t", "AutoTrans.t")
    .replace("xhl", "xhx"),
}


@pytest.mark.parametrize("elements", ODD.values(), ids=ODD)
def test_an_odd_control_has_a_panel_that_the_plant_takes(build, elements):
    feeder = build(elements)[1]
    (panel,) = feeder.panels
    plant = feeder.tuned({panel.name: panel.settings}).plant()
    assert plant.switchgear.names == (panel.name,)
    day = swinging_day(feeder)[1][:6]
    solved, untuned = (each.solve(day, day.der_kw) for each in (plant, feeder.plant()))
    assert_allclose(solved.v_pu, untuned.v_pu, atol=1e-9)
    assert panel.unit == "h" or panel.nominal == pytest.approx(120, abs=0.2)


@pytest.mark.parametrize(
    ("tuning", "cause"),
    [
        ({"regcontrol.rr": {"vreg": 120}}, 'Did you mean "regcontrol.r"'),
        ({"regcontrol.r": {"revvreg": 120}}, 'no setting "revvreg". It has vreg, band, r, x'),
        ({"regcontrol.r": {"band": 0}}, "band must be above 0"),
        ({"regcontrol.r": {"delay": -1}}, "delay must be at least 0"),
        ({"regcontrol.r": {"vreg": np.nan}}, "must be a finite number"),
        ({"regcontrol.r": {"vreg": "120 band=9"}}, "must be a finite number"),
        ({"regcontrol.r": 120}, "regcontrol.r: give its settings by name"),
        ({"capcontrol.c": {"onsetting": 1.05}}, "must be from -1 to 1"),
    ],
)
def test_a_setting_that_no_panel_takes_is_refused(build, tuning, cause):
    feeder = build(REGULATOR.format("", f"\n{BY_VOLTAGE} type=pf"))[1]
    with pytest.raises(InputError, match=cause):
        feeder.tuned(tuning)
