import json
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from equivar import InputError
from equivar.client import Agent
from equivar.web.credentials import agent_credential, bearer
from tests.simulation.studies import amended
from tests.waiting import until


class Climb:
    """One kvar more in each round."""

    def __init__(self):
        self.readings, self.may_answer = [], threading.Event()
        self.may_answer.set()

    def step(self, reading):
        self.readings.append(reading)
        self.may_answer.wait()
        return reading.q_kvar + 1


def join(rig, *ders, **options):
    response = rig.http.post("/v1/sessions", json={"ders": ders}, **options)
    return response, f"/v1/sessions/{response.json().get('session')}"


def socket(rig, path, **options):
    return connect(f"ws{rig.url[4:]}{path}/socket", proxy=None, **options)


@pytest.mark.parametrize("transport", ["websocket", "http"])
def test_a_controller_takes_part_with_no_bundle_and_sees_only_its_own_bus(rig, study, transport):
    grid, controller = rig.serve(study), Climb()
    with Agent(rig.url, {"pv736": controller}, transport=transport):
        grid.wait_for(["pv736"])
        before, after = grid.run_rounds(9), grid.run_rounds(1)
        assert grid.agents()["pv736"].transport == transport
    assert after.q_kvar == {**dict.fromkeys(after.q_kvar, 0), "pv736": 10}
    limit, start = study.ders[1].q_max_kvar, datetime.fromisoformat(grid.study().start_time)
    expected = {"p_kw": 0, "q_kvar": 9, "q_min_kvar": -limit, "q_max_kvar": limit}
    expected |= {"v_pu": before.voltages_pu["736"], "time": start + timedelta(seconds=4.5)}
    assert controller.readings[-1].model_dump() == expected
    assert grid.agents()["pv736"].status == "dead"


def test_an_error_in_a_controller_reaches_its_author_and_frees_the_round(rig, study):
    class Broken:
        def step(self, reading):
            raise FileNotFoundError("gains.csv")

    grid = rig.serve(amended(study, deadline_s=600))
    with pytest.raises(FileNotFoundError), Agent(rig.url, {"pv740": Broken()}):
        grid.wait_for(["pv740"])
        assert grid.run_rounds(3).round == 3


def test_a_hung_agent_is_waited_for_until_it_is_dead_and_its_late_answer_is_refused(rig, study):
    grid, controller = rig.serve(amended(study, deadline_s=0.2)), Climb()
    with Agent(rig.url, {"pv740": controller}):
        grid.wait_for(["pv740"])
        grid.run_rounds(5)
        controller.may_answer.clear()
        try:
            stepped = grid.run_rounds(100)
            info = grid.agents()["pv740"]
        finally:
            controller.may_answer.set()
        assert (info.status, info.setpoint, info.missed_rounds) == ("dead", "held", 100)
        assert (stepped.q_kvar["pv740"], stepped.missed_rounds["pv740"]) == (5, 100)
        assert "no answer: 100 for pv740. " in stepped.warnings[0]
        grid.wait_for(["pv740"])
        assert grid.run_rounds(1).q_kvar["pv740"] == 6
        assert grid.agents()["pv740"].rejected == {"late": 1}
    assert len(controller.readings) == 7


