"""The feeder, with each bus coloured by the worst voltage that it sees."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from equivar.arrays import Vector
from equivar.control.der import VIOLATION_TOLERANCE_PU
from equivar.feeder.layout import positions
from equivar_trainer.comparison import Comparison
from equivar_trainer.comparison.controllers import described
from equivar_trainer.report import svg
from equivar_trainer.report.svg import INK, Chart, Key

_NEAR_SHARE = 0.1
_CAPTION_INCHES = 0.35
_CLASSES = "#9fb4c7", "#f0b429", svg.LIMIT
_EXEMPT = "#5b4b8a"
_MOST_VECTOR_BUSES, _MOST_LABELLED_DERS = 150, 8
"""With more, a drawing outweighs a picture, and the labels overlap."""


def map_chart(comparison: Comparison) -> Chart:
    """Lowest and highest voltage, without and with control. A bus shows its worst phase."""
    study, feeder, band = comparison.study, comparison.study.feeder, comparison.study.band
    place, node_buses = positions(feeder), study.plant().node_buses
    points = np.array([place[bus] for bus in feeder.buses])
    links = [k for k in feeder.links if k.closed and k.from_bus in place and k.to_bus in place]
    wires = np.array([(place[k.from_bus], place[k.to_bus], (np.nan,) * 2) for k in links])
    der_buses = list(dict.fromkeys(feeder.der_bus(der.bus) for der in study.ders))
    near_pu = _NEAR_SHARE * (band.v_max_pu - band.v_min_pu)
    exempt = np.array([study.bus_bands.get(bus, band) is None for bus in feeder.buses])
    size = float(np.clip(42 / np.sqrt(len(points)), 1.8, 7))
    raster = len(points) > _MOST_VECTOR_BUSES
    width, height = np.ptp(points, axis=0)
    shape = np.array([1.0, np.clip(height / (width or 1), 0.25, 0.9)])
    reach = shape * (max(width, height / shape[1]) or 1) * (0.5 + 0.055 / shape)
    frame = (points.min(axis=0) + points.max(axis=0)) / 2 + np.outer([-1, 1], reach)
    inches = svg.PANEL[0], 2 * _CAPTION_INCHES + svg.PANEL[0] * reach[1] / reach[0]
    margin = _CAPTION_INCHES / inches[1]

    def draw(axes: Axes, title: str, nodes: tuple[str, ...], v_pu: Vector, excess: Vector) -> None:
        axes.plot(*wires.reshape(-1, 2).T, color="#b7bec8", linewidth=0.9, rasterized=raster)
        worst = np.full(len(points), -np.inf)
        np.fmax.at(worst, node_buses, excess)
        classes = np.digitize(worst, [-near_pu, VIOLATION_TOLERANCE_PU], right=True)
        dots = partial(axes.plot, linestyle="", rasterized=raster, clip_on=False)
        if exempt.any():
            dots(*points[exempt].T, "o", color=_EXEMPT, markersize=size, mew=0, zorder=2)
        for number, colour in enumerate(_CLASSES):
            at, width_pt = points[(classes == number) & ~exempt], max(size, 1.6 * number)
            dots(*at.T, "o", color=colour, markersize=width_pt, mew=0, zorder=2 + number)
        for buses, marker in (der_buses, "o"), (feeder.source_buses, "s"):
            at = np.array([place[bus] for bus in buses if bus in place]).reshape(-1, 2)
            dots(*at.T, marker, mfc="none", mec=INK, markersize=1.5 * size + 1, mew=size / 7)
        labelled = der_buses if len(der_buses) <= _MOST_LABELLED_DERS else []
        if np.isfinite(excess).any():
            node = int(np.nanargmax(excess))
            axes.set_xlabel(f"Worst: {v_pu[node]:.4f} p.u. at bus {svg.shortened(nodes[node])}")
            labelled = [*labelled, feeder.buses[node_buses[node]]]
        for bus in dict.fromkeys(labelled):
            side = "right" if place[bus][0] > points[:, 0].mean() + width / 4 else "center"
            label, above = svg.shortened(bus, 16), (0, size + 2.5)
            text = axes.annotate(label, place[bus], above, textcoords="offset points", zorder=5)
            text.set(ha=side, size=8.5, bbox={"fc": "white", "lw": 0, "pad": 0.5, "alpha": 0.8})
        axes.set(title=title, xticks=[], yticks=[], frame_on=False)
        axes.set(xlim=tuple(frame[:, 0]), ylim=tuple(frame[:, 1]))
        axes.set_position((0, margin, 1, 1 - 2 * margin))  # which gives x and y the same scale

    panels = []
    for side in "Lowest", "Highest":
        for outcome in comparison.outcomes[comparison.baseline.name], comparison.subject:
            run = outcome.run
            title = f"{side} voltage: {svg.shortened(described(outcome.name).title)}"
            v_pu = run.node_lowest_pu if side == "Lowest" else run.node_highest_pu
            excess = run.limits.v_min_pu - v_pu if side == "Lowest" else v_pu - run.limits.v_max_pu
            plot = partial(draw, title=title, nodes=run.nodes, v_pu=v_pu, excess=excess)
            panels.append(svg.panel(plot, f"Map of the feeder. {title}", inches))
    names = "Well inside the band", f"Within {near_pu:.3g} p.u. of the limit", "Past the limit"
    legend = [Key(name, colour, "dot") for name, colour in zip(names, _CLASSES, strict=True)]
    legend += [Key("Exempt", _EXEMPT, "dot")] if exempt.any() else []
    return Chart(tuple(panels), (*legend, Key("DER", INK, "ring"), Key("Source", INK, "square")))
