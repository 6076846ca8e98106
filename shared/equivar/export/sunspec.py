"""SunSpec models 705 (Volt-Var) and 706 (Volt-Watt), as registers in the JSON device format."""

import json
from typing import Any

from equivar.control.curves import PiecewiseCurve, cut_curve
from equivar.control.der import Der
from equivar.export.settings import STEPS_PER_UNIT, Settings, nameplate_kva, on_grid, rated_kw
from equivar.export.writing import Format

_HUNDREDTHS, _TENTHS = -2, -1
_VA_MAX_PCT, _W_MAX_PCT = 3, 0
_PRIORITIES = {"active": 0, "reactive": 1}
_VOLT_VAR, _VOLT_WATT = 705, 706
_MODEL_REGISTERS, _CURVE_REGISTERS = 13, {_VOLT_VAR: 10, _VOLT_WATT: 5}


def rounded(der: Der, curve: PiecewiseCurve) -> PiecewiseCurve:
    return on_grid(curve, nameplate_kva(der))


def rounded_watt(der: Der, curve: PiecewiseCurve) -> PiecewiseCurve:
    return on_grid(cut_curve(curve, 0, rated_kw(der)), rated_kw(der))


def render(settings: Settings, der: Der, curve: PiecewiseCurve) -> str:
    kva, response = nameplate_kva(der), round(10 * settings.response_s)
    var = {
        "DeptRef": _VA_MAX_PCT,
        "Pri": _PRIORITIES[der.priority],
        "VRef": STEPS_PER_UNIT,
        "VRefAutoEna": 0,
        "RspTms": response,
    }
    models, bases = [_model(_VOLT_VAR, var, _points(curve, "Var", kva))], f"VAMax {kva:g} kVA"
    if watt_curve := settings.watt_curve(der):
        watt = {"DeptRef": _W_MAX_PCT, "RspTms": response}
        models.append(_model(_VOLT_WATT, watt, _points(watt_curve, "W", rated_kw(der))))
        bases += f", WMax {rated_kw(der):g} kW"
    return json.dumps({"name": f"{der.id} ({bases})", "models": models}, indent=2) + "\n"


def _points(curve: PiecewiseCurve, name: str, base: float) -> list[dict[str, int]]:
    return [
        {"V": round(v_pu * STEPS_PER_UNIT), name: round(value / base * STEPS_PER_UNIT)}
        for v_pu, value in zip(curve.v_pu.tolist(), curve.q_kvar.tolist(), strict=True)
    ]


def _model(number: int, settings: dict[str, int], points: list[dict[str, int]]) -> dict[str, Any]:
    """Curve 1 is a device's read-only active curve, so the settings go in curve 2 as well."""
    stored = {"ActPt": len(points), **settings}
    return {
        "ID": number,
        "L": _MODEL_REGISTERS + 2 * (_CURVE_REGISTERS[number] + 2 * len(points)),
        "Ena": 1,
        "AdptCrvReq": 2,
        "AdptCrvRslt": 1,
        "NPt": len(points),
        "NCrv": 2,
        "RvrtTms": 0,
        "V_SF": _HUNDREDTHS,
        "DeptRef_SF": _HUNDREDTHS,
        "RspTms_SF": _TENTHS,
        "Crv": [{**stored, "ReadOnly": read_only, "Pt": points} for read_only in (1, 0)],
    }


FORMAT = Format(".json", rounded, each=render, rounded_watt=rounded_watt)
