"""Fixed curves that need no fit: the grid codes' pairs, sized for a study's DERs."""

from dataclasses import replace

import numpy as np

from equivar.control.der import Der
from equivar.control.fleet import Fleet
from equivar.control.grid_codes import GRID_CODES
from equivar.control.ieee1547 import epsilon_for
from equivar.control.ratings import Ratings
from equivar.errors import listing
from equivar.export.settings import rated
from equivar.study.model import Study


def code_fleet(name: str, study: Study) -> Fleet:
    """A grid code's Volt/Var curve for every DER, and its Volt/Watt curve where `curtail` is."""
    code, ders = GRID_CODES[name], sized_ders(study)
    curves = tuple(map(code.curve, ders))
    watt_curves = tuple(code.watt_curve(d.p_peak_kw or 0) if d.curtail else None for d in ders)
    watt_epsilon = epsilon_for(code.watt_response_s) if any(watt_curves) else None
    return Fleet(study.ders, curves, epsilon_for(code.response_s), watt_curves, watt_epsilon)


def code_notes(name: str, study: Study) -> list[str]:
    """Says where a grid code runs without its Volt/Watt half. Empty for other controllers."""
    uncapped = [der.id for der in study.ders if not der.curtail]
    if name not in GRID_CODES or not uncapped:
        return []
    return [f"{name}: no Volt/Watt curve runs at {listing(uncapped)}, for want of curtail = true."]


def sized_ders(study: Study) -> list[Der]:
    """Each with the most that it ever makes as its peak, where a Volt/Watt curve has to start."""
    ders = rated(study).ders
    peaks_kw = np.minimum([der.p_peak_kw or 0 for der in ders], Ratings.of(ders).clipping_kva)
    return [
        replace(der, p_peak_kw=kw) for der, kw in zip(study.ders, peaks_kw.tolist(), strict=True)
    ]
