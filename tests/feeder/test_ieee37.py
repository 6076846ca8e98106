import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from equivar import load_feeder
from equivar.feeder.ieee37 import _LINES
from equivar.plant.base import Scenarios
from tests.feeder.peer import runpp, solve


def test_nominal_load_gives_the_figures_of_pandapower_and_opendss():
    voltages, loss_kw = solve(load_feeder("ieee37"))
    assert min(voltages, key=voltages.get) == "740"
    assert (round(voltages["740"], 6), round(loss_kw, 4)) == (0.957309, 58.7469)


def test_the_tables_are_the_published_ones(reference_data):
    branches = pd.read_csv(reference_data / "ieee37" / "branches.csv")
    loads = pd.read_csv(reference_data / "ieee37" / "loads.csv")
    np.testing.assert_allclose(np.array(_LINES, dtype=float), branches.select_dtypes("number"))
    expected = {str(bus): complex(kw, kvar) for bus, kw, kvar in loads.itertuples(index=False)}
    assert load_feeder("ieee37").loads_kva == expected


def test_random_loadings_solve_as_in_pandapower():
    feeder = load_feeder("ieee37")
    net = pp.create_empty_network(f_hz=60)
    buses = pp.create_buses(net, 37, 4.8, index=[int(bus) for bus in feeder.buses])
    pp.create_ext_grid(net, 799)
    start, end, r_ohm, x_ohm, c_nf = np.array(_LINES, dtype=float).T
    pp.create_lines_from_parameters(
        net, start.astype(int), end.astype(int), 1, r_ohm, x_ohm, c_nf, 1
    )
    pp.create_loads(net, buses, 0)
    random, idle = np.random.default_rng(0), np.zeros((20, 0))
    load_kva = random.uniform(-200, 300, (20, 37)) + 1j * random.uniform(-100, 150, (20, 37))
    solved = feeder.plant().solve(Scenarios(load_kva, idle), idle)
    for kva, v_pu, loss_kw in zip(load_kva, solved.v_pu, solved.loss_kw, strict=True):
        net.load.p_mw, net.load.q_mvar = kva.real / 1000, kva.imag / 1000
        expected, expected_kw = runpp(net)
        assert dict(zip(feeder.buses, v_pu, strict=True)) == pytest.approx(expected, abs=1e-8)
        assert loss_kw == pytest.approx(expected_kw, rel=1e-7)
