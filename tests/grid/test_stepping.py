"""Stepping a paused grid: whom a round waits for, and what the response says."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from equivar.client import Agent, GridClient
from equivar_grid.agents import session
from tests.grid.rig import DERS
from tests.grid.test_sessions import Climb, join
from tests.helpers import droop_bundle
from tests.simulation.studies import amended
from tests.waiting import until


def test_a_controller_that_sleeps_for_3_s_misses_no_round(rig, study):
    class Sleeper:
        rounds = 0

        def step(self, reading):
            self.rounds += 1
            if self.rounds == 10:
                time.sleep(3)
            return 0.0

    grid, sleeper = rig.serve(study), Sleeper()
    with Agent(rig.url, {"pv740": sleeper}):
        grid.wait_for(["pv740"])
        stepped = grid.run_rounds(1000)
    assert (sleeper.rounds, stepped.warnings) == (1000, [])
    assert "pv740" not in stepped.missed_rounds


def test_the_response_counts_the_refused_rounds_of_that_request(rig, study):
    grid = rig.serve(study)
    with Agent(rig.url, {der: Climb() for der in DERS}):
        grid.wait_for()
        grid.reset(q_kvar={"pv725": 97})
        first, second = grid.run_rounds(10), grid.run_rounds(2)
    assert (first.refused_rounds, second.refused_rounds) == ({"pv725": 7}, {"pv725": 2})
    assert (first.missed_rounds, grid.summary().refused_rounds) == ({}, {"pv725": 9})
    assert "setpoint refused: 7 for pv725" in first.warnings[0]


def test_a_der_with_no_agent_is_counted_but_not_warned_of(rig, study):
    stepped = rig.serve(study).run_rounds(3)
    assert (stepped.missed_rounds, stepped.warnings) == (dict.fromkeys(DERS, 3), [])


def test_stepping_waits_for_an_agent_that_is_still_loading_its_curves(rig, study):
    grid = rig.serve(study, models=droop_bundle(study))
    rig.follow(*DERS)
    until(lambda: grid.agents()["pv740"].status != "waiting")
    assert grid.run_rounds(20).missed_rounds == {}


@pytest.fixture
def at_breakpoint(rig, study, monkeypatch):
    """A controller that is stopped, on a grid with no deadline. The study's would be 0.1 s."""
    monkeypatch.setattr(session, "DEAD_AFTER_S", 0.05)
    monkeypatch.setattr("equivar_grid.grid.DEAD_AFTER_S", 0.05)
    grid, controller = rig.serve(amended(study, deadline_s=0.05), deadline_s=math.inf), Climb()
    controller.may_answer.clear()
    with Agent(rig.url, {"pv740": controller}):
        grid.wait_for(["pv740"])
        yield controller
        controller.may_answer.set()


def test_with_no_deadline_neither_grid_nor_client_gives_up_at_a_breakpoint(rig, at_breakpoint):
    with GridClient(rig.url, timeout_s=1) as grid, ThreadPoolExecutor() as pool:
        asked = pool.submit(grid.run_rounds, 2)
        time.sleep(1.5)
        state = rig.grid.state()
        at_breakpoint.may_answer.set()
        assert (state.round, state.deadline_s) == (0, None)
        assert asked.result().q_kvar["pv740"] == 2


def test_with_no_deadline_real_time_waits_too_until_the_clock_is_set(rig, at_breakpoint):
    rig.grid.set_clock("realtime", speed=100)
    until(lambda: at_breakpoint.readings)
    time.sleep(0.6)
    assert rig.grid.state().round == 0
    assert rig.grid.set_clock("paused").round == 1


def test_an_answer_from_before_a_reset_is_not_taken_for_the_new_round_0(rig, at_breakpoint):
    with ThreadPoolExecutor() as pool:
        pool.submit(rig.grid.run_rounds, 1)
        until(lambda: at_breakpoint.readings)
        rig.grid.reset(q_kvar={"pv740": 50})
        asked = pool.submit(rig.grid.run_rounds, 1)
        time.sleep(0.2)
        at_breakpoint.may_answer.set()
        assert asked.result().q_kvar["pv740"] == 51


def test_with_no_deadline_a_silent_http_agent_can_still_be_replaced(rig, study, monkeypatch):
    monkeypatch.setattr("equivar_grid.agents.hub.DEAD_AFTER_S", 0.05)
    rig.serve(amended(study, deadline_s=0.05), deadline_s=math.inf)
    rig.http.post(join(rig, "pv740")[1], json={}).raise_for_status()
    until(lambda: join(rig, "pv740")[0].status_code == 201, timeout_s=5)


def test_rounds_stop_when_their_client_has_gone(rig, study):
    grid = rig.serve(study)
    with pytest.raises(httpx.ReadTimeout):
        rig.http.post("/v1/clock/rounds", json={"count": 100_000}, timeout=0.2)
    reached = grid.run_rounds(1).round
    assert grid.run_rounds(1).round == reached + 1 < 100_000
