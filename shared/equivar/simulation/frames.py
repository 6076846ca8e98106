"""A run's series as pandas tables. Only those who ask for one pay for loading pandas."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from equivar.errors import InputError

if TYPE_CHECKING:
    from equivar.simulation.results import Run


def step_frame(run: "Run") -> pd.DataFrame:
    nodes = np.array(run.nodes, dtype=object)
    columns: dict[str, Any] = {
        "lowest_pu": run.lowest_pu,
        "highest_pu": run.highest_pu,
        "lowest_node": nodes[run.lowest_node],
        "highest_node": nodes[run.highest_node],
        "loss_kw": run.loss_kw,
        "reactive_kvar": run.reactive_kvar,
        "settle_rounds": run.settle_rounds,
        "violating": run.violating,
        "converged": run.converged,
    }
    if run.curtailment:
        columns["curtailed_kw"] = np.where(run.converged, run.curtailment.total_kw, np.nan)
    if run.taps is not None:
        columns |= {f"tap:{control.name}": run.taps[:, n] for n, control in enumerate(run.controls)}
    frame = pd.DataFrame(columns, index=_times(run))
    frame.loc[~run.converged, ["lowest_node", "highest_node"]] = None
    return frame


def der_frame(run: "Run") -> pd.DataFrame:
    series = {"v_pu": run.der_v_pu, "q_kvar": run.q_kvar, "p_kw": run.p_kw}
    kept = {name: values for name, values in series.items() if values is not None}
    if not kept:
        raise InputError(
            "this run did not keep each DER's series. Use simulate(..., keep_setpoints=True)."
        )
    columns = pd.MultiIndex.from_product([list(kept), run.der_ids], names=["quantity", "der"])
    return pd.DataFrame(np.hstack(list(kept.values())), index=_times(run), columns=columns)


def flat(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """The figures that fit a cell, which a nested table does not."""
    return {key: value for key, value in metrics.items() if not isinstance(value, Mapping)}


def _times(run: "Run") -> pd.DatetimeIndex:
    return pd.DatetimeIndex(run.times, name="time")
