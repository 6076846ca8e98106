"""A fleet's behaviour inside a few steps, round by round."""

from dataclasses import dataclass, replace

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.control.fleet import Fleet
from equivar.control.limits import Limits
from equivar.plant.base import Plant, Scenarios, concatenate
from equivar.simulation.agents import CurveAgents
from equivar.simulation.plain_loop import play_rounds, run_steps
from equivar.simulation.results import Run
from equivar.simulation.running_plant import RunningPlant
from equivar.simulation.settling import AT_REST_SHARE, settle_rounds
from equivar.simulation.simulate import follow_taps, under
from equivar.study.model import Study

PAPER_MINUTE, PAPER_EPSILON, ROUNDS = 1095, 0.01, 600
WINDOW_STEPS = 11
_SAMPLED_STEPS, _SAMPLED_ROUNDS = 48, 80
"""Every half hour of a day, each for twice the rounds that are searched for oscillation."""


@dataclass(frozen=True, eq=False)
class Trace:
    """One step. Row 0 is its start, and row n follows round n."""

    epsilon: float
    q_kvar: Matrix
    lowest_pu: Vector
    highest_pu: Vector
    loss_kw: Vector
    settle_rounds: int | None
    """None if it had not settled by its last round."""
    p_kw: Matrix | None = None
    """What each DER produced."""
    last_caps_kw: Vector | None = None


@dataclass(frozen=True, eq=False)
class CloseUp:
    step: int
    paper_minute: bool
    """Whether `step` is the paper's. If not, it is that of the worst uncontrolled voltage.

    For a fleet that caps p it is that of the highest, where they act.
    """
    own: Trace
    """From q = 0 at `step`, as are the next two."""
    slow: Trace
    non_incremental: Trace
    window: range
    window_traces: tuple[Trace, ...]
    """One for each step of `window`, of at most `ROUNDS` rounds."""
    sampled_steps: int
    oscillating_steps: int
    """How many of the steps sampled evenly from the run oscillate at ε = 1."""
    holds_taps: bool = False
    """Whether live controls stood, through each step, where the fleet's run ended it."""


def close_up(
    study: Study, fleet: Fleet, uncontrolled: Run, taps: Matrix | None = None
) -> CloseUp | None:
    """None if the power flow diverges at every step.

    Taps depend on the whole day before, so live controls are held at `taps` [steps, C], those of
    the fleet's own run. Without them, that run is made here.
    """
    if not uncontrolled.converged.any():
        return None
    study, total = under(fleet, study), len(study.run)
    if taps is None:
        taps = follow_taps(study, study.run, fleet)

    def scenario(n: int) -> Scenarios:
        return replace(study.run[n : n + 1], taps=None if taps is None else taps[n : n + 1])

    minute_day = uncontrolled.step_minutes == 1 and total == 1440 and not fleet.curtails
    paper_minute = minute_day and bool(uncontrolled.converged[PAPER_MINUTE])
    if paper_minute:
        step = first = PAPER_MINUTE
    else:
        worst = uncontrolled.worst
        step = int(np.nanargmax(worst.over_pu if fleet.curtails else worst.excess_pu))
        first = max(0, min(step - WINDOW_STEPS // 2, total - WINDOW_STEPS))
    window, idle = range(first, min(first + WINDOW_STEPS, total)), np.zeros(len(study.ders))
    cautious, at_once = fleet.with_epsilon(PAPER_EPSILON), fleet.with_epsilon(1.0)
    own, slow, non_incremental = (
        _trace(study.plant(), study.limits, scenario(step), each, ROUNDS)
        for each in (fleet, cautious, at_once)
    )

    plant, traces = study.plant(), list[Trace]()
    rounds = min(study.rounds_per_step, ROUNDS)
    for n in range(max(first - 2, 0), window.stop):  # two steps early, to enter it on the move
        after = traces[-1] if traces else None
        traces.append(_trace(plant, study.limits, scenario(n), fleet, rounds, after))

    sampled = np.unique(np.linspace(0, total - 1, _SAMPLED_STEPS).astype(int))
    scenarios = concatenate([scenario(n) for n in sampled])
    ends = run_steps(study.plant(), scenarios, at_once, idle, _SAMPLED_ROUNDS, AT_REST_SHARE)
    return CloseUp(
        step=step,
        paper_minute=paper_minute,
        own=own,
        slow=slow,
        non_incremental=non_incremental,
        window=window,
        window_traces=tuple(traces[-len(window) :]),
        sampled_steps=len(sampled),
        oscillating_steps=int(ends.oscillating.any(axis=1).sum()),
        holds_taps=taps is not None,
    )


def _trace(
    plant: Plant,
    limits: Limits,
    scenario: Scenarios,
    fleet: Fleet,
    rounds: int,
    after: Trace | None = None,
) -> Trace:
    """From q = 0 and no cap, or from where the trace `after` ends."""
    idle = np.zeros(len(fleet.ders))
    q_kvar, caps_kw = (after.q_kvar[-1], after.last_caps_kw) if after else (idle, None)
    world = RunningPlant(plant, scenario, fleet.ders, rounds + 1, q_kvar, p_max_kw=caps_kw)
    rows = [(world.q_kvar, world.solved, world.produced.der_kw[0], 0.0)]
    rows += [
        (sample.q_kvar, sample.solved, world.sampled.produced.der_kw[0], left)
        for sample, count, left in play_rounds(world, CurveAgents(fleet), rounds, AT_REST_SHARE)
        for _ in range(count)
    ]
    setpoints_kvar, flows, p_kw, shares_left = zip(*rows, strict=True)
    solved, settled = concatenate(list(flows)), settle_rounds(np.array(shares_left[1:]))
    lowest_pu, highest_pu = limits.extremes_pu(solved.v_pu)
    return Trace(
        epsilon=fleet.epsilon,
        q_kvar=np.array(setpoints_kvar),
        lowest_pu=lowest_pu,
        highest_pu=highest_pu,
        loss_kw=solved.loss_kw,
        settle_rounds=settled if settled < rounds and solved.converged[-1] else None,
        p_kw=np.array(p_kw),
        last_caps_kw=world.p_max_kw,
    )
