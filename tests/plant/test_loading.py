"""Loading in runs, on cables so short that it is |s| over the rating."""

from dataclasses import replace

import numpy as np
import pytest

from equivar import load_study, simulate
from equivar.control.curves import PiecewiseCurve
from equivar.control.fleet import Fleet
from equivar.plant.base import Plant
from equivar.plant.loading import loading_text
from equivar.simulation.plain_loop import emulate
from equivar.simulation.survey import survey

AMPS_OF_100_KVA = 100 / np.sqrt(3) / 0.4
FEEDER = f"""
source = [{{ bus = "grid", kv = 0.4 }}]
line = [
    {{ from = "grid", to = "farm", name = "old", r_ohm = 1e-6, x_ohm = 1e-6, \
rating_a = {AMPS_OF_100_KVA} }},
    {{ from = "grid", to = "farm", name = "thin", r_ohm = 1e-6, x_ohm = 1e-6, closed = false, \
rating_a = {AMPS_OF_100_KVA / 10} }},
    {{ from = "farm", to = "shed", r_ohm = 0.1, x_ohm = 0.1 }},
]
load = [{{ bus = "farm", p_kw = 10 }}]
"""
STUDY = """
feeder.source = "feeder.toml"
profiles = { train = "day.csv", run = "day.csv" }
der = [{ id = "roof", bus = "farm", q_max_kvar = 50 }]
"""
SOLAR_KW = 0, 70, 130, 100


def rated_study(folder, extra="", der_keys=""):
    """The cable of 100 kVA carries 10, 60, 120 and 90 kW."""
    rows = (f"2025-06-21 {10 + hour}:00,10,{kw}" for hour, kw in enumerate(SOLAR_KW))
    (folder / "day.csv").write_text("\n".join(["time,load:farm:kw,pv:roof:kw", *rows]))
    (folder / "feeder.toml").write_text(FEEDER)
    (folder / "study.toml").write_text(STUDY.replace("= 50", f"= 50{der_keys}") + extra)
    return load_study(folder / "study.toml")


def absorbing(study):
    return Fleet(study.ders, (PiecewiseCurve(np.array([0.5, 0.6]), np.array([0, -50.0])),), 1.0)


@pytest.mark.parametrize("loop", [simulate, emulate])
def test_a_run_says_where_and_when_and_what_q_adds(tmp_path, loop):
    study = rated_study(tmp_path)
    run = loop(study, absorbing(study))
    assert run.loading.highest_percent == pytest.approx(np.hypot([10, 60, 120, 90], 50), rel=1e-4)
    assert run.metrics()["loading_max_percent"] == pytest.approx(130, rel=1e-4)
    assert loading_text(run.metrics()) == (
        "130.0 % on old at 2025-06-21 12:00, where reactive power adds 10.0 points; "
        "2 steps overloaded; no rating for 1 of 2 branches"
    )


@pytest.mark.parametrize("loop", [simulate, emulate])
def test_curtailed_power_loads_nothing(tmp_path, loop):
    study = rated_study(tmp_path, der_keys=', s_kva = 130, priority = "reactive"')
    peak = loop(study, absorbing(study)).loading.peak  # beside 50 kvar there is room for 120 kW
    assert peak.percent == pytest.approx(np.hypot(110, 50), rel=1e-4)
    assert peak.from_q_percent == pytest.approx(np.hypot(110, 50) - 110, rel=1e-3)


def test_without_control_q_adds_nothing_and_check_warns(tmp_path):
    study = rated_study(tmp_path)
    found = survey(study)
    for metrics in simulate(study).metrics(), found["run"]:
        assert metrics["loading_max_percent"] == pytest.approx(120, rel=1e-4)
        assert (metrics["loading_from_q_percent"], metrics["overload_steps"]) == (0, 1)
    assert sum("old is overloaded" in warning for warning in found["warnings"]) == 1


def test_a_step_is_judged_on_the_lines_that_are_closed_in_it(tmp_path):
    event = '[[event]]\nkind = "switch"\nstep = 1\nduration_minutes = 60\nclose = ["thin"]\n'
    loading = simulate(rated_study(tmp_path, event)).loading
    assert loading.highest_percent == pytest.approx([10, 300, 120, 90], rel=1e-4)
    assert loading.branch_percent == pytest.approx({"old": 120, "thin": 300}, rel=1e-4)
    assert (loading.peak.branch, loading.peak.step) == ("thin", 1)


def test_a_feeder_without_ratings_says_so(study):
    metrics = simulate(study).metrics()
    assert metrics["loading_max_percent"] is metrics["overload_steps"] is None
    assert "no ratings" in loading_text(metrics)


@pytest.mark.parametrize("base", [object, Plant])
def test_a_plant_with_only_the_power_flow_runs(tmp_path, base):
    study = rated_study(tmp_path)
    whole = study.plant()

    class OwnPlant(base):
        nodes, node_buses = whole.nodes, whole.node_buses
        solve, linearise, linear_model = whole.solve, whole.linearise, whole.linear_model

    class OwnFeeder:
        def __getattr__(self, name):
            return getattr(study.feeder, name)

        def plant(self, ders=(), model="ac"):
            return OwnPlant()

    for fleet in None, absorbing(study):
        run = simulate(replace(study, feeder=OwnFeeder()), fleet)
        assert run.loss_kwh == pytest.approx(simulate(study, fleet).loss_kwh, rel=1e-4)
        assert run.metrics()["loading_max_percent"] is None
