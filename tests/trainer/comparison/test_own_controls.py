"""The row of a model's own InvControls, against OpenDSS running them."""

import pytest

from equivar import load_study
from equivar_trainer.comparison import compare
from equivar_trainer.report.tables import summary
from tests.feeder.opendss.plain import PlainOpenDss

MODEL = """
New Circuit.spur basekv=11 pu=1.02 bus1=grid
New Line.a bus1=grid bus2=yard r1=1.5 x1=2.5 r0=3 x0=6 c1=0 c0=0
New Line.b bus1=yard bus2=farm r1=1.5 x1=2.5 r0=3 x0=6 c1=0 c0=0
New Load.farm bus1=farm kv=11 kw=1000 kvar=300 vminpu=0.7 vmaxpu=1.3
New PVSystem.big bus1=farm kv=11 kva=1000 pmpp=900 %cutin=0 %cutout=0 {inverter}
New PVSystem.small bus1=yard.2 phases=1 kv=6.35 kva=200 pmpp=150 %cutin=0 %cutout=0
New XYCurve.vv npts=4 xarray=[0.9 0.97 1.03 1.06] yarray=[{shares}]
New InvControl.smart mode=voltvar vvc_curve1=vv deltaq_factor=0.3 varchangetolerance=1e-7
~ voltagechangetolerance=1e-8 {control}
Set VoltageBases=[11] MaxControlIter=500
CalcVoltageBases
"""
HOURS = (2.0, 0.0), (1.0, 0.5), (0.1, 1.0)
"""Load and sun, as shares."""


def write(folder, inverter="", control="", shares="1 0.2 -0.3 -1", ders=("big", "small")):
    (folder / "spur.dss").write_text(
        MODEL.format(inverter=inverter, control=control, shares=shares)
    )
    rows = [
        f"2025-06-21 {hour:02}:00,{1000 * load},{300 * load},{900 * sun},{150 * sun}"
        for hour, (load, sun) in enumerate(HOURS)
    ]
    header = "time,load:farm:kw,load:farm:kvar,pv:big:kw,pv:small:kw"
    (folder / "day.csv").write_text("\n".join([header, *rows]))
    text = '[feeder]\nsource = "spur.dss"\n[profiles]\ntrain = "day.csv"\nrun = "day.csv"\n'
    for der in ders:
        bus = "yard.2" if der == "small" else "farm"
        text += f'[[der]]\nid = "{der}"\nbus = "{bus}"\nq_max_kvar = 10\n'
    (folder / "study.toml").write_text(text)
    return load_study(folder / "study.toml")


@pytest.mark.parametrize(
    ("inverter", "control"),
    [
        ("", ""),
        ("kvarmax=150 kvarmaxabs=100", ""),
        ("kvarmax=500 kvarmaxabs=300", "refreactivepower=varmax"),
        ("wattpriority=yes", "refreactivepower=varmax"),
        ("kva=910", "refreactivepower=varmax"),
    ],
)
def test_the_row_is_what_opendss_does_with_the_model(tmp_path, inverter, control):
    comparison = compare(write(tmp_path, inverter, control), [], draws=1)
    assert list(comparison.outcomes) == ["none", "as-is", "opf"]
    assert list(comparison.stress.delay) == ["as-is"]
    found = summary(comparison)
    for part in found["controllers"], found["certificates"], found["stress"]["errors"]:
        assert part["invcontrol"] == part["as-is"]
    run, plain = comparison.outcomes["invcontrol"].run, PlainOpenDss(tmp_path / "spur.dss")
    for step, (load, sun) in enumerate(HOURS):
        plain.scale_loads({"farm": load})
        plain.do(f"BatchEdit PVSystem..* irradiance={sun}")
        v_pu, loss_kw = plain.solve(run.nodes)
        reactive_kvar = abs(plain.kvar("PVSystem.big")) + abs(plain.kvar("PVSystem.small"))
        assert run.reactive_kvar[step] == pytest.approx(reactive_kvar, abs=0.1)
        assert run.lowest_pu[step] == pytest.approx(v_pu.min(), abs=5e-6)
        assert run.highest_pu[step] == pytest.approx(v_pu.max(), abs=5e-6)
        assert run.loss_kw[step] == pytest.approx(loss_kw, rel=2e-4)
    assert run.reactive_kvar.max() > 100


@pytest.mark.parametrize(
    ("changes", "has_row", "note"),
    [
        ({"shares": "0 1 0 -1"}, False, "curve of big, small rises or jumps"),
        ({"ders": ["big"]}, True, "keep their nominal kvar: pvsystem.small"),
        ({"ders": ["new"]}, False, "invcontrol is left out"),
    ],
)
def test_what_the_row_cannot_hold_is_said(tmp_path, changes, has_row, note):
    comparison = compare(write(tmp_path, **changes), ["invcontrol"], draws=0)
    assert ("invcontrol" in comparison.outcomes) == has_row
    assert any(note in text for text in comparison.notes), comparison.notes
