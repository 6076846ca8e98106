"""Where a run leaves the band: at which nodes, for how long, how far, and who is supplied there."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from equivar.feeder.base import Feeder
from equivar.feeder.customers import Counted, customers_of
from equivar.simulation.results import Run

MOST_IN_JSON = 100
"""Keeps the summary of a feeder of thousands of nodes short."""

COUNTING: dict[Counted, str] = {
    "customers": "Customers are the NumCust of the loads on a node.",
    "loads": "The model gives no numbers of customers (NumCust), so its loads are counted.",
    "loaded buses": "The feeder gives no numbers of customers, so buses with a load are counted.",
}


@dataclass(frozen=True)
class NodeOutside:
    node: str
    steps: int
    minutes: float
    v_pu: float
    """Its voltage when it was furthest outside."""
    limit_pu: float
    """The end of its band that this passed."""
    excess_pu: float
    customers: int


@dataclass(frozen=True)
class OutOfBand:
    """A step that diverged has no voltages, and so counts at no node."""

    nodes: tuple[NodeOutside, ...] = ()
    """The longest outside first, and of those the furthest."""
    customers: int = 0
    """On any of those nodes. One on several phases counts once."""
    all_customers: int | None = None
    """On the feeder. None where no node is outside, as is `counted`."""
    counted: Counted | None = None

    @property
    def furthest(self) -> NodeOutside:
        return max(self.nodes, key=lambda node: node.excess_pu)

    def summary(self) -> dict[str, Any]:
        """Ready for JSON, with the first `MOST_IN_JSON` nodes."""
        return {
            "node_count": len(self.nodes),
            "customers": self.customers,
            "all_customers": self.all_customers,
            "counted": self.counted,
            "furthest": asdict(self.furthest) if self.nodes else None,
            "nodes": [asdict(node) for node in self.nodes[:MOST_IN_JSON]],
        }


def out_of_band(run: Run, feeder: Feeder) -> OutOfBand:
    """The nodes that were outside their bands in a run on `feeder`."""
    outside = np.flatnonzero(run.node_violation_steps)
    if not len(outside):
        return OutOfBand()
    limits, steps = run.limits.at(outside), run.node_violation_steps[outside]
    lowest_pu, highest_pu = run.node_lowest_pu[outside], run.node_highest_pu[outside]
    excess_pu = limits.node_excess_pu(lowest_pu, highest_pu)
    is_low = limits.v_min_pu - lowest_pu == excess_pu
    v_pu = np.where(is_low, lowest_pu, highest_pu)
    limit_pu = np.where(is_low, limits.v_min_pu, limits.v_max_pu)
    names, customers = [run.nodes[n] for n in outside], customers_of(feeder)
    supplied = customers.by_node()
    nodes = tuple(
        NodeOutside(
            node=names[n],
            steps=int(steps[n]),
            minutes=float(steps[n] * run.step_minutes),
            v_pu=float(v_pu[n]),
            limit_pu=float(limit_pu[n]),
            excess_pu=float(excess_pu[n]),
            customers=supplied.get(names[n], 0),
        )
        for n in np.lexsort((-excess_pu, -steps))
    )
    return OutOfBand(nodes, customers.on_any(names), customers.total, customers.counted)
