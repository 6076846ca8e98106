"""What a study holds: its load and power, and the voltages and loading of its baseline."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from equivar.arrays import Vector
from equivar.errors import InputError
from equivar.metrics import METRICS
from equivar.profiles.model import Profiles
from equivar.profiles.schedule import Schedule
from equivar.progress import Progress, quiet
from equivar.simulation.out_of_band import out_of_band
from equivar.simulation.simulate import simulate
from equivar.simulation.switching import control_warnings
from equivar.simulation.tuning_hint import tuning_hint
from equivar.study.as_is import AsIs, as_is
from equivar.study.controls import why_not_tunable
from equivar.study.invented import invented_solar
from equivar.study.model import Study
from equivar.study.zones import places_summary

_CHECK_UNITS = "Check the units of the profiles and of the feeder."


def survey(study: Study, progress: Progress = quiet) -> dict[str, Any]:
    """Ready for JSON. Events are left out. Raises `InputError` if no step can be solved."""
    own = as_is(study)
    found: dict[str, Any] = {
        "name": study.name,
        "feeder": study.feeder.name,
        "buses": len(study.feeder.buses),
        "ders": {der.id: der.bus for der in study.ders},
        "band_pu": [study.band.v_min_pu, study.band.v_max_pu],
        **places_summary(study.bus_bands),
        "baseline": own.baseline.name,
        "invented_solar": invented_solar(study),
        "controls": {panel.name: dict(panel.settings) for panel in study.panels},
        "warnings": list(study.notes),
    }
    if (tune := study.spec.training.tune) and (cause := why_not_tunable(study, tune)):
        found["warnings"].append(f"`train` will refuse [training] tune: {cause}")
    for key, schedule in (("train", study.train), ("run", study.run)):
        each, warnings = _survey(own, schedule, f"Solving the {key} profile", progress)
        found[key] = each
        found["warnings"] += [text for text in warnings if text not in found["warnings"]]
        if each["diverged_steps"]:
            found["warnings"].append(
                f"{each['label']}: the power flow diverged at {each['diverged_steps']} of "
                f"{each['steps']} steps, which count as out of band. {_CHECK_UNITS}"
            )
    if overloaded := [found[key] for key in ("train", "run") if found[key]["overload_steps"]]:
        worst = max(overloaded, key=lambda each: each["loading_max_percent"])
        found["warnings"].append(
            "{label}: {loading_max_branch} is overloaded {condition}, at up to "
            "{loading_max_percent:.1f} % of its rating. The curves are fitted to the voltage, and "
            "their reactive power can add to that.".format(
                **worst, condition=own.baseline.condition
            )
        )
    return found


def _survey(
    own: AsIs, schedule: Schedule, stage: str, progress: Progress
) -> tuple[dict[str, Any], list[str]]:
    study, profiles = replace(own.study, run=schedule).with_spec(event=()), schedule.profiles
    run = simulate(study, own, progress=lambda _, done, total: progress(stage, done, total))
    figures, (load_kw, der_kw, _) = run.metrics(), schedule.totals_kw()
    if not run.converged.any():
        raise InputError(
            f"{profiles.label}: the power flow diverged at every step, with a load of up to "
            f"{load_kw.max():.4g} kW against a nominal {study.feeder.load_kva.real.sum():.4g} kW. "
            + _CHECK_UNITS
        )
    assert run.loading is not None
    hours, judged = profiles.step_minutes / 60, np.arange(len(run.nodes))[run.limits.judged]
    outside = out_of_band(run, study.feeder)
    hint = tuning_hint(study, {each.node.partition(".")[0] for each in outside.nodes}, run.controls)
    figures = {
        "label": profiles.label,
        "periods": _periods(profiles),
        "steps": len(schedule),
        "step_minutes": profiles.step_minutes,
        **profiles.gaps._asdict(),
        "load_kwh": float(load_kw.sum()) * hours,
        "load_peak_kw": float(load_kw.max()),
        "der_kwh": float(der_kw.sum()) * hours,
        "der_peak_kw": float(der_kw.max()),
        **{name: figures[name] for name in (*METRICS, "diverged_steps")},
        "v_min_bus": run.nodes[judged[np.nanargmin(run.node_lowest_pu[judged])]],
        "v_max_bus": run.nodes[judged[np.nanargmax(run.node_highest_pu[judged])]],
        "out_of_band": outside.summary(),
        "operations": {control.name: control.operations for control in run.controls},
        "tuning_hint": asdict(hint) if hint else None,
        **run.loading.metrics(profiles.times),
    }
    return figures, [*own.notes_on(run.highest_pu), *control_warnings(run.controls, len(schedule))]


def _periods(profiles: Profiles) -> list[list[str]]:
    """The start and end of each stretch of steps. A clock change is no break."""
    times, step = profiles.times, np.timedelta64(round(60 * profiles.step_minutes), "s")
    breaks = np.flatnonzero(np.diff(times) > step + np.timedelta64(1, "h"))
    starts, ends = times[np.r_[0, breaks + 1]], times[np.r_[breaks, -1]] + step
    return [
        [str(time).removesuffix(":00") for time in pair] for pair in zip(starts, ends, strict=True)
    ]


def total_power(study: Study) -> tuple[Vector, Vector]:
    """Load and generation, in kW, at each step of the run. Generation includes the feeder's own."""
    load_kw, der_kw, others_kw = study.run.totals_kw()
    return load_kw, der_kw + others_kw
