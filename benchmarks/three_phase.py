"""Three-phase power flows, beside OpenDSS's own time series and power-grid-model's batch.

The models are read from the folder `opendss` of `EQUIVAR_REFERENCE_DATA`.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

from benchmarks.common import Row, agreement, best_time, faster
from benchmarks.three_phase_peer import asymmetric_batch
from equivar import Study, load_study, simulate
from equivar.feeder.opendss import read_opendss
from equivar.plant.base import Solutions, chunks, concatenate

TOLERANCE_PU = 1e-8
STEPS = 1440
EUROPEAN_LV = "LVTestCase/Master.dss"
_TURNS = 4
"""The two sides take turns, so that a busy spell of the machine slows both or neither."""
_NO_RECORDS = "BatchEdit Monitor..* enabled=no\nBatchEdit EnergyMeter..* enabled=no"


def rows() -> Iterator[Row]:
    if not (data := os.environ.get("EQUIVAR_REFERENCE_DATA")):
        print("three_phase is left out: EQUIVAR_REFERENCE_DATA is not set.", file=sys.stderr)
        return
    models = Path(data, "opendss")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ieee123 = _with_synthetic_shapes(models / "123Bus/IEEE123Master.dss", folder)
        for title, script, controls in (
            ("IEEE 123, taps held", ieee123, "frozen"),
            ("IEEE 123, regulators live", ieee123, "live"),
            ("European LV", models / EUROPEAN_LV, "frozen"),
            ("ckt5, capacitors live", models / "ckt5/Master_ckt5.dss", "live"),
        ):
            yield _beside_opendss(title, script, _study(script, controls, folder))
        yield _beside_time_mode(models / "solar123/Master.dss", folder)
        # power-grid-model has no load that turns into an impedance outside a band.
        (script := folder / "constant.dss").write_text(
            f'Redirect "{models / EUROPEAN_LV}"\nBatchEdit Load..* vminpu=0.6 vmaxpu=1.4\n'
        )
        yield _beside_power_grid_model(script, _study(script, "frozen", folder))


def _with_synthetic_shapes(master: Path, folder: Path) -> Path:
    """A day of minutes for each load: a swing from 25 to 105 %, and ±10 % of seeded noise."""
    rng, lines = np.random.default_rng(0), [f'Redirect "{master}"']
    swing = 0.65 - 0.4 * np.cos(np.linspace(0, 2 * np.pi, STEPS))
    for n, load in enumerate(read_opendss(master).circuit.loads):
        shape = (swing * rng.uniform(0.9, 1.1, STEPS)).round(4).tolist()
        lines += [f"New LoadShape.s{n} npts={STEPS} minterval=1 mult={shape}"]
        lines += [f"Edit {load} yearly=s{n}"]
    (script := folder / "shaped.dss").write_text("\n".join(lines))
    return script


def _study(script: Path, controls: str, folder: Path, periods: str = "") -> Study:
    """A study needs a DER. This one is idle."""
    feeder = read_opendss(script)
    (folder / "study.toml").write_text(
        f'[feeder]\nsource = "{script.as_posix()}"\ncontrols = "{controls}"\n'
        f'[profiles]\ntrain = "model"\nrun = "model"\n{periods}'
        f'[[der]]\nid = "idle"\nbus = "{feeder.buses[np.flatnonzero(feeder.load_kva)[0]]}"\n'
        "q_max_kvar = 1\np_peak_kw = 0\n"
    )
    return load_study(folder)


def _time_series(study: Study) -> list[Solutions]:
    """From the shapes to every voltage and the loss of every step."""
    plant, solved = study.plant(), []
    plant.tolerance_pu = TOLERANCE_PU
    for steps in chunks(STEPS, len(plant.nodes)):
        scenarios = study.run[steps]
        solved.append(plant.solve(scenarios, 0 * scenarios.der_kw))
    return solved


def _engine(script: Path) -> Any:
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Commands("Clear\nNew Circuit.blank\nSet DefaultBaseFrequency=60\nClear")
    dss.Commands(f'Redirect "{script}"\nSolve\n{_NO_RECORDS}')
    return dss


def _set_series(dss: Any, steps: int, step_s: float, control_mode: str) -> None:
    dss.Commands(
        f"Set mode=yearly number={steps} stepsize={step_s}s controlmode={control_mode}\n"
        f"Set tolerance={TOLERANCE_PU} maxiterations=100 maxcontroliter=100"
    )


def _beside_time_mode(script: Path, folder: Path) -> Row:
    """The first day, beside one `Solve` of it at steps of 1 s.

    The engine takes the nearest point of a shape, so its minutes begin and end at the half minute.
    """
    study = _study(script, "timed", folder, "run_periods = [[2025-06-21, 2025-06-21]]\n")
    ours_s, solved = best_time(lambda: _time_series(study))
    whole_s, run = best_time(lambda: simulate(study))
    dss = _engine(script)
    _set_series(dss, 60 * STEPS - 1, 1, "time")
    dss.Solution.Seconds(30)
    theirs_s = best_time(dss.Solution.Solve, 1)[0]
    assert run.taps is not None and (concatenate(solved).taps == run.taps).all()
    return Row(
        "Timed controls, a day of IEEE 123 with solar",
        f"{1e3 * ours_s:.3g} ms; all of `simulate`, with the loading: {1e3 * whole_s:.3g} ms",
        f"OpenDSS in time mode, at 1 s: {theirs_s:.3g} s",
        faster(ours_s, theirs_s),
        agreement(run.taps[-1], [each.TapNumber() for each in dss.RegControls], 0, "taps"),
    )


def _beside_opendss(title: str, script: Path, study: Study) -> Row:
    """One `Solve` over all steps. It records nothing, so only its last step can be compared."""
    mode = "static" if study.spec.feeder.controls == "live" else "off"
    ours_s = theirs_s = np.inf
    for _ in range(_TURNS):
        seconds, solved = best_time(lambda: _time_series(study), 3)
        dss = _engine(script)
        _set_series(dss, STEPS, 60 * study.run.profiles.step_minutes, mode)
        ours_s, theirs_s = min(ours_s, seconds), min(theirs_s, best_time(dss.Solution.Solve, 1)[0])
    theirs = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    ours = dict(zip(study.plant().nodes, solved[-1].v_pu[-1], strict=True))
    to_ground = [node for node in ours if node in theirs]
    return Row(
        f"Three-phase time series, {title}, {len(ours):,} nodes",
        f"{1e6 * ours_s / STEPS:.3g} µs a step",
        f"OpenDSS: {1e6 * theirs_s / STEPS:,.0f} µs",
        faster(ours_s, theirs_s),
        agreement([ours[n] for n in to_ground], [theirs[n] for n in to_ground], 1e-6, "p.u."),
    )


def _beside_power_grid_model(script: Path, study: Study) -> Row:
    ours_s, solved = best_time(lambda: _time_series(study))
    method, theirs_s, theirs = asymmetric_batch(
        script, study.run[:STEPS].own_load_kva, TOLERANCE_PU
    )
    ours = dict(zip(study.plant().nodes, concatenate(solved).v_pu.T, strict=True))
    to_ground = [node for node in ours if node in theirs and not node.startswith("sourcebus")]
    return Row(
        "Three-phase batch, European LV with loads of constant power",
        f"{1e6 * ours_s / STEPS:.3g} µs a scenario",
        f"power-grid-model ({method}): {1e6 * theirs_s / STEPS:,.0f} µs",
        faster(ours_s, theirs_s),
        agreement([ours[n] for n in to_ground], [theirs[n] for n in to_ground], 1e-6, "p.u."),
    )
