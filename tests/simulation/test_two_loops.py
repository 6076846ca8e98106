"""The plain loop and the compiled one, on random fleets, errors and days."""

from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from equivar import BlendedCurve, Fleet, Hats, PiecewiseCurve, TanhCurve, simulate
from equivar.profiles.schedule import Schedule
from equivar.simulation import compiled_loop, plain_loop
from equivar.simulation.plain_loop import emulate
from equivar.study.events import Delay, EmulationSpec, Meter, Source
from tests.helpers import sunny_study
from tests.simulation.test_three_phase import live_study

STEPS = 5


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    sunny = sunny_study(tmp_path_factory.mktemp("sunny"), "")
    quick = "Edit RegControl.Boost delay=4 tapdelay=1", "Edit CapControl.Mill delay=7 deadtime=20"
    return {
        "balanced": sunny,
        "live": live_study(tmp_path_factory.mktemp("live")),
        "timed": live_study(tmp_path_factory.mktemp("timed"), *quick, controls="timed"),
    }


def assert_same(one, other, slack, place):
    if is_dataclass(one):
        for field in fields(one):
            name = field.name
            assert_same(getattr(one, name), getattr(other, name), slack, f"{place}.{name}")
    elif isinstance(one, dict):
        assert one.keys() == other.keys(), place
        for key in one:
            assert_same(one[key], other[key], slack, f"{place}[{key}]")
    elif isinstance(one, tuple | list):
        assert len(one) == len(other), place
        for n, pair in enumerate(zip(one, other, strict=True)):
            assert_same(*pair, slack, f"{place}[{n}]")
    elif np.asarray(one).dtype.kind == "f":
        tolerance = slack * (1e-8 if "_pu" in place else 2e-4)
        assert_allclose(one, other, rtol=0, atol=tolerance, err_msg=place)
    else:
        assert_array_equal(one, other, err_msg=place)


def random_der(der, rng):
    return replace(
        der,
        p_peak_kw=der.p_peak_kw or 100.0,
        curtail=bool(rng.integers(2)),
        s_kva=rng.choice([None, (der.p_peak_kw or 100.0) * rng.uniform(0.6, 1.1)]),
        priority=str(rng.choice(["active", "reactive"])),
    )


def random_curve(low, high, middle_pu, peak_kw, rng):
    middle_pu, width_pu = middle_pu + rng.uniform(-0.01, 0.01), rng.uniform(0.02, 0.06)
    ramp = PiecewiseCurve([middle_pu - width_pu, middle_pu + width_pu], [high, low])
    step = TanhCurve((high + low) / 2, [(low - high) / 2], [middle_pu], 1 / width_pu)
    halved = replace(ramp, q_kvar=ramp.q_kvar / 2)
    return [ramp, step, BlendedCurve((ramp, halved), Hats([0, peak_kw]))][rng.integers(3)]


def random_case(study, rng):
    """A few steps around noon, of which one may collapse, with a fleet and constant errors."""
    ders, profiles = tuple(random_der(der, rng) for der in study.ders), study.run.profiles
    first = len(profiles) // 2 - STEPS // 2
    table = profiles.table[first : first + STEPS].copy()
    if rng.random() < 0.3:
        table[rng.integers(STEPS)] *= 1e3
    times, minutes = profiles.times[first : first + STEPS], rng.choice([0.05, 0.5, 1.0])
    profiles = replace(profiles, table=table, times=times, step_minutes=float(minutes))
    events = [
        Meter(der=ders[0].id, bias_pu=rng.uniform(-0.005, 0.005)),
        Delay(der=rng.choice([None, ders[1].id]), rounds=int(rng.integers(1, 5))),
        Source(scale=rng.uniform(0.99, 1.02)),
    ]
    study = replace(study, ders=ders, run=Schedule(profiles, study.feeder, ders)).with_spec(
        event=tuple(event for event in events if rng.random() < 0.5),
        emulation=EmulationSpec(hold_rounds=int(rng.choice([2, 120, 120])), ramp_rounds=3),
    )
    curves = [random_curve(d.q_min_kvar, d.q_max_kvar, 1.0, d.p_peak_kw, rng) for d in ders]
    caps = [
        random_curve(0.0, d.p_peak_kw, 1.03, d.p_peak_kw, rng)
        if d.curtail and rng.random() < 0.8
        else None
        for d in ders
    ]
    epsilon, cap_epsilon = rng.choice([0.02, 0.2, 0.6, 1.0], 2).tolist()
    return study, Fleet(ders, curves, epsilon, caps, rng.choice([None, cap_epsilon]))


def check_loops_agree(study, seed):
    rng = np.random.default_rng(seed)
    study, fleet = random_case(study, rng)
    options = {"skip_settled": rng.random() < 0.8, "most_rounds": rng.choice([None, None, 1, 15])}
    plain, fast = (run(study, fleet, keep_setpoints=True, **options) for run in (emulate, simulate))
    # Swings can be chaotic, and then magnify the tolerance of the power flow.
    slack = 1000 if plain.oscillating_ders else 1
    assert_same(plain, fast, slack, "run")
    assert_same(plain.metrics(), fast.metrics(), slack, "metrics")


@pytest.mark.parametrize("feeder", ["balanced", "live", "timed"])
@settings(deadline=None, max_examples=45, derandomize=True)
@given(seed=st.integers(0, 2**32))
def test_the_loops_agree_in_every_field_of_a_run(studies, feeder, seed):
    check_loops_agree(studies[feeder], seed)


@pytest.mark.long
@pytest.mark.parametrize("feeder", ["balanced", "live", "timed"])
def test_the_loops_agree_on_many_more_cases(studies, feeder):
    for seed in range(1000):
        check_loops_agree(studies[feeder], seed)


@pytest.fixture(scope="module")
def capped(studies):
    """Level curves, which ask each DER for no q and for half of its peak."""
    study = studies["balanced"]
    ders = tuple(replace(der, curtail=True) for der in study.ders)
    caps = [PiecewiseCurve([1.0], [der.p_peak_kw / 2]) for der in ders]
    fleet = Fleet(ders, Fleet.uncontrolled(ders).curves, 0.2, caps, 0.02)
    return replace(study, ders=ders).plant(), study.run[12:13], fleet, np.zeros(5), 1000, 1e-9


@pytest.mark.parametrize("loop", [plain_loop, compiled_loop])
def test_a_cap_settles_at_its_own_step_size(capped, loop):
    _, noon, fleet, *_ = capped
    first_share = (noon.der_kw[0] / [der.p_peak_kw for der in fleet.ders] - 0.5).max()
    rounds = np.ceil(np.log(0.01 / first_share) / np.log(1 - 0.02))
    assert loop.run_steps(*capped).settle_rounds.tolist() == [rounds]


@pytest.mark.parametrize("loop", [plain_loop, compiled_loop])
def test_the_steps_give_the_power_that_was_produced(capped, loop):
    _, noon, fleet, *_ = capped
    ends, half_kw = loop.run_steps(*capped), [der.p_peak_kw / 2 for der in fleet.ders]
    assert (noon.der_kw > half_kw).any()
    assert_allclose(ends.scenarios.der_kw, np.minimum(noon.der_kw, half_kw), atol=1e-4)
    assert_array_equal(ends.available_kw, noon.der_kw)
