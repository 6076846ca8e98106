"""Live regulators and capacitors in the grid's state."""

import pytest

from equivar import load_study
from equivar.client import Agent
from tests.feeder.opendss.plain import HILLSIDE, PlainOpenDss
from tests.grid.test_runs import replayed
from tests.helpers import droop_bundle
from tests.simulation.test_timed import timed_study

STUDY = """
feeder = { source = "hillside.dss", controls = "live" }
profiles = { train = "day.csv", run = "day.csv" }
der = [{ id = "farm", bus = "Farm", q_max_kvar = 900, p_peak_kw = 100 }]
"""


def write_hillside(folder):
    """The feeder at nominal load, with live controls."""
    (folder / "hillside.dss").write_text(HILLSIDE.read_text())
    (folder / "day.csv").write_text("time,pv:farm:kw\n2025-06-21 00:00,0\n2025-06-21 01:00,0\n")
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


class Swing:
    def step(self, reading):
        return reading.q_min_kvar if reading.q_kvar > 0 else reading.q_max_kvar


def test_the_state_shows_the_taps_that_opendss_reaches(rig):
    grid, plain = (
        rig.serve(load_study(write_hillside(rig.folder))),
        PlainOpenDss(HILLSIDE, hold=False),
    )
    regulator, capacitor = grid.state().controls
    assert (regulator.kind, capacitor.kind) == ("regulator", "capacitor")
    plain.dss.RegControls.First()
    assert regulator.position == plain.dss.RegControls.TapNumber() != 0
    grid.add_load("farm", p_kw=500, q_kvar=500)
    plain.do("New Load.added bus1=farm kv=12.47 kw=500 kvar=500 vminpu=0.5", "Solve")
    moved = grid.state().controls[0]
    assert moved.position == plain.dss.RegControls.TapNumber() > regulator.position
    assert moved.operations - regulator.operations == moved.position - regulator.position
    assert not moved.hunting and not grid.state().warnings


def test_a_regulator_that_follows_a_swinging_der_hunts_until_a_minute_has_passed(rig):
    grid = rig.serve(load_study(write_hillside(rig.folder)))
    with Agent(rig.url, {"farm": Swing()}):
        grid.wait_for()
        state = grid.run_rounds(20)
    assert state.controls[0].hunting
    assert any(text.startswith(f"Hunting: {state.controls[0].name}") for text in state.warnings)
    assert not grid.run_rounds(400).controls[0].hunting


def test_a_countdown_goes_on_through_a_restart_and_replays(rig):
    study = timed_study(rig.folder)
    grid = rig.serve(study)
    (resting,) = grid.state().controls
    grid.add_load("far", p_kw=0, q_kvar=900)
    assert (resting.moves_in_s, grid.run_rounds(50).controls[0].moves_in_s) == (None, 15)
    rig.close()

    grid = rig.serve(study)
    assert grid.state().controls[0].moves_in_s == 15
    grid.run_rounds(40)
    taps = [row.taps[resting.name] - resting.position for row in grid.rows(2)]
    assert taps == [0] * 30 + [1] * 6 + [2] * 4
    assert [replayed(rig.store, run).identical for run in (1, 2)] == [True, True]


def test_the_uncontrolled_feeder_waits_as_long_whether_or_not_anyone_looks(rig):
    grid = rig.serve(timed_study(rig.folder))
    grid.add_load("far", p_kw=0, q_kvar=900)
    waiting, moved = grid.run_rounds(79), grid.run_rounds(4)
    assert moved.v_min_pu != waiting.v_min_pu
    for state in waiting, moved:  # with no agent, the two feeders are the same
        assert state.uncontrolled.voltages_pu == pytest.approx(state.voltages_pu, abs=1e-9)


def test_a_feeder_with_no_live_controls_lists_none(rig, study):
    assert rig.serve(study).state().controls == []


def test_taps_survive_a_restart_and_every_run_replays(rig):
    study = load_study(write_hillside(rig.folder))
    models = droop_bundle(study, epsilon=0.1)
    grid = rig.serve(study, models=models)
    first = grid.state().controls[0]
    rig.follow("farm")
    grid.wait_for()
    load = grid.add_load("farm", p_kw=-1500, q_kvar=-1500)
    grid.run_rounds(10)
    grid.remove(load.id)
    before, summary = grid.run_rounds(10), grid.summary()
    assert summary.tap_operations == before.controls[0].operations - first.operations > 0
    rig.close()

    grid = rig.serve(study, models=models)
    after = grid.state()
    assert (after.controls, grid.summary()) == (before.controls, summary)
    assert after.voltages_pu == pytest.approx(before.voltages_pu, abs=1e-12)
    rig.follow("farm")
    grid.wait_for()
    grid.run_rounds(10)

    memoryless = grid.reset(q_kvar=before.q_kvar).controls[0]
    assert memoryless.position != before.controls[0].position, "the tap must depend on the path"
    taps = {control.name: control.position for control in before.controls}
    again = grid.reset(q_kvar=before.q_kvar, taps=taps)
    assert again.voltages_pu == pytest.approx(before.voltages_pu, abs=1e-7)
    grid.run_rounds(10)
    assert [replayed(rig.store, run).identical for run in (1, 2, again.run)] == [True] * 3
