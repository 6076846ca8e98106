"""XYCurves and an InvControl for each DER, as a script to run after the model's own."""

import json
from math import ceil, log, sqrt
from typing import TYPE_CHECKING, cast

from equivar.control.curves import PiecewiseCurve, cut_curve
from equivar.control.der import Der
from equivar.export.settings import Settings, nameplate_kva, on_grid
from equivar.export.writing import Format

if TYPE_CHECKING:
    from equivar.feeder.opendss.feeder import OpenDssFeeder

_SETTLED = 1e-4


def rounded(der: Der, curve: PiecewiseCurve) -> PiecewiseCurve:
    return on_grid(curve, _base_kvar(der))


def rounded_watt(der: Der, curve: PiecewiseCurve) -> PiecewiseCurve:
    """As shares of the kVA, since the model may give a PVSystem any Pmpp."""
    return on_grid(cut_curve(curve, 0, nameplate_kva(der)), nameplate_kva(der))


def render(settings: Settings) -> str:
    """A control iteration of OpenDSS is one round of the rule, with deltaQ_Factor as ε."""
    study, certificate = settings.study, settings.certificate
    feeder = cast("OpenDssFeeder", study.feeder) if hasattr(study.feeder, "der_ports") else None
    kinds = " and ".join(kind.title for kind in settings.fleet.kinds)
    lines = [
        f"! {kinds} curves from Equivar for the study {json.dumps(study.name)}.",
        f"! Response time: {settings.response_s:g} s, for a reaction time of up to "
        f"{settings.reaction_s:g} s. Redirect this file after the model.",
    ]
    if feeder is None:
        lines.append("! The model needs a PVSystem named after each DER, rated at its bus's kV.")
    else:
        if not feeder.live:
            lines += [
                "! The study holds taps and capacitors. To do the same, first run these:",
                "!   Solve",
                "!   BatchEdit RegControl..* enabled=no",
                "!   BatchEdit CapControl..* enabled=no",
            ]
        lines += [f"BatchEdit {kind}..* enabled=no" for kind in ("InvControl", "ExpControl")]
    for der, curve in settings.inverters:
        lines += ["", f"! {der.id}, at bus {json.dumps(der.bus)}"]
        lines += _inverter(der, curve, settings.watt_curve(der), certificate.epsilon, feeder)
    iterations = max(100, ceil(3 * log(_SETTLED) / log(certificate.rate)))
    lines += [
        "",
        f"Set ControlMode=Static MaxControlIter={iterations} MaxIterations=200 Tolerance=1e-7",
    ]
    return "\n".join(lines) + "\n"


def _base_kvar(der: Der) -> float:
    """One base for both signs. With two, OpenDSS would bend a segment where it crosses zero."""
    return max(der.q_max_kvar, -der.q_min_kvar)


def _inverter(
    der: Der,
    curve: PiecewiseCurve,
    watt_curve: PiecewiseCurve | None,
    epsilon: float,
    feeder: "OpenDssFeeder | None",
) -> list[str]:
    element = f"PVSystem.{der.id}"
    element, lines, monitor = _placed(der, feeder) if feeder else (element, [f"Edit {element}"], [])
    base_kvar, name = _base_kvar(der), f"equivar_{der.id}"
    curves, mode, watt_settings = _xy_curve(name, curve, base_kvar), "Mode=VoltVar", []
    if watt_curve:
        watt_name, mode = f"equivar-watt_{der.id}", "CombiMode=VV_VW"
        curves += _xy_curve(watt_name, watt_curve, nameplate_kva(der))
        watt_settings = [
            f"~ VoltWatt_Curve={watt_name} VoltWattYAxis=kVARatingPU deltaP_Factor={epsilon:.9g}",
            f"~ ActivePChangeTolerance={_SETTLED}",
        ]
    watt_priority = "yes" if der.priority == "active" else "no PFPriority=no"
    return [
        *lines,
        f"~ kVA={nameplate_kva(der):.10g} kvarMax={base_kvar:.10g} kvarMaxAbs={base_kvar:.10g}",
        f"~ WattPriority={watt_priority} VarFollowInverter=no",
        *curves,
        f"New InvControl.{name} DERList=[{element}] {mode} VVC_Curve1={name}",
        f"~ Voltage_CurveX_Ref=rated RefReactivePower=VARMAX deltaQ_Factor={epsilon:.9g}",
        f"~ VarChangeTolerance={_SETTLED} VoltageChangeTolerance=0.000001 EventLog=no",
        *watt_settings,
        *monitor,
    ]


def _xy_curve(name: str, curve: PiecewiseCurve, base: float) -> list[str]:
    """An XYCurve runs on beyond its ends, so it gets a level piece at each."""
    v_pu = 0.0, *curve.v_pu, 2.0
    shares = curve.q_kvar[[0, *range(len(curve.v_pu)), -1]] / base
    return [
        f"New XYCurve.{name} npts={len(v_pu)}",
        f"~ Xarray=[{' '.join(f'{v:.4f}' for v in v_pu)}]",
        f"~ Yarray=[{' '.join(f'{share:.4f}' for share in shares)}]",
    ]


def _placed(der: Der, feeder: "OpenDssFeeder") -> tuple[str, list[str], list[str]]:
    """The DER's PVSystem, the lines that put it in the model, and those that meter it."""
    ports, replaced = feeder.der_ports(der), feeder.generator_elements.get(der.id, "")
    bus, other = feeder.circuit.buses[ports[0].bus], ports[-1].pair[1]
    delta = len({port.pair[1] for port in ports}) > 1
    nodes = [port.pair[0] for port in ports]
    if not delta or len(ports) < 3:
        nodes.append(other)
    kv = ports[0].base_v / 1000 * (1 if delta or len(ports) == 1 else sqrt(3))
    element = f"PVSystem.equivar_{der.id}"
    if replaced.startswith("pvsystem."):
        element, lines = replaced, [f'Edit "{replaced}"']
    else:
        lines = [f'Disable "{replaced}"'] if replaced else []
        power = f"Pmpp={der.p_peak_kw:.10g}" if der.p_peak_kw else "Pmpp=1 irradiance=0"
        lines.append(f"New {element} {power} %CutIn=0 %CutOut=0")
    lines.append(
        f"~ phases={len(ports)} conn={'delta' if delta else 'wye'} kV={kv:.9g} "
        f'bus1="{".".join([bus.name, *map(str, nodes)])}" VMinpu=0.5 VMaxpu=1.5'
    )
    if not any(port.pair[1] for port in ports):
        return element, lines, []
    # Left alone, an InvControl measures to ground. MonBus counts nodes in the bus's own order.
    places = [[bus.nodes.index(node) + 1 for node in port.pair if node] for port in ports]
    meters = " ".join(".".join([bus.name, *map(str, place)]) for place in places)
    bases = " ".join(f"{port.base_v:.9g}" for port in ports)
    return element, lines, [f"~ MonBus=[{meters}] MonBusesVBase=[{bases}] MonVoltageCalc=AVG"]


FORMAT = Format(".dss", rounded, whole=render, rounded_watt=rounded_watt)
