"""Which steps of an OpenDSS model are held to the engine's own run, once in a process."""

from collections.abc import Sequence
from math import sqrt
from typing import TYPE_CHECKING

import numpy as np

from equivar.control.der import Der
from equivar.feeder.base import Feeder
from equivar.profiles.schedule import Schedule
from equivar.profiles.shapes import is_opendss, model_shapes, own_steps, shapes_alone

if TYPE_CHECKING:  # the engine is an optional extra
    from equivar.feeder.opendss.feeder import OpenDssFeeder

_BUS_STEPS = 72_000
"""Buses times steps, which is what the check costs: about a second."""
_FEWEST_STEPS, _MOST_STEPS = 8, 96
_CANDIDATES = 500
"""Steps among which the heaviest and the lightest are looked for."""
_GOLDEN = (sqrt(5) - 1) / 2
"""Its multiples spread evenly, and fall in with no day or week."""

_known: dict[tuple[bytes, int | None, bool], tuple[str, ...]] = {}
"""By the model's content, since each study reads its feeder anew."""


def guard_notes(feeder: Feeder, ders: Sequence[Der], days: int | None) -> tuple[str, ...]:
    """On where an OpenDSS feeder differs from the engine's own run of its script.

    `days` is that of the source "model", or None to check the nominal load alone.
    """
    if not is_opendss(feeder):
        return ()
    from equivar.feeder.opendss.guard import nominal_notes

    # Beside DERs under an InvControl, as-is says itself that the taps may end elsewhere.
    replaced = {feeder.generator_elements.get(der.id) for der in ders}
    any_rest = any(name in replaced for name in feeder.dispatched if name.startswith("pvsystem."))
    if (key := (feeder.content_digest, days, any_rest)) not in _known:
        _known[key] = (
            nominal_notes(feeder) if days is None else _series_notes(feeder, days, any_rest)
        )
    return _known[key]


def _series_notes(feeder: "OpenDssFeeder", days: int, any_rest: bool) -> tuple[str, ...]:
    from equivar.feeder.opendss.guard import series_notes

    shapes = model_shapes(feeder)
    assert shapes is not None
    step_s, count = own_steps(shapes.followed, days, [])

    def schedule(steps: list[int]) -> Schedule:
        return Schedule(shapes_alone(shapes, step_s, steps), feeder, ())

    wanted = int(np.clip(_BUS_STEPS // len(feeder.buses), _FEWEST_STEPS, _MOST_STEPS))
    steps = _spread(count, wanted)
    if len(steps) < count:
        candidates = _spread(count, _CANDIDATES)
        load_kw, _, made_kw = schedule(candidates).totals_kw()
        extremes = (load_kw - made_kw).argmax(), (load_kw - made_kw).argmin()
        steps = sorted({*steps, *(candidates[n] for n in extremes)})
    return series_notes(feeder, shapes, step_s, steps, schedule(steps)[:], any_rest=any_rest)


def _spread(count: int, wanted: int) -> list[int]:
    """Rising steps from step 0, about `wanted` of them, or all if there are no more."""
    if count <= wanted:
        return list(range(count))
    return sorted({int(count * (n * _GOLDEN % 1)) for n in range(wanted)})
