"""A small OpenDSS model with shapes, and the engine's own time series of it."""

import numpy as np

from equivar import load_study
from tests.feeder.opendss.plain import PlainOpenDss

STREET = """\
New Circuit.street basekv=0.4 bus1=head mvasc3=1000 mvasc1=1000
New Line.a bus1=head bus2=home r1=0.02 x1=0.01 r0=0.05 x0=0.03 c1=0 c0=0 length=1
New LoadShape.day npts=4 interval=6 mult=[0.5 3 4 2]
New LoadShape.sun npts=12 interval=2 mult=[0 0 0.12 0.25 0.8 1.1 0.9 0.22 0.15 0.05 0.17 0]
"""
WIDE = "vminpu=0.5 vmaxpu=1.5"
"""So that an element draws what it is set to, at any voltage."""
ONE = f"phases=1 kv=0.23 {WIDE}"
THREE = f"bus1=home kv=0.4 {WIDE}"
IDLE_DER = '[[der]]\nid = "idle"\nbus = "{}"\nq_max_kvar = 1\np_peak_kw = 0\n'
HOUSE = f"New Load.house bus1=home.1 {ONE} kw=2 daily=day\n"


def street_study(folder, elements, profiles='train = "model"\nrun = "model"', ders=None, feeder=""):
    ending = "\nSet VoltageBases=[0.4]\nCalcVoltageBases\nSolve\n"
    (folder / "street.dss").write_text(STREET + elements + ending)
    (folder / "study.toml").write_text(
        f'[feeder]\nsource = "street.dss"\n{feeder}\n[profiles]\n{profiles}\n'
        + (ders or IDLE_DER.format("home"))
    )
    return load_study(folder)


def engine_series(study, mode):
    """What each load draws and each generator makes, and the voltages, in the engine's own run."""
    plain, feeder = PlainOpenDss(study.files[0]), study.feeder
    plain.do(f"Set mode={mode} number=1 stepsize={round(60 * study.run.profiles.step_minutes)}s")
    names, nodes = [*feeder.circuit.loads, *feeder.generator_elements.values()], study.plant().nodes
    powers, v_pu = [], []
    for _ in range(len(study.run)):
        v_pu.append(plain.solve(nodes)[0])
        for name in names:
            plain.dss.Circuit.SetActiveElement(name)
            powers.append(complex(*plain.dss.CktElement.TotalPowers()[:2]))
    drawn, made = np.hsplit(np.reshape(powers, (-1, len(names))), [len(feeder.circuit.loads)])
    return drawn, -made, np.array(v_pu)


def assert_same_voltages(study, plant=None):
    scenarios = study.run[:]
    v_pu = (plant or study.plant()).solve(scenarios, 0 * scenarios.der_kw).v_pu
    np.testing.assert_allclose(v_pu, engine_series(study, "daily")[2], atol=1e-6, rtol=0)
