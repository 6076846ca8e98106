"""An exported script, held to what Equivar promises for it by the plain engine."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from math import ceil, gcd

import numpy as np

from equivar.arrays import Matrix
from equivar.errors import counted, listing
from equivar.export.confirmation import FIGURES, Confirmation
from equivar.export.opendss_engine.placing import Placing
from equivar.export.opendss_engine.series import AbortError, Readings, Series
from equivar.export.settings import Settings
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.metrics import METRICS, OPERATIONS, Flows, amount
from equivar.progress import Progress
from equivar.simulation.results import Run
from equivar.study.model import Study

_TOOL = "OpenDSS"
_LOSS_SHARE = 0.01
_VIOLATION_SHARE = 0.1
"""Of Equivar's steps out of band. A tap that rests elsewhere in its band can do about this much."""
_VIOLATION_MINUTES_A_DAY = 2
"""No more than this is no disagreement, since a voltage can stand right on the band's edge."""
_ENERGY_SHARE = 0.02
"""Of a unit's own. A small one can be far off, and hardly show in the loss."""
_ROUNDING_KW = 0.01
"""What the engine's tolerance can leave at a unit that gives nothing."""
_MOST_WORK = 6e8
"""Nodes times power flows, which the engine's time goes by. This is a few minutes."""
_FLOWS_AT_FULL_STEP = 4
"""Power flows in a step, times ε."""
_LEAST_FLOWS = 100
"""Keeps the voltages of all steps within 80 MB."""
_LEAST_NODES = 100
"""Below this, a power flow takes hardly less time."""
_LEAST_STEPS = 48
_MINUTES_PER_DAY = 1440


def check(
    study: Study,
    feeder: OpenDssFeeder,
    settings: Settings,
    script: str,
    ours: Run,
    progress: Progress,
) -> Confirmation:
    """`feeder` is the one that the script was written for. The study's may have other controls.

    `ours` is the study's `Settings.run`. It is made again only if the engine's run must differ.
    """
    notes = []
    if study.feeder is not feeder:
        notes.append(
            f"In {_TOOL}, as on a real feeder, the inverters act before taps and capacitors. So "
            'the figures of this export are for controls = "timed", and the study\'s "live" ones '
            'can differ. Write "timed" to train for that order.'
        )
    if study.spec.event:
        notes.append("Neither was given the study's events.")
    if (stride := _stride(study, feeder, settings)) > 1:
        notes.append(f"To save time, both ran one step in {stride} of the {len(study.run):,}.")
    if stride > 1 or study.spec.event or ours.q_kvar is None:
        sampled = study.run.only(np.arange(0, len(study.run), stride))
        study = replace(study, run=sampled).with_spec(event=())
        ours = settings.run(study, progress, keep_setpoints=True)
    promised = {name: ours.total(name) for name in FIGURES}
    promised |= {kind.name: kind.of(ours) for kind in OPERATIONS}
    result = Confirmation(_TOOL, len(study.run), promised, notes=tuple(notes))
    try:
        as_rated = replace(study, ders=settings.study.ders)
        series = Series(as_rated, feeder, Placing(as_rated, feeder), script)
        result = replace(result, notes=(*_method(series), *notes))
        theirs = series.run(progress)
    except AbortError as error:
        return replace(result, warnings=(f"{_TOOL} aborts on the exported script {error}",))
    q_kvar = theirs.made_kva.imag[:, : len(study.ders)]
    flows = Flows(ours.limits, theirs.v_pu, theirs.loss_kw, q_kvar, 0 * q_kvar)
    metrics, hours = (METRICS[name] for name in FIGURES), ours.step_minutes / 60
    found = {metric.name: metric.total(getattr(flows, metric.series), hours) for metric in metrics}
    found |= {kind.name: kind.of(theirs) for kind in OPERATIONS}
    warnings = *_warnings(study, series, ours, theirs), *_band_warnings(ours, flows, theirs)
    return replace(result, found=found, warnings=warnings)


