"""A study's feeder as a running world has switched and tuned it."""

from dataclasses import dataclass, field, replace
from typing import Self

from equivar.control.panel import Tuning
from equivar.feeder.base import Feeder
from equivar.plant.base import Plant
from equivar.study.model import Study


@dataclass(frozen=True, eq=False)
class Topology:
    switches: dict[str, bool]
    feeder: Feeder
    """As switched, with the study's settings."""
    plant: Plant
    tuning: Tuning = field(default_factory=dict)
    """The settings that `plant` has on top of those."""

    @classmethod
    def of(cls, study: Study, switches: dict[str, bool], tuning: Tuning) -> Self:
        feeder = study.feeder.switched(switches) if switches else study.feeder
        return cls(switches, feeder, _plant(study, feeder, tuning), tuning)

    def retuned(self, study: Study, tuning: Tuning) -> Self:
        """It keeps its feeder, which is not compiled again."""
        return replace(self, plant=_plant(study, self.feeder, tuning), tuning=tuning)


def _plant(study: Study, feeder: Feeder, tuning: Tuning) -> Plant:
    return replace(study, feeder=feeder).tuned(tuning).plant()
