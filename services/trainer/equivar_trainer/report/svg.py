"""Matplotlib drawings as inline SVG: small, with text kept as text, and legible on a phone."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from hashlib import sha256
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from equivar.arrays import Indices, Vector
from equivar_trainer.comparison.controllers import described

INK, MUTED, LIMIT = "#1c2430", "#5b6573", "#c2321f"
PANEL, SMALL, WIDE = (4.5, 2.7), (3.1, 2.2), (9.2, 2.7)
"""Sizes in inches."""
_MOST_POINTS = 1500
"""More than a chart is wide in pixels."""

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "equivar",
    "text.parse_math": False,
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#b7bec8",
    "axes.labelcolor": MUTED,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "grid.color": "#e9ecf0",
    "text.color": INK,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "lines.linewidth": 1.2,
    "path.simplify_threshold": 0.3,
}


class Key(NamedTuple):
    """An entry of a legend. The page draws it, so that it wraps."""

    label: str
    colour: str
    mark: str = "line"


LIMIT_KEY = Key("Limit of the band", LIMIT, "dashed")


def key(controller: str) -> Key:
    return Key(described(controller).title, described(controller).colour)


@dataclass(frozen=True)
class Chart:
    panels: tuple[Markup, ...]
    legend: tuple[Key, ...] = ()


def _drawn(draw: Callable[[Axes], None], size: tuple[float, float]) -> str:
    buffer = io.StringIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The viewer draws the text in its own fonts, and a long name may crowd a small panel.
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|constrained_layout|There are no gridspecs"
        )
        figure = Figure(figsize=size, layout="constrained")
        draw(figure.add_subplot())
        blank = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(buffer, format="svg", dpi=170, metadata=blank)
    return buffer.getvalue()


def panel(draw: Callable[[Axes], None], label: str, size: tuple[float, float] = PANEL) -> Markup:
    """One plot for the page. `label` says what it shows to those who cannot see it."""
    text = _drawn(draw, size)
    prefix = "x" + sha256(f"{label}{text}".encode()).hexdigest()[:8]
    text = re.sub(r"<[^<>]*>", lambda tag: _tidied(tag[0], prefix), text[text.index("<svg") :])
    return Markup('<div role="img" aria-label="{}">{}</div>').format(label, Markup(text))


def wide_panel(draw: Callable[[Axes], None], label: str) -> Markup:
    """The same plot at full width and at a phone's width; the style sheet shows one."""
    both = panel(draw, label, WIDE), panel(draw, label)
    return Markup('<div class="wide">{}</div><div class="narrow">{}</div>').format(*both)


def _tidied(tag: str, prefix: str) -> str:
    """A shorter tag, in the page's font, with ids that no other drawing on the page has."""
    tag = re.sub(r'^<g id="[^"]*"', "<g", tag)
    tag = re.sub(r'( id="|href="#|url\(#)', rf"\1{prefix}", tag)
    if tag.startswith("<path"):
        return re.sub(r"\s+", " ", re.sub(r"(\.\d\d)\d+", r"\1", tag))
    return re.sub(r'font-family: [^;"]*;? ?', "", tag)


def thinned(values: Vector) -> tuple[Indices, Vector]:
    """A long series cut down to the least and the greatest value of each stretch."""
    steps = np.arange(len(values))
    if len(values) > _MOST_POINTS:
        known = np.ma.masked_invalid(values)
        stretches = np.array_split(steps, _MOST_POINTS // 2)
        steps = np.unique([s[[known[s].argmin(), known[s].argmax()]] for s in stretches])
    return steps, values[steps]


def draw_limit(axes: Axes, v_pu: float) -> None:
    axes.axhline(v_pu, color=LIMIT, linestyle="--", linewidth=1)


def shortened(name: str, most: int = 24) -> str:
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"
