"""A closed-loop AC day with no round skipped, beside OpenDSS and pandapower driven from Python."""

from collections.abc import Callable, Iterator

import numpy as np
import pandapower as pp
from opendssdirect import dss

from benchmarks.common import Row, agreement, best_time, faster, trained
from equivar import Fleet, Study, simulate
from equivar.arrays import ComplexArray, Matrix, Vector

TOLERANCE_PU = 1e-8
Solve = Callable[[Vector], Vector]
"""From the DERs' q to their voltages."""
Peer = Callable[[ComplexArray, Vector], Solve]
"""Sets a step's loads and the DERs' active power."""


def rows() -> Iterator[Row]:
    study, bundle = trained()
    fleet, rounds = bundle.fleet(study), study.rounds_per_step
    ours_s, run = best_time(lambda: simulate(study, fleet, keep_setpoints=True, skip_settled=False))
    ours_s /= len(study.run) * rounds
    for name, peer, steps in (
        ("OpenDSS", _opendss(study), 1440),
        ("pandapower", _pandapower(study), 5),
    ):
        _drive(study, fleet, peer, 1)
        theirs_s, theirs = best_time(lambda p=peer, n=steps: _drive(study, fleet, p, n), 1)
        theirs_s /= steps * rounds
        yield Row(
            f"Closed-loop AC day, {len(study.run) * rounds:,} rounds",
            f"{1e6 * ours_s:.3g} µs a round",
            f"{name}, {steps * rounds:,} rounds: {1e6 * theirs_s:,.0f} µs",
            faster(ours_s, theirs_s),
            agreement(run.der_v_pu[:steps], theirs, 1e-6, "p.u."),
        )


def _drive(study: Study, fleet: Fleet, peer: Peer, steps: int) -> Matrix:
    """The loop that a user would write, with all curves evaluated in one NumPy expression."""
    names = "offset_kvar", "weights_kvar", "centres_pu", "gain_per_pu"
    offset, weights, centres, gain = (
        np.array([getattr(c, n) for c in fleet.curves]) for n in names
    )
    scenarios, q_kvar, ends = study.run[0:steps], np.zeros(len(offset)), []
    for load_kva, der_kw in zip(scenarios.load_kva, scenarios.der_kw, strict=True):
        solve = peer(load_kva, der_kw)
        v_pu = solve(q_kvar)
        for _ in range(study.rounds_per_step):
            curve = offset + np.vecdot(weights, np.tanh(gain[:, None] * (v_pu[:, None] - centres)))
            q_kvar = q_kvar + fleet.epsilon * (curve - q_kvar)
            v_pu = solve(q_kvar)
        ends.append(v_pu)
    return np.array(ends)


def _opendss(study: Study) -> Peer:
    """The single-phase equivalent at 1 kV, where 1 p.u. on 1 MVA is 1 Ω. A DER is a load."""
    feeder, engine = study.feeder, dss.NewContext()
    loaded = np.flatnonzero(feeder.load_kva)
    sites = [feeder.buses[n] for n in loaded] + [der.bus for der in study.ders]
    engine.Commands(
        [
            f"new circuit.peer phases=1 basekv=1 bus1={feeder.source_buses[0]} "
            "r1=0 x1=1e-8 r0=0 x0=1e-8",
            *(
                f"new line.l{n} phases=1 bus1={b.from_bus} bus2={b.to_bus} rmatrix=[{b.z_pu.real}] "
                f"xmatrix=[{b.z_pu.imag}] cmatrix=[{2e9 * b.y_to_pu.imag / (120 * np.pi)}]"
                for n, b in enumerate(feeder.branches)
            ),
            *(
                f"new load.s{n} phases=1 bus1={bus} kv=1 kw=1 kvar=0 vminpu=0.5 vmaxpu=1.5"
                for n, bus in enumerate(sites)
            ),
            f"set tolerance={TOLERANCE_PU} maxiterations=100 controlmode=off",
            f"set voltagebases=[{np.sqrt(3)}]",
            "calcvoltagebases",
        ]
    )
    at = [engine.Circuit.AllBusNames().index(der.bus) for der in study.ders]
    loads, solution, circuit = engine.Loads, engine.Solution, engine.Circuit

    def solve(q_kvar: Vector) -> Vector:
        for number, q in enumerate(q_kvar.tolist(), len(loaded) + 1):
            loads.Idx(number)
            loads.kvar(-q)
        solution.Solve()
        v_pu = circuit.AllBusMagPu()
        return np.array([v_pu[n] for n in at])

    def set_step(load_kva: ComplexArray, der_kw: Vector) -> Solve:
        for number, kva in enumerate(np.r_[load_kva[loaded], -der_kw].tolist(), 1):
            loads.Idx(number)
            loads.kW(kva.real)
            loads.kvar(kva.imag)
        return solve

    return set_step


def _pandapower(study: Study) -> Peer:
    feeder, net = study.feeder, pp.create_empty_network(f_hz=60)
    bus = {name: pp.create_bus(net, 1.0) for name in feeder.buses}
    pp.create_ext_grid(net, bus[feeder.source_buses[0]])
    for b in feeder.branches:
        line = b.z_pu.real, b.z_pu.imag, 2e9 * b.y_to_pu.imag / (120 * np.pi)
        pp.create_line_from_parameters(net, bus[b.from_bus], bus[b.to_bus], 1.0, *line, 1.0)
    at = [bus[der.bus] for der in study.ders]
    pp.create_loads(net, list(bus.values()), 0.0)
    pp.create_sgens(net, at, 0.0)
    pp.runpp(net)
    recycle = {"bus_pq": True, "trafo": False, "gen": False}

    def solve(q_kvar: Vector) -> Vector:
        net.sgen["q_mvar"] = q_kvar / 1000
        pp.runpp(net, tolerance_mva=TOLERANCE_PU, recycle=recycle)
        return net.res_bus["vm_pu"].to_numpy()[at]

    def set_step(load_kva: ComplexArray, der_kw: Vector) -> Solve:
        net.load["p_mw"], net.load["q_mvar"] = load_kva.real / 1000, load_kva.imag / 1000
        net.sgen["p_mw"] = der_kw / 1000
        return solve

    return set_step
