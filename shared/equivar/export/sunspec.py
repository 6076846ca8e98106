"""SunSpec model 705 (DER Volt-Var), as register values in SunSpec's JSON device format."""

import json

from equivar.control.curves import PiecewiseCurve
from equivar.control.der import Der
from equivar.export.settings import STEPS_PER_UNIT, Settings, nameplate_kva, on_grid

_HUNDREDTHS, _TENTHS = -2, -1
_VA_MAX_PCT, _ACTIVE_POWER_FIRST = 3, 0
_MODEL_REGISTERS, _CURVE_REGISTERS = 13, 10


def rounded(der: Der, curve: PiecewiseCurve) -> PiecewiseCurve:
    return on_grid(curve, nameplate_kva(der))


def render(settings: Settings, der: Der, curve: PiecewiseCurve) -> str:
    """Curve 1 is a device's read-only active curve, so the settings go in curve 2 as well."""
    kva = nameplate_kva(der)
    points = [
        {"V": round(v_pu * STEPS_PER_UNIT), "Var": round(q_kvar / kva * STEPS_PER_UNIT)}
        for v_pu, q_kvar in zip(curve.v_pu.tolist(), curve.q_kvar.tolist(), strict=True)
    ]
    stored = {
        "ActPt": len(points),
        "DeptRef": _VA_MAX_PCT,
        "Pri": _ACTIVE_POWER_FIRST,
        "VRef": STEPS_PER_UNIT,
        "VRefAutoEna": 0,
        "RspTms": round(10 * settings.response_s),
    }
    model = {
        "ID": 705,
        "L": _MODEL_REGISTERS + 2 * (_CURVE_REGISTERS + 2 * len(points)),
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
    return json.dumps({"name": f"{der.id} (VAMax {kva:g} kVA)", "models": [model]}, indent=2) + "\n"
