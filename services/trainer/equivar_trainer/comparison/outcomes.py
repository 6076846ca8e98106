"""What a comparison found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from equivar.control.certificate import Certificate
from equivar.control.fleet import Fleet
from equivar.control.inverter import AS_IS
from equivar.control.panel import Tuning
from equivar.simulation.out_of_band import OutOfBand, out_of_band
from equivar.simulation.results import Run, flat
from equivar.simulation.stress import Stress
from equivar.study.as_is import IDLE_BASELINE, Baseline
from equivar.study.model import Study
from equivar_trainer.comparison.controllers import TUNED, TUNING
from equivar_trainer.comparison.reach import OutOfReach
from equivar_trainer.comparison.tuned import operation_price_kwh

_NO_CURTAILMENT_KWH = 1e-4
"""Less than this is the OPF's rounding."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """One controller's run. Only one that follows curves has a fleet and a certificate.

    Examples:
        >>> from equivar import load_study
        >>> from equivar_trainer import compare
        >>> outcome = compare(load_study("study.toml"), ["ieee1547"], draws=0).outcomes["ieee1547"]
        >>> outcome.certified, outcome.fleet
        (True, <Fleet: 5 DERs, Volt/Var, ε = 0.206>)
    """

    name: str
    run: Run
    opf_distance_kvar: float | None
    """Root mean square of q less the OPF's q, over the DERs and the steps that both solve."""
    fleet: Fleet | None = None
    certificate: Certificate | None = None
    pair_is_proved: bool | None = None
    """Set where Volt/Watt takes a step of its own. `certificate` is then for both at `epsilon`."""
    tuning: Tuning = field(default_factory=dict)
    """The settings of regulators and capacitors that it ran with, in place of the model's."""

    def __repr__(self) -> str:
        return f'<Outcome "{self.name}": {self.run!r}>'

    @property
    def total_kwh(self) -> float:
        """Loss plus curtailment, by which controllers with equal violations are ranked."""
        return self.run.loss_kwh + self.run.curtailed_kwh

    @property
    def curtails(self) -> bool:
        return self.run.curtailed_kwh > _NO_CURTAILMENT_KWH

    @property
    def is_local(self) -> bool:
        """Whether the DERs act on their own readings. As they are, only those with curves do."""
        return bool(self.fleet) or self.name not in ("none", AS_IS, TUNED, "opf")

    @property
    def certified(self) -> bool | None:
        """Whether its ε is inside the certificate of its curves. None unless it `is_local`."""
        if self.certificate is None:
            return False if self.is_local else None
        if self.pair_is_proved is not None:
            return self.pair_is_proved
        return self.certificate.admits(self.certificate.epsilon)

    def metrics(self) -> dict[str, Any]:
        """The figures of its run, with its ε and its distance from the OPF, ready for JSON."""
        capping = self.fleet if self.fleet and self.fleet.curtails else None
        return self.run.metrics() | {
            "opf_distance_kvar": self.opf_distance_kvar,
            "epsilon": self.fleet and self.fleet.epsilon,
            "certified": self.certified,
            "watt_epsilon": capping and float(capping.epsilons[-1]),
        }


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` found. Its `notes` say what was left out or went wrong.

    Examples:
        >>> from equivar import load_study
        >>> from equivar_trainer import compare
        >>> comparison = compare(load_study("study.toml"), ["ieee1547"], draws=0)
        >>> comparison
        <Comparison on "...", steps out of band: none ..., ieee1547 ..., opf ...>
        >>> comparison.summary()["loss_kwh"].index.tolist()
        ['none', 'ieee1547', 'opf']
        >>> lowest_pu = comparison.to_frame().xs("lowest_pu", axis=1, level="quantity")
        >>> bool(lowest_pu["opf"].min() > lowest_pu["none"].min())
        True
    """

    study: Study
    outcomes: Mapping[str, Outcome]
    """From `none` to `opf`, whose run keeps its setpoints, as does a local one with no curves."""
    out_of_reach: OutOfReach
    notes: tuple[str, ...]
    stress: Stress | None = None
    """None with no local controller, or no draws."""
    fairness: Mapping[str, float] = field(default_factory=dict)
    """By controller, from 0 up, where closed-loop fits of unlike fairness are compared."""
    baseline: Baseline = IDLE_BASELINE
    """`as-is` where that differs from `none`."""

    def __repr__(self) -> str:
        each = (f"{name} {o.run.violation_steps:,}" for name, o in self.outcomes.items())
        return f'<Comparison on "{self.study.name}", steps out of band: {", ".join(each)}>'

    @property
    def curtails(self) -> bool:
        """Whether a DER may be capped, or its rating clipped any."""
        clipped = any(outcome.curtails for outcome in self.outcomes.values())
        return clipped or any(der.curtail for der in self.study.ders)

    @property
    def is_tuned(self) -> bool:
        """Whether any controller comes with settings of regulators and capacitors."""
        return any(name in TUNING or each.tuning for name, each in self.outcomes.items())

    @property
    def operation_price_kwh(self) -> float:
        """What an operation counts for in ranking controllers: as in tuning, if any is tuned."""
        return operation_price_kwh(self.study) if self.is_tuned else 0.0

    @property
    def local(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes.values() if outcome.is_local]

    @property
    def subject(self) -> Outcome:
        """The one under examination: the last local one, or else `tuned`, or else the OPF.

        The model's own curves do not count as local here.
        """
        others = [outcome for outcome in self.local if outcome.name not in (AS_IS, TUNED)]
        return others[-1] if others else self.outcomes.get(TUNED, self.outcomes["opf"])

    @cached_property
    def out_of_band(self) -> Mapping[str, OutOfBand]:
        """By controller: the nodes that leave their bands, and the customers on them."""
        return {name: out_of_band(o.run, self.study.feeder) for name, o in self.outcomes.items()}

    def summary(self) -> pd.DataFrame:
        """A row for each controller, with the figures of `Outcome.metrics` that fit a cell."""
        rows = [flat(outcome.metrics()) for outcome in self.outcomes.values()]
        return pd.DataFrame(rows, index=pd.Index(list(self.outcomes), name="controller"))

    def to_frame(self) -> pd.DataFrame:
        """Each `Run.to_frame` side by side, as in `frame["opf", "loss_kw"]`, indexed by time."""
        frames = {name: outcome.run.to_frame() for name, outcome in self.outcomes.items()}
        return pd.concat(frames, axis=1, names=["controller", "quantity"])
