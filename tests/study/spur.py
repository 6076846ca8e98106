"""A spur with one unit of its own, and the plain engine's daily time series of it."""

import pytest

from equivar import load_study
from tests.feeder.opendss.plain import PlainOpenDss

MODEL = """
New Circuit.spur basekv=11 pu=1.03 bus1=grid
New LoadShape.day npts=8 interval=3 mult=[1.5 0.8 0.4 0.2 0.3 0.9 2 1]
New LoadShape.sun npts=8 interval=3 mult=[0 0.07 0.5 1 0.85 0.22 0.13 0]
New LoadShape.mill like=sun qmult=[1 0.5 -0.5 1 0 0.2 0.3 1]
New Transformer.lift buses=[grid head] kvs=[11 11] kvas=[9000 9000] xhl=0.1
New Line.spur bus1=head bus2=yard r1=5 x1=5 r0=9 x0=12 c1=0 c0=0
New Load.yard bus1=yard kv=11 kw=500 kvar=200 daily=day vminpu=0.6 vmaxpu=1.4
New XYCurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.09 1.5] yarray=[1 1 0 0 -1 -1]
New XYCurve.vw npts=4 xarray=[0.5 1.03 1.08 1.5] yarray=[1 1 0.2 0.2]
New {unit} bus1=yard kv=11 vminpu=0.6 vmaxpu=1.4
{control}
Set VoltageBases=[11] MaxControlIter=1500
CalcVoltageBases
"""
STUDY = """
feeder = {{ source = "spur.dss", controls = "{controls}" }}
profiles = {{ train = "model", run = "model" }}
der = [{{ id = "u", bus = "yard", q_max_kvar = 10 {der} }}]
"""
PV = "PVSystem.u daily=sun kva=1000 pmpp=950 %cutin=0 %cutout=0 "
CONTROL = (
    "New InvControl.smart vvc_curve1=vv voltwatt_curve=vw deltaq_factor=0.2 deltap_factor=0.2 "
    "varchangetolerance=1e-7 voltagechangetolerance=1e-8 activepchangetolerance=1e-7 "
)
REGULATOR = "New RegControl.lift transformer=lift winding=2 ptratio=52.9 vreg=121 band=2 bus=yard"


def write_spur(folder, unit, control="", controls="frozen", der=""):
    (folder / "spur.dss").write_text(MODEL.format(unit=unit, control=control))
    (folder / "study.toml").write_text(STUDY.format(controls=controls, der=der))
    return load_study(folder)


def engine_series(study, nodes):
    """The voltages, loss and taps of each step."""
    plain = PlainOpenDss()
    plain.do(
        f'Redirect "{study.files[0]}"',
        "Solve",
        "Set mode=daily stepsize=3h number=1 tolerance=1e-10 maxiterations=200",
    )
    return [(*plain.solve(nodes), plain.taps()) for _ in range(8)]


def assert_equals_the_engine(study, run):
    for step, (v_pu, loss_kw, taps) in enumerate(engine_series(study, run.nodes)):
        assert run.lowest_pu[step] == pytest.approx(v_pu.min(), abs=1e-5)
        assert run.highest_pu[step] == pytest.approx(v_pu.max(), abs=1e-5)
        assert run.loss_kw[step] == pytest.approx(loss_kw, rel=1e-3)
        assert run.taps is None or run.taps[step].tolist() == taps
