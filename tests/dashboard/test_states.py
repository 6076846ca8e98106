"""The dashboard while parts of the system are missing, locked or being replaced."""

import os
import sys

from playwright.sync_api import expect

from equivar import load_study
from equivar.client import Agent, GridClient
from equivar_cli.supervisor.preflight import free_ports
from equivar_cli.supervisor.processes import Supervisor
from tests.dashboard.street import click_load, figure, press, write_street
from tests.grid.rig import Rig
from tests.grid.test_controls import Swing, write_hillside
from tests.helpers import droop_bundle, two_input_bundle
from tests.waiting import until


def test_a_token_comes_from_the_address_or_a_form(start_equivar, visit, tmp_path, monkeypatch):
    monkeypatch.setenv("EQUIVAR_TOKEN", token := "a-long+token/for=the&dashboard")
    stack = start_equivar(write_street(tmp_path), external=["*"])

    page = visit(f"{stack.url}/#token={token}")
    click_load(page, 5)
    expect(page.locator("#events li")).to_have_count(1)
    assert page.url == f"{stack.url}/"
    page.reload()
    expect(page.locator("#events li")).to_have_count(1)

    page = visit(stack.url, refusals=True)
    expect(page.get_by_role("heading", name="This grid needs a token")).to_be_visible()
    page.get_by_label("Token").fill("wrong")
    press(page, "Connect")
    expect(page.locator("#gate")).to_contain_text("That token was refused")
    page.get_by_label("Token").fill(token)
    press(page, "Connect")
    expect(figure(page, "verdict").first).to_have_text("In band")
    expect(page.locator("#gate")).to_be_hidden()


def test_a_dead_agent_and_a_lost_grid_are_shown_until_they_return(start_equivar, visit, tmp_path):
    stack = start_equivar(write_street(tmp_path))
    page = visit(stack.url, refusals=True)
    expect(figure(page, "health").first).to_have_text("1 of 1 online")

    stack.agents["roof"].kill()
    expect(figure(page, "health")).to_have_text(["0 of 1 online", "dead: 1"])
    press(page, "Step")
    expect(page.locator("#ders li")).to_contain_text("Setpoint held · 1 round missed")

    stack.grid.kill()
    expect(page.get_by_role("alert")).to_contain_text("The grid does not answer")
    expect(page.locator("#live")).to_have_attribute("inert", "")
    stack.grid.start()
    stack.agents["roof"].start()
    stack.wait_for_agents()
    expect(page.locator("#unreachable")).to_be_hidden()
    expect(figure(page, "health").first).to_have_text("1 of 1 online")


def test_a_grid_with_no_bundle_and_no_trainer_says_so(visit, tmp_path):
    port, study = free_ports(), write_street(tmp_path)
    command = [sys.executable, "-m", "equivar_grid", "--port", str(port), "--study", str(study)]
    with Supervisor(tmp_path) as supervisor, GridClient(url := f"http://127.0.0.1:{port}") as grid:
        supervisor.start("grid", command, os.environ)
        grid.wait_for([])
        page = visit(url)
        expect(page.locator("#warnings")).to_contain_text("There are no curves yet")
        expect(page.locator("#ders .badge")).to_have_text("waiting")
        expect(page.locator("#curves")).to_contain_text("without a trainer")
        expect(page.get_by_role("button", name="Retrain")).to_be_hidden()
        page.close()  # before the grid stops


def test_retrained_curves_are_rolled_out_and_back(start_equivar, visit):
    stack = start_equivar(with_trainer=True, ders_per_process=5)
    page, first = visit(stack.url), stack.client.bundle().id
    curve = page.locator("#ders .line").first
    expect(page.locator("#bundle")).to_contain_text("droop")
    droop = until(lambda: curve.get_attribute("d"))

    page.get_by_label("Method").select_option("paper")
    press(page, "Retrain")
    expect(page.get_by_role("progressbar", name="Training")).to_be_visible()
    page.get_by_role("button", name="Roll out paper").click(timeout=240_000)
    expect(page.locator("#bundle")).to_contain_text("paper")
    expect(curve).not_to_have_attribute("d", droop)
    assert stack.client.bundle().method == "paper"

    press(page, "Roll back")
    expect(curve).to_have_attribute("d", droop)
    assert stack.client.bundle().id == first


def test_taps_hunting_and_a_curve_that_reads_the_power_are_shown(rig, visit, tmp_path):
    path = write_hillside(tmp_path)
    (tmp_path / "day.csv").write_text("time,pv:farm:kw\n2025-06-21 00:00,0\n2025-06-21 01:00,90\n")
    study = load_study(path)
    grid = rig.serve(study, models=two_input_bundle(study))
    page, regulator = visit(rig.url), grid.state().controls[0]
    expect(page.locator("#controls li").first).to_contain_text(f"tap +{regulator.position:.0f}")
    expect(page.locator("#bundle")).to_contain_text("on voltage and available power")
    curve, dark = page.locator("#ders .line"), page.locator("#ders .other-power").first
    expect(curve).to_have_attribute("d", until(lambda: dark.get_attribute("d")))
    grid.set_clock("paused", step=1)
    expect(page.locator("#ders .reading")).to_contain_text("90.0 kW")
    expect(curve).not_to_have_attribute("d", dark.get_attribute("d"))
    with Agent(rig.url, {"farm": Swing()}):
        grid.wait_for()
        grid.run_rounds(20)
    expect(page.locator("#controls .badge").first).to_be_visible()
    expect(page.locator("#warnings")).to_contain_text("Hunting")


def test_a_step_size_that_fails_the_ac_check_is_shown_before_any_round(visit, study, tmp_path):
    reactance = study.plant().linear_model().reactance
    bundle = droop_bundle(study, gain=400, checked=[1.5 * reactance])
    between = (bundle.certificate.epsilon_max + bundle.certificate.epsilon_max_checked) / 2
    with Rig(tmp_path) as rig:
        rig.serve(study, models=bundle, epsilon=between)
        page = visit(rig.url)
        expect(page.locator("#warnings")).to_contain_text("certified on the linear model alone")
        expect(page.locator("#date")).to_contain_text("round 0")
        page.close()  # before the grid stops
