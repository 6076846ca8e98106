"""Adding up an episode round by round, so that its summary outlasts the oldest recorded runs."""

import numpy as np

from equivar.control.rule import ROUNDS_PER_MINUTE
from equivar.metrics import METRICS, Flows, Sum
from equivar.simulation.results import shares_by_der
from equivar.simulation.running_plant import Sample
from equivar.simulation.world import World
from equivar.wire.grid import Summary
from equivar_grid.runs.format import Checkpoint, Outcome, Totals, sampled_powers

_ROUND_H = 1 / (60 * ROUNDS_PER_MINUTE)


def no_totals(episode: int, world: World) -> Totals:
    operations = world.plant.switchgear.operations.tolist()
    nothing = {name: metric.total(np.empty(0), 0.0) for name, metric in METRICS.items()}
    return Totals(episode=episode, first_operations=operations, **nothing)


def resumed_totals(checkpoint: Checkpoint, world: World) -> Totals | None:
    """A control that the checkpoint lacks, as one on a clock in release 0.2, counts from 0."""
    if totals := checkpoint.totals:
        first = dict(zip(checkpoint.world.controls, totals.first_operations, strict=False))
        totals.first_operations = [first.get(name, 0) for name in world.plant.switchgear.names]
    return totals


def count_round(totals: Totals, world: World, sample: Sample, outcomes: list[int]) -> None:
    """Add the round that `world` has just left."""
    solved = sample.solved
    ends_step = not world.hold and world.position % world.rounds_per_step == 0
    curtailed_kw = world.sampled.scenario.der_kw - world.sampled.produced.der_kw
    q_kvar = sample.q_kvar[None]
    flows = Flows(world.study.limits, solved.v_pu, solved.loss_kw, q_kvar, curtailed_kw)
    sums = totals.metrics
    for name, metric in METRICS.items():
        # In an episode that an earlier release began, a newer metric stays unknown.
        if name in sums and (ends_step or metric.sum is not Sum.STEPS):
            sums[name] = metric.total(getattr(flows, metric.series), _ROUND_H, sums[name])
    totals.rounds += 1
    totals.steps += ends_step
    totals.violation_rounds += bool(flows.violating[0])
    if not solved.converged[0]:
        totals.diverged_rounds += 1
    elif world.moves_power:
        _count_energy(totals, world)
    for unset, counts in (
        (Outcome.MISSED, totals.missed_rounds),
        (Outcome.REJECTED, totals.refused_rounds),
    ):
        if unset in outcomes:
            for der, outcome in zip(world.ders, outcomes, strict=True):
                if outcome == unset:
                    counts[der.id] = counts.get(der.id, 0) + 1


def summary(totals: Totals, world: World) -> Summary:
    figures, gear = totals.model_dump(), world.plant.switchgear
    moved = gear.operations - np.array(figures.pop("first_operations"), dtype=np.int64)
    available_kwh, curtailed_kwh = (
        np.array(figures.pop(name) or [0.0] * len(world.ders))
        for name in ("der_available_kwh", "der_curtailed_kwh")
    )
    return Summary(
        **figures,
        **shares_by_der([der.id for der in world.ders], curtailed_kwh, available_kwh),
        tap_operations=int(moved[gear.is_regulator].sum()),
        capacitor_operations=int(moved[~gear.is_regulator].sum()),
    )


def _count_energy(totals: Totals, world: World) -> None:
    if not totals.der_available_kwh:  # the episode's first round, or its first under this release
        totals.der_available_kwh = [0.0] * len(world.ders)
        totals.der_curtailed_kwh = [0.0] * len(world.ders)
    available_kw, produced_kw, _ = sampled_powers(world)
    powers = zip(available_kw.tolist(), produced_kw.tolist(), strict=True)
    for n, (available, produced) in enumerate(powers):
        totals.der_available_kwh[n] += max(available, 0.0) * _ROUND_H
        totals.der_curtailed_kwh[n] += (available - produced) * _ROUND_H
