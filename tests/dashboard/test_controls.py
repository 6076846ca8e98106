"""A timed regulator on the dashboard."""

from playwright.sync_api import expect

from tests.helpers import droop_bundle
from tests.simulation.test_timed import timed_study


def test_a_tuned_regulator_shows_its_settings_counts_down_and_its_taps_are_drawn(
    rig, visit, tmp_path
):
    study = timed_study(tmp_path)
    grid = rig.serve(study, models=droop_bundle(study.tuned({"regcontrol.r": {"delay": 50}})))
    grid.reset()
    grid.add_load("far", p_kw=0, q_kvar=900)
    grid.run_rounds(20)
    page = visit(rig.url)
    expect(page.locator("#control-list > li")).to_contain_text("moves in 40 s")
    expect(page.locator("#control-list .tuned")).to_have_text(["delay 50 s (model: 40)"])
    expect(page.locator("#control-list .settings")).to_contain_text("set point 120 V")
    expect(page.locator("#bundle")).to_contain_text("1 control tuned")

    (control,) = grid.run_rounds(120).controls
    expect(page.locator("#control-list .warn")).to_be_hidden()
    expect(page.locator("#taps-trend .time").last).to_contain_text("12:01")
    page.locator("#taps-trend .chart").press("End")
    expect(page.locator("#readout")).to_contain_text(f"regcontrol.r {control.position:g}")
