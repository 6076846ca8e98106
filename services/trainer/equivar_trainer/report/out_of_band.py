"""Where the band is left under each controller, as tables, and why where nothing holds it."""

from collections.abc import Mapping
from typing import Any

from equivar.errors import listing
from equivar.feeder.levels import is_opendss
from equivar.simulation.out_of_band import COUNTING, OutOfBand
from equivar.study.model import Study
from equivar_trainer.comparison import Comparison
from equivar_trainer.comparison.causes import Cause, Reason
from equivar_trainer.report.words import Clock

_LISTED_NODES = 10
_NAMED = 3
"""Nodes or controls in a sentence."""

_REASONS: dict[Reason, str] = {
    "source": "the source itself is outside the band",
    "upstream": "upstream of every regulator, and beyond {range}",
    "last tap": "not even the last tap of {controls} is enough",
    "spread": "they are behind the same regulator ({controls}), which moves them together",
    "opposed": "what helps one harms another",
    "range": "beyond {range}",
    "capacitor step": "only part of a step of {controls} would hold the band",
    "unexplained": "the sensitivities show no cause, as where a load's model jumps at its limit",
}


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


def reasons(comparison: Comparison) -> list[str]:
    """A sentence for each cause of the steps that nothing holds, that of the most steps first."""
    study = comparison.study
    clock = Clock.of(study)
    return [
        f"For {clock.length(cause.steps)} {_what(cause, study)}."
        for cause in comparison.out_of_reach.causes
    ]


def _what(cause: Cause, study: Study) -> str:
    if cause.excess_pu is None:
        return "the power flow has no solution at any setpoints that the OPF tried"
    sides = [
        f"{listing(nodes, _NAMED)} too {side}"
        for side, nodes in (("high", cause.high_nodes), ("low", cause.low_nodes))
        if nodes
    ]
    reason = _REASONS[cause.reason].format(
        controls=listing(cause.controls, _NAMED), range=_range(cause, study)
    )
    return f"the OPF leaves {', and '.join(sides)}, by up to {cause.excess_pu:.4f} p.u.: {reason}"


def _range(cause: Cause, study: Study) -> str:
    """What the OPF could move, apart from any regulator."""
    text = "the DERs' reactive range"
    if cause.high_nodes and any(der.curtail for der in study.ders):
        text += " and curtailment"
    if cause.against:
        text = f"what the DERs can do without taking {listing(cause.against, _NAMED)} out"
    if any(panel.device == "capacitors" for panel in study.panels):
        text += ", however the capacitors are switched"
    if is_opendss(study.feeder) and not study.feeder.live:
        text += ", with any regulators and capacitors frozen"
    return text
