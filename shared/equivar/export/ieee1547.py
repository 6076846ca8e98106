"""IEEE 1547-2018 Volt/Var and Volt/Watt settings, under the names of EPRI's common file format."""

import csv
import io

import numpy as np

from equivar.control import ieee1547
from equivar.control.curves import PiecewiseCurve, cut_curve
from equivar.control.der import Band, Der
from equivar.errors import InputError, listing
from equivar.export.settings import Settings, nameplate_kva, on_grid, rated_kw, runs_short_of_kva
from equivar.export.writing import Format
from equivar.study.model import Study

_STEPS = 1000
_DEADBAND, _OUTER, _RAMP = (
    round(_STEPS * value)
    for value in (ieee1547.DEADBAND_REACH_PU, ieee1547.OUTER_REACH_PU, ieee1547.SHORTEST_RAMP_PU)
)
_COMMENT = (
    "Volt/Var settings from Equivar. V1 to V4 are for VRef = 1 and shift with QV_VREF. "
    "Q1 to Q4 are shares of NP_VA_MAX. NP_AC_V_NOM, NP_ABNORMAL_OP_CAT and NP_REACTIVE_SUSCEPTANCE "
    "are placeholders: no setting here depends on them. "
    "NP_REACT_TIME is the longest reaction time for which QV_OLRT is certified."
)


def rounded(der: Der, curve: PiecewiseCurve) -> PiecewiseCurve:
    """Four points to three decimals, still inside the standard's ranges."""
    curve = on_grid(curve, nameplate_kva(der), _STEPS)
    v1, v2, v3, v4 = _in_steps(curve)
    v_ref = _v_ref(v2, v3)
    v2 = min(max(v2, v_ref - _DEADBAND), v_ref)
    v3 = min(max(v3, v_ref, v2 + 1), v_ref + _DEADBAND)
    v_ref = _v_ref(v2, v3)
    # One step clear of the shortest ramp, which a check in floating point may find too short.
    v1 = max(min(v1, v2 - _RAMP - 1), v_ref - _OUTER + 1)
    v4 = min(max(v4, v3 + _RAMP + 1), v_ref + _OUTER - 1)
    return PiecewiseCurve(np.array([v1, v2, v3, v4]) / _STEPS, curve.q_kvar)


def rounded_watt(der: Der, curve: PiecewiseCurve) -> PiecewiseCurve:
    """A ramp of two points to three decimals, from the rated power and inside the ranges."""
    if len(curve.v_pu) != 2:
        raise InputError(f"an IEEE 1547 Volt/Watt curve has 2 points, not {len(curve.v_pu)}.")
    curve = on_grid(cut_curve(curve, 0, rated_kw(der)), rated_kw(der), _STEPS)
    v1, v2 = _in_steps(curve)
    lowest = round(_STEPS * ieee1547.WATT_V1_RANGE_PU[0])
    highest = round(_STEPS * ieee1547.WATT_HIGHEST_V2_PU)
    ramp = round(_STEPS * ieee1547.WATT_SHORTEST_RAMP_PU) + 1  # one step clear, as above
    v1 = min(max(v1, lowest), highest - ramp)
    v2 = min(max(v2, v1 + ramp), highest)
    return PiecewiseCurve(np.array([v1, v2]) / _STEPS, np.array([rated_kw(der), curve.q_kvar[1]]))


