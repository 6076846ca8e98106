"""`init` and `check` on models whose controls are off, timed, on a clock, or set wrongly."""

import numpy as np
import pytest

from equivar import load_study, simulate
from equivar.feeder.opendss import read_opendss
from equivar.simulation.survey import survey
from equivar_cli.starter.study import write_study
from tests.feeder.opendss.plain import PlainOpenDss

MODEL = """\
New Circuit.c basekv=12.47 bus1=head mvasc3=220 mvasc1=200
New LoadShape.day {shape}
New Line.a bus1=head bus2=near r1=0.35 x1=0.55 r0=0.7 x0=1.6 length=5
New Transformer.t buses=[near out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New Line.b bus1=out bus2=far r1=0.35 x1=0.55 r0=0.7 x0=1.6 length=3
New Load.town bus1=far kv=12.47 kw=2400 kvar=900 vminpu=0.7 daily=day
{controls}
Set VoltageBases=[12.47]
CalcVoltageBases
{solve}Set ControlMode={mode}
"""
HOURS = "npts=24 interval=1 mult=[" + " ".join(f"{x:.2f}" for x in np.linspace(0.2, 1, 24)) + "]"
DIP = "npts=12 sinterval=10 mult=[1 1 1 1 1 1 1 0.2 0.2 1 1 1]"
REGULATOR = "New RegControl.r transformer=t winding=2 vreg=116 band=2.5 ptratio=60 delay=45"


def written(folder, shape, controls, mode="static"):
    """The study that `init` writes, run on the model's own shapes with its one DER dark."""
    solve = "Solve\n" if mode == "time" else ""  # so that the run starts in the regulator's band
    text = MODEL.format(shape=shape, controls=controls, mode=mode, solve=solve)
    (script := folder / "model.dss").write_text(text)
    path = folder / "study.toml"
    write_study(str(script), [("far", 50.0)], path)
    lines = path.read_text().replace("[profiles]", '[profiles]\nrun = "model"').splitlines()
    path.write_text("\n".join("p_peak_kw = 0" if x.startswith("p_peak") else x for x in lines))
    return script, load_study(path)


def engine_day(script, nodes, mode="static"):
    engine = PlainOpenDss(script, hold=False)
    engine.do("Set mode=daily stepsize=1h number=1", f"Set ControlMode={mode}")
    return [np.array(part) for part in zip(*(engine.solve(nodes) for _ in range(24)), strict=True)]


def test_controls_that_are_off_stay_off(tmp_path):
    script, study = written(tmp_path, HOURS, REGULATOR.replace("116", "124"), "off")
    run = simulate(study)
    v_pu, _ = engine_day(script, run.nodes, "off")
    assert study.spec.feeder.controls == "frozen"
    assert run.lowest_pu == pytest.approx(v_pu.min(axis=1), abs=1e-6)
    assert run.violation_steps > 0
    assert any("has its controls off" in note for note in read_opendss(script, "live").notes)


def test_a_model_in_time_mode_rides_out_a_short_dip(tmp_path):
    _, study = written(tmp_path, DIP, REGULATOR, "time")
    assert study.spec.feeder.controls == "timed"
    assert simulate(study).tap_operations == 0
    path = tmp_path / "study.toml"
    path.write_text(path.read_text().replace('controls = "timed"', 'controls = "live"'))
    hurried = simulate(load_study(path))
    assert hurried.tap_operations > 0
    assert any("is in time mode" in text for text in hurried.warnings)


def test_a_capacitor_on_a_clock_switches_at_its_hours(tmp_path):
    bank = "New Capacitor.k bus1=far kv=12.47 kvar=800\n"
    bank += "New CapControl.k capacitor=k element=line.b type=time on=16 off=21"
    script, study = written(tmp_path, HOURS, bank)
    run = simulate(study)
    assert np.flatnonzero(run.taps[:, 0]).tolist() == [15, 16, 17, 18, 19]
    assert run.loss_kw == pytest.approx(engine_day(script, run.nodes)[1], rel=1e-5)


def test_check_warns_of_a_regulator_at_its_last_tap_and_of_its_pt_ratio(tmp_path):
    _, study = written(tmp_path, HOURS, REGULATOR + " ptratio=20")
    warnings = " ".join(survey(study)["warnings"])
    assert "regcontrol.r stays at its last tap (-16)" in warnings
    assert "ask for 0.32 p.u. A ratio of 60 gives 120 V" in warnings
    assert "regcontrol.r in 24 of 24 steps" in warnings
