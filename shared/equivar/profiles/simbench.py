"""The year of quarter-hour profiles that comes with each SimBench grid."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from equivar.arrays import Matrix
from equivar.feeder.pandapower.convert import power_kva, to_feeder
from equivar.feeder.pandapower.networks import simbench_grid
from equivar.profiles.model import Column, Profiles

_ELEMENTS = {"load": "load", "storage": "storage", "renewables": "sgen", "powerplants": "sgen"}
"""The kind of element that each table of shapes drives. A name can recur between kinds."""


@dataclass(frozen=True, eq=False)
class _Mixture:
    """Columns that are weighted sums of a few shapes, so a year costs little on any grid."""

    shapes: Matrix
    """[steps, shapes]"""
    weights: sparse.csr_array
    """[columns, shapes]"""

    def __getitem__(self, steps: slice, /) -> Matrix:
        return np.ascontiguousarray((self.weights @ self.shapes[steps].T).T)


def simbench_year(code: str) -> Profiles:
    """Every load's kW and kvar and every generator's kW through 2016, in German clock time."""
    net, relative = simbench_grid(code)
    buses = set(to_feeder(net).buses)
    frames = [relative[table].drop(columns="time") for table in _ELEMENTS]
    shapes = pd.concat(frames, axis=1, keys=list(_ELEMENTS.values()))
    position = {name: n for n, name in enumerate(shapes.columns)}
    mixes: defaultdict[Column, Matrix] = defaultdict(lambda: np.zeros(len(position)))
    for row in (*net.rows("load"), *net.rows("storage"), *net.rows("sgen")):
        if not row.in_service or (bus := row.reference("bus")) not in buses:
            continue
        kva, shape = power_kva(row), row.cells["profile"]
        if row.table == "sgen":
            mixes[Column("pv", row.id, "kw")][position["sgen", shape]] += kva.real
            continue
        p, q = (shape, shape) if row.table == "storage" else (f"{shape}_pload", f"{shape}_qload")
        mixes[Column("load", bus, "kw")][position[row.table, p]] += kva.real
        mixes[Column("load", bus, "kvar")][position[row.table, q]] += kva.imag

    times = pd.to_datetime(relative["load"]["time"], format="%d.%m.%Y %H:%M")
    note = "times are German clock time, with 92 steps on 27 March and 100 on 30 October"
    if net.rows("storage"):
        note += "; storage follows SimBench's schedule, whatever the voltage"
    return Profiles(
        label=net.name,
        times=times.to_numpy().astype("datetime64[s]"),
        step_minutes=15.0,
        columns=tuple(mixes),
        table=_Mixture(shapes.to_numpy(dtype=float), sparse.csr_array(np.array([*mixes.values()]))),
        notes=(f"{net.name}: {note}.",),
    )
