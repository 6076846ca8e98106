"""A run's setpoints, solved again by plain OpenDSS as a time series of its own."""

from dataclasses import dataclass

import numpy as np

from tests.feeder.opendss.plain import PlainOpenDss


@dataclass
class Verdict:
    violation_steps: int
    loss_kwh: float
    lowest_pu: np.ndarray
    highest_pu: np.ndarray
    moved_steps: int
    """Steps in which the engine's controls did not accept the taps that the run ended with."""


def judge(study, script, run, edits=()):
    """For a run with `keep_setpoints`. Live controls start each step at the run's taps.

    Where an OPF set the taps, they are held there and the controls are off. `edits` go first.
    """
    plain, day = PlainOpenDss(script, hold=run.taps is None), study.run[0 : len(study.run)]
    plain.do("BatchEdit PVSystem..* enabled=no", *edits)
    minutes, feeder = run.step_minutes, study.feeder

    def follow(element, p_shape, q_shape):
        name = element.replace(".", "_")
        plain.do(f"New LoadShape.{name} npts={len(day)} minterval={minutes}")
        plain.dss.LoadShape.Name(name)
        plain.dss.LoadShape.PMult(np.ascontiguousarray(p_shape))
        plain.dss.LoadShape.QMult(np.ascontiguousarray(q_shape))
        plain.do(f"Edit {element} daily={name}")

    for n, (name, (bus, kva)) in enumerate(feeder.circuit.loads.items()):
        at = feeder.buses.index(bus)
        drawn, rated = day.load_kva[:, at], feeder.load_kva[at]
        if day.own_load_kva is not None:
            drawn, rated = day.own_load_kva[:, n], kva
        follow(name, drawn.real / (rated.real or 1), drawn.imag / (rated.imag or 1))
    p_kw = day.der_kw if run.p_kw is None else run.p_kw
    for n, der in enumerate(study.ders):
        for k, port in enumerate(ports := feeder.der_ports(der)):
            plain.add_generator(f"g{n}_{k}", f"bus1={port.name} phases=1 kv={port.base_v / 1000}")
            plain.inject(f"g{n}_{k}", 1, 1)
            follow(f"Generator.g{n}_{k}", p_kw[:, n] / len(ports), run.q_kvar[:, n] / len(ports))

    plain.do(f"Set mode=daily stepsize={minutes}m number=1 MaxControlIter=100")
    plain.do("Set tolerance=1e-8 miniterations=2")
    assert not study.spec.limits.zone
    judged = [node.partition(".")[0] not in study.spec.limits.exempt for node in run.nodes]
    steps, read, is_live = [], None, run.taps is not None and not run.free_taps
    for step in range(len(day)):
        if run.free_taps:
            plain.hold_taps(run.taps[step])
        elif is_live:
            plain.set_taps(run.taps[step])
        plain.do("Solve")
        assert plain.dss.Solution.Converged()
        read = read or _meter(plain, run.nodes)
        v_pu, moved = read(), is_live and plain.taps() != run.taps[step].tolist()
        v_pu = v_pu[judged]
        steps.append([v_pu.min(), v_pu.max(), plain.dss.Circuit.Losses()[0] / 1000, moved])
    lowest, highest, loss_kw, moved = np.transpose(steps)
    violations = int((study.band.excess_pu(lowest, highest) > 1e-4).sum())
    return Verdict(violations, loss_kw.sum() * minutes / 60, lowest, highest, int(moved.sum()))


def _meter(plain, nodes):
    """A function that gives the per-unit voltages of nodes such as `farm.2` and `works.3.1`."""
    circuit, ends, bases_v = plain.dss.Circuit, [], []
    places = {name: n for n, name in enumerate(circuit.AllNodeNames())}
    for node in nodes:
        bus, first, *second = node.split(".")
        circuit.SetActiveBus(bus)
        ends.append([places[f"{bus}.{first}"], places[f"{bus}.{second[0]}"] if second else -1])
        bases_v.append(1000 * plain.dss.Bus.kVBase() * (3**0.5 if second else 1))
    into, out_of = np.transpose(ends)

    def read():
        volts = np.append(np.array(circuit.AllBusVolts()).view(complex), 0)
        return np.abs(volts[into] - volts[out_of]) / bases_v

    return read
