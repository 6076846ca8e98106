"""Each node's highest and lowest voltage of the run, against its distance from the source."""

from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from equivar.arrays import Flags, Indices, Vector
from equivar.feeder.distance import distances
from equivar.feeder.levels import is_opendss
from equivar_trainer.comparison import Comparison
from equivar_trainer.comparison.controllers import described
from equivar_trainer.report import svg
from equivar_trainer.report.svg import LIMIT_KEY, Chart, Key

_PHASE_COLOURS = {"1": "#0b63b6", "2": "#e69f00", "3": "#00875f"}
_SPLIT_PHASE = "split"
_MOST_VECTOR_NODES = 150
"""With more, a drawing outweighs a picture."""


def section(comparison: Comparison) -> dict[str, Any]:
    """The chart, for the baseline and the subject, with the `Distances` of its axis."""
    study, feeder = comparison.study, comparison.study.feeder
    found, names = distances(feeder), (comparison.baseline.name, comparison.subject.name)
    runs = {name: comparison.outcomes[name].run for name in names}
    buses = [feeder.buses[n] for n in study.plant().node_buses]
    phases = _phases(comparison, buses)
    is_judged = np.array([study.bus_bands.get(bus, study.band) is not None for bus in buses])
    x = np.array([found.by_bus.get(bus, np.nan) for bus in buses])
    before = _nodes_before(buses, phases, [found.fed_from.get(bus) for bus in buses])
    groups = _groups(phases, is_judged)
    is_large = len(buses) > _MOST_VECTOR_NODES

    def draw(axes: Axes, title: str, v_pu: Vector, span_pu: Vector, limits_pu: set[float]) -> None:
        for key, nodes in groups.items():
            style: dict[str, Any] = {"color": key.colour, "rasterized": is_large}
            gaps = np.full(len(nodes), np.nan)
            wires = (np.c_[each[before[nodes]], each[nodes], gaps].ravel() for each in (x, v_pu))
            axes.plot(*wires, linewidth=0.5 if is_large else 0.9, **style)
            axes.plot(x[nodes], v_pu[nodes], "o", markersize=1.5 if is_large else 3, mew=0, **style)
        for limit_pu in sorted(limits_pu):
            svg.draw_limit(axes, limit_pu)
        label = "Distance from the source, km" if found.in_km else "Branches from the source"
        axes.set(title=title, xlabel=label, ylabel="p.u.", ylim=tuple(span_pu), xmargin=0.02)
        axes.locator_params("x", integer=not found.in_km)

    panels, bands = [], study.limits.bands
    for side, series, limits_pu in (
        ("Highest", "node_highest_pu", {band.v_max_pu for band in bands}),
        ("Lowest", "node_lowest_pu", {band.v_min_pu for band in bands}),
    ):
        shown = {n: np.where(is_judged, getattr(run, series), np.nan) for n, run in runs.items()}
        span_pu = _span(np.concatenate([*shown.values(), list(limits_pu)]))
        for name, v_pu in shown.items():
            title = f"{side} voltage: {svg.shortened(described(name).title)}"
            plot = partial(draw, title=title, v_pu=v_pu, span_pu=span_pu, limits_pu=limits_pu)
            panels.append(svg.panel(plot, f"{title}, against distance"))
    return {"chart": Chart(tuple(panels), (*groups, LIMIT_KEY)), "distances": found}


def _phases(comparison: Comparison, buses: list[str]) -> list[str]:
    """Of each node, as in "2" or "2.3". Empty on a balanced feeder."""
    feeder, nodes = comparison.study.feeder, comparison.subject.run.nodes
    if not is_opendss(feeder):
        return [""] * len(nodes)
    return [
        _SPLIT_PHASE if feeder.circuit.buses[bus].split_phase else node[len(bus) + 1 :]
        for node, bus in zip(nodes, buses, strict=True)
    ]


def _first(phase: str) -> str:
    """A pair of phases is drawn with its first."""
    return phase.partition(".")[0]


def _groups(phases: list[str], is_drawn: Flags) -> dict[Key, Indices]:
    """The nodes of each entry of the legend. The first is drawn under the others."""
    firsts = np.array(list(map(_first, phases)))
    groups = {
        Key("Split-phase service", "#b7bec8"): firsts == _SPLIT_PHASE,
        Key("Bus", _PHASE_COLOURS["1"]): firsts == "",
        Key("Other phases", svg.INK): ~np.isin(firsts, [*_PHASE_COLOURS, _SPLIT_PHASE, ""]),
    }
    for first, colour in _PHASE_COLOURS.items():
        named = sorted(set(compress(phases, is_drawn & (firsts == first))))
        groups[Key(f"Phase {' or '.join(named)}".replace(".", "–"), colour)] = firsts == first
    nodes = {key: np.flatnonzero(chosen & is_drawn) for key, chosen in groups.items()}
    return {key: found for key, found in nodes.items() if len(found)}


def _nodes_before(buses: list[str], phases: list[str], fed_from: list[str | None]) -> Indices:
    """For each node: that of its phase on the feeding bus, or that bus's only one, or itself."""
    at: dict[str | None, dict[str, int]] = {}
    for node, (bus, phase) in enumerate(zip(buses, phases, strict=True)):
        at.setdefault(bus, {})[_first(phase)] = node
    before = np.arange(len(buses))
    for node, (feeding, phase) in enumerate(zip(fed_from, phases, strict=True)):
        there = at.get(feeding, {})
        before[node] = there.get(_first(phase), max(there.values()) if len(there) == 1 else node)
    return before


def _span(values_pu: Vector) -> Vector:
    least, most = np.nanmin(values_pu), np.nanmax(values_pu)
    margin = 0.06 * (most - least) or 0.01
    return np.array([least - margin, most + margin])
