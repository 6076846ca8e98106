"""Controls that wait, against the engine's time mode at steps of 1 s."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from equivar.plant.base import Scenarios
from tests.feeder.opendss.plain import PlainOpenDss
from tests.plant.three_phase.test_controls import BY_VOLTAGE, CAPACITOR, REGULATOR

SECONDS = 1200
CASES = [
    REGULATOR.format("", ""),
    REGULATOR.format("", "delay=45 tapdelay=5 r=3 x=5"),
    REGULATOR.format("", "delay=0 tapdelay=1"),
    REGULATOR.format("", "delay=60 inversetime=yes r=3 x=5"),
    REGULATOR.format("", "reversible=yes revvreg=121 revband=12 revthreshold=300 revdelay=12"),
    REGULATOR.format("", "cogen=yes r=2 x=3 revvreg=118 revband=2 revr=1 revdelay=10"),
    REGULATOR.format("", f"delay=30\n{BY_VOLTAGE} terminal=2 type=voltage on=118 off=122"),
    CAPACITOR.format("", "terminal=2 type=voltage on=115 off=120 delay=20 delayoff=8 deadtime=90"),
    CAPACITOR.format("numsteps=3", "terminal=2 type=voltage on=115 off=118 delay=12"),
    CAPACITOR.format("", "type=kvar on=600 off=-200"),
]


def jumping_load():
    """A multiplier for each second. It holds for 10 to 120 s, so some waits are cut short."""
    rng = np.random.default_rng(5)
    return rng.uniform(-0.8, 1.6, 60).round(3).repeat(10 * rng.integers(1, 13, 60))[:SECONDS]


def lasting(feeder, shape, seconds):
    count = len(shape)
    load_kva = feeder.load_kva * shape[:, None]
    return Scenarios(load_kva, np.zeros((count, 0)), lasts_s=np.full(count, float(seconds)))


@pytest.mark.parametrize("elements", CASES, ids=[each.splitlines()[-1][-50:] for each in CASES])
def test_timed_controls_move_at_the_same_seconds_as_in_opendss(build, elements):
    (script, feeder), shape = build(elements, "timed"), jumping_load()
    plant, engine = feeder.plant(), PlainOpenDss(script, hold=False)
    v_pu, _, taps = engine.follow([shape] * 2, 1 / 60, plant.nodes, "time")
    assert np.ptp(taps, axis=0).all()

    # A row ends in its last half second, so an odd wait can end in the row before the engine's.
    by_second = plant.solve(lasting(feeder, shape, 1), np.zeros((SECONDS, 0)))
    if "inversetime" in elements:
        ours, theirs = (np.flatnonzero(np.diff(each[:, 0])) for each in (by_second.taps, taps))
        assert set((theirs - ours).tolist()) <= {0, 1}
        return
    assert_array_equal(by_second.taps, taps)
    assert_allclose(by_second.v_pu, v_pu, atol=1e-7, rtol=0)

    by_ten = feeder.plant().solve(lasting(feeder, shape[::10], 10), np.zeros((SECONDS // 10, 0)))
    assert_array_equal(by_ten.taps, taps[9::10])
    assert_array_equal(by_ten.operations, by_second.operations[9::10])


def test_scenarios_that_do_not_follow_in_time_are_solved_as_if_live(build):
    timed, live = (build(CASES[1], controls)[1] for controls in ("timed", "live"))
    unordered = replace(lasting(timed, jumping_load()[::40], 1), lasts_s=None)
    taps = [each.plant().solve(unordered, unordered.der_kw).taps for each in (timed, live)]
    assert np.ptp(taps[0]) > 5
    assert_array_equal(*taps)


def test_a_feeder_on_the_engine_says_that_nothing_waits(build):
    feeder = build(CASES[0] + "New Isource.i bus1=far amps=5", "timed")[1]
    assert any('"timed" runs as "live"' in note for note in feeder.notes)
