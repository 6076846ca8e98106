"""What a run leaves behind."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from equivar.arrays import Flags, Indices, Matrix, Times, Vector
from equivar.control.der import Band
from equivar.control.limits import Limits, Worst, is_violation
from equivar.errors import InputError, counted, listing
from equivar.metrics import METRICS
from equivar.plant.loading import Loading
from equivar.simulation.switching import ControlTotal, control_warnings

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Curtailment:
    """Steps that diverged count in none of these."""

    der_ids: tuple[str, ...]
    total_kw: Vector
    """[steps] of all DERs."""
    der_kwh: Vector
    """[D]"""
    der_available_kwh: Vector
    """[D] what each could have made."""

    @property
    def der_share(self) -> Vector:
        """[D] of what each could have made, from 0 to 1."""
        return _shares(self.der_kwh, self.der_available_kwh)

    def metrics(self) -> dict[str, Any]:
        return shares_by_der(self.der_ids, self.der_kwh, self.der_available_kwh)


def shares_by_der(der_ids: Sequence[str], der_kwh: Vector, available_kwh: Vector) -> dict[str, Any]:
    """Who pays, ready for JSON."""
    shares = _shares(der_kwh, available_kwh)
    each = zip(der_ids, der_kwh.tolist(), shares.tolist(), strict=True)
    return {
        "curtailed_share_max": float(shares.max()),
        "curtailed_by_der": {der: {"kwh": kwh, "share": share} for der, kwh, share in each},
    }


def _shares(der_kwh: Vector, available_kwh: Vector) -> Vector:
    return np.asarray(np.divide(der_kwh, available_kwh, 0 * available_kwh, where=available_kwh > 0))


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
    """[steps] over all nodes that are not exempt, as is `highest_pu`."""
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
    """If any DER has `curtail` or an `s_kva`."""
    p_kw: Matrix | None = None
    """[steps, D] what each DER produced, kept with `q_kvar` where there is `curtailment`."""
    other_series: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """[steps] of each metric whose series has no attribute of its own."""
    by_place: tuple[Limits, Worst] | None = None
    """`limits` and `worst`, where `band` does not judge every node."""
    free_taps: bool = False
    """Whether an OPF set `taps`, and no control acted. `metrics` then has None for operations."""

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
    def limits(self) -> Limits:
        """What each of `nodes` was judged by."""
        return self.by_place[0] if self.by_place else Limits.of(self.band)

    @property
    def worst(self) -> Worst:
        """At each step, the nodes furthest under and over their bands, and by how much."""
        if self.by_place:
            return self.by_place[1]
        extremes = self.lowest_node, self.lowest_pu, self.highest_node, self.highest_pu
        return self.limits.worst_at(*extremes)

    @property
    def violating(self) -> Flags:
        """Steps with a node outside its band. A diverged step counts."""
        return is_violation(self.worst.excess_pu)

    @property
    def curtailed_kw(self) -> Vector:
        """[steps] of all DERs; 0 where a step diverged."""
        return self.curtailment.total_kw if self.curtailment else np.zeros(len(self.times))

    def total(self, name: str) -> Any:
        """One of the figures that `metrics` has for every run, such as `reactive_kvarh`."""
        metric = METRICS[name]
        series = self.other_series.get(metric.series)
        values = getattr(self, metric.series) if series is None else series
        return metric.total(values, self.step_minutes / 60)

    @property
    def violation_steps(self) -> int:
        return int(self.total("violation_steps"))

    @property
    def loss_kwh(self) -> float:
        return float(self.total("loss_kwh"))

    @property
    def curtailed_kwh(self) -> float:
        return float(self.total("curtailed_kwh"))

    @property
    def v_min_pu(self) -> float | None:
        return cast(float | None, self.total("v_min_pu"))

    @property
    def v_max_pu(self) -> float | None:
        return cast(float | None, self.total("v_max_pu"))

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

    def with_free_taps(self) -> "Run":
        """As the run of an OPF that set the taps, whose moves are no operations of a control."""
        idle = (ControlTotal(each.name, each.is_regulator, 0, False) for each in self.controls)
        return replace(self, controls=tuple(idle), free_taps=True)

    @property
    def hunting_controls(self) -> list[str]:
        return [control.name for control in self.controls if control.hunted]

    @property
    def warnings(self) -> list[str]:
        """What was assumed in reading, and any divergence, oscillation or fault of a control."""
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
        return found + control_warnings(self.controls, len(self.times))

    def metrics(self) -> dict[str, Any]:
        """The figures of the run, ready for JSON."""
        return {
            "steps": len(self.times),
            "step_minutes": self.step_minutes,
            **{name: self.total(name) for name in METRICS},
            **(self.curtailment.metrics() if self.curtailment else {}),
            "settle_rounds_median": float(np.median(self.settle_rounds)),
            "settle_rounds_max": int(self.settle_rounds.max()),
            "diverged_steps": int((~self.converged).sum()),
            "oscillating_ders": self.oscillating_ders,
            "tap_operations": None if self.free_taps else self.tap_operations,
            "capacitor_operations": None if self.free_taps else self.capacitor_operations,
            "hunting_controls": self.hunting_controls,
            **(self.loading.metrics(self.times) if self.loading else {}),
        }

    def to_frame(self) -> "DataFrame":
        """A row for each step, indexed by the profile's local time.

        The columns are `lowest_pu`, `highest_pu`, the names `lowest_node` and `highest_node`,
        `loss_kw`, `reactive_kvar`, `settle_rounds`, `violating` and `converged`. Where they apply
        there are also `curtailed_kw`, and `tap:NAME` for each live regulator and capacitor.
        """
        import pandas as pd  # only those who ask for a table pay for loading it

        nodes = np.array(self.nodes, dtype=object)
        columns: dict[str, Any] = {
            "lowest_pu": self.lowest_pu,
            "highest_pu": self.highest_pu,
            "lowest_node": nodes[self.lowest_node],
            "highest_node": nodes[self.highest_node],
            "loss_kw": self.loss_kw,
            "reactive_kvar": self.reactive_kvar,
            "settle_rounds": self.settle_rounds,
            "violating": self.violating,
            "converged": self.converged,
        }
        if self.curtailment:
            columns["curtailed_kw"] = np.where(self.converged, self.curtailed_kw, np.nan)
        if self.taps is not None:
            for control, positions in zip(self.controls, self.taps.T, strict=True):
                columns[f"tap:{control.name}"] = positions
        frame = pd.DataFrame(columns, index=pd.DatetimeIndex(self.times, name="time"))
        frame.loc[~self.converged, ["lowest_node", "highest_node"]] = None
        return frame

    def der_frame(self) -> "DataFrame":
        """Each DER's series by time, under (quantity, DER id), as in `frame["q_kvar", "pv740"]`.

        The quantities are `v_pu`, `q_kvar`, and `p_kw` where a DER can be curtailed.

        Raises:
            InputError: Unless the run was made with `keep_setpoints=True`.
        """
        import pandas as pd

        series = {"v_pu": self.der_v_pu, "q_kvar": self.q_kvar, "p_kw": self.p_kw}
        kept = {name: values for name, values in series.items() if values is not None}
        if not kept:
            raise InputError(
                "this run did not keep each DER's series. Use simulate(..., keep_setpoints=True)."
            )
        columns = pd.MultiIndex.from_product([list(kept), self.der_ids], names=["quantity", "der"])
        times = pd.DatetimeIndex(self.times, name="time")
        return pd.DataFrame(np.hstack(list(kept.values())), index=times, columns=columns)


def flat(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """The figures that fit a cell, which a nested table does not."""
    return {key: value for key, value in metrics.items() if not isinstance(value, Mapping)}
