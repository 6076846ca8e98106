"""What a run leaves behind, gathered chunk by chunk so that a year never sits in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from equivar.arrays import Array, Flags, Indices, Matrix, Times, Vector
from equivar.control.der import VIOLATION_TOLERANCE_PU, Band
from equivar.control.ratings import Ratings
from equivar.errors import counted, listing
from equivar.plant.base import Plant, Scenarios, Solutions
from equivar.plant.loading import Loading, LoadingTally
from equivar.simulation.curtailment import Curtailment, CurtailmentTally
from equivar.simulation.switching import ControlTotal, control_totals
from equivar.study.model import Study

if TYPE_CHECKING:
    from pandas import DataFrame

TAIL_ROUNDS = 40
"""How many of a step's last setpoints are searched for oscillation."""
SETTLED_SHARE = 0.01
"""A DER has settled when its q is within this share of its range from its curve."""
AT_REST_SHARE = 1e-7
"""With every q this near its curve, as a share of its range, further rounds can be skipped."""
NEVER_AT_REST = -1.0
"""In place of `AT_REST_SHARE`, so that no round is skipped."""


@dataclass(frozen=True, eq=False)
class StepEnds:
    """Consecutive steps, each at its last round."""

    solutions: Solutions
    q_kvar: Matrix
    """[S, D]"""
    settle_rounds: Indices
    """[S] rounds until every DER had settled for good; the whole step if one never did."""
    oscillating: Flags
    """[S, D]"""
    operations: Indices | None = None
    """[S, C] the counts of `Switchgear`, as is `hunts`. Without them, moves between steps count."""
    hunts: Indices | None = None
    plant: Plant | None = None
    scenarios: Scenarios | None = None
    """With `plant`, what gave `solutions`. A run has its loading only if every step gives both."""
    available_kw: Matrix | None = None
    """[S, D] what the DERs could have produced, where `scenarios` may have less."""


def oscillating(tail_kvar: Array, span_kvar: Vector) -> Flags:
    """[S, D] from setpoints [S, rounds, D]: three reversals that undo 1 % of the DER's range."""
    moves = np.diff(tail_kvar, axis=1)
    undone = np.abs(moves).sum(axis=1) - np.abs(moves.sum(axis=1))
    reversals = (moves[:, 1:] * moves[:, :-1] < 0).sum(axis=1)
    return np.asarray((reversals >= 3) & (undone > SETTLED_SHARE * span_kvar))


def by_der(flags: Flags, ders: int) -> Flags:
    """[S, D] from flags of each DER's q, and perhaps then of its p: whether either is set."""
    return np.asarray(flags.reshape(len(flags), -1, ders).any(axis=1))