def test_bad_setpoints_are_refused_aloud_and_q_is_held(rig, study):
    grid = rig.serve(amended(study, deadline_s=60))
    cases = [
        ('{"round": 0, "q_kvar": {"pv725": 12.5}}', []),
        ('{"round": 1, "q_kvar": {"pv725": NaN}}', ["non_finite"]),
        ('{"round": 2, "q_kvar": {"pv725": 1e999}}', ["non_finite"]),
        ('{"round": 3, "q_kvar": {"pv725": null}}', ["non_finite"]),
        ('{"round": 4, "q_kvar": {"pv725": 100.001}}', ["out_of_range"]),
        ('{"round": 5, "q_kvar": {"pv740": 1}}', ["not_asked"]),
        ('{"round": 6, "q_kvar": {"pv725": "1"}}', ["malformed"]),
        ("nonsense", ["malformed"]),
    ]
    with socket(rig, join(rig, "pv725")[1]) as line, ThreadPoolExecutor() as pool:

        def next_round(answer):
            line.send(answer)
            reasons = []
            while True:
                message = json.loads(line.recv())
                reasons += [each["reason"] for each in message["rejected"]]
                if message["round"] is not None:
                    return reasons
                line.send("{}")

        grid.wait_for(["pv725"])
        rounds = pool.submit(grid.run_rounds, len(cases) + 1)
        next_round("{}")
        assert [next_round(answer) for answer, _ in cases] == [reasons for _, reasons in cases]
        for round_, reason in (6, "late"), (7, "duplicate"), (9, "not_asked"):
            line.send(json.dumps({"round": round_, "q_kvar": {"pv725": 50}}))
            until(lambda r=round_: grid.agents()["pv725"].last_rejection.round == r)
            assert grid.agents()["pv725"].last_rejection.reason == reason
        line.close()
        assert rounds.result().q_kvar["pv725"] == 12.5
    rows = list(grid.rows(1))
    assert [row.outcome["pv725"] for row in rows[:6]] == ["custom", *["rejected"] * 4, "missed"]
    assert {row.q_kvar["pv740"] for row in rows} == {0}


def test_a_der_has_one_agent_until_that_one_leaves_or_dies(rig, study):
    grid = rig.serve(amended(study, deadline_s=600))
    _, first = join(rig, "pv740")
    refused, _ = join(rig, "pv736", "pv740")
    assert refused.status_code == 409
    assert "DER pv740 already has an agent" in refused.json()["detail"]
    assert grid.agents()["pv736"].status == "waiting"
    rig.http.delete(first)
    accepted, second = join(rig, "pv740")
    assert accepted.status_code == 201
    grid.wait_for(["pv740"], "dead")
    assert join(rig, "pv740")[0].status_code == 201
    assert rig.http.post(second, json={}).status_code == 404


def test_an_outage_shows_and_the_agent_returns_from_the_applied_q(rig, study):
    grid = rig.serve(amended(study, hold_rounds=2, ramp_rounds=4))
    with Agent(rig.url, {"pv740": Climb()}):
        grid.wait_for(["pv740"])
        grid.run_rounds(8)
        grid.add_event({"kind": "outage", "der": "pv740", "duration_rounds": 4})
        assert grid.agents()["pv740"].status == "outage"
        grid.run_rounds(5)
    assert [row.q_kvar["pv740"] for row in grid.rows(1, after=8)] == [8, 8, 6, 4, 5]


def test_a_credential_sets_its_own_der_and_nothing_else(rig, study):
    grid = rig.serve(study, token="secret")
    own, other = (bearer(agent_credential("secret", [der])) for der in ("pv740", "pv736"))
    assert join(rig, "pv740", headers=bearer("guess"))[0].status_code == 401
    assert join(rig, "pv740", "pv736", headers=own)[0].status_code == 403
    _, path = join(rig, "pv740", headers=own)
    for method, route in (
        ("POST", path),
        ("DELETE", path),
        ("GET", "/v1/state"),
        ("PUT", "/v1/clock"),
    ):
        assert rig.http.request(method, route, json={}, headers=other).status_code == 403
    for headers, status in ({}, 401), (other, 403):
        with pytest.raises(InvalidStatus, match=str(status)):
            socket(rig, path, additional_headers=headers)
    with pytest.raises(InputError, match="token is wrong"):
        Agent(rig.url, {"pv722": Climb()}, token="guess").run()
    with Agent(rig.url, {"pv722": Climb()}, token="secret"):
        grid.wait_for(["pv722"])
        assert grid.run_rounds(2).q_kvar["pv722"] == 2


def test_a_foreign_page_cannot_drive_the_grid(rig, study):
    grid = rig.serve(study)
    for headers in {"origin": "https://example.org"}, {"host": "example.org"}:
        assert rig.http.put("/v1/clock", json={"mode": "fast"}, headers=headers).status_code == 403
    with pytest.raises(InvalidStatus, match="403"):
        socket(rig, join(rig, "pv740")[1], origin="https://example.org")
    assert grid.state().mode == "paused"
