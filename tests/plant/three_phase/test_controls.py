"""Regulators and capacitors, against the engine's own time series."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from equivar.plant.base import Scenarios
from equivar.profiles.schedule import nominal
from tests.feeder.opendss.plain import PlainOpenDss

BEYOND = """\
New Line.b bus1=out bus2=far linecode=main length=4 units=km
New Load.big bus1=far conn=delta kv=12.47 kw=1800 kvar=900 vminpu=0.7 vmaxpu=1.3
New Load.side bus1=far.2.3 phases=1 conn=delta kv=12.47 kw=500 kvar=100 vminpu=0.7 vmaxpu=1.3
"""
REGULATOR = (
    "New Transformer.t buses=[near out] kvs=[12.47 12.47] kvas=[8000 8000] xhl=0.5 "
    "%noloadloss=0.1 %imag=0.3 {}\n"
    + BEYOND
    + "New RegControl.r transformer=t winding=2 vreg=122 band=1.5 ptratio=60 ctprim=200 {}\n"
)
CAPACITOR = (
    "New Line.s bus1=near bus2=out switch=yes\n"
    + BEYOND
    + "New Capacitor.c bus1=far kv=12.47 kvar=600 {}\n"
    + "New CapControl.c capacitor=c element=line.b {}\n"
)
BY_VOLTAGE = (
    "New Capacitor.c bus1=far kv=12.47 kvar=600\nNew CapControl.c capacitor=c element=line.b"
)
REGULATORS = [
    ("", ""),
    ("", "r=3 x=5 ptphase=2"),
    ("", "ldc_z=4"),
    ("", "ptphase=max"),
    ("", "ptphase=min r=2 x=2 maxtapchange=1"),
    ("", "band=5 vlimit=121.5"),
    ("", "bus=far.3"),
    ("", "tapwinding=1"),
    ("", "reversible=yes revvreg=121 revband=12 revr=1 revthreshold=300"),
    ("", "reversible=yes revneutral=yes"),
    ("", "cogen=yes r=2 x=3 revvreg=118 revband=2 revr=1 revx=1"),
    ("wdg=2 tap=1.013 maxtap=1.05 mintap=0.97 numtaps=16", "r=5 x=5"),
    ("conns=[delta wye]", "r=2 x=3"),
    ("conns=[delta delta]", "ptratio=104 ptphase=3 r=2 x=3"),
    ("conns=[wye delta]", "ptratio=104 r=2 x=3"),
    ("", f"inversetime=yes delay=40\n{BY_VOLTAGE} terminal=2 type=voltage on=118 off=123"),
    ("", f"delay=5\n{BY_VOLTAGE} terminal=2 type=voltage on=118 off=123 delayoff=2"),
]
CAPACITORS = [
    ("", "terminal=2 type=voltage on=115 off=120"),
    ("conn=delta", "terminal=2 type=voltage ptratio=104 ptphase=2 on=115 off=120"),
    ("", "terminal=2 type=voltage ptphase=avg on=115 off=120"),
    ("numsteps=3", "terminal=2 type=voltage ptphase=min on=115 off=118"),
    ("", "type=current ctratio=1 on=100 off=50"),
    ("", "type=current ctratio=1 ctphase=max on=100 off=50"),
    ("", "type=kvar on=600 off=-200"),
    ("numsteps=2", "type=kvar on=300 off=-200"),
    ("", "type=kvar on=2000 off=-3000 voltoverride=yes vmin=117 vmax=121"),
    ("numsteps=2", "type=pf on=0.96 off=-0.99"),
    ("kvar=300", "type=pf"),
    ("kvar=300", "on=0.5 off=-0.2 type=pf"),
    ("bus1=far.3 phases=1 kv=7.2 kvar=200", "type=current ctratio=1 ctphase=3 on=100 off=50"),
    ("", "type=time on=15 off=22"),
    ("", "type=time on=5 off=24"),
    ("numsteps=2", "type=time on=21.5 off=6"),
]


def swinging_day(feeder, least=-0.8):
    """Hourly multipliers that jump about, and the scenarios in which every load follows them."""
    shape = np.random.default_rng(3).uniform(least, 1.6, 48).round(3)
    hours = np.arange(48) % 24 + 1.0
    return shape, Scenarios(feeder.load_kva * shape[:, None], np.zeros((48, 0)), clock_h=hours)


@pytest.mark.parametrize("on_engine", [False, True], ids=["compiled", "engine"])
@pytest.mark.parametrize(
    "elements",
    [REGULATOR.format(*each) for each in REGULATORS] + [CAPACITOR.format(*c) for c in CAPACITORS],
    ids=[" ".join(each).strip()[:60] for each in REGULATORS + CAPACITORS],
)
def test_controls_move_as_in_opendss(build, elements, on_engine):
    script, feeder = build(elements)
    plant = replace(feeder, on_engine=on_engine).plant()
    assert plant.is_compiled != on_engine
    shape, scenarios = swinging_day(feeder, 0.05 if "type=pf" in elements else -0.8)
    v_pu, loss_kw, taps = PlainOpenDss(script, hold=False).follow([shape] * 2, 60, plant.nodes)
    solved = plant.solve(scenarios, scenarios.der_kw)
    assert np.ptp(taps, axis=0).all()
    assert_array_equal(solved.taps.round(), taps)
    assert_allclose(solved.v_pu, v_pu, atol=1e-7, rtol=0)
    assert_allclose(solved.loss_kw, loss_kw, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("on_engine", [False, True])
def test_held_taps_give_the_same_in_any_order_and_leave_the_live_ones_alone(build, on_engine):
    feeder = replace(build(REGULATOR.format(*REGULATORS[-1]))[1], on_engine=on_engine)
    plant, (_, scenarios) = feeder.plant(), swinging_day(feeder)
    start, live = plant.switchgear.positions, plant.solve(scenarios, scenarios.der_kw)
    moved = np.abs(np.diff([start, *live.taps], axis=0)).sum(axis=0)
    order = np.random.default_rng(0).integers(0, 48, 400)
    held = plant.solve(replace(scenarios, taps=live.taps)[order], scenarios.der_kw[order])
    assert_allclose(held.v_pu, live.v_pu[order], atol=1e-8, rtol=0)
    assert_array_equal(plant.switchgear.positions, live.taps[-1])
    assert_array_equal(plant.switchgear.operations, moved)


@pytest.mark.parametrize("on_engine", [False, True])
def test_a_capacitor_with_too_narrow_a_band_is_seen_to_hunt(build, on_engine):
    feeder = build(CAPACITOR.format("kvar=3000", "terminal=2 type=voltage on=117 off=118"))[1]
    plant, scenario = replace(feeder, on_engine=on_engine).plant(), nominal(feeder)
    first, second = (plant.solve(scenario, scenario.der_kw) for _ in range(2))
    assert plant.switchgear.hunts.tolist() == [2]
    assert_allclose(first.v_pu, second.v_pu, atol=1e-9)


@pytest.mark.parametrize(
    ("elements", "cause"),
    [
        (CAPACITOR.format("", "") + "New Isource.i bus1=far amps=5", "isource.i is a current"),
        (CAPACITOR.format("", "") + "Edit Vsource.Source z2=[0.4 2]", "vsource.source is not sym"),
        (CAPACITOR.format("", "element=load.big"), "reads the current of load.big"),
        (REGULATOR.format("", "") + "New RegControl.b like=r", "2 controls move transformer.t"),
    ],
)
def test_what_the_compiled_path_lacks_falls_to_the_engine_with_the_reason(build, elements, cause):
    script, feeder = build(elements)
    plant, scenario = feeder.plant(), nominal(feeder)
    assert not plant.is_compiled
    assert any("The OpenDSS engine solves" in note and cause in note for note in feeder.notes)
    expected_pu = PlainOpenDss(script, hold=False).solve(plant.nodes)[0]
    assert_allclose(plant.solve(scenario, scenario.der_kw).v_pu[0], expected_pu, atol=1e-7)


def test_a_solution_that_the_engine_does_not_confirm_is_not_used(build, monkeypatch):
    from equivar.feeder.opendss import extract

    read = extract.load_ports

    def misread(*arguments):
        ports, fixed_kva = read(*arguments)
        ports["model"] = 2
        return ports, fixed_kva

    monkeypatch.setattr(extract, "load_ports", misread)
    feeder = build(CAPACITOR.format("", ""))[1]
    assert not feeder.plant().is_compiled
    assert any("at nominal load the two differ by" in note for note in feeder.notes)


@pytest.mark.parametrize("on_engine", [False, True])
def test_a_capacitor_in_its_dead_time_lets_a_slower_regulator_go_first(build, on_engine):
    capacitor = f"delay=30\n{BY_VOLTAGE} terminal=2 type=voltage on=118 off=121.5"
    script, feeder = build(REGULATOR.format("", f"r=3 x=5 {capacitor}"))
    plant, (shape, day) = replace(feeder, on_engine=on_engine).plant(), swinging_day(feeder, 0.1)
    minutes = replace(day, clock_h=np.arange(1, 49) / 60, lasts_s=np.full(48, 60.0))
    taps = PlainOpenDss(script, hold=False).follow([shape] * 2, 1, plant.nodes)[2]
    assert_array_equal(plant.solve(minutes, day.der_kw).taps, taps)
    assert (feeder.plant().solve(day, day.der_kw).taps != taps).any()


def test_a_capacitor_that_follows_a_shape_is_said_to_stand_still(build):
    signal = "New LoadShape.signal npts=2 interval=12 mult=[0 1]\n"
    feeder = build(signal + CAPACITOR.format("", "type=follow controlsignal=signal"))[1]
    assert feeder.plant().switchgear.names == ()
    assert any("midnight: capcontrol.c" in note for note in feeder.notes)