@dataclass(frozen=True, eq=False)
class Run:
    """What `simulate` found.

    Series have one entry a step, taken at its last round, and NaN where it diverged.

    Examples:
        >>> from equivar import load_study, simulate
        >>> run = simulate(load_study(), keep_setpoints=True)
        >>> run
        <Run: 1,440 steps of 1 min, ... out of band, ... p.u., ... kWh lost>
        >>> frame = run.to_frame()
        >>> len(frame.between_time("12:00", "12:59"))
        60
        >>> bool(frame["violating"].sum() == run.violation_steps)
        True
        >>> run.der_frame()["q_kvar"].columns.tolist()
        ['pv740', 'pv736', 'pv722', 'pv725', 'pv731']
    """

    band: Band
    nodes: tuple[str, ...]
    der_ids: tuple[str, ...]
    times: Times
    """[steps] local times."""
    step_minutes: float
    lowest_pu: Vector
    """[steps] over all nodes, as is `highest_pu`."""
    highest_pu: Vector
    lowest_node: Indices
    """[steps] an index into `nodes`, as is `highest_node`."""
    highest_node: Indices
    loss_kw: Vector
    reactive_kvar: Vector
    """Σ|q| over the DERs."""
    settle_rounds: Indices
    converged: Flags
    node_lowest_pu: Vector
    """[N] over the whole run, as are the next three."""
    node_highest_pu: Vector
    node_violation_steps: Indices
    der_oscillating_steps: Indices
    q_kvar: Matrix | None
    """[steps, D], kept on request, as is `der_v_pu`."""
    der_v_pu: Matrix | None
    notes: tuple[str, ...]
    taps: Matrix | None = None
    """[steps, C] the positions of `controls`, if any is live."""
    controls: tuple[ControlTotal, ...] = ()
    loading: Loading | None = None
    curtailment: Curtailment | None = None
    """If any DER has `curtail`, or reactive priority and an `s_kva`."""
    p_kw: Matrix | None = None
    """[steps, D] what each DER produced, kept with `q_kvar` where there is `curtailment`."""

    def __repr__(self) -> str:
        parts = [
            f"{counted(len(self.times), 'step')} of {self.step_minutes:g} min",
            f"{self.violation_steps:,} out of band",
        ]
        if self.converged.any():
            parts.append(f"{self.v_min_pu:.4f} to {self.v_max_pu:.4f} p.u.")
        parts.append(f"{self.loss_kwh:,.1f} kWh lost")
        if self.curtailment:
            parts.append(f"{self.curtailed_kwh:,.1f} kWh curtailed")
        if not self.converged.all():
            parts.append(f"{(~self.converged).sum():,} diverged")
        if self.oscillating_ders:
            parts.append("oscillates")
        return f"<Run: {', '.join(parts)}>"

    @property
    def violating(self) -> Flags:
        """Steps with a bus outside the band. A diverged step counts."""
        return ~(self.band.excess_pu(self.lowest_pu, self.highest_pu) <= VIOLATION_TOLERANCE_PU)

    @property
    def violation_steps(self) -> int:
        return int(self.violating.sum())

    @property
    def loss_kwh(self) -> float:
        return float(np.nansum(self.loss_kw)) * self.step_minutes / 60

    @property
    def curtailed_kwh(self) -> float:
        return float(self.curtailment.der_kwh.sum()) if self.curtailment else 0.0

    @property
    def v_min_pu(self) -> float | None:
        return float(np.nanmin(self.lowest_pu)) if self.converged.any() else None

    @property
    def v_max_pu(self) -> float | None:
        return float(np.nanmax(self.highest_pu)) if self.converged.any() else None

    @property
    def oscillating_ders(self) -> list[str]:
        return [self.der_ids[n] for n in np.flatnonzero(self.der_oscillating_steps)]

    @property
    def tap_operations(self) -> int:
        """Steps moved by all regulators, from the end of the first step on."""
        return sum(control.operations for control in self.controls if control.is_regulator)

    @property
    def capacitor_operations(self) -> int:
        return sum(control.operations for control in self.controls if not control.is_regulator)

    @property
    def hunting_controls(self) -> list[str]:
        return [control.name for control in self.controls if control.hunted]

    @property
    def warnings(self) -> list[str]:
        """What was assumed in reading, and any divergence, oscillation or hunting."""
        found = list(self.notes)
        if len(diverged := np.flatnonzero(~self.converged)):
            found.append(
                f"The power flow diverged at step {listing(map(str, diverged))}. Such steps count "
                "as violations and are left out of the loss."
            )
        if self.oscillating_ders:
            found.append(
                f"Control did not settle: {listing(self.oscillating_ders, 20)} oscillated, in up "
                f"to {self.der_oscillating_steps.max()} steps. Use a smaller ε or gentler curves."
            )
        if self.hunting_controls:
            found.append(
                f"Hunting: {listing(self.hunting_controls, 20)} moved back and forth within a "
                "step, so the voltages of that step are only one side of a cycle. Widen the "
                "control's band."
            )
        return found

    def metrics(self) -> dict[str, Any]:
        """The figures of the run, ready for JSON."""
        return {
            "steps": len(self.times),
            "step_minutes": self.step_minutes,
            "violation_steps": self.violation_steps,
            "loss_kwh": self.loss_kwh,
            "curtailed_kwh": self.curtailed_kwh,
            **(self.curtailment.metrics() if self.curtailment else {}),
            "v_min_pu": self.v_min_pu,
            "v_max_pu": self.v_max_pu,
            "reactive_kvarh": float(self.reactive_kvar.sum()) * self.step_minutes / 60,
            "settle_rounds_median": float(np.median(self.settle_rounds)),
            "settle_rounds_max": int(self.settle_rounds.max()),
            "diverged_steps": int((~self.converged).sum()),
            "oscillating_ders": self.oscillating_ders,
            "tap_operations": self.tap_operations,
            "capacitor_operations": self.capacitor_operations,
            "hunting_controls": self.hunting_controls,
            **(self.loading.metrics(self.times) if self.loading else {}),
        }

    def to_frame(self) -> "DataFrame":
        """A row for each step, indexed by the profile's local time.

        The columns are `lowest_pu`, `highest_pu`, the names `lowest_node` and `highest_node`,
        `loss_kw`, `reactive_kvar`, `settle_rounds`, `violating` and `converged`. Where they apply
        there are also `curtailed_kw`, and `tap:NAME` for each live regulator and capacitor.
        """
        from equivar.simulation.frames import step_frame

        return step_frame(self)

    def der_frame(self) -> "DataFrame":
        """Each DER's series by time, under (quantity, DER id), as in `frame["q_kvar", "pv740"]`.

        The quantities are `v_pu`, `q_kvar`, and `p_kw` where a DER can be curtailed.

        Raises:
            InputError: Unless the run was made with `keep_setpoints=True`.
        """
        from equivar.simulation.frames import der_frame

        return der_frame(self)


