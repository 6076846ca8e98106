"""A balanced model must give the same totals in three phases and in positive sequence."""

import numpy as np
import pytest

from equivar import InputError
from equivar.control.der import Der
from equivar.profiles.schedule import nominal
from tests.feeder.opendss.plain import PlainOpenDss
from tests.feeder.peer import solve

THREE_PHASE = """
New Circuit.ridge basekv=22 bus1=grid mvasc3=300 mvasc1=300
New Line.ridge bus1=grid bus2=top r1=4 x1=6 r0=4 x0=6 c1=0 c0=0
New Load.town bus1=top kv=22 kw=4500 kvar=1200 vminpu=0.7
New Generator.hydro bus1=top kv=22 kw=600 kvar=150 kva=900 maxkvar=300 vminpu=0.7
New PVSystem.field bus1=top kv=22 kva=1500 pmpp=900 kvarmax=450 vminpu=0.7
Set VoltageBases=[22]
CalcVoltageBases
"""
KV = 22 / 3**0.5
ONE_PHASE = f"""
New Circuit.ridge basekv={KV} phases=1 bus1=grid z1=[0.391290810 1.565163241]
Set CktModel=Positive
New Line.ridge phases=1 bus1=grid bus2=top r1=4 x1=6 r0=4 x0=6 c1=0 c0=0
New Load.town phases=1 bus1=top kv={KV} kw=1500 kvar=400 vminpu=0.7
New Generator.hydro phases=1 bus1=top kv={KV} kw=200 kvar=50 kva=300 maxkvar=100 vminpu=0.7
New PVSystem.field phases=1 bus1=top kv={KV} kva=500 pmpp=300 kvarmax=150 vminpu=0.7
Set VoltageBases=[22]
CalcVoltageBases
"""
MODELS = {
    "converted": f"{THREE_PHASE}MakePosSeq\n",
    "written so": ONE_PHASE,
    "only marked so": f"{THREE_PHASE}Set CktModel=Positive\n",
}


@pytest.mark.parametrize("model", MODELS)
def test_loads_and_nameplates_are_totals_of_three_phases(read, model):
    feeder = read(MODELS[model])
    assert feeder.load_kva.sum() == pytest.approx(4500 + 1200j)
    found = [(u.p_kw, u.q_kvar, u.s_kva, u.p_peak_kw, u.q_max_kvar) for u in feeder.generators]
    assert np.array(found) == pytest.approx(
        np.array([(600, 150, 900, 600, 300), (900, 0, 1500, 900, 450)]), abs=1e-3
    )


@pytest.mark.parametrize("model", MODELS)
def test_voltage_and_loss_are_those_of_the_three_phase_model(read, tmp_path, model):
    feeder = read(MODELS[model])
    (tmp_path / "whole.dss").write_text(THREE_PHASE)
    plain = PlainOpenDss(tmp_path / "whole.dss")
    (v_pu,), loss_kw = plain.solve(["top.1"])
    voltages, found_kw = solve(feeder)
    assert (voltages["top.1"], found_kw) == pytest.approx((v_pu, loss_kw), rel=1e-5)

    plain.add_generator("der", "bus1=top kv=22")
    plain.inject("der", 0, 750)
    (v_pu,), loss_kw = plain.solve(["top.1"])
    ders = [Der("der", "top", -750, 750)]
    at = feeder.plant(ders).solve(nominal(feeder, ders), np.array([[750.0]]))
    assert (at.der_v_pu[0, 0], at.loss_kw[0]) == pytest.approx((v_pu, loss_kw), rel=1e-5)


def test_a_departure_from_the_engine_is_noted(read):
    assert "generator.hydro, pvsystem.field" in read(MODELS["converted"]).notes[0]
    assert "a third of what OpenDSS reports" in read(MODELS["only marked so"]).notes[0]
    assert not read(ONE_PHASE).notes


def test_an_inverter_control_must_follow_the_conversion_which_would_crash_on_it(read):
    control = "New XYCurve.c npts=2 xarray=[0 2] yarray=[0 0]\nNew InvControl.i mode=voltvar\n"
    control += "~ vvc_curve1=c\n"
    with pytest.raises(InputError, match=r"line 12: .* invcontrol\.i\. Define that control after"):
        read(f"{THREE_PHASE}{control}MakePosSeq\n")
    assert read(f"{THREE_PHASE}MakePosSeq\n{control}").generators[1].volt_var
