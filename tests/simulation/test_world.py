from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from equivar import InputError
from equivar.simulation.agents import answers
from equivar.simulation.plain_loop import trajectory
from equivar.simulation.snapshot import Snapshot
from equivar.simulation.world import World
from equivar.study import events as spec
from tests.helpers import droop_bundle
from tests.simulation.studies import amended, with_tie

NOON, EVENING = 720, 1140
RANDOM_EVENTS = (
    {"kind": "load_noise", "std_share": 0.1, "every_rounds": 3},
    {"kind": "meter", "noise_pu": 0.002},
    {"kind": "delay", "rounds": 4, "der": "pv740"},
    {"kind": "drop", "probability": 0.3},
)


@pytest.fixture(scope="module")
def fleet(study):
    return droop_bundle(study, epsilon=0.1).fleet(study)


def held(study, step, *events, **emulation):
    world = World(amended(study, *events, **emulation))
    world.set_clock(step, hold=True)
    return world


def run(world, fleet, rounds):
    return np.array([world.advance(answers(world, fleet)).q_kvar for _ in range(rounds)])


def idle(world):
    return world.advance(np.zeros(len(world.q_kvar)))


def test_rounds_equal_those_of_the_plain_simulator(study, fleet):
    world = held(study, EVENING)
    expected = trajectory(study.plant(), study.run[EVENING : EVENING + 1], fleet, np.zeros(5))
    for q_kvar, solved in islice(expected, 150):
        assert np.array_equal(world.q_kvar, q_kvar)
        assert np.array_equal(world.solved.v_pu, solved.v_pu)
        world.advance(answers(world, fleet))


def test_a_step_lasts_120_rounds_and_the_profile_starts_again(study):
    world = World(study)
    world.set_clock(1439, hold=False)
    assert [idle(world).step for _ in range(121)] == [1439] * 120 + [0]


def test_a_ramp_rises_and_fades_in_equal_steps(study):
    ramp = {"after_rounds": 1, "ramp_rounds": 4, "duration_rounds": 10}
    world = held(study, 0, {"kind": "load", "bus": 740, "p_kw": 100, **ramp})
    base_kw, added_kw = study.run[0:1].net_load_kva.sum().real, []
    for _ in range(13):
        added_kw.append(world.conditions.scenario.net_load_kva.sum().real - base_kw)
        idle(world)
    assert added_kw == pytest.approx([0, 25, 50, 75, 100, 100, 100, 100, 75, 50, 25, 0, 0])
    assert not world.entries


def test_an_event_with_a_step_follows_a_seek(study):
    cloud = {"kind": "cloud", "der": "pv740", "depth": 0.75, "step": NOON, "duration_minutes": 2}
    world = World(amended(study, cloud))
    for step, share in (NOON + 1, 0.25), (NOON + 2, 1), (NOON - 1, 1), (NOON, 0.25):
        world.set_clock(step, hold=False)
        expected = study.run[step : step + 1].der_kw * [share, 1, 1, 1, 1]
        assert world.conditions.scenario.der_kw == pytest.approx(expected)


def test_a_source_event_moves_the_source_bus(study):
    world = held(study, 0, {"kind": "source", "scale": 1.02})
    assert world.solved.v_pu[0, study.feeder.buses.index("799")] == pytest.approx(1.02)


def test_load_noise_has_the_stated_spread_and_stays_at_its_bus(study):
    world = held(study, EVENING, {"kind": "load_noise", "bus": "701", "std_share": 0.1})
    base_kw, shares = study.run[EVENING : EVENING + 1].load_kva[0].real, []
    at = study.feeder.buses.index("701")
    for _ in range(600):
        load_kw = world.conditions.scenario.load_kva[0].real
        assert np.flatnonzero(load_kw != base_kw).tolist() == [at]
        shares.append(load_kw[at] / base_kw[at])
        idle(world)
    assert (np.mean(shares), np.std(shares)) == pytest.approx((1, 0.1), abs=0.015)


