"""The Gymnasium environment, beside the same episode with pandapower as its power flow."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandapower as pp

from benchmarks.common import Row, agreement, best_time, faster
from equivar import Study, load_study
from equivar.arrays import Matrix, Vector
from equivar.control.der import Ratings
from equivar.feeder.balanced import BalancedFeeder
from equivar.learning import FleetEnv
from equivar.learning.policy import to_setpoint

FIRST_STEP, STEPS = 1095, 5
TOLERANCE_MVA = 1e-8
"""pandapower's default. Equivar solves to 1e-11 p.u."""


def rows() -> Iterator[Row]:
    study = load_study()
    actions = STEPS * study.rounds_per_step
    ours_s, ours = best_time(partial(_episode, FleetEnv(study, episode_steps=STEPS)))
    net = _peer(study)
    results = {
        name: best_time(partial(_peer_episode, study, net, recycle), 2)
        for name, recycle in [
            ("warm start", None),
            ("recycled", {"bus_pq": True, "trafo": False, "gen": False}),
        ]
    }
    method = min(results, key=lambda name: results[name][0])
    theirs_s, theirs = results[method]
    yield Row(
        f"Gymnasium environment, {study.feeder.name}, {len(study.ders)} DERs, {actions} steps",
        f"{actions / ours_s:,.0f} steps a second",
        f"pandapower (numba, {method}): {actions / theirs_s:,.0f}",
        faster(ours_s, theirs_s),
        agreement(ours, theirs, 1e-6, "p.u."),
    )


def _policy(v_pu: Vector) -> Vector:
    """A droop that is gentle enough to settle."""
    return np.asarray(5 * (1 - v_pu))


def _episode(env: FleetEnv) -> Matrix:
    """Every bus's voltage after each action."""
    observation, _ = env.reset(seed=0, options={"step": FIRST_STEP})
    voltages, is_over = [], False
    while not is_over:
        observation, _, _, is_over, info = env.step(_policy(observation[:, 0]))
        voltages.append(info["v_pu"])
    return np.array(voltages)


def _peer_episode(study: Study, net: pp.pandapowerNet, recycle: dict[str, bool] | None) -> Matrix:
    """The power flows alone: it builds no observation, reward or `info`."""
    ratings, der_buses, voltages = Ratings.of(study.ders), net.sgen.bus.to_numpy(), []

    def solve() -> Vector:
        pp.runpp(net, init="results", tolerance_mva=TOLERANCE_MVA, recycle=recycle)
        return np.array(net.res_bus.vm_pu)

    net.sgen["q_mvar"] = 0.0
    for step in range(FIRST_STEP, FIRST_STEP + STEPS):
        scenario = study.run[step : step + 1]
        load_mva, limits = scenario.net_load_kva[0] / 1000, ratings.limits(scenario.der_kw[0])
        net.load["p_mw"], net.load["q_mvar"] = load_mva.real, load_mva.imag
        net.sgen["p_mw"] = scenario.der_kw[0] / 1000
        v_pu = solve()
        for _ in range(study.rounds_per_step):
            net.sgen["q_mvar"] = to_setpoint(_policy(v_pu[der_buses]), *limits) / 1000
            voltages.append(v_pu := solve())
    return np.array(voltages)


def _peer(study: Study) -> pp.pandapowerNet:
    """The same circuit at 1 kV, where 1 p.u. on 1 MVA is 1 Ω."""
    feeder = study.feeder
    assert isinstance(feeder, BalancedFeeder)
    net = pp.create_empty_network(sn_mva=1.0)
    index = {bus: pp.create_bus(net, 1.0) for bus in feeder.buses}
    for bus, v_pu in feeder.sources_pu.items():
        pp.create_ext_grid(net, index[bus], abs(v_pu))
    for branch in feeder.in_circuit:
        ends, z, y = (index[branch.from_bus], index[branch.to_bus]), branch.z_pu, branch.y_to_pu
        c_nf = 2e9 * y.imag / (2 * np.pi * net.f_hz)
        pp.create_line_from_parameters(net, *ends, 1.0, z.real, z.imag, c_nf, max_i_ka=1e3)
    pp.create_loads(net, list(index.values()), 0.0)
    pp.create_sgens(net, [index[der.bus] for der in study.ders], 0.0)
    pp.runpp(net)
    return net
