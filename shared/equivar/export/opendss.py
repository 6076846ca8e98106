"""XYCurves and an InvControl for each DER, as a script to run after the model's own."""

import json
from dataclasses import replace
from math import ceil, log
from typing import TYPE_CHECKING

from equivar.control.curves import PiecewiseCurve, cut_curve
from equivar.control.der import Der
from equivar.export.confirmation import Confirmation
from equivar.export.settings import Settings, nameplate_kva, on_grid
from equivar.export.writing import Format
from equivar.profiles.shapes import is_opendss
from equivar.progress import Progress
from equivar.simulation.results import Run
from equivar.study.model import Study

if TYPE_CHECKING:  # the engine is an optional extra
    from equivar.export.opendss_engine.placing import Placing

_SETTLED = 1e-3
"""The share of its base that q, or a cap, may have left to move."""
_SNAP_PU = 1e-5
"""This near a point, an XYCurve gives that point's value, and so has a step beside each point.

An equilibrium can fall on such a step. The InvControl then crosses it back and forth for ever,
unless its tolerances are wider than the step.
"""
_SPARE_SETTLINGS = 3
"""The certified rate is that of the linear model."""


def rounded(der: Der, curve: PiecewiseCurve) -> PiecewiseCurve:
    return on_grid(curve, _base_kvar(der))


def rounded_watt(der: Der, curve: PiecewiseCurve) -> PiecewiseCurve:
    """As shares of the kVA, since the model may give a PVSystem any Pmpp."""
    return on_grid(cut_curve(curve, 0, nameplate_kva(der)), nameplate_kva(der))


def render(settings: Settings) -> str:
    """A control iteration of OpenDSS is one round of the rule, with deltaQ_Factor as ε."""
    study, placing = settings.study, None
    kinds = " and ".join(kind.title for kind in settings.fleet.kinds)
    lines = [
        f"! {kinds} curves from Equivar for the study {json.dumps(study.name)}.",
        f"! Response time: {settings.response_s:g} s, for a reaction time of up to "
        f"{settings.reaction_s:g} s. Redirect this file after the model.",
    ]
    if is_opendss(study.feeder):
        from equivar.export.opendss_engine.placing import Placing

        placing = Placing(study, study.feeder)
        lines += placing.controls()
    else:
        lines.append("! The model needs a PVSystem named after each DER, rated at its bus's kV.")
    for der, curve in settings.inverters:
        lines += ["", f"! {der.id}, at bus {json.dumps(der.bus)}"]
        lines += _inverter(der, curve, settings, placing)
    return "\n".join([*lines, "", *_solver(settings, placing)]) + "\n"


def inverters_first(study: Study) -> Study:
    """OpenDSS moves no tap until the inverters rest. "timed" is near that, and "live" is not."""
    feeder = study.feeder
    is_live = study.spec.feeder.controls == "live" and study.plant().switchgear.names
    if not (is_live and is_opendss(feeder)) or feeder.on_engine:
        return study
    timed = study.spec.feeder.model_copy(update={"controls": "timed"})
    return replace(study, feeder=replace(feeder, timed=True)).with_spec(feeder=timed)


def confirm(
    study: Study, settings: Settings, script: str, promised: Run, progress: Progress
) -> Confirmation:
    if not is_opendss(study.feeder):
        reason = f"The feeder {study.feeder.name} is not an OpenDSS model, so there is none"
        return Confirmation(
            "OpenDSS", notes=(f"{reason} to confirm the script on. It was not run.",)
        )
    from equivar.export.opendss_engine.check import check

    return check(inverters_first(study), study.feeder, settings, script, promised, progress)


def _base_kvar(der: Der) -> float:
    """One base for both signs. With two, OpenDSS would bend a segment where it crosses zero."""
    return max(der.q_max_kvar, -der.q_min_kvar)


def _inverter(
    der: Der, curve: PiecewiseCurve, settings: Settings, placing: "Placing | None"
) -> list[str]:
    element = placing.element(der) if placing else f"PVSystem.{der.id}"
    phases, epsilon = placing.phases if placing else 1, settings.certificate.epsilon
    kva, base_kvar, name = nameplate_kva(der), _base_kvar(der), f"equivar_{der.id}"
    curves, mode, watt_settings = _xy_curve(name, curve, base_kvar), "Mode=VoltVar", []
    if watt_curve := settings.watt_curve(der):
        watt_name, mode = f"equivar-watt_{der.id}", "CombiMode=VV_VW"
        curves += _xy_curve(watt_name, watt_curve, kva)
        watt_settings = [
            f"~ VoltWatt_Curve={watt_name} VoltWattYAxis=kVARatingPU deltaP_Factor={epsilon:.9g}",
            f"~ ActivePChangeTolerance={_tolerance(watt_curve, kva):.3g}",
        ]
    watt_priority = "yes" if der.priority == "active" else "no"
    return [
        *(placing.unit(der) if placing else [f"Edit {element}"]),
        f"~ kVA={kva / phases:.10g} kvarMax={base_kvar / phases:.10g} "
        f"kvarMaxAbs={base_kvar / phases:.10g}",
        f"~ WattPriority={watt_priority} PFPriority=no VarFollowInverter=no",
        *curves,
        f'New InvControl.{name} DERList=["{element}"] {mode} VVC_Curve1={name}',
        f"~ Voltage_CurveX_Ref=rated RefReactivePower=VARMAX deltaQ_Factor={epsilon:.9g}",
        f"~ VarChangeTolerance={_tolerance(curve, base_kvar):.3g} "
        f"VoltageChangeTolerance={2 * _SNAP_PU:.5f} EventLog=no",
        *watt_settings,
        *(placing.meters(der) if placing else []),
    ]


def _tolerance(curve: PiecewiseCurve, base: float) -> float:
    return _SETTLED + _SNAP_PU * curve.max_slope() / base


def _xy_curve(name: str, curve: PiecewiseCurve, base: float) -> list[str]:
    """An XYCurve runs on beyond its ends, so it gets a level piece at each."""
    v_pu = 0.0, *curve.v_pu, 2.0
    shares = curve.q_kvar[[0, *range(len(curve.v_pu)), -1]] / base
    return [
        f"New XYCurve.{name} npts={len(v_pu)}",
        f"~ Xarray=[{' '.join(f'{v:.4f}' for v in v_pu)}]",
        f"~ Yarray=[{' '.join(f'{share:.4f}' for share in shares)}]",
    ]


def _solver(settings: Settings, placing: "Placing | None") -> list[str]:
    """After each move of a tap or a capacitor, the inverters may have to settle again."""
    settling = max(30, ceil(log(_SETTLED) / log(settings.certificate.rate)))
    iterations = settling * (_SPARE_SETTLINGS + (placing.most_moves if placing else 0))
    limits = f"MaxControlIter={iterations} MaxIterations=200"
    if placing and placing.waits:  # that takes many solves, so each is no finer than it must be
        return [
            "! The study's controls wait for their delays, so solve in steps of a second.",
            f"Set ControlMode=Time {limits} Tolerance=1e-6",
        ]
    return [f"Set ControlMode=Static {limits} Tolerance=1e-7"]


FORMAT = Format(
    ".dss",
    rounded,
    whole=render,
    rounded_watt=rounded_watt,
    run_as=inverters_first,
    confirm=confirm,
)
