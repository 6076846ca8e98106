"""What a script sets on a PVSystem's inverter, and where the engine departs from it."""

from collections.abc import Iterator
from dataclasses import replace
from math import hypot
from typing import NamedTuple

from equivar.control.inverter import Inverter
from equivar.plant.opendss.engine import Engine


def read_inverter(engine: Engine, element: str, phases: int) -> Inverter:
    """Without its curves. The element is edited, and is of no use afterwards.

    `phases` is the number that each conductor stands for.
    """

    def number(key: str) -> float:
        return float(engine.value(element, key))

    def flag(key: str) -> bool:
        return engine.value(element, key).lower() in ("yes", "true")

    percent_kw = phases * number("pmpp") / 100
    inverter = Inverter(
        s_kva=phases * number("kva"),
        most_injected_kvar=phases * abs(number("kvarmax")),
        most_absorbed_kvar=phases * abs(number("kvarmaxabs")),
        no_kvar_below_kw=percent_kw * max(number("%pminnovars"), 0),
        full_kvar_from_kw=percent_kw * max(number("%pminkvarmax"), 0),
        kvar_in_the_dark=not (flag("varfollowinverter") and number("%cutout") > 0),
        keeps="pf" if flag("pfpriority") else "watts" if flag("wattpriority") else "vars",
    )
    # No property says whether kvar or pf rules, so it is tried without limits at 0 and 1 kW.
    engine.do(
        f'edit "{element}" kva=1e9 kvarmax=1e9 kvarmaxabs=1e9 %cutin=0 %cutout=0 %pmpp=100 '
        "%pminnovars=0 %pminkvarmax=0 varfollowinverter=no pmpp=1 irradiance=0"
    )
    dark_kvar = number("kvar")
    engine.do(f'edit "{element}" irradiance=1')
    engine.dss.PVsystems.Name(element.partition(".")[2])
    per_kw = (number("kvar") - dark_kvar) / (engine.dss.PVsystems.kW() or 1.0)
    return replace(inverter, fixed_kvar=phases * dark_kvar, kvar_per_kw=per_kw)


class Panels(NamedTuple):
    """What decides whether an inverter ever clips, or turns off."""

    full_kw: float
    most_kw: float
    cuts_out: bool

    @classmethod
    def of(cls, engine: Engine, element: str, phases: int) -> "Panels":
        pmpp_kw, irradiance, percent, cut_out = (
            float(engine.value(element, key)) for key in ("pmpp", "irradiance", "%pmpp", "%cutout")
        )
        pmpp_kw *= phases
        return cls(pmpp_kw * max(irradiance, 1.0), pmpp_kw * percent / 100, cut_out > 0)


def caveats(inverter: Inverter, panels: Panels) -> Iterator[str]:
    """Where the engine would not give what `inverter` does. Each has a place for units' names."""
    var_curve, watt_curve = inverter.volt_var, inverter.volt_watt
    peak_kw = min(panels.full_kw, panels.most_kw)
    asked_kvar = inverter.fixed_kvar + inverter.kvar_per_kw * peak_kw
    limits_kvar = inverter.most_injected_kvar, inverter.most_absorbed_kvar
    own_kvar, other_kvar = limits_kvar if asked_kvar > 0 else limits_kvar[::-1]
    if inverter.kvar_per_kw and other_kvar < min(abs(asked_kvar), own_kvar):
        yield (
            "Once the power factor of {} asks for more than the smaller of kvarMax and kvarMaxAbs, "
            "OpenDSS jumps to the larger. Here the power factor is kept."
        )
    idles = panels.cuts_out and inverter.kvar_in_the_dark and not inverter.no_kvar_below_kw
    if inverter.full_kvar_from_kw and idles and (inverter.fixed_kvar or var_curve):
        yield (
            "Below its cut-out, OpenDSS leaves {} at the q that it last had. Here %PminkvarMax "
            "allows none there."
        )
    most_kvar = max(limits_kvar) if var_curve else min(abs(asked_kvar), own_kvar)
    is_full = hypot(peak_kw, most_kvar) > inverter.s_kva
    if var_curve:  # which turns PFPriority off
        is_clipped = peak_kw >= inverter.s_kva and inverter.keeps == "vars"
        differs = is_clipped and var_curve.reference == "varaval"
    elif inverter.keeps == "pf" and watt_curve:
        differs = abs(asked_kvar) > own_kvar or (bool(inverter.fixed_kvar) and is_full)
    elif inverter.keeps == "pf":
        differs = bool(inverter.fixed_kvar) and peak_kw > inverter.s_kva
    else:
        differs = bool(watt_curve and inverter.kvar_per_kw) and is_full and peak_kw < panels.full_kw
    if differs:
        yield "At the limits of {}, OpenDSS can share out p and q otherwise."
    if watt_curve is None:
        return
    if inverter.keeps == "watts" and is_full:
        yield (
            "At the rated kVA of {}, its Volt/Watt curve frees room for q. It can then rest at "
            "more than one point, or at none, and OpenDSS may find another."
        )
    if watt_curve.base_share is None and panels.full_kw > min(panels.most_kw, inverter.s_kva):
        yield (
            "The Volt/Watt curve of {} is a share of the power that is left after kVA and %Pmpp. "
            "OpenDSS takes the panels' whole power."
        )
    least_kw = min(watt_curve.p_share) * (watt_curve.base_share or 0) * inverter.s_kva
    low_kw = max(inverter.no_kvar_below_kw, inverter.full_kvar_from_kw)
    if max(least_kw, 0) < low_kw and (asked_kvar or var_curve):
        yield (
            "%PminNoVars and %PminkvarMax of {} go by the available power. In OpenDSS they go by "
            "what its Volt/Watt curve leaves."
        )