def _stride(study: Study, feeder: OpenDssFeeder, settings: Settings) -> int:
    """It shares no factor with the steps of a day, so that every time of day is met."""
    nodes = max(sum(len(bus.nodes) for bus in feeder.circuit.buses.values()), _LEAST_NODES)
    flows = max(_FLOWS_AT_FULL_STEP / settings.certificate.epsilon, _LEAST_FLOWS)
    least = ceil(len(study.run) / max(_MOST_WORK / nodes / flows, _LEAST_STEPS))
    per_day = max(round(_MINUTES_PER_DAY / study.run.profiles.step_minutes), 1)
    return next(stride for stride in count(least) if gcd(stride, per_day) == 1)


def _method(series: Series) -> Iterator[str]:
    how = f"in {series.mode} mode" if series.inputs.own else "step by step, following no shape"
    if given := series.inputs.given:
        yield f"{_TOOL} ran the model and the script {how}, and was given {'; '.join(given)}."
    else:
        yield f"{_TOOL} ran the model and the script {how}, on the model's own shapes alone."
    if series.placing.waits:
        yield "It ran with ControlMode=Time, in steps of 1 s while any control waited."


def _warnings(study: Study, series: Series, ours: Run, theirs: Readings) -> Iterator[str]:
    """Steps in which Equivar's power flow diverged count for neither."""
    solved, hours = ours.converged, ours.step_minutes / 60
    p_kw = study.run[0 : len(study.run)].der_kw if ours.p_kw is None else ours.p_kw
    p_kw = np.column_stack([p_kw, *series.inputs.own_generators.values()])
    made_kva = theirs.made_kva[solved]
    active = _unlike(series.units, p_kw[solved], made_kva.real, hours, "kWh")
    loss_kwh = hours * float(theirs.loss_kw[solved].sum())
    if abs(loss_kwh - ours.loss_kwh) > _LOSS_SHARE * abs(ours.loss_kwh):
        assert ours.q_kvar is not None
        made_kvar = made_kva.imag[:, : len(study.ders)]
        reactive = _unlike(series.units, ours.q_kvar[solved], made_kvar, hours, "kvarh")
        cause = active or " ".join(filter(None, [_other_taps(ours, theirs), reactive]))
        yield (
            f"With the exported script {_TOOL} loses {amount(loss_kwh)} kWh, where Equivar has "
            f"{amount(ours.loss_kwh)}. "
            + (cause or "The DERs and the taps agree, so the cause is in the rest of the model.")
        )
    elif active:
        yield f"{_TOOL} agrees on the loss of the exported script, but not on each unit. {active}"


def _band_warnings(ours: Run, flows: Flows, theirs: Readings) -> Iterator[str]:
    """As in `_warnings`, steps in which Equivar's power flow diverged count for neither."""
    promised, found = (int(run.violating[ours.converged].sum()) for run in (ours, flows))
    least = _VIOLATION_MINUTES_A_DAY / _MINUTES_PER_DAY * len(ours.times)
    if abs(found - promised) > max(least, _VIOLATION_SHARE * promised):
        yield (
            f"With the exported script {_TOOL} is out of band in {counted(found, 'step')}, where "
            f"Equivar has {promised:,}. {_other_taps(ours, theirs)}"
        ).strip()


def _unlike(units: list[str], ours: Matrix, theirs: Matrix, hours: float, unit: str) -> str:
    """A sentence on the units whose powers [steps, units] are apart, the furthest first."""
    apart = hours * (np.abs(theirs - ours) - _ROUNDING_KW).clip(0).sum(axis=0)
    totals = hours * np.abs([theirs, ours]).sum(axis=1)
    named = [
        f"{units[n]} ({amount(totals[0, n])} {unit} against {amount(totals[1, n])})"
        for n in np.argsort(-apart)
        if apart[n] > _ENERGY_SHARE * totals[1, n]
    ]
    return f"The output differs at {listing(named, 3)}." if named else ""


def _other_taps(ours: Run, theirs: Readings) -> str:
    if ours.taps is None:
        return ""
    differs = {
        control.name: taps != theirs.positions[control.name]
        for control, taps in zip(ours.controls, ours.taps.T, strict=True)
        if control.name in theirs.positions
    }
    if not (names := [name for name, steps in differs.items() if steps.any()]):
        return ""
    steps = int(np.any([*differs.values()], axis=0).sum())
    return (
        f"In {counted(steps, 'step')} it has other positions for {listing(names, 3)}: a control "
        "can rest anywhere in its band, so a small difference can last for hours."
    )
