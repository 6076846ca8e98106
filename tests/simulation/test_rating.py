"""100 kW of sun through 90 kVA with active priority, wherever power is produced."""

import pytest

from equivar import Fleet, droop_curves, simulate
from equivar.control.der import Ratings
from equivar.progress import quiet
from equivar.simulation.plain_loop import emulate
from equivar_trainer.opf import solve_opf
from equivar_trainer.problem import Problem
from equivar_trainer.problem.surrogate import Sensitivities, Surrogate
from tests.feeder.opendss.plain import PlainOpenDss
from tests.inverter import oversized


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return oversized(tmp_path_factory.mktemp("oversized"))


@pytest.fixture(scope="module")
def opendss():
    """The kW and the voltage that plain OpenDSS finds."""
    plain = PlainOpenDss()
    plain.do(
        "New Circuit.stiff basekv=0.4 bus1=grid mvasc3=1e7 mvasc1=1e7",
        "New Line.line bus1=grid bus2=end r1=0.05 x1=0.05 r0=0.05 x0=0.05 c1=0 c0=0",
        "New Load.house bus1=end kv=0.4 kw=1 kvar=0",
        "New PVSystem.pv bus1=end kv=0.4 pmpp=100 kva=90 WattPriority=yes",
        "Set voltagebases=[0.4] tolerance=1e-9",
        "CalcVoltageBases",
    )
    v_pu = plain.solve(["end.1"])[0][0]
    return plain.kw("PVSystem.pv"), v_pu


@pytest.mark.parametrize("loop", [None, simulate, emulate])
def test_a_run_produces_what_opendss_does_and_counts_the_rest(study, opendss, loop):
    fleet = Fleet(study.ders, droop_curves(study.ders, study.band)[0], 0.2)
    run = (loop or simulate)(study, loop and fleet, keep_setpoints=True)
    assert run.p_kw[:, 0] == pytest.approx([90, 50])
    assert (run.p_kw[0, 0], run.highest_pu[0]) == pytest.approx(opendss, rel=1e-5)
    assert run.metrics()["curtailed_by_der"]["pv"] == pytest.approx(
        {"kwh": 10 / 60, "share": 1 / 15}
    )
    assert any("(100 kW on 90 kVA) goes above s_kva. It is cut" in note for note in run.notes)


def test_the_opf_and_the_fit_see_the_same_power(study, opendss):
    plant, scenarios, ratings = study.plant(), study.run[:1], Ratings.of(study.ders)
    opf = solve_opf(plant, scenarios, ratings, study.band, quiet)
    assert (opf.p_kw[0, 0], opf.solutions.v_pu.max()) == pytest.approx(opendss, rel=1e-5)

    model = Sensitivities.average(plant, scenarios, Problem(study).channels)
    (_, highest_pu), _ = Surrogate(plant, scenarios, ratings, model).scan()
    assert highest_pu[0] == pytest.approx(opendss[1], rel=1e-5)
