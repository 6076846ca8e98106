"""Resetting, seeking and pacing a live grid, and its summary."""

import datetime
import time

import pytest

from equivar.client import Agent
from equivar.study.events import Drop, LoadNoise, Meter
from tests.grid.rig import DERS, EVENING
from tests.grid.test_runs import replayed
from tests.helpers import droop_bundle
from tests.simulation.studies import amended

FAULTS = [Meter(noise_pu=0.002), Drop(probability=0.1), LoadNoise(std_share=0.05)]


class Integrator:
    """Its answers depend on all that it has read."""

    def __init__(self):
        self.reset()

    def reset(self):
        self.error_pu = 0.0

    def step(self, reading):
        self.error_pu += 1 - reading.v_pu
        return min(max(50 * self.error_pu, reading.q_min_kvar), reading.q_max_kvar)


def test_three_episodes_with_a_reset_between_them_are_identical_and_replay(rig, study):
    grid = rig.serve(study, models=droop_bundle(study, epsilon=0.1))
    rig.follow(*DERS[1:])

    def episode(seed):
        start = grid.reset(time="18:59:45", seed=seed, q_kvar={"pv736": 80}, events=FAULTS)
        assert (start.round, start.mode, start.q_kvar["pv736"]) == (0, "paused", 80)
        grid.run_rounds(20)
        grid.add_load("740", 200)
        grid.add_event({"kind": "delay", "rounds": 30})
        assert not grid.run_rounds(30).missed_rounds
        assert replayed(rig.store, start.run).identical
        summary = grid.summary()
        assert summary.episode == start.run
        return list(grid.rows(start.run)), summary.model_dump(exclude={"episode"})

    with Agent(rig.url, {"pv740": Integrator()}):
        grid.wait_for()
        grid.run_rounds(7)
        first, second, other_seed, third = episode(7), episode(7), episode(8), episode(7)
    assert first == second == third != other_seed
    assert [row.step for row in first[0]] == [EVENING - 1] * 30 + [EVENING] * 20
    assert [run.last_round for run in grid.runs()] == [50, 50, 50, 50, 7]


def test_a_plain_reset_stops_the_clock_and_gives_the_state_of_a_first_start(rig, study):
    grid = rig.serve(amended(study, {"kind": "load", "bus": "701", "p_kw": 50}))
    first = grid.state()
    grid.remove("1")
    grid.add_load("740", 100)
    grid.set_clock("fast", step=600, hold=True)
    state = rig.http.post("/v1/reset").json()
    assert state == first.model_dump() | {"run": 2, "episode": 2}
    assert [event.event.bus for event in grid.events()] == ["701"]


def test_a_seek_by_time_reaches_that_round_and_replays(rig, study):
    grid = rig.serve(study)
    clock = grid.set_clock("paused", time=datetime.time(18, 15, 50))
    assert (clock.step, clock.time[-8:]) == (18 * 60 + 15, "18:15:50")
    assert grid.run_rounds(20).time.endswith("18:16:00")
    assert replayed(rig.store).identical


def test_the_speed_factor_paces_real_time_and_outlasts_a_restart(rig, study):
    grid, started = rig.serve(study), time.monotonic()
    grid.set_clock("realtime", speed=50)
    time.sleep(0.5)
    rounds = grid.state().round
    assert 5 < rounds <= 2 * 50 * (time.monotonic() - started)
    rig.close()
    state = rig.serve(study).state()
    assert (state.mode, state.speed) == ("realtime", 50)


def test_the_summary_adds_up_the_recorded_rounds(rig, study):
    load = {"kind": "load", "bus": "740", "p_kw": 3000, "step": 1, "duration_rounds": 130}
    study, bundle = amended(study, load), droop_bundle(study)
    grid = rig.serve(study, models=bundle)
    rig.follow(*DERS[:4])
    grid.wait_for(DERS[:4])
    grid.run_rounds(370)
    summary, rows = grid.summary(), list(grid.rows(1))
    lowest = [min(row.voltages_pu.values()) for row in rows]
    assert (summary.rounds, summary.steps, summary.violation_steps) == (370, 3, 1)
    assert summary.violation_rounds == sum(v < 0.97 for v in lowest) == 130
    assert summary.v_min_pu == min(lowest)
    assert summary.loss_kwh == pytest.approx(sum(row.loss_kw for row in rows) / 7200)
    kvar = sum(abs(q) for row in rows for q in row.q_kvar.values())
    assert summary.reactive_kvarh == pytest.approx(kvar / 7200)
    assert (summary.missed_rounds, summary.refused_rounds) == ({"pv731": 370}, {})


def test_following_the_operators_loads_is_no_oscillation_nor_is_a_new_delay(rig, study):
    grid = rig.serve(study, models=droop_bundle(study, epsilon=0.1))
    rig.follow(*DERS)
    grid.wait_for()
    grid.reset(time="18:15", hold=True)
    for _ in range(4):
        load = grid.add_load("740", 400)
        assert grid.run_rounds(7).oscillating == []
        grid.remove(load.id)
        assert grid.run_rounds(7).oscillating == []
    grid.run_rounds(60)
    grid.add_event({"kind": "delay", "rounds": 120})
    assert grid.state().oscillating == grid.run_rounds(5).oscillating == []


def test_a_delay_that_makes_the_fleet_swing_is_reported(rig, study):
    grid = rig.serve(study, models=droop_bundle(study))
    rig.follow(*DERS)
    grid.wait_for()
    grid.reset(time="18:15", events=[{"kind": "delay", "rounds": 20}])
    assert "pv740" in grid.run_rounds(250).oscillating
