"""A timed regulator on the dashboard."""

from playwright.sync_api import expect

from tests.simulation.test_timed import timed_study


def test_a_regulator_counts_down_and_its_taps_are_drawn(start_equivar, visit, tmp_path):
    stack = start_equivar(timed_study(tmp_path).path, external=["*"])
    stack.client.reset()
    stack.client.add_load("far", p_kw=0, q_kvar=900)
    stack.client.run_rounds(20)
    page = visit(stack.url)
    expect(page.locator("#control-list li")).to_contain_text("moves in 30 s")

    (control,) = stack.client.run_rounds(120).controls
    expect(page.locator("#control-list .warn")).to_be_hidden()
    expect(page.locator("#taps-trend .time").last).to_contain_text("12:01")
    page.locator("#taps-trend .chart").press("End")
    expect(page.locator("#readout")).to_contain_text(f"regcontrol.r {control.position:g}")
