"""The dashboard on a large feeder and on a three-phase one."""

import pytest
from playwright.sync_api import expect

from equivar import load_study
from equivar_cli.testing.rig import droop_bundle
from tests.dashboard.street import der_on_map, figure, press
from tests.study.ridge import ridge, zone

_THREE_PHASE = """
New Circuit.pair basekv=4.16 pu=1 bus1=station MVAsc3=1e6 MVAsc1=1e6
New Line.main bus1=station bus2=end phases=3 r1=0.5 x1=1 r0=0.5 x0=1 c1=0 c0=0 length=1
New Load.second bus1=end.2 phases=1 kv=2.4 kw=1500 kvar=0
Set voltagebases=[4.16]
Calcvoltagebases
"""


def study_of(folder, source, ders):
    tables = [f'[[der]]\nid = "{name}"\nbus = "{bus}"\nq_max_kvar = 5\n' for name, bus in ders]
    head = f'name = "s"\nfeeder = {{ source = "{source}" }}\n'
    head += "limits = { v_min_pu = 0.95, v_max_pu = 1.05 }\n"
    (folder / "study.toml").write_text(head + "".join(tables))
    return load_study(folder)


def serve(rig, study):
    return rig.serve(study, models=droop_bundle(study))


def test_one_of_1200_buses_and_100_ders_can_be_found_and_clicked(rig, visit, tmp_path):
    lines = [
        f'{{ from = "b{(n - 1) // 2}", to = "b{n}", r_ohm = 0.1, x_ohm = 0.1 }}'
        for n in range(1, 1200)
    ]
    (tmp_path / "tree.toml").write_text(
        f'source = [{{ bus = "b0", kv = 11 }}]\nline = [{", ".join(lines)}]\n'
        'load = [{ bus = "b1199", p_kw = 10 }]'
    )
    ders = [(f"pv{n}", f"b{n}") for n in range(200, 1200, 10)]
    serve(rig, study_of(tmp_path, "tree.toml", ders))
    page = visit(rig.url)
    expect(page.locator("#study-facts")).to_contain_text("1,200 buses · 100 DERs")

    expect(page.locator("#ders li")).to_have_count(12)
    press(page, "Show more")
    expect(page.locator("#ders li")).to_have_count(60)
    page.get_by_label("Find a DER").fill("PV119")
    expect(page.locator("#ders h3")).to_contain_text(["pv1190"])

    page.mouse.move(*der_on_map(page, "pv700"))
    page.keyboard.down("Control")  # the page is scrolled, so a plain wheel would scroll it back
    page.mouse.wheel(0, -400)
    page.keyboard.up("Control")
    expect(page.locator("#map")).not_to_contain_class("dense")
    page.mouse.click(*der_on_map(page, "pv700"))
    expect(page.locator("#events")).to_contain_text("5 kW at bus b700")


def test_a_three_phase_bus_is_judged_by_its_worst_node(rig, visit, tmp_path):
    pytest.importorskip("opendssdirect")
    (tmp_path / "pair.dss").write_text(_THREE_PHASE)
    grid = serve(rig, study_of(tmp_path, "pair.dss", [("roof", "end.2")]))
    grid.set_clock("paused", step=1140)
    v_pu = grid.state().voltages_pu
    assert v_pu["end.2"] < 0.95 < min(v_pu["end.1"], v_pu["end.3"])

    page = visit(rig.url)
    expect(figure(page, "verdict").first).to_have_text("1 bus out of band")
    page.mouse.click(*der_on_map(page))
    expect(page.locator("#events")).to_contain_text("5 kW at bus end")
    phases = page.locator("#tip p").filter(has_text="p.u.")
    expect(phases).to_contain_text(["end.1", "end.2", "end.3"])
    expect(phases.filter(has_text="under the band")).to_contain_text("end.2")


def test_the_map_judges_each_bus_by_its_own_band(rig, visit, tmp_path):
    study = ridge(tmp_path, 'exempt = ["end"]\n' + zone("mid", v_min_pu=0.98))
    grid = serve(rig, study)
    grid.set_clock("paused", step=3)
    page = visit(rig.url)
    expect(page.locator("#verdict")).to_contain_text("1 bus out of band")
    expect(page.locator("#legend")).to_contain_text("exempt")
    page.mouse.move(*der_on_map(page, "unit"))
    expect(page.locator("#tip")).to_contain_text("Exempt from the band")
    expect(page.locator("#tip")).not_to_contain_text("under the band")
