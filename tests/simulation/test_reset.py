from datetime import datetime, time, timedelta

import numpy as np
import pytest

from equivar import InputError
from equivar.simulation.world import World
from equivar.study.events import Load, Switch
from tests.helpers import droop_bundle
from tests.simulation.studies import amended, hillside, with_tie
from tests.simulation.test_world import EVENING, RANDOM_EVENTS, idle, run


def episode(world, fleet, **start):
    world.reset(**start)
    return run(world, fleet, 30)


def test_a_reset_world_is_a_new_world(study):
    study, spur = with_tie(amended(study, *RANDOM_EVENTS))
    fleet, world = droop_bundle(study, epsilon=0.1).fleet(study), World(study)
    world.set_clock(EVENING, hold=True)
    world.add(Load(bus="740", p_kw=300))
    world.add(Switch(close=("tie",), open=(spur,)))
    run(world, fleet, 20)
    world.reset()
    assert world.snapshot() == World(study).snapshot()
    assert np.array_equal(run(world, fleet, 30), run(World(study), fleet, 30))


def test_the_seed_of_a_reset_stands_for_the_study_s_and_is_in_the_snapshot(study):
    fleet = droop_bundle(study, epsilon=0.1).fleet(study)
    world, seeded = World(amended(study, *RANDOM_EVENTS)), amended(study, *RANDOM_EVENTS, seed=7)
    assert np.array_equal(episode(world, fleet, seed=7), run(World(seeded), fleet, 30))
    copy = World(world.study, world.snapshot())
    assert np.array_equal(run(copy, fleet, 10), run(world, fleet, 10))
    assert not np.allclose(episode(world, fleet, seed=7), episode(world, fleet))


def test_a_reset_takes_q_events_and_a_time(study):
    world = World(amended(study, *RANDOM_EVENTS))
    world.reset(time="19:00", q_kvar={"pv736": 50}, events=[Load(bus="740", p_kw=10)])
    assert (world.round, world.step, world.q_kvar.tolist()) == (0, EVENING, [0, 50, 0, 0, 0])
    assert [entry.event.kind for entry in world.entries.values()] == ["load"]


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ({"step": -1}, "no step -1"),
        ({"step": 1, "time": "18:00"}, "not both"),
        ({"time": "6 pm"}, "not a time like"),
        ({"time": "1999-01-01T00:00"}, "it runs from"),
        ({"time": "18:00+02:00"}, "time zone"),
        ({"seed": -1}, "negative"),
        ({"q_kvar": {"pv74O": 1}}, 'Did you mean "pv740"'),
        ({"q_kvar": {"pv740": 1e5}}, "pv740 cannot be set to 100000"),
        ({"events": [Load(bus="x", p_kw=1)]}, 'no bus "x"'),
        ({"taps": {"reg": 1}}, "no live regulator"),
    ],
)
def test_a_refused_reset_changes_nothing(study, start, cause):
    world = World(study)
    idle(world)
    before = world.snapshot()
    with pytest.raises(InputError, match=cause):
        world.reset(**start)
    assert world.snapshot() == before


def test_a_round_is_half_a_second_of_the_profile_s_time(study):
    world = World(study)
    evening = datetime.combine(world.time, time(18, 15, 30))
    for when in "18:15:30", evening.time(), evening, evening.isoformat():
        world.set_clock(None, hold=False, time=when)
        assert (world.step, world.time) == (18 * 60 + 15, evening)
        idle(world)
        assert world.time == evening + timedelta(seconds=0.5)


@pytest.mark.parametrize("q_kvar", [[1500, 0, 0, 0, 0], [0, -np.inf, 0, 0, 0], [0], [[0] * 5]])
def test_setpoints_that_no_inverter_can_follow_are_refused(study, q_kvar):
    world = World(study)
    with pytest.raises(InputError, match=r"cannot be set to|each of the 5 DERs"):
        world.advance(np.array(q_kvar))
    assert world.snapshot() == World(study).snapshot()


def test_a_reset_puts_the_taps_back(tmp_path):
    study = hillside(tmp_path)
    world, fleet = World(study), droop_bundle(study).fleet(study)
    first = episode(world, fleet, time="12:00"), world.snapshot()
    world.add(Load(bus="farm", p_kw=1500, q_kvar=800))
    moved = world.snapshot().controls
    assert any(moved[name].position != first[1].controls[name].position for name in moved)
    assert np.array_equal(episode(world, fleet, time="12:00"), first[0])
    assert world.snapshot() == first[1]
    name = world.plant.switchgear.names[0]
    with pytest.raises(InputError, match=r"no position 99\. The nearest is 16"):
        world.reset(taps={name: 99})
    world.reset(taps={name: -16})
    control = world.snapshot().controls[name]
    assert control.operations == control.position + 16 > 0
