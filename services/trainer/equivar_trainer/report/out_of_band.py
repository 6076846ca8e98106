"""Where the band is left under each controller, as tables for a terminal and for the report."""

from collections.abc import Mapping
from typing import Any

from equivar.simulation.out_of_band import COUNTING, OutOfBand
from equivar_trainer.comparison import Comparison

_LISTED_NODES = 10


def section(comparison: Comparison) -> dict[str, Any] | None:
    """None if no node is ever outside. Nodes are listed for the baseline and the subject."""
    found = {name: each for name, each in comparison.out_of_band.items() if each.nodes}
    if not found:
        return None
    first = next(iter(found.values()))
    assert first.counted is not None
    listed = [name for name in (comparison.baseline.name, comparison.subject.name) if name in found]
    return {
        "counted": first.counted.capitalize(),
        "note": f"{COUNTING[first.counted]} The feeder has {first.all_customers:,} in all.",
        "rows": _rows(found),
        "places": {name: found[name] for name in listed},
        "most": _LISTED_NODES,
    }


def _rows(found: Mapping[str, OutOfBand]) -> dict[str, list[str]]:
    """Nodes and customers; the node longest outside and its minutes; the furthest and how far."""
    return {
        name: [
            f"{len(each.nodes):,}",
            f"{each.customers:,}",
            each.nodes[0].node,
            f"{each.nodes[0].minutes:,.10g}",
            each.furthest.node,
            f"{each.furthest.v_pu - each.furthest.limit_pu:+.4f}",
        ]
        for name, each in found.items()
    }
