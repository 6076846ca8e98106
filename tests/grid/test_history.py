import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from equivar import load_study
from equivar_grid.history import source
from equivar_grid.history.series import resampled, rounds_per_point
from tests.dashboard.street import END, end_voltage_pu, write_street
from tests.grid.rig import DERS, EVENING
from tests.helpers import droop_bundle


def history(rig, run=1, **query):
    response = rig.http.get(f"/v1/runs/{run}/history", params=query)
    assert response.status_code == 200, response.text
    return response.json()


def whole_history(rig, **query):
    return next(found for _ in range(2000) if (found := history(rig, **query))["complete"])


def test_every_round_is_as_the_state_showed_it(rig, study):
    grid = rig.serve(study, models=droop_bundle(study))
    rig.follow(*DERS)
    grid.wait_for()
    assert history(rig)["round"] == []
    grid.set_clock("paused", step=720)
    grid.add_event({"kind": "cloud", "depth": 0.5, "after_rounds": 3, "duration_rounds": 4})
    states = [(grid.state(), grid.run_rounds(1)) for _ in range(10)]
    grid.set_clock("paused", step=EVENING, hold=True)
    grid.add_load("740", p_kw=300)
    states += [(grid.state(), grid.run_rounds(1)) for _ in range(5)]

    found = whole_history(rig, node="740", der="pv736")
    assert found["round"] == list(range(1, 16))
    assert [time[:19] for time in found["time"]] == [after.time for _, after in states]
    assert all(series["low"] == series["high"] for series in found["series"].values())
    series = {name: np.array(each["low"]) for name, each in found["series"].items()}
    for n, (before, after) in enumerate(states):
        twin = before.uncontrolled
        expected = {
            "solar_kw": sum(before.p_kw.values()),
            "uncontrolled:v_min_pu": twin.v_min_pu,
            "uncontrolled:loss_kw": twin.loss_kw,
            "uncontrolled:v:740:pu": twin.voltages_pu["740"],
            "q:pv736:kvar": after.q_kvar["pv736"],
            "q_max_kvar": max(after.q_kvar.values()),
        }
        if after.p_kw == before.p_kw:  # else the state has moved on to the next conditions
            expected |= {"v:740:pu": after.voltages_pu["740"], "loss_kw": after.loss_kw}
            expected |= {"v_min_pu": after.v_min_pu, "v_max_pu": after.v_max_pu}
        assert {name: series[name][n] for name in expected} == pytest.approx(expected, rel=1e-7)
    assert series["solar_kw"][3] == pytest.approx(series["solar_kw"][2] / 2)
    assert series["load_kw"][-1] == pytest.approx(
        study.run[EVENING : EVENING + 1].load_kva.real.sum() + 300
    )
    marks = [(mark["round"], mark["kind"]) for mark in found["marks"]]
    assert marks == [(3, "start"), (7, "end"), (10, "seek"), (10, "start")]


def test_thinning_keeps_a_dip_of_one_round_and_a_collapse(rig, tmp_path):
    grid = rig.serve(load_study(write_street(tmp_path)))
    grid.set_clock("paused", step=0, hold=True)
    for p_kw, after in (800, 700), (1e6, 1500):
        load = {"kind": "load", "bus": END, "p_kw": p_kw}
        grid.add_event(load | {"after_rounds": after, "duration_rounds": 1})
    grid.run_rounds(2000)

    found = whole_history(rig, points=10, node=END)
    assert (found["rounds_per_point"], found["round"][-2:]) == (256, [1792, 2000])
    dip = pytest.approx([1, 1, end_voltage_pu(800), 1, 1, 1, 1, 1], abs=1e-6)
    for name in "v_min_pu", f"v:{END}:pu", "uncontrolled:v_min_pu":
        assert found["series"][name]["low"] == dip
        assert found["series"][name]["high"] == pytest.approx([1] * 8, abs=1e-6)
    assert found["series"]["collapsed"]["high"] == [0, 0, 0, 0, 0, 1, 0, 0]
    assert whole_history(rig, after=1499, until=1502)["series"]["v_min_pu"]["low"][1] is None


def test_any_window_of_a_growing_run_has_the_extremes_of_its_rows(rig, study, monkeypatch):
    monkeypatch.setattr(source, "_WORK_S", 0.002)  # so that answers come in instalments
    monkeypatch.setattr("equivar_grid.history.source._PIECE_BYTES", 1)
    grid = rig.serve(study)
    grid.add_event({"kind": "load_noise", "std_share": 0.2, "every_rounds": 3})
    windows = [{}, {"last": 50}, {"after": 13}, {"after": 21, "until": 70}, {"until": 60}, {}]
    for count in 37, 1, 30, 64:
        grid.run_rounds(count)
        rows = rig.http.get("/v1/runs/1/rounds").json()["items"]
        loss_kw = [row["loss_kw"] for row in rows]
        for window in windows:
            found = whole_history(rig, points=8, **window)
            edges = [found["after"], *found["round"]]
            assert len(edges) <= 9 and edges[-1] == min(window.get("until", 999), len(rows))
            assert edges[0] == window.get("after", 0) or edges[0] <= len(rows) - window["last"]
            parts = np.split(loss_kw, edges)[1:-1]
            for name in "loss_kw", "uncontrolled:loss_kw":  # with no agents they are one
                assert found["series"][name]["low"] == pytest.approx(list(map(min, parts)))
                assert found["series"][name]["high"] == pytest.approx(list(map(max, parts)))


@given(st.lists(st.integers(1, 9), min_size=1), st.integers(2, 9), st.randoms())
def test_stretches_are_thinned_as_their_rounds_would_be(lengths, points, random):
    ends, values = np.cumsum(lengths), np.array([random.random() for _ in lengths])
    after = random.randrange(sum(lengths))
    until = random.randint(after + 1, sum(lengths))
    size = rounds_per_point(after, until, points)
    last = [n for n in range(after + 1, until + 1) if n % size == 0 or n == until]
    assert len(last) <= points
    found = resampled(ends, values[:, None], after, np.array(last))
    parts = np.split(np.repeat(values, lengths), [after, *last])[1:-1]
    assert found.low[:, 0].tolist() == list(map(min, parts))
    assert found.high[:, 0].tolist() == list(map(max, parts))


def test_an_earlier_run_is_served_unless_the_study_has_changed(rig, study):
    rig.serve(study).run_rounds(5)
    rig.close()
    rig.serve(study).run_rounds(2)
    assert [history(rig, run)["round"] for run in (1, 2)] == [[1, 2, 3, 4, 5], [6, 7]]
    rig.close()
    rig.serve(load_study(write_street(rig.folder)))
    refusal = rig.http.get("/v1/runs/1/history")
    assert (refusal.status_code, "another study" in refusal.text) == (409, True)


def test_mistakes_and_requests_past_the_limits_are_refused(rig, study):
    rig.serve(study)
    for route, status, words in [
        ("9/history", 404, "no run 9"),
        ("1/history?der=pv74", 422, 'Did you mean "pv740"'),
        ("1/history?node=nowhere", 422, 'no node "nowhere"'),
        ("1/history?points=2001", 422, "2000"),
        ("1/history?after=5&until=2", 422, "before"),
        ("1/history?" + "node=740&" * 13, 422, "12"),
    ]:
        response = rig.http.get(f"/v1/runs/{route}")
        assert (response.status_code, words in response.json()["detail"]) == (status, True), route
