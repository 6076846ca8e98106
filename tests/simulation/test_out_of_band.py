"""What a run counts where limits differ by place, and where it says that they are left."""

import numpy as np
import pytest

from equivar import FleetEnv, load_study, simulate
from equivar.simulation.out_of_band import out_of_band
from equivar.simulation.stress import Trial
from equivar.simulation.survey import survey
from tests.study.ridge import ridge, voltages_pu, zone

MID_PU, END_PU = voltages_pu()
TIGHT_MID = zone("mid", v_min_pu=0.98) + zone("end", v_min_pu=0.9)


def test_an_exempt_bus_counts_in_no_figure(tmp_path):
    assert simulate(ridge(tmp_path)).violating.tolist() == [False, False, True, True]
    study = ridge(tmp_path, 'exempt = ["head", "end"]')
    run, found = simulate(study), survey(study)["run"]
    assert run.violation_steps == Trial.of(run).excursion_pu == 0
    assert run.lowest_pu == pytest.approx(MID_PU)
    assert run.highest_pu == pytest.approx(MID_PU)
    assert set(run.to_frame()["lowest_node"]) == {found["v_min_bus"], found["v_max_bus"]} == {"mid"}
    assert out_of_band(run, study.feeder).nodes == ()


def test_a_zone_is_left_although_a_lower_voltage_is_in_its_own_band(tmp_path):
    study = ridge(tmp_path, TIGHT_MID)
    run = simulate(study)
    assert run.violating.tolist() == [False, True, True, True]
    assert run.lowest_pu == pytest.approx(END_PU)
    assert Trial.of(run).excursion_pu == pytest.approx(0.98 - MID_PU[-1])
    (node,) = out_of_band(run, study.feeder).nodes
    assert (node.node, node.minutes, node.limit_pu, node.customers) == ("mid", 180, 0.98, 0)
    assert (node.v_pu, node.excess_pu) == pytest.approx((MID_PU[-1], 0.98 - MID_PU[-1]))


def test_a_learning_environment_is_judged_by_the_same_limits(tmp_path):
    env = FleetEnv(ridge(tmp_path, TIGHT_MID))
    env.reset(seed=0)
    info = env.step(np.zeros(1))[4]
    assert info["excess_pu"] == pytest.approx(0.98 - MID_PU[info["step"]])


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [((12, 5, 2), ("customers", 14, 19)), ((1, 1, 1), ("loads", 2, 3))],
)
def test_customers_count_on_their_own_phase_and_once(tmp_path, numbers, expected):
    heavy, light, shop = numbers
    (tmp_path / "fork.dss").write_text(
        "New Circuit.fork basekv=4.16 bus1=head mvasc3=1e6 mvasc1=1e6\n"
        "New Line.main bus1=head bus2=end r1=1 x1=1 r0=1 x0=1 c1=0 c0=0 length=1\n"
        f"New Load.heavy bus1=end.2 phases=1 kv=2.4 kw=500 pf=1 numcust={heavy}\n"
        f"New Load.light bus1=end.1 phases=1 kv=2.4 kw=20 pf=1 numcust={light}\n"
        f"New Load.shop bus1=end kv=4.16 kw=30 pf=1 numcust={shop}\n"
        "Set VoltageBases=[4.16]\nCalcVoltageBases\n"
    )
    (tmp_path / "study.toml").write_text(
        'feeder.source = "fork.dss"\nlimits.exempt = ["HEAD"]\n'
        'profiles.run = { source = "sampled", count = 2, load = [1, 1] }\n'
        'der = [{ id = "a", bus = "end", q_max_kvar = 5, p_peak_kw = 0 }]'
    )
    study = load_study(tmp_path)
    found = out_of_band(simulate(study), study.feeder)
    assert [node.node for node in found.nodes] == ["end.2"]
    assert (found.counted, found.customers, found.all_customers) == expected