def render(settings: Settings, der: Der, curve: PiecewiseCurve) -> str:
    kva, v_steps = nameplate_kva(der), _in_steps(curve)
    p_max_kw, v_ref = rated_kw(der), _v_ref(*v_steps[1:3])
    gives_up_q = der.priority == "active" and runs_short_of_kva(der)
    rows = {
        "PARAMETER": "VALUE",
        "MT_FILE_INFO_TYPE": "SS",
        "COMMENT": f"{_COMMENT} At NP_VA_MAX, {der.priority} power has priority.",
        "NP_NORMAL_OP_CAT": "CAT_B",
        "NP_ABNORMAL_OP_CAT": "CAT_III",
        "NP_AC_V_NOM": "480",
        "NP_VA_MAX": f"{1000 * kva:.10g}",
        "NP_P_MAX": f"{1000 * p_max_kw:.10g}",
        "NP_P_MAX_CHARGE": "0",
        "NP_APPARENT_POWER_CHARGE_MAX": "0",
        # A rating of zero is not valid.
        "NP_Q_MAX_INJ": f"{1000 * der.q_max_kvar or 1:.10g}",
        "NP_Q_MAX_ABS": f"{-1000 * der.q_min_kvar or 1:.10g}",
        "NP_Q_CAPABILITY_LOW_P": "SAME",
        "NP_REACTIVE_SUSCEPTANCE": "0",
        "NP_REACT_TIME": f"{settings.reaction_s:g}",
        **(_capability(der, kva, p_max_kw) if gives_up_q else {}),
        "CONST_PF_MODE_ENABLE-SS": "DISABLED",
        "CONST_Q_MODE_ENABLE-SS": "DISABLED",
        "QP_MODE_ENABLE-SS": "DISABLED",
        "QV_MODE_ENABLE-SS": "ENABLED",
        "QV_VREF-SS": f"{v_ref / _STEPS:.3f}",
        "QV_VREF_AUTO_MODE-SS": "DISABLED",
    }
    for n, (v, q_kvar) in enumerate(zip(v_steps, curve.q_kvar, strict=True), 1):
        rows[f"QV_CURVE_V{n}-SS"] = f"{1 + (v - v_ref) / _STEPS:.3f}"
        rows[f"QV_CURVE_Q{n}-SS"] = f"{q_kvar / kva:.3f}"
    rows["QV_OLRT-SS"] = f"{settings.response_s:g}"
    if watt_curve := settings.watt_curve(der):
        rows["COMMENT"] += " PV_CURVE_P1 and P2 are shares of NP_P_MAX."
        rows["PV_MODE_ENABLE-SS"] = "ENABLED"
        for n, (v_pu, p_kw) in enumerate(zip(watt_curve.v_pu, watt_curve.q_kvar, strict=True), 1):
            rows[f"PV_CURVE_V{n}-SS"] = f"{v_pu:.3f}"
            rows[f"PV_CURVE_P{n}-SS"] = f"{p_kw / p_max_kw:.3f}"
        rows["PV_OLRT-SS"] = f"{settings.response_s:g}"
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows.items())
    return text.getvalue()


def _in_steps(curve: PiecewiseCurve) -> list[int]:
    return [round(v * _STEPS) for v in curve.v_pu.tolist()]


def _v_ref(v2: int, v3: int) -> int:
    """The nearest to 1 p.u. that V2 and V3 allow: at 1, shifted and absolute voltages agree."""
    lowest, highest = (round(_STEPS * value) for value in ieee1547.V_REF_RANGE_PU)
    nearest = min(max(_STEPS, v2, v3 - _DEADBAND), v3, v2 + _DEADBAND)
    return min(max(nearest, lowest), highest)


def _capability(der: Der, kva: float, p_max_kw: float) -> dict[str, str]:
    """q² ≤ s² − p² as OpenDER's capability curves, so that it cuts q and never p."""
    rows = {}
    for side, limit_kvar in ("INJ", der.q_max_kvar), ("ABS", abs(der.q_min_kvar)):
        least_kvar = min(limit_kvar, np.sqrt(kva**2 - p_max_kw**2))
        q_kvar = np.unique(least_kvar + (limit_kvar - least_kvar) * np.linspace(0, 1, 25) ** 1.5)
        p_share, first = np.unique(
            np.minimum(np.sqrt(kva**2 - q_kvar**2) / p_max_kw, 1).round(9), return_index=True
        )
        rows[f"P_Q_{side}_PU"] = " ".join(f"{x:.9g}" for x in (-1, *p_share))
        q_share = np.append(limit_kvar, q_kvar[first]) / kva
        rows[f"Q_MAX_{side}_PU"] = " ".join(f"{x:.6g}" for x in q_share)
    return rows


def _caveats(study: Study) -> list[str]:
    found = []
    if short := [d.id for d in study.ders if d.priority == "active" and runs_short_of_kva(d)]:
        found.append(
            f"Near full power, {listing(short)} ran with q cut to fit s_kva. Under IEEE 1547 an "
            "inverter cuts active power instead, for q up to 44 % of its rating."
        )
    bands = (band for der, band in zip(study.ders, study.der_bands, strict=True) if der.curtail)
    return found + list(dict.fromkeys(text for band in bands for text in _watt_range_caveats(band)))


def _watt_range_caveats(band: Band) -> list[str]:
    lowest_pu, shortest_pu, highest_pu = ieee1547.CAP_RAMP
    top = f"The band ends at {band.v_max_pu:g} p.u."
    others = "The other formats have no such limit."
    if band.v_max_pu < lowest_pu + shortest_pu:
        effect = "nothing" if band.v_max_pu <= lowest_pu else "only in part"
        return [
            f"{top}, and IEEE 1547 lets Volt/Watt start no lower than {lowest_pu:g} p.u., so "
            f"inside the band these settings curtail {effect}. {others}"
        ]
    if band.v_max_pu > highest_pu:
        return [
            f"{top}, and IEEE 1547 lets Volt/Watt end no higher than {highest_pu:g} p.u., "
            f"so these settings can curtail more than the band needs. {others}"
        ]
    return []


FORMAT = Format(
    ".csv", rounded, each=render, rounded_watt=rounded_watt, in_1547_ranges=True, caveats=_caveats
)
