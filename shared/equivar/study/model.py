"""A study, read and checked."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from pathlib import Path

from equivar.control.der import Band, Der
from equivar.control.fleet import Fleet
from equivar.control.limits import Limits
from equivar.control.panel import Panel, Tuning, check, merged
from equivar.control.rule import ROUNDS_PER_MINUTE
from equivar.errors import counted
from equivar.feeder.base import Feeder
from equivar.feeder.levels import is_opendss
from equivar.plant.base import Plant, completed
from equivar.profiles.schedule import Schedule
from equivar.study.spec import StudySpec
from equivar.study.zones import BusBands


@dataclass(frozen=True, eq=False)
class Study:
    """A feeder, its DERs, the band to hold, and profiles to train and to run on. See `load_study`.

    Attributes:
        name: The file's `name`, or else its stem.
        spec: The file's settings, with the defaults filled in.
        feeder: The network.
        ders: The inverters under control. Every array over DERs is in this order.
        band: The voltages to hold, wherever `bus_bands` has no others.
        train: The steps that curves are fitted on.
        run: The steps that are simulated. Their local times are `run.profiles.times`.
        path: The study file, if it is the user's own.
        files: The feeder and profile files that it names.
        bus_bands: The band of each bus in a zone, and None for each exempt bus.

    Examples:
        >>> from equivar import load_study
        >>> study = load_study()
        >>> [der.id for der in study.ders]
        ['pv740', 'pv736', 'pv722', 'pv725', 'pv731']
        >>> len(study.run), study.rounds_per_step
        (1440, 120)
    """

    name: str
    spec: StudySpec
    feeder: Feeder
    ders: tuple[Der, ...]
    band: Band
    train: Schedule
    run: Schedule
    path: Path | None = None
    files: tuple[Path, ...] = ()
    bus_bands: BusBands = field(default_factory=dict)

    def __repr__(self) -> str:
        return (
            f'<Study "{self.name}": {counted(len(self.ders), "DER")} on {self.feeder.name}, '
            f"{self.band.v_min_pu:g} to {self.band.v_max_pu:g} p.u., "
            f"{counted(len(self.run), 'step')} of {self.run.profiles.step_minutes:g} min>"
        )

    @property
    def rounds_per_step(self) -> int:
        """Control rounds of 0.5 s in a step of the run profile."""
        return max(1, round(self.run.profiles.step_minutes * ROUNDS_PER_MINUTE))

    @cached_property
    def limits(self) -> Limits:
        """What each node of `plant()` is judged by."""
        if not self.bus_bands:
            return Limits.of(self.band)
        bands = [self.bus_bands.get(bus, self.band) or Band(-inf, inf) for bus in self.feeder.buses]
        return Limits.of(bands).at(self.plant().node_buses)

    @property
    def der_bands(self) -> tuple[Band, ...]:
        """The band at each DER's bus. On an exempt bus it is the study's."""
        buses = (self.feeder.der_bus(der.bus) for der in self.ders)
        return tuple(self.bus_bands.get(bus) or self.band for bus in buses)

    @property
    def notes(self) -> tuple[str, ...]:
        """Everything that was left out, mended or assumed in reading."""
        return tuple(dict.fromkeys((*self.feeder.notes, *self.train.notes, *self.run.notes)))

    def with_spec(self, **changes: object) -> "Study":
        """A copy with those keys of `spec` changed. Nothing is checked, or read again."""
        return replace(self, spec=self.spec.model_copy(update=changes))

    def with_training(self, **changes: object) -> "Study":
        """As `with_spec`, for keys of its `[training]` table."""
        return self.with_spec(training=self.spec.training.model_copy(update=changes))

    @property
    def panels(self) -> tuple[Panel, ...]:
        """Of its live regulators and capacitors, with the model's own settings."""
        return self.feeder.panels if is_opendss(self.feeder) else ()

    @property
    def tuning(self) -> Tuning:
        """The settings that `tuned` has made."""
        return self.feeder.tuning if is_opendss(self.feeder) else {}

    def tuned(self, tuning: Tuning) -> "Study":
        """With those settings made on its regulators and capacitors, on top of any made before."""
        check(self.panels, tuning)
        if not is_opendss(self.feeder) or merged(self.tuning, tuning) == self.tuning:
            return self
        return replace(self, feeder=self.feeder.tuned(tuning))

    def curtailing_as(self, fleet: Fleet) -> "Study":
        """With `curtail` on just those DERs whose p the fleet caps."""
        pairs = zip(self.ders, fleet.curtailing.tolist(), strict=True)
        ders = tuple(replace(der, curtail=curtails) for der, curtails in pairs)
        return self if ders == self.ders else replace(self, ders=ders)

    def digest(self, settings: str) -> str:
        """A hash of `settings`, the feeder, and the content of the files wherever they now lie."""
        digest = hashlib.sha256(f"{settings}{self.feeder.fingerprint}".encode())
        for path in self.files:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()

    def plant(self) -> Plant:
        """The power flow of the feeder with the study's DERs."""
        return completed(self.feeder.plant(self.ders, self.spec.feeder.model))
