"""The full power of each load and generator, which shares and generated profiles refer to."""

from collections.abc import Sequence

import numpy as np

from equivar.arrays import Vector
from equivar.control.der import Der
from equivar.control.ieee1547 import Q_SHARE_OF_NAMEPLATE
from equivar.errors import listing
from equivar.feeder.base import Feeder
from equivar.profiles.model import Column


def known_peaks_kw(feeder: Feeder, ders: Sequence[Der]) -> dict[str, float | None]:
    """By generator and DER. A DER without `p_peak_kw` has that of the generator it replaces."""
    peaks: dict[str, float | None] = {unit.name: unit.p_kw for unit in feeder.generators}
    for der in ders:
        peaks[der.id] = (peaks.get(der.id) or None) if der.p_peak_kw is None else der.p_peak_kw
    return peaks


def generated_columns(
    feeder: Feeder, ders: Sequence[Der]
) -> tuple[tuple[Column, ...], Vector, tuple[str, ...]]:
    """Every load and then every generator, the nominal or peak kW of each, and what was assumed."""
    loads = zip(feeder.buses, feeder.load_kva.real.tolist(), strict=True)
    full_kw = {Column("load", bus, "kw"): kw for bus, kw in loads if kw}
    guesses = {der.id: der.s_kva or der.q_max_kvar / Q_SHARE_OF_NAMEPLATE for der in ders}
    assumed = []
    for name, peak in known_peaks_kw(feeder, ders).items():
        full_kw[Column("pv", name, "kw")] = guesses[name] if peak is None else peak
        if peak is None:
            assumed.append(f"{name} ({guesses[name]:.4g} kW)")
    note = (
        f"The peak power of DER {listing(assumed)} is assumed, from s_kva or else from "
        f"q_max_kvar / {Q_SHARE_OF_NAMEPLATE}. Set p_peak_kw."
    )
    return tuple(full_kw), np.array(list(full_kw.values())), (note,) if assumed else ()
