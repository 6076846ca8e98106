"""The limit of any control: the OPF over a run, and where and when not even that holds the band."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from equivar.control.der import Ratings
from equivar.plant.base import chunks
from equivar.progress import Progress, quiet
from equivar.simulation.results import Run
from equivar.simulation.settling import StepEnds
from equivar.simulation.tally import Tally
from equivar.study.model import Study
from equivar_trainer.comparison.causes import Cause, find_causes
from equivar_trainer.opf import solve_opf


def run_opf(
    study: Study, *, keep_setpoints: bool = False, progress: Progress = quiet, set_taps: bool = True
) -> Run:
    """The run profile with a central OPF setting every DER at every step.

    It sets any live regulators and capacitors too. Without `set_taps` their own controls move
    them, and a local controller may then do better.
    """
    plant, ratings, total = study.plant(), Ratings.of(study.ders), len(study.run)
    tally = Tally(study, plant.nodes, keep_setpoints)
    free = study.panels if set_taps else ()
    for steps in chunks(total, max(len(plant.nodes) * len(study.ders), 4000)):
        progress("Solving", steps.start, total)
        scenarios = study.run[steps]
        opf = solve_opf(plant, scenarios, ratings, study.limits, free=free)
        assert opf.p_kw is not None
        ends = StepEnds(
            opf.solutions,
            opf.q_kvar,
            settle_rounds=np.zeros(len(scenarios), dtype=np.int64),
            oscillating=np.zeros_like(opf.q_kvar, dtype=bool),
            plant=plant,
            scenarios=replace(scenarios, der_kw=opf.p_kw),
            available_kw=scenarios.der_kw,
        )
        tally.add(ends)
    progress("Solving", total, total)
    run = tally.finish()
    return run.with_free_taps() if free else run


@dataclass(frozen=True)
class Period:
    """Consecutive steps out of reach, with the worst voltage that the OPF leaves in them."""

    first_step: int
    last_step: int
    cause: Literal["low", "high", "diverged"]
    bus: str | None
    v_pu: float | None

    @property
    def steps(self) -> int:
        return self.last_step - self.first_step + 1


@dataclass(frozen=True)
class Place:
    """A bus, or on a three-phase feeder one of its phases, that the OPF leaves out of band."""

    bus: str
    steps: int
    v_min_pu: float
    v_max_pu: float


@dataclass(frozen=True)
class OutOfReach:
    steps: int
    periods: tuple[Period, ...]
    """In order of time."""
    buses: tuple[Place, ...]
    """The most often outside first."""
    causes: tuple[Cause, ...] = ()
    """That of the most steps first. A step can have several."""


def out_of_reach(opf: Run, others: Iterable[Run], study: Study | None = None) -> OutOfReach:
    """The steps at which neither the OPF nor any other controller holds the band.

    Given the `study`, it finds their causes too. The OPF's run must then have kept its setpoints.
    """
    lost = np.logical_and.reduce([opf.violating, *(run.violating for run in others)])
    steps = np.flatnonzero(lost)
    if not len(steps):
        return OutOfReach(0, (), ())
    found = opf.worst
    excess, low = found.excess_pu, found.under_pu >= found.over_pu
    side = np.where(opf.converged, low, -1)
    breaks = np.flatnonzero((np.diff(steps) > 1) | (np.diff(side[steps]) != 0)) + 1
    periods = []
    for group in np.split(steps, breaks):
        span, worst = (int(group[0]), int(group[-1])), group[excess[group].argmax()]
        if not opf.converged[worst]:
            periods.append(Period(*span, "diverged", None, None))
        elif low[worst]:
            bus = opf.nodes[found.low_node[worst]]
            periods.append(Period(*span, "low", bus, float(found.low_pu[worst])))
        else:
            bus = opf.nodes[found.high_node[worst]]
            periods.append(Period(*span, "high", bus, float(found.high_pu[worst])))
    counts, lowest, highest = opf.node_violation_steps, opf.node_lowest_pu, opf.node_highest_pu
    places = (
        Place(opf.nodes[n], int(counts[n]), float(lowest[n]), float(highest[n]))
        for n in np.lexsort((-opf.limits.node_excess_pu(lowest, highest), -counts))
        if counts[n]
    )
    causes = find_causes(study, opf, lost) if study else ()
    return OutOfReach(len(steps), tuple(periods), tuple(places), causes)
