import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from equivar.client import RefusedError
from tests.grid.rig import DERS, EVENING, Rig
from tests.helpers import droop_bundle
from tests.simulation.studies import with_tie
from tests.waiting import until


def test_a_perturbation_is_load_until_it_is_deleted(rig, study):
    before = rig.serve(study).state()
    added = rig.http.post("/v1/perturbations", json={"bus": 740, "p_kw": 300, "q_kvar": 100})
    assert added.status_code == 201
    scenario = study.run[0:1]
    scenario.load_kva[0, study.feeder.buses.index("740")] += 300 + 100j
    expected = study.plant().solve(scenario, np.zeros((1, 5)))
    state = rig.http.get("/v1/state").json()
    assert list(state["voltages_pu"].values()) == pytest.approx(expected.v_pu[0], abs=1e-12)
    assert state["loss_kw"] == pytest.approx(expected.loss_kw[0])
    assert rig.http.get("/v1/perturbations").json() == [added.json()]
    path = f"/v1/perturbations/{added.json()['id']}"
    assert [rig.http.delete(path).status_code for _ in range(2)] == [204, 404]
    assert rig.grid.state() == before


def test_a_collapse_is_flagged_in_valid_json_and_passes(rig, study):
    grid = rig.serve(study, models=droop_bundle(study))
    rig.follow(*DERS)
    grid.wait_for()
    grid.set_clock("paused", step=EVENING, hold=True)
    before = grid.run_rounds(100)
    load = grid.add_load("740", 1e6)
    assert "collapsed" in load.warnings[0]
    text = rig.http.post("/v1/clock/rounds", json={"count": 300}).text
    state = json.loads(text, parse_constant=pytest.fail)
    assert (state["converged"], state["loss_kw"], state["q_kvar"]) == (False, None, before.q_kvar)
    grid.wait_for()
    grid.remove(load.id)
    assert grid.run_rounds(1).voltages_pu == pytest.approx(before.voltages_pu, abs=1e-9)


def test_the_linear_model_warns_where_a_real_feeder_would_collapse(rig, study):
    feeder = study.spec.feeder.model_copy(update={"model": "linear"})
    grid = rig.serve(replace(study, spec=study.spec.model_copy(update={"feeder": feeder})))
    assert not grid.add_load("740", 1000).warnings
    assert "collapsed" in grid.add_load("740", 1e6).warnings[0]


def test_the_clock_seeks_holds_and_runs(rig, study):
    grid = rig.serve(study)
    assert grid.set_clock("paused", step=90, hold=True).time.endswith("T01:30:00")
    assert grid.run_rounds(250).step == 90
    grid.set_clock("paused")
    state = grid.run_rounds(250)
    assert (state.round, state.step, state.time[-8:]) == (500, 92, "01:32:05")
    for mode, rounds in ("fast", 500), ("realtime", 2):
        goal = grid.set_clock(mode).round + rounds
        until(lambda goal=goal: grid.state().round >= goal)
    with pytest.raises(RefusedError, match="The clock is running") as refusal:
        grid.run_rounds(1)
    assert refusal.value.status == 409


def test_setting_the_clock_ends_a_long_request_for_rounds(rig, study):
    grid = rig.serve(study)
    with ThreadPoolExecutor() as pool:
        asked = pool.submit(grid.run_rounds, 100_000)
        until(lambda: grid.state().round)
        stopped = grid.set_clock("paused").round
    assert asked.result().round == stopped < 100_000
    assert f"Only {stopped} of 100000 rounds were run" in asked.result().warnings[0]


def test_oscillation_is_reported_with_the_ders(rig, study, caplog):
    grid = rig.serve(study, models=droop_bundle(study, gain=400), epsilon=1.0, force=True)
    rig.follow(*DERS)
    grid.wait_for()
    state = grid.run_rounds(60)
    assert "pv740" in state.oscillating
    assert "outside the certificate" in state.warnings[0]
    assert "pv740" in state.warnings[1]
    until(lambda: state.warnings[1] in caplog.messages)


def test_a_fault_outside_the_certificate_is_warned_of_while_it_lasts(rig, study):
    grid = rig.serve(study, models=droop_bundle(study))
    added = grid.add_event({"kind": "delay", "rounds": 10, "duration_rounds": 3})
    assert "a delay of 10 rounds, the fleet is outside the certificate" in added.warnings[0]
    assert grid.run_rounds(3).warnings == grid.events() == []


def test_the_twin_the_map_and_the_curves_describe_the_running_grid(rig, study):
    study, _ = with_tie(study)
    grid = rig.serve(study, models=droop_bundle(study))
    grid.set_clock("paused", step=EVENING, hold=True)
    grid.state()
    grid.add_event({"kind": "switch", "close": ["tie"]})
    idle = grid.state()
    rig.follow(*DERS)
    grid.wait_for()
    state = grid.run_rounds(30)
    assert state.uncontrolled.voltages_pu == idle.voltages_pu
    assert state.v_min_pu > idle.v_min_pu
    feeder = rig.http.get("/v1/feeder").json()
    assert feeder["nodes"].keys() == state.voltages_pu.keys()
    assert feeder["links"][-1] == {
        "name": "tie",
        "from_bus": "740",
        "to_bus": "722",
        "closed": True,
    }
    curves = rig.http.get("/v1/bundle/curves").json()
    droop = -study.ders[0].q_max_kvar * np.tanh(40 * (np.array(curves["v_pu"]) - 1))
    assert curves["q_kvar"]["pv740"] == pytest.approx(droop, abs=1e-9)


