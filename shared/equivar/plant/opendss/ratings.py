"""The ratings of lines and transformers: `NormAmps`, as in OpenDSS's own `Export Capacity`."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from equivar.plant.base import BranchNames
from equivar.plant.opendss.engine import Engine, items
from equivar.plant.opendss.primitives import Primitive, joined
from equivar.plant.opendss.wiring import WOUND
from equivar.plant.three_phase.loading import MovingGauges
from equivar.plant.three_phase.network import Entries

_DEFAULT_AMPS = 400.0
"""What the engine gives a line or line code that states no rating."""
_RATING_KEYS = ("normamps", "geometry", "wires", "cncables", "tscables", "conductors")
"""After any of these, a line's rating is the script's own: a wire has none by default."""


class Limit(NamedTuple):
    name: str
    element: str
    conductors: range
    """The rows of the element's admittance matrix that it applies to."""
    amps: float


class StatedRatings:
    """Follows a script, since the engine does not keep whether 400 A was stated or assumed."""

    def __init__(self) -> None:
        self._stated: dict[str, bool] = {}

    @property
    def lines(self) -> frozenset[str]:
        return frozenset(name for name, stated in self._stated.items() if stated)

    def follow(self, verb: str, element: str, values: Iterable[tuple[str, str]]) -> None:
        """Take in a command that gives these properties of `element` these values, in order."""
        kind, _, name = element.partition(".")
        if kind not in ("line", "linecode"):
            return
        edited = self._matching(kind, name) if verb == "batchedit" else [element]
        if verb == "new":
            self._stated[element] = False
        for key, value in values:
            if key in _RATING_KEYS:
                self._stated |= dict.fromkeys(edited, True)
            elif key in ("linecode", "like"):
                source = f"{kind if key == 'like' else key}.{value.lower()}"
                self._stated |= dict.fromkeys(edited, self._stated.get(source, False))

    def _matching(self, kind: str, pattern: str) -> list[str]:
        with suppress(re.error):
            named = (element.partition(".") for element in self._stated)
            return [f"{k}.{name}" for k, _, name in named if k == kind and re.search(pattern, name)]
        return []


def read_limits(engine: Engine, stated: Collection[str]) -> tuple[list[Limit], list[str]]:
    """The limits of the enabled lines and transformers, and the names of those with none."""
    active, limits, unrated = engine.dss.CktElement, [], []
    for element in engine.each(engine.dss.PDElements):
        kind, name = element.partition(".")[0], element.removeprefix("line.")
        if kind not in ("line", *WOUND):
            continue
        amps = active.NormalAmps()
        is_default = kind == "line" and amps == _DEFAULT_AMPS and element not in stated
        if amps > 0 and not is_default:
            limits.append(Limit(name, element, range(active.NumPhases()), amps))
            if kind == "transformer" and active.NumTerminals() > 2:
                limits += _further_windings(engine, limits[-1])
        elif kind != "line" or engine.dss.Properties.Value("switch").lower() != "yes":
            unrated.append(name)
    return limits, unrated


def _further_windings(engine: Engine, first: Limit) -> list[Limit]:
    """OpenDSS judges the first winding alone, which says little of the others if there are two."""
    kva, kv = (np.array(items(engine.dss.Properties.Value(key)), float) for key in ("kvas", "kvs"))
    amps, size = first.amps * (kva / kv) / (kva[0] / kv[0]), engine.dss.CktElement.NumConductors()
    return [
        Limit(
            f"{first.name} winding {n + 1}",
            first.element,
            range(n * size, n * size + len(first.conductors)),
            float(amps[n]),
        )
        for n in range(1, len(amps))
    ]


def gauges_of(
    limits: Sequence[Limit], unrated: Sequence[str], parts: Mapping[str, Sequence[Primitive]]
) -> MovingGauges:
    """On the engine's nodes. An element that is not in `parts` counts as unrated."""
    known = [limit for limit in limits if limit.element in parts]
    unknown = [limit.name for limit in limits if limit.element not in parts]
    first = np.cumsum([0, *(len(limit.conductors) for limit in known)])
    entries = []
    for limit, start in zip(known, first, strict=False):
        rows = slice(limit.conductors.start, limit.conductors.stop)
        for part in parts[limit.element]:
            row, col = np.nonzero(y := part.y[rows])
            term = 0 * row if part.terms is None else part.terms[rows][row, col]
            entries.append(
                Entries(start + row, part.nodes[col], y[row, col] * (100 / limit.amps), term)
            )
    names = BranchNames(tuple(limit.name for limit in known), (*unrated, *unknown))
    return MovingGauges(names, joined(entries), first[:-1], int(first[-1]))
