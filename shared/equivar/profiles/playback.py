"""A model's own profiles, with its storage and dispatched units as the engine's run has them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.errors import listing
from equivar.profiles.model import Column, Profiles, Table

if TYPE_CHECKING:  # the engine is an optional extra
    from equivar.feeder.opendss.feeder import OpenDssFeeder
    from equivar.feeder.opendss.playback import Recording


def with_playback(
    profiles: Profiles, feeder: "OpenDssFeeder", mode: str, der_sizes: Mapping[str, float]
) -> Profiles:
    """`profiles` has every step of the engine's "daily" or "yearly" `mode`, from the first.

    A DER in a PVSystem's place has its sun. One in a dispatched Generator's has that one's power,
    times its size in `der_sizes`, which has every DER in such a unit's place.
    """
    from equivar.feeder.opendss.playback import recording

    names = {element: name for name, element in feeder.generator_elements.items()}
    count = len(feeder.played_back)
    played: dict[Column, tuple[int, float]] = {}
    for n, element in enumerate(feeder.played_back):
        if element in feeder.storage:
            played[Column("storage", element, "kw")] = n, 1.0
            played[Column("storage", element, "kvar")] = count + n, 1.0
        elif (name := names[element]) not in der_sizes:
            played[Column("pv", name, "kw")] = n, -1.0
            played[Column("pv", name, "kvar")] = count + n, -1.0
        elif element.startswith("generator."):
            played[Column("pv", name, "kw")] = n, -der_sizes[name]
            played[Column("own", name, "kvar")] = count + n, -der_sizes[name]
    if not played:
        return profiles
    kept = [n for n, column in enumerate(profiles.columns) if column not in played]
    parts, factors = map(list, zip(*played.values(), strict=True))
    recorded = recording(feeder, mode, round(60 * profiles.step_minutes), len(profiles))
    note = (
        f"The power of {listing(feeder.played_back[n] for n in parts if n < count)} is played back "
        "from OpenDSS's own run of the model. It does not answer the DERs, nor the study's events "
        "or scales."
    )
    return replace(
        profiles,
        columns=(*(profiles.columns[n] for n in kept), *played),
        table=_PlayedBack(profiles.table, kept, recorded, parts, np.array(factors)),
        notes=(*profiles.notes, note),
    )


@dataclass(frozen=True, eq=False)
class _PlayedBack:
    table: Table
    kept: list[int]
    recording: "Recording"
    parts: list[int]
    """Among the recording's kW, followed by its kvar."""
    factors: Vector

    def __getitem__(self, steps: slice, /) -> Matrix:
        kva = self.recording[steps]
        played = np.hstack([kva.real, kva.imag])[:, self.parts] * self.factors
        return np.hstack([self.table[steps][:, self.kept], played])