class Tally:
    """Builds the `Run` of a study from its steps, added in order."""

    def __init__(self, study: Study, nodes: tuple[str, ...], keep_setpoints: bool = False) -> None:
        self._study, self._nodes, self._keep_setpoints = study, nodes, keep_setpoints
        self.span_kvar = Ratings.of(study.ders).span_kvar
        self._series: list[dict[str, Any]] = []
        self._switching: list[tuple[Indices | None, Indices | None]] = []
        self._lowest, self._highest = np.full(len(nodes), np.nan), np.full(len(nodes), np.nan)
        self._violations = np.zeros(len(nodes), dtype=np.int64)
        self._oscillations = np.zeros(len(study.ders), dtype=np.int64)
        self._loading: LoadingTally | None = LoadingTally()
        self._der_ids, self._curtailment = tuple(der.id for der in study.ders), None
        if Ratings.of(study.ders).moves_power.any():
            self._curtailment = CurtailmentTally(self._der_ids, study.run.profiles.step_minutes)

    def add(self, ends: StepEnds) -> None:
        v_pu = ends.solutions.v_pu
        series = {
            "lowest_pu": v_pu.min(axis=1),
            "highest_pu": v_pu.max(axis=1),
            "lowest_node": v_pu.argmin(axis=1),
            "highest_node": v_pu.argmax(axis=1),
            "loss_kw": ends.solutions.loss_kw,
            "reactive_kvar": np.abs(ends.q_kvar).sum(axis=1),
            "settle_rounds": ends.settle_rounds,
            "converged": ends.solutions.converged,
        }
        if ends.solutions.taps is not None:
            series["taps"] = ends.solutions.taps
            self._switching.append((ends.operations, ends.hunts))
        if self._keep_setpoints:
            series |= {"q_kvar": ends.q_kvar, "der_v_pu": ends.solutions.der_v_pu}
        if self._curtailment:
            if ends.scenarios is None or ends.available_kw is None:
                raise ValueError("these DERs can be curtailed, so each step must give their power")
            produced_kw = ends.scenarios.der_kw
            self._curtailment.add(ends.available_kw, produced_kw, ends.solutions.converged)
            series |= {"p_kw": produced_kw} if self._keep_setpoints else {}
        self._series.append(series)
        self._lowest = np.fmin(self._lowest, np.fmin.reduce(v_pu, axis=0))
        self._highest = np.fmax(self._highest, np.fmax.reduce(v_pu, axis=0))
        outside = self._study.band.excess_pu(v_pu, v_pu) > VIOLATION_TOLERANCE_PU
        self._violations += outside.sum(axis=0)
        self._oscillations += ends.oscillating.sum(axis=0)
        if ends.plant is None or ends.scenarios is None:
            self._loading = None
        elif self._loading:
            self._loading.add(ends.plant, ends.scenarios, ends.q_kvar, ends.solutions.taps)

    def finish(self, notes: tuple[str, ...] = ()) -> Run:
        study = self._study
        series: dict[str, Any] = {"q_kvar": None, "der_v_pu": None}
        series |= {key: np.concatenate([s[key] for s in self._series]) for key in self._series[0]}
        if "taps" in series:
            operations, hunts = (_joined(parts) for parts in zip(*self._switching, strict=True))
            switchgear = study.plant().switchgear
            series["controls"] = control_totals(switchgear, series["taps"], operations, hunts)
        return Run(
            band=study.band,
            nodes=self._nodes,
            der_ids=self._der_ids,
            times=study.run.profiles.times,
            step_minutes=study.run.profiles.step_minutes,
            node_lowest_pu=self._lowest,
            node_highest_pu=self._highest,
            node_violation_steps=self._violations,
            der_oscillating_steps=self._oscillations,
            notes=(*study.feeder.notes, *study.run.notes, *notes),
            loading=self._loading.finish() if self._loading else None,
            curtailment=self._curtailment.finish() if self._curtailment else None,
            **series,
        )


def _joined(parts: Sequence[Indices | None]) -> Indices | None:
    given = [part for part in parts if part is not None]
    return np.concatenate(given) if len(given) == len(parts) else None