def test_meter_errors_and_drops_have_the_stated_statistics(study):
    meter = {"kind": "meter", "der": "pv740", "bias_pu": 0.01, "noise_pu": 0.002}
    world = held(study, 0, meter, {"kind": "drop", "der": "pv736", "probability": 0.25})
    errors = []
    for _ in range(800):
        errors.append(world.measure() - world.solved.der_v_pu[0])
        idle(world)
    noisy, lossy, *clean = np.transpose(errors)
    assert (noisy.mean(), noisy.std()) == pytest.approx((0.01, 0.002), abs=3e-4)
    assert np.isnan(lossy).mean() == pytest.approx(0.25, abs=0.06)
    assert not np.any(clean)


def test_a_delayed_agent_reads_an_old_voltage_from_the_first_round(study, fleet):
    world, true = held(study, EVENING), []
    for number in range(12):
        if number == 5:
            world.add(spec.Delay(der="pv736", rounds=3))
        true.append(world.solved.der_v_pu[0])
        assert world.measure()[0] == true[-1][0]
        assert world.measure()[1] == true[-4 if number >= 5 else -1][1]
        world.advance(answers(world, fleet))


def test_a_silent_der_is_held_and_then_ramps_to_its_fallback(study):
    world = held(study, 0, hold_rounds=2, ramp_rounds=4, fallback_kvar={"pv740": 20})
    world.advance(np.full(5, 100.0))
    silence = np.array([np.nan, np.nan, 7, 7, 7])
    found = np.array([world.advance(silence).q_kvar for _ in range(8)])
    assert found[:, 0] == pytest.approx([100, 100, 80, 60, 40, 20, 20, 20])
    assert found[:, 1] == pytest.approx([100, 100, 75, 50, 25, 0, 0, 0])


def test_q_is_cut_when_the_sun_takes_the_headroom(study):
    p_kw = study.run[NOON : NOON + 1].der_kw[0, 0]
    ders = (replace(study.ders[0], s_kva=float(np.hypot(p_kw, 30))), *study.ders[1:])
    world = held(replace(study, ders=ders), 0)
    world.advance(np.full(5, 100.0))
    world.set_clock(NOON, hold=True)
    assert world.q_kvar == pytest.approx([30, 100, 100, 100, 100])


def test_the_seed_alone_decides_the_random_faults(study, fleet):
    first, again, other = (
        run(held(study, EVENING, *RANDOM_EVENTS, seed=seed), fleet, 40) for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_a_snapshot_goes_on_exactly(study, fleet):
    world = held(study, EVENING, *RANDOM_EVENTS)
    run(world, fleet, 10)
    saved = Snapshot.model_validate_json(world.snapshot().model_dump_json())
    assert np.array_equal(run(World(world.study, saved), fleet, 30), run(world, fleet, 30))


def test_a_collapse_holds_q_and_ends_with_its_cause(study, fleet):
    world = held(study, EVENING)
    run(world, fleet, 20)
    q_kvar, v_pu = world.q_kvar, world.solved.v_pu
    entry = world.add(spec.Load(bus="740", p_kw=1e6))
    assert (run(world, fleet, 300) == q_kvar).all()
    assert not world.solved.converged[0]
    world.remove(entry.number)
    assert np.array_equal(world.solved.v_pu, v_pu)


def test_switching_solves_the_switched_feeder_and_never_islands_a_bus(study):
    study, spur = with_tie(study)
    world = held(study, EVENING)
    with pytest.raises(InputError, match="cut off bus 740"):
        world.add(spec.Switch(open=(spur,)))
    tie = world.add(spec.Switch(close=("tie",), duration_rounds=2))
    world.add(spec.Switch(open=(spur,)))
    plant = study.feeder.switched({"tie": True, spur: False}).plant(study.ders)
    expected = plant.solve(study.run[EVENING : EVENING + 1], np.zeros((1, 5))).v_pu
    assert np.array_equal(world.solved.v_pu, expected)
    with pytest.raises(InputError, match="cut off bus 740"):
        world.remove(tie.number)
    idle(world), idle(world)
    assert "cut off bus 740" in world.blocked_switching
    assert np.array_equal(world.solved.v_pu, expected)


def test_the_number_of_events_is_limited(study):
    world = held(study, 0, *[{"kind": "outage", "after_rounds": 5}] * spec.MAX_EVENTS)
    with pytest.raises(InputError, match="limit is 1000"):
        world.add(spec.Outage())
