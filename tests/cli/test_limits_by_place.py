import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner

from equivar import load_study, simulate
from equivar_cli.main import cli
from tests.study.ridge import ridge, voltages_pu

SUBSTATION = """\
New Circuit.works basekv=66 pu=1.07 bus1=supply
New Transformer.main buses=[supply yard] kvs=[66 11] kvas=[8000 8000] xhl=7 taps=[1.05 1]
New Line.out bus1=yard bus2=works r1=0.4 x1=0.5 r0=1 x0=1.5 c1=0 c0=0 length=1
New Load.works bus1=works kv=11 kw=900 pf=0.96
Set VoltageBases=[66 11]
CalcVoltageBases
"""


def command(*arguments):
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_init_exempts_a_high_supply_so_that_the_feeder_itself_is_judged(tmp_path):
    (tmp_path / "works.dss").write_text(SUBSTATION)
    said = "upstream of the substation transformer: bus supply (66 kV)"
    assert said in command("init", tmp_path / "works.dss", "--out", tmp_path)
    text = (tmp_path / "study.toml").read_text()
    assert f"# Exempt from the band, as {said}" in text
    study = load_study(tmp_path)
    assert study.spec.profiles.train[0].household_kw == 5
    run = simulate(study)
    assert run.violation_steps == 0
    assert run.v_max_pu == pytest.approx(1.07 / 1.05, abs=0.003)
    assert np.max(run.node_highest_pu) == pytest.approx(1.07, abs=0.001)
    assert "0.95 to 1.05 p.u.; exempt: bus supply" in command("check", tmp_path)


def test_check_and_compare_say_where_the_band_is_left(tmp_path):
    ridge(tmp_path)
    lowest_pu = voltages_pu()[1][-1]
    checked = command("check", tmp_path)
    assert "1 node, with 1 of 1 loaded buses (the feeder gives no numbers of customers)" in checked
    assert f"end: 120 min, at worst {lowest_pu:.4f} p.u., {0.95 - lowest_pu:.4f} past" in checked

    printed = command("compare", tmp_path, "--controllers=droop", "--draws=0", "--out", tmp_path)
    row = ["none", "1", "1", "end", "120", "end", f"{lowest_pu - 0.95:+.4f}"]
    assert row in [line.split() for line in printed.splitlines()]
    found = json.loads((tmp_path / "results.json").read_text())["out_of_band"]
    assert found["none"] == json.loads(command("check", tmp_path, "--json"))["run"]["out_of_band"]
    assert found["opf"]["nodes"] == []
    (listed,) = csv.DictReader((tmp_path / "out_of_band.csv").read_text().splitlines())
    assert (listed["controller"], listed["node"], listed["steps"]) == ("none", "end", "2")