def test_metrics_count_rounds_and_missing_agents(rig, study):
    rig.serve(study).run_rounds(7)
    families = text_string_to_metric_families(rig.http.get("/metrics").text)
    found = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert found["equivar_rounds_total",] == found["equivar_missed_rounds_total", "pv740"] == 7
    assert found["equivar_agents", "waiting"] == 5


@pytest.fixture(scope="module")
def unchanging(study, tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("grid")) as rig:
        rig.serve(study)
        yield rig


@pytest.mark.parametrize(
    ("route", "body", "status", "cause"),
    [
        ("POST /v1/perturbations", '{"bus": "7O1", "p_kw": 1}', 422, 'Did you mean "701"?'),
        ("POST /v1/perturbations", '{"bus": "701", "p_kw": NaN}', 422, "p_kw"),
        ("POST /v1/perturbations", '{"bus": "701", "p_kw": 1e300}', 422, "p_kw"),
        ("POST /v1/perturbations", '{"bus": "701", "kw": 1}', 422, "kw: unknown key"),
        ("POST /v1/perturbations", '{"bus": "701", "p_mw": 1}', 422, 'Did you mean "p_kw"?'),
        ("POST /v1/events", '{"kind": "load", "bus": "701", "p_mw": 1}', 422, 'mean "p_kw"?'),
        ("POST /v1/clock/rounds", '{"n": 1}', 422, "n: unknown key. The keys are count."),
        ("POST /v1/perturbations", '{"bus": "701"}', 422, "has no power. Give p_kw"),
        ("POST /v1/events", '{"kind": "load", "bus": "701"}', 422, "has no power"),
        ("POST /v1/events", '{"kind": "switch", "open": ["740-711"]}', 422, 'mean "711-740"'),
        ("POST /v1/clock", '{"mode": "fast"}', 405, "takes GET or PUT, not POST. With curl"),
        ("GET /v1/runs/1/round", "", 404, 'Did you mean "/v1/runs/{id}/rounds"?'),
        ("PUT /v1/clock", '{"mode": "fast", "time": "25:00"}', 422, 'a time like "18:15"'),
        ("PUT /v1/clock", '{"mode": "fast", "time": "1:00", "step": 1}', 422, "not both"),
        ("PUT /v1/clock", '{"mode": "realtime", "speed": 0}', 422, "speed"),
        ("POST /v1/reset", '{"sed": 1}', 422, 'Did you mean "seed"?'),
        ("POST /v1/reset", '{"q_kvar": {"pv725": 1500}}', 422, "limits are -100 to 100"),
        ("POST /v1/reset", '{"taps": {"reg": 1}}', 422, 'no live regulator or capacitor "reg"'),
        ("POST /v1/reset", '{"events": [{"kind": "cloud", "dept": 1}]}', 422, 'mean "depth"?'),
        ("POST /v1/perturbations", '{"bus": "\\ud800"}', 422, "bus"),
        ("POST /v1/perturbations", '{"bus"', 422, "not JSON"),
        pytest.param("POST /v1/perturbations", " " * 1_000_001, 413, "limit", id="large"),
        ("POST /v1/events", '{"kind": "outage", "der": "x"}', 422, 'no DER "x"'),
        ("POST /v1/events", '{"kind": "otage"}', 422, 'Did you mean "outage"'),
        ("POST /v1/events", '{"kind": "\\ud800"}', 422, "unknown kind"),
        ("POST /v1/events", '{"kind": []}', 422, "kind"),
        ("POST /v1/events", '{"kind": "delay", "rounds": 121}', 422, "120"),
        ("PUT /v1/clock", '{"mode": "fast", "step": 1440}', 422, "steps 0 to 1439"),
        ("PUT /v1/clock", '{"mode": "slow"}', 422, "realtime"),
        ("POST /v1/clock/rounds", '{"count": 100001}', 422, "100000"),
        ("POST /v1/clock/rounds", '{"count": 0}', 422, "count"),
        ("POST /v1/sessions", '{"ders": ["pv74"]}', 422, 'Did you mean "pv740"?'),
        ("POST /v1/sessions/abc", '{"q_kvar": {"\\ud800": 1}}', 422, "q_kvar"),
        ("POST /v1/sessions/abc", "{}", 404, "Join again"),
        ("GET /v1/runs/99999999999999999999/rounds", "", 404, "no run"),
        ("GET /v1/bundle", "", 404, "no bundle"),
        ("POST /v1/bundle/rollback", "", 409, "no earlier bundle"),
        ("POST /v1/jobs", "{}", 409, "no trainer"),
    ],
)
def test_a_bad_request_is_explained_and_changes_nothing(unchanging, route, body, status, cause):
    before = unchanging.grid.state()
    response = unchanging.http.request(*route.split(), content=body)
    assert response.status_code == status
    assert response.headers["content-type"] == "application/problem+json"
    assert cause in response.json()["detail"]
    assert unchanging.grid.state() == before


def test_the_grid_accepts_the_examples_of_its_own_api_pages(rig, study):
    rig.serve(study)
    paths, tried = rig.http.get("/openapi.json").json()["paths"], 0
    for route in (
        "PUT /v1/clock",
        "POST /v1/reset",
        "POST /v1/clock/rounds",
        "POST /v1/perturbations",
        "POST /v1/events",
        "POST /v1/sessions",
    ):
        method, path = route.split()
        body = paths[path][method.lower()]["requestBody"]["content"]["application/json"]
        for example in body["examples"].values():
            response = rig.http.request(method, path, json=example["value"])
            assert response.is_success, response.text
            tried += 1
    assert tried > 10
