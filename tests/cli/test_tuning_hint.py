"""`init` and `check` suggest tuning where it could help, and only there."""

import json
import re
import shlex

import pytest
from click.testing import CliRunner

from equivar import load_study
from equivar.simulation.survey import survey
from equivar_cli.main import cli
from tests.feeder.opendss.plain import PlainOpenDss

MODEL = """\
New Circuit.c basekv=12.47 bus1=head mvasc3=2200 mvasc1=2000
New LoadShape.day npts=24 interval=1 mult=[{shape}]
New Line.a bus1=head bus2=near r1=0.35 x1=0.55 r0=0.7 x0=1.6 length={near_km}
New Transformer.t buses=[near out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New Line.b bus1=out bus2=far r1=0.35 x1=0.55 r0=0.7 x0=1.6 length={far_km}
New Load.town bus1=far kv=12.47 kw=2400 kvar=900 vminpu=0.7 daily=day
New RegControl.r transformer=t winding=2 vreg=122 band=2 ptratio=60
{extra}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
STEADY, SWINGING = "1 " * 24, "1 0.1 " * 12
CAPACITOR = """\
New Capacitor.c bus1={bus} kv=12.47 kvar=100
New CapControl.c capacitor=c element=Line.a type=voltage ptratio=60 onsetting=100 offsetting=135
"""
SECOND_FEEDER = "New Line.other bus1=head bus2=aside r1=0.35 x1=0.55 r0=0.7 x0=1.6 length=1\n"
# The load drops about 0.0086 p.u. in each km, so 10 km leave the band and 3 km do not.
LOW_BEHIND, LOW_UPSTREAM = {"far_km": 10}, {"near_km": 8}
BUSY = {"near_km": 4, "shape": SWINGING}


def equivar(*arguments):
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    return result.stdout + result.stderr * bool(result.exit_code)


def init(folder, *options, near_km=1, far_km=1, shape=STEADY, extra=""):
    text = MODEL.format(near_km=near_km, far_km=far_km, shape=shape, extra=extra)
    (folder / "model.dss").write_text(text)
    return equivar("init", folder / "model.dss", "--der", "far:1", "--out", folder, *options)


def append(folder, text):
    with (folder / "study.toml").open("a") as file:
        file.write(text)


@pytest.mark.parametrize(
    ("model", "devices", "cause"),
    [
        ({}, None, None),
        (LOW_BEHIND, ["regulators"], "within reach of the regulators."),
        (BUSY, ["regulators"], "as 1 control makes many operations a day: regcontrol.r"),
        (LOW_UPSTREAM, None, None),
        (LOW_UPSTREAM | {"extra": CAPACITOR.format(bus="far")}, ["capacitors"], "the capacitors"),
        (LOW_UPSTREAM | {"extra": SECOND_FEEDER + CAPACITOR.format(bus="aside")}, None, None),
        (LOW_BEHIND | {"extra": "Set ControlMode=Off"}, None, None),
    ],
    ids=["in band", "behind", "busy", "upstream", "capacitor", "on another feeder", "frozen"],
)
def test_init_and_check_suggest_the_same(tmp_path, model, devices, cause):
    at_init = json.loads(init(tmp_path, "--json", **model))["tuning_hint"]
    checked = json.loads(equivar("check", tmp_path, "--json"))
    assert checked["run"]["tuning_hint"] == at_init
    assert (checked["run"]["violation_steps"] > 0) == (model not in ({}, BUSY))
    assert ("# tune = " in (tmp_path / "study.toml").read_text()) == bool(devices)
    assert (at_init and at_init["devices"]) == devices
    assert not cause or cause in at_init["reason"]


def test_init_prints_the_command_and_leaves_tuning_off(tmp_path):
    (folder := tmp_path / "my feeder").mkdir()
    command = shlex.split(init(folder, **LOW_BEHIND).splitlines()[-1])
    study, models = str(folder / "study.toml"), str(folder / "models")
    assert command == ["equivar", "train", study, "--tune", "regulators", "--out", models]
    assert not load_study(folder).spec.training.tune


def test_the_commented_table_works_as_it_stands(tmp_path):
    init(tmp_path, **LOW_BEHIND, extra=CAPACITOR.format(bus="far"))
    path, starts = tmp_path / "study.toml", r"\[+training|(tune|operation\w+|name|bounds|locked) ="
    path.write_text(re.sub(rf"(?m)^# (?={starts})", "", path.read_text()))
    printed = equivar("check", tmp_path)
    assert re.search(r"regcontrol\.r .*vreg 122 V, band 2 V.*; vreg from 118 to 126\n", printed)
    assert re.search(r"capcontrol\.c .*onsetting 100 V.*; locked\n", printed)
    assert "`train` tunes the regulators and capacitors." in printed
    assert "could help" not in printed


def test_check_counts_the_operations_that_opendss_makes(tmp_path):
    init(tmp_path, **BUSY)
    engine, taps = PlainOpenDss(tmp_path / "model.dss", hold=False), []
    engine.do("Set mode=daily stepsize=1h number=1")
    for _ in range(24):
        engine.do("Solve")
        taps += engine.taps()
    operations = sum(abs(taps[n + 1] - taps[n]) for n in range(23))
    assert re.search(rf"regcontrol\.r +{operations} ", equivar("check", tmp_path))


def test_a_locked_control_is_no_cause(tmp_path):
    init(tmp_path, **LOW_BEHIND, extra=CAPACITOR.format(bus="far"))
    append(tmp_path, '[[training.control]]\nname = "r"\nlocked = true\n')
    assert "--tune capacitors --out" in equivar("check", tmp_path)
    append(tmp_path, '[[training.control]]\nname = "c"\nlocked = true\n')
    assert "--tune" not in equivar("check", tmp_path)


def test_check_lists_the_faults_of_the_controls_tables(tmp_path):
    init(tmp_path)
    append(tmp_path, '[[training.control]]\nname = "r2"\nlocked = true\n')
    append(tmp_path, '[[training.control]]\nname = "r"\nbounds = { vreg = [124, 118] }\n')
    printed = equivar("check", tmp_path)
    assert 'training.control #1: the feeder has no live control "r2"' in printed
    assert "training.control #2: the bounds of vreg must be the least and then the most" in printed


def test_check_warns_of_a_tune_that_train_would_refuse(tmp_path):
    init(tmp_path, extra="Set ControlMode=Off")
    append(tmp_path, '[training]\ntune = ["regulators"]\n')
    assert any("its controls are frozen" in x for x in survey(load_study(tmp_path))["warnings"])
