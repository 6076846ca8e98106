"""An unbalanced network as plain arrays, in volts, amps and siemens.

There are n nodes, and node n is the ground.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from equivar.arrays import ComplexArray, Flags, Indices, Vector
from equivar.plant.base import Switchgear

Records = NDArray[Any]
"""A structured array."""
Record = Any
"""One of its rows."""

PORT = np.dtype(
    [
        ("into", np.uint32),  # the two nodes that it lies between
        ("out_of", np.uint32),
        ("pu_per_volt", float),
        ("owner", np.uint32),  # the load, generator, bus or DER whose power it draws
        ("share", float),  # of that power, and of the mean voltage that a DER measures
        ("model", np.uint32),  # a `LoadModel`, whose parameters follow
        *((name, float) for name in ("v_low", "v_min", "v_max", "v_cutoff")),
        *((name, float) for name in ("p_z", "p_i", "p_p", "q_z", "q_i", "q_p")),
        *((name, float) for name in ("p_exponent", "q_exponent")),
        ("nominal_kva", complex),  # what it draws at 1 p.u. as part of the admittance matrix
    ],
    align=True,
)

TERM = np.dtype([("control", np.int64), ("order", np.int64)])
"""A factor that a control sets: a regulator's ratio to the power −order, or 1 while a capacitor
has at least `order` steps in. Term 0 is the constant 1."""


class Entries(NamedTuple):
    """A sparse matrix that moves with the controls: each value is multiplied by its term."""

    row: Indices
    col: Indices
    value: ComplexArray
    term: Indices

    def pick(self, which: Indices | Flags) -> "Entries":
        return Entries(self.row[which], self.col[which], self.value[which], self.term[which])


@dataclass(frozen=True, eq=False)
class Network:
    node_buses: Indices
    """[n] groups the nodes, for the order of elimination."""
    admittance: Entries
    """Symmetric, and without the loads."""
    source_amps: ComplexArray
    loss: Entries
    """W, such that the loss in kW is Σ sign·|W·u|². Each row is a difference of voltages."""
    loss_signs: Vector
    loads: Records
    """The ports of each load, and then of each device in `fixed_kva`."""
    fixed_kva: ComplexArray
    """What each storage device draws."""
    monitored: Records
    """The ports that are judged. Their owners are buses."""
    controls: Records
    terms: Records
    sensors: Entries
    """The voltages and currents that the controls read."""
    switchgear: Switchgear
    """As the model settles at nominal load."""
    timed: bool = False
    """Whether the controls wait for their delays."""

    @property
    def ground(self) -> int:
        return len(self.node_buses)
