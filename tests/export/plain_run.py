"""A model and an exported script, run from their files by plain OpenDSS through a study's run.

The study only gives the inputs and the band, before the first step. The engine does the rest.
"""

from typing import NamedTuple

import numpy as np

from tests.feeder.opendss.plain import PlainOpenDss

_TOLERANCE_PU = 1e-4
"""As the docs define a step out of band."""


class PlainRun(NamedTuple):
    violation_steps: int
    tap_operations: int
    capacitor_operations: int
    loss_kwh: float
    v_min_pu: float
    v_max_pu: float


def plain_run(study, script, *commands, mode="daily", first_day=None, sun=True, seconds=False):
    """One `Solve` for each step, or with `seconds` one for each second in which a control waits.

    `script` is None for the model as it is, and `commands` follow it, as "Set ControlMode=Static"
    may. `mode` and `first_day` are those of the model's shapes; by default they start with the
    training profile. The moves of the first step are not counted.
    """
    plain, profiles = PlainOpenDss(), study.run.profiles
    plain.do(*(f'Redirect "{path}"' for path in (study.feeder.files[0], script) if path))
    step_s = round(60 * profiles.step_minutes)
    start = np.datetime64(first_day or study.train.profiles.times[0], "D")
    steps = (profiles.times - start) // np.timedelta64(step_s, "s")
    _give_shapes(plain, study, mode, steps, step_s, sun)
    plain.do(f"Set mode={mode} stepsize={1 if seconds else step_s}s number=1", *commands)

    volts, loss_kw, operations, before = [], 0.0, 0, None
    for step in steps.tolist():
        for _ in _solves(plain, (step + 1) * step_s, step_s if seconds else 0):
            taps = np.array(plain.taps(), dtype=int)
            operations += np.abs(taps - (taps if step == steps[0] else before))
            before = taps
        volts.append(np.array(plain.dss.Circuit.AllBusVolts()).view(complex))
        loss_kw += plain.dss.Circuit.Losses()[0] / 1000

    v_pu, limits = _per_unit(plain, np.array(volts), study.plant().nodes), study.limits
    outside = (v_pu < limits.v_min_pu - _TOLERANCE_PU) | (v_pu > limits.v_max_pu + _TOLERANCE_PU)
    regulators, judged_pu = len(operations) - plain.dss.CapControls.Count(), v_pu[:, limits.judged]
    return PlainRun(
        int(outside.any(axis=1).sum()),
        int(operations[:regulators].sum()),
        int(operations[regulators:].sum()),
        loss_kw * step_s / 3600,
        float(judged_pu.min()),
        float(judged_pu.max()),
    )


def _give_shapes(plain, study, mode, steps, step_s, sun):
    """To the loads unless the run is a period of the model's own, and to DERs that have none."""
    run, circuit = study.run[0 : len(study.run)], study.feeder.circuit
    is_own = study.run.profiles.per_load

    def follow(element, *series):
        name, points = f"run_{element.replace('.', '_')}", np.zeros((2, steps[-1] + 1))
        points[: len(series), steps] = series
        plain.do(f"New LoadShape.{name} npts={steps[-1] + 1} sinterval={step_s}")
        plain.dss.LoadShape.Name(name)
        plain.dss.LoadShape.PMult(points[0])
        plain.dss.LoadShape.QMult(points[1])
        plain.do(f"Edit {element} {mode}={name}")

    if not (is_own and study.spec.profiles.run_periods):
        drawn_kva = circuit.sharing([der.id for der in study.ders]).split(run).load_kva
        for (name, (_, rated_kva)), kva in zip(circuit.loads.items(), drawn_kva.T, strict=True):
            plain.do(f"Edit {name} status=variable")
            follow(name, kva.real / (rated_kva.real or 1), kva.imag / (rated_kva.imag or 1))
    if not sun:
        plain.do("BatchEdit PVSystem..* irradiance=0")
        return
    systems = plain.dss.PVsystems
    for der, kw in zip(study.ders, run.der_kw.T, strict=True):
        is_added = der.id not in systems.AllNames()
        if not is_own or der.id not in study.feeder.generator_elements:
            systems.Name(name := f"equivar_{der.id}" if is_added else der.id)
            follow(f"PVSystem.{name}", kw / (systems.Pmpp() * systems.Irradiance() or 1))


def _solves(plain, clock_s, span_s):
    """Yields after each. A shape gives its nearest point, so a step lies about its time."""
    solution = plain.dss.Solution
    now_s, end_s = clock_s - max(span_s - 1, 0) / 2, clock_s + span_s / 2
    while now_s <= end_s:
        hour, second = divmod(now_s - solution.StepSize(), 3600)  # it steps before it solves
        plain.do(f"Set hour={int(hour)} sec={second}", "Solve")
        assert solution.Converged()
        yield
        if not plain.dss.CtrlQueue.QueueSize():
            return
        now_s += 1


def _per_unit(plain, volts, nodes):
    """[steps, N] at nodes such as `farm.2`, or `works.3.1` for one between two phases."""
    circuit, columns = plain.dss.Circuit, []
    at = dict(zip(circuit.AllNodeNames(), volts.T, strict=True))
    for node in nodes:
        bus, first, *second = node.split(".")
        circuit.SetActiveBus(bus)
        across = at[f"{bus}.{first}"] - (at[f"{bus}.{second[0]}"] if second else 0)
        columns.append(abs(across) / (1000 * plain.dss.Bus.kVBase() * (3**0.5 if second else 1)))
    return np.column_stack(columns)
