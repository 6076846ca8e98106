"""Seeded draws of the errors that `[uncertainty]` allows, and a study as it is under them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import cast

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.feeder.base import Feeder
from equivar.plant.base import Model, Plant, Scenarios, Switchgear, completed
from equivar.study.events import Delay, Event, Meter, Source
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec

TYPICAL_UNCERTAINTY = UncertaintySpec(meter_bias_pu=0.002, source_pu=0.002, impedance_share=0.05)
"""For a new study, and for stressing one that states none. 0.002 p.u. is 0.24 V in 120."""


@dataclass(frozen=True, eq=False)
class Errors:
    """Several draws, one to a row. Each is a world that the study might really be in."""

    meter_bias_pu: Matrix
    """[draws, D] added to the voltage that each DER reads."""
    source_scale: Vector
    """[draws] factor on the voltage of every source."""
    impedance_scale: Vector
    """[draws] factor for `Feeder.with_line_impedance`."""

    def __len__(self) -> int:
        return len(self.source_scale)


def draw_errors(
    uncertainty: UncertaintySpec,
    ders: int,
    draws: int,
    seed: int | Sequence[int] | np.random.Generator,
) -> Errors:
    """Independent, uniform errors. With one seed, more draws only add rows to fewer."""
    unit = np.random.default_rng(seed).uniform(-1.0, 1.0, (draws, 2 + ders))
    return Errors(
        meter_bias_pu=uncertainty.meter_bias_pu * unit[:, 2:],
        source_scale=1.0 + uncertainty.source_pu * unit[:, 0],
        impedance_scale=1.0 + uncertainty.impedance_share * unit[:, 1],
    )


def with_source_scale(scenarios: Scenarios, scale: float | Vector) -> Scenarios:
    """The scenarios with their source voltage multiplied by `scale`: one for all, or one each."""
    before = np.ones(len(scenarios)) if scenarios.source_scale is None else scenarios.source_scale
    return replace(scenarios, source_scale=before * scale)


def with_impedance(study: Study, factor: float) -> Study:
    """The study with the impedance of every line multiplied by `factor`."""
    if factor == 1:
        return study
    return replace(study, feeder=_scaled_feeder(cast(Hashable, study.feeder), factor))


@lru_cache(maxsize=4)
def _scaled_feeder(feeder: Feeder, factor: float) -> Feeder:
    """Each certificate asks for the same one, and a large one takes seconds to make."""
    return feeder.with_line_impedance(factor)


def with_errors(study: Study, errors: Errors, draw: int, delay_rounds: int = 0) -> Study:
    """The study with row `draw` of `errors` and a measurement delay, all lasting the whole run."""
    biases = zip(study.ders, errors.meter_bias_pu[draw].tolist(), strict=True)
    events: list[Event] = [Meter(der=der.id, bias_pu=bias) for der, bias in biases]
    events.append(Source(scale=float(errors.source_scale[draw])))
    if delay_rounds:
        events.append(Delay(rounds=delay_rounds))
    feeder = study.feeder
    if (factor := float(errors.impedance_scale[draw])) != 1:
        feeder = feeder.with_line_impedance(factor)
    return replace(study, feeder=feeder).with_spec(event=(*study.spec.event, *events))


class Plants:
    """A study's plants at several line impedances, each built once. For one thread."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._built: dict[tuple[float, Model], tuple[Plant, Switchgear]] = {}

    def get(self, impedance_scale: float = 1.0, model: Model | None = None) -> Plant:
        """With its controls put back to where they start. By default it is the study's model."""
        study = self._study
        key = impedance_scale, model or study.spec.feeder.model
        if key not in self._built:
            plant = completed(
                with_impedance(study, impedance_scale).feeder.plant(study.ders, key[1])
            )
            self._built[key] = plant, plant.switchgear
        plant, start = self._built[key]
        plant.switchgear = start
        return plant
