"""The Volt/Var InvControls of an OpenDSS model, as a fleet."""

from dataclasses import replace

import numpy as np

from equivar.control.curves import BlendedCurve, Curve, Headroom, PiecewiseCurve
from equivar.control.der import Der
from equivar.control.fleet import Fleet
from equivar.errors import InputError, listing
from equivar.feeder.base import Generator
from equivar.simulation.results import Run
from equivar.study.model import Study
from equivar_trainer.comparison.controllers import OWN_CONTROLS, at_stable_step

_ROUNDING = 1 + 1e-9
"""A factor, so that a value exactly at its rating does not count as above it."""


def own_fleet(study: Study) -> tuple[Fleet | None, list[str]]:
    """The DERs as the model itself runs them, if it runs any, and notes on what differs.

    The fleet's DERs have the model's ratings, which need not be the study's.
    """
    units = {unit.name: unit for unit in study.feeder.generators if _responds(unit)}
    ids, notes = [der.id for der in study.ders], []
    if others := [name for name in units if name not in ids]:
        notes.append(
            f"The model's Volt/Var control of {listing(others)} does not run under any controller, "
            "because the study has no DER of that name."
        )
    if len(others) == len(units):
        return None, notes
    if idle := [name for name in ids if name not in units]:
        notes.append(
            f"{OWN_CONTROLS}: the model has no curve for {listing(idle)}, so q is 0 there."
        )
    ders, curves = list(study.ders), list(Fleet.uncontrolled(study.ders).curves)
    for n, der in enumerate(study.ders):
        if unit := units.get(der.id):
            ders[n] = _rated_as(unit, der)
            try:
                curves[n] = _curve(unit, ders[n])
            except InputError:
                cause = f"the curve of {der.id} rises or jumps with the voltage"
                return None, [*notes, f"{OWN_CONTROLS} is left out, because {cause}."]
    rated = replace(study, ders=tuple(ders))
    return at_stable_step(rated, Fleet(rated.ders, tuple(curves), 1.0)), notes


def uncut_power_notes(study: Study, run: Run) -> list[str]:
    """Where OpenDSS would have cut active power to make room for the q of `run`."""
    assert run.q_kvar is not None
    ratings = {
        unit.name: unit.s_kva or np.inf
        for unit in study.feeder.generators
        if unit.volt_var and not unit.volt_var.watt_priority
    }
    s_kva = np.array([ratings.get(der.id, np.inf) for der in study.ders])
    s_kva[[der.priority == "reactive" for der in study.ders]] = np.inf
    p_kw = np.concatenate([part.der_kw for part in study.run.parts()])
    full = np.hypot(p_kw, run.q_kvar) > s_kva * _ROUNDING
    full |= p_kw * _ROUNDING >= s_kva
    if not full.any():
        return []
    names = listing(study.ders[n].id for n in np.flatnonzero(full.any(axis=0)))
    return [
        f"{OWN_CONTROLS}: {names} reached the rated kVA in {full.any(axis=1).sum():,} steps. "
        "OpenDSS would cut active power there to make room for q; here none is cut."
    ]


def _responds(unit: Generator) -> bool:
    no_range = unit.q_min_kvar == unit.q_max_kvar == 0
    return bool(unit.volt_var and unit.s_kva) and not no_range


def _rated_as(unit: Generator, der: Der) -> Der:
    """A model that puts q first clips p only where the study's DER does, as all others then do."""
    assert unit.volt_var is not None and unit.s_kva is not None
    clips = der.priority == "reactive" and not unit.volt_var.watt_priority
    return replace(
        der,
        q_min_kvar=-unit.s_kva if unit.q_min_kvar is None else max(unit.q_min_kvar, -unit.s_kva),
        q_max_kvar=unit.s_kva if unit.q_max_kvar is None else min(unit.q_max_kvar, unit.s_kva),
        s_kva=unit.s_kva if unit.volt_var.watt_priority or clips else None,
        priority="reactive" if clips else "active",
    )


def _curve(unit: Generator, der: Der) -> Curve:
    """Before the cut to the DER's limits, which the control rule makes."""
    assert unit.volt_var is not None and unit.s_kva is not None
    shares = PiecewiseCurve(np.array(unit.volt_var.v_pu), np.array(unit.volt_var.q_share))
    if unit.volt_var.reference == "varaval":
        whole = PiecewiseCurve(shares.v_pu, unit.s_kva * shares.q_kvar)
        return BlendedCurve((whole,), Headroom(unit.s_kva))
    # Each sign has its own base, so the curve bends where it crosses zero.
    crossing_pu = np.interp(0.0, shares.q_kvar[::-1], shares.v_pu[::-1])
    v_pu = np.unique(np.append(shares.v_pu, crossing_pu))
    share = shares(v_pu)
    injected, absorbed = unit.q_max_kvar or der.q_max_kvar, unit.q_min_kvar or der.q_min_kvar
    return PiecewiseCurve(v_pu, share * np.where(share > 0, injected, -absorbed))
