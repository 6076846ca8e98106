"""Adding up an episode round by round, so that its summary outlasts the oldest recorded runs."""

from dataclasses import asdict

import numpy as np

from equivar.control.der import VIOLATION_TOLERANCE_PU
from equivar.control.rule import ROUNDS_PER_MINUTE
from equivar.simulation.curtailment import shares_by_der
from equivar.simulation.running_plant import Sample
from equivar.simulation.world import World
from equivar.wire.grid import Summary
from equivar_grid.runs.format import Outcome, Totals, sampled_powers

_ROUND_H = 1 / (60 * ROUNDS_PER_MINUTE)


def no_totals(episode: int, world: World) -> Totals:
    totals = Totals(episode, world.plant.switchgear.operations.tolist())
    if world.moves_power:
        totals.der_available_kwh = [0.0] * len(world.ders)
        totals.der_curtailed_kwh = [0.0] * len(world.ders)
    return totals


def count_round(totals: Totals, world: World, sample: Sample, outcomes: list[int]) -> None:
    """Add the round that `world` has just left."""
    solved, violated = sample.solved, True
    if solved.converged[0]:
        extremes = solved.v_pu.min(), solved.v_pu.max()
        violated = bool(world.study.band.excess_pu(*extremes) > VIOLATION_TOLERANCE_PU)
        low, high = map(float, extremes)
        totals.v_min_pu = low if totals.v_min_pu is None else min(totals.v_min_pu, low)
        totals.v_max_pu = high if totals.v_max_pu is None else max(totals.v_max_pu, high)
        totals.loss_kwh += float(solved.loss_kw[0]) * _ROUND_H
        if world.moves_power:
            _count_energy(totals, world)
    else:
        totals.diverged_rounds += 1
    totals.rounds += 1
    totals.violation_rounds += violated
    totals.reactive_kvarh += sum(map(abs, sample.q_kvar.tolist())) * _ROUND_H
    if not world.hold and world.position % world.rounds_per_step == 0:
        totals.steps += 1
        totals.violation_steps += violated
    for unset, counts in (
        (Outcome.MISSED, totals.missed_rounds),
        (Outcome.REJECTED, totals.refused_rounds),
    ):
        if unset in outcomes:
            for der, outcome in zip(world.ders, outcomes, strict=True):
                if outcome == unset:
                    counts[der.id] = counts.get(der.id, 0) + 1


def summary(totals: Totals, world: World) -> Summary:
    figures, gear = asdict(totals), world.plant.switchgear
    moved = gear.operations - np.array(figures.pop("first_operations"), dtype=np.int64)
    available_kwh, curtailed_kwh = (
        np.array(figures.pop(name) or [0.0] * len(world.ders))
        for name in ("der_available_kwh", "der_curtailed_kwh")
    )
    return Summary(
        **figures,
        curtailed_kwh=curtailed_kwh.sum(),
        **shares_by_der([der.id for der in world.ders], curtailed_kwh, available_kwh),
        tap_operations=int(moved[gear.is_regulator].sum()),
        capacitor_operations=int(moved[~gear.is_regulator].sum()),
    )


def _count_energy(totals: Totals, world: World) -> None:
    available_kw, produced_kw, _ = sampled_powers(world)
    powers = zip(available_kw.tolist(), produced_kw.tolist(), strict=True)
    for n, (available, produced) in enumerate(powers):
        totals.der_available_kwh[n] += max(available, 0.0) * _ROUND_H
        totals.der_curtailed_kwh[n] += (available - produced) * _ROUND_H
