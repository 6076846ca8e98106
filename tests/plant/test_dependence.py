from dataclasses import replace

import numpy as np
import pytest

from equivar.control.curves import PiecewiseCurve
from equivar.control.der import Der
from equivar.control.fleet import Fleet
from equivar.feeder.balanced import BalancedFeeder
from equivar.feeder.base import Generator
from equivar.plant.base import Scenarios
from equivar.plant.branch import Branch
from equivar.plant.network import Zip
from equivar.simulation import compiled_loop, plain_loop

Z = 0.03 + 0.04j
DERS = [Der("pv", "b", -300.0, 300.0), Der("far", "c", -300.0, 300.0)]
CHAIN = BalancedFeeder(
    "chain",
    ("a", "b", "c"),
    (Branch("ab", "a", "b", Z), Branch("bc", "b", "c", Z, ratio=np.exp(0.5j))),
    {"a": 1},
    zips={"b": Zip(0.2, 0.5, 0.7, 0.1), "c": Zip(0.6, 0.0, 0.1, 0.9)},
)


def scenarios(count):
    load_kva = np.linspace(0.2, 1, count)[:, None] * np.array([0, 900 + 400j, 500 + 300j])
    return Scenarios(load_kva, np.full((count, 2), 150.0), np.full((count, 3), 80 + 20j))


@pytest.mark.parametrize("count", [1, 40])
def test_a_constant_impedance_load_is_a_shunt_while_ders_and_perturbations_are_not(count):
    given, q_kvar = scenarios(count), np.full((count, 2), 60.0)
    ohmic = replace(CHAIN, zips=dict.fromkeys("bc", Zip(impedance_p=1, impedance_q=1)))
    found = ohmic.plant(DERS).solve(given, q_kvar)
    for row in 0, count - 1:
        shunts = dict(zip("abc", given.load_kva[row].conj() / 1000, strict=True))
        unloaded = replace(given[row : row + 1], load_kva=np.zeros((1, 3)))
        shunted = replace(CHAIN, zips={}, shunts_pu=shunts).plant(DERS).solve(unloaded, q_kvar[:1])
        assert found.v_pu[row] == pytest.approx(shunted.v_pu[0], abs=1e-10)
        assert found.loss_kw[row] == pytest.approx(shunted.loss_kw[0])


@pytest.mark.parametrize("count", [1, 40])
def test_a_constant_current_load_loses_the_same_at_any_source_voltage(count):
    feeder = replace(CHAIN, zips={"b": Zip(current_p=1, current_q=1)})
    load_kva, none = np.tile([0, 600 + 800j, 0], (count, 1)), np.zeros((count, 0))
    given = Scenarios(load_kva, none, source_scale=np.linspace(0.9, 1.1, count))
    assert feeder.plant().solve(given, none).loss_kw == pytest.approx(1000 * Z.real)


def test_a_generator_takes_its_bus_s_shares_and_a_perturbation_beside_it_does_not():
    feeder = replace(CHAIN, generators=(Generator("g", "c", 200),))
    given, q_kvar, at_c = scenarios(1), np.zeros((1, 2)), np.array([0, 0, 200])
    apart = replace(given, extra_kva=given.extra_kva - at_c, generator_kva=np.array([[200 + 0j]]))
    netted = replace(given, load_kva=given.load_kva - at_c)
    assert feeder.plant(DERS).solve(apart, q_kvar).v_pu == pytest.approx(
        CHAIN.plant(DERS).solve(netted, q_kvar).v_pu, abs=1e-10
    )


def test_sensitivities_match_differences_of_power_flows():
    plant, given, q_kvar = CHAIN.plant(DERS), scenarios(3), np.full((3, 2), 40.0)
    found = plant.linearise(given, q_kvar)
    for der, nudge in enumerate(np.eye(2)):
        up, down = (plant.solve(given, q_kvar + sign * nudge) for sign in (1, -1))
        assert found.dv_dq[..., der] == pytest.approx((up.v_pu - down.v_pu) / 2, abs=1e-10)
        assert found.dloss_dq[:, der] == pytest.approx((up.loss_kw - down.loss_kw) / 2, abs=1e-7)


def test_the_compiled_loop_ends_where_the_plain_one_does():
    droop = PiecewiseCurve(np.array([0.9, 1.1]), np.array([300.0, -300.0]))
    fleet = Fleet(tuple(DERS), (droop, droop), 0.4)
    plain, fast = (
        loop.run_steps(CHAIN.plant(DERS), scenarios(4), fleet, np.zeros(2), 12, -1.0)
        for loop in (plain_loop, compiled_loop)
    )
    assert fast.solutions.v_pu == pytest.approx(plain.solutions.v_pu, abs=1e-9)
    assert fast.q_kvar == pytest.approx(plain.q_kvar, abs=1e-5) and fast.q_kvar.max() > 50
