from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from equivar.control.der import Der
from equivar.plant.base import concatenate
from equivar.profiles.schedule import nominal
from tests.feeder.opendss.plain import PlainOpenDss

MODELS = [
    *(f"model={number}" for number in (1, 2, 3, 4, 5, 6, 7)),
    "model=4 cvrwatts=0.6 cvrvars=2.7",
    "model=1 vminpu=0.9 vmaxpu=1.02 vlowpu=0.75",
    "model=8 zipv=[0.3 0.2 0.5 0.6 -0.3 0.7 0]",
    "model=8 zipv=[0.1 0.4 0.5 0.2 0.2 0.6 0.6]",
]
CONNECTIONS = """\
New Load.wye bus1=near kv=12.47 kw=600 kvar=250 {0}
New Load.delta bus1=near conn=delta kv=12.47 kw=300 kvar=100 {0}
New Load.one bus1=near.2 phases=1 kv=7.2 kw=200 kvar=-40 {0}
New Load.across bus1=near.3.1 phases=1 conn=delta kv=12.47 kw=150 kvar=60 {0}
New Load.two bus1=near.1.3 phases=2 kv=12.47 kw=100 kvar=30 {0}
New Load.open bus1=near.1.2.3 phases=2 conn=delta kv=12.47 kw=80 kvar=30 {0}
"""
SOURCES_PU = np.array([0.45, 0.7, 0.88, 1.0, 1.045, 1.12])
"""These put the loads in each region of their models."""


def at_each_source(feeder, ders=()):
    scenarios = concatenate([nominal(feeder, ders)] * len(SOURCES_PU))
    return replace(scenarios, source_scale=SOURCES_PU)


def assert_follows_the_source(script, feeder):
    plant, scenarios, plain = feeder.plant(), at_each_source(feeder), PlainOpenDss(script)
    assert plant.is_compiled
    solved = plant.solve(scenarios, scenarios.der_kw)
    for row, source_pu in enumerate(SOURCES_PU):
        plain.do(f"Edit Vsource.Source pu={source_pu}")
        v_pu, loss_kw = plain.solve(plant.nodes)
        assert_allclose(solved.v_pu[row], v_pu, atol=1e-8, rtol=0)
        assert solved.loss_kw[row] == pytest.approx(loss_kw, rel=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_and_connection_matches_opendss_at_any_voltage(build, model):
    assert_follows_the_source(*build(CONNECTIONS.format(model)))


@pytest.mark.parametrize(
    "elements",
    [
        "New Storage.s bus1=near kv=12.47 kwrated=900 kva=1000 kwhrated=4000 state=discharging",
        "New Fault.f bus1=near.1 phases=1 r=200",
        "New Reactor.shunt bus1=near kv=12.47 kvar=500 rp=9000",
        "New Vsource.second bus1=near basekv=12.47 pu=1 mvasc3=5 mvasc1=5 enabled=no",
    ],
)
def test_other_elements_match_opendss(build, elements):
    assert_follows_the_source(*build(CONNECTIONS.format("") + elements))


@pytest.mark.parametrize("model", MODELS)
def test_sensitivities_match_differences_in_every_region(build, model):
    ders = [Der("all", "near", -1, 1), Der("across", "near.1.2", -1, 1)]
    feeder = build(CONNECTIONS.format(model))[1]
    plant, scenarios = feeder.plant(ders), at_each_source(feeder, ders)
    q_kvar = np.full((len(scenarios), 2), 20.0)
    found = plant.linearise(scenarios, q_kvar)
    for n, step in enumerate(np.eye(2) * 0.1):
        up, down = plant.solve(scenarios, q_kvar + step), plant.solve(scenarios, q_kvar - step)
        assert_allclose(found.dv_dq[:, :, n], (up.v_pu - down.v_pu) / 0.2, atol=1e-9)
        assert_allclose(found.dloss_dq[:, n], (up.loss_kw - down.loss_kw) / 0.2, atol=1e-6)


@pytest.mark.parametrize(
    "law", ["cvrwatts=0.8 cvrvars=3", "cvrwatts=-2 cvrvars=6", "cvrvars=12 vminpu=0.6 vmaxpu=1.4"]
)
def test_exponential_loads_solve_alike_side_by_side_and_alone(build, law):
    """Side by side they follow a series, and alone `exp` and `log`, which OpenDSS confirms."""
    feeder = build(CONNECTIONS.format(f"model=4 {law}"))[1]
    sources_pu = np.linspace(0.7, 1.25, 320)
    scenarios = concatenate([nominal(feeder)] * len(sources_pu))
    scenarios, plant = replace(scenarios, source_scale=sources_pu), feeder.plant()
    plant.tolerance_pu = 1e-13
    alone = [plant.solve(scenarios[n : n + 1], np.zeros((1, 0))).v_pu[0] for n in range(320)]
    together = plant.solve(scenarios, scenarios.der_kw)
    assert together.converged.mean() > 0.95
    assert_allclose(together.v_pu, alone, atol=1e-11, rtol=0)
