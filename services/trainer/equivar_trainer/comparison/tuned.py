"""The rows of a comparison that tune regulators and capacitors: alone, and with the curves."""

from collections.abc import Sequence
from typing import NamedTuple

from equivar.bundle.store import Bundle
from equivar.control.fleet import Fleet
from equivar.errors import InputError
from equivar.progress import Progress, quiet
from equivar.schema import validate
from equivar.study.as_is import AsIs
from equivar.study.model import Study
from equivar.study.spec import CLOSED_LOOP, TrainingSpec


class Search(NamedTuple):
    """Where settings are searched, as for `train`. By default it is in this process."""

    workers: int | None = None
    scheduler: str | None = None

    def alone(self, own: AsIs, progress: Progress = quiet) -> Fleet:
        """The DERs as they are, with the settings that suit them."""
        from equivar_trainer.tuning import tune_controls  # needs OpenDSS

        return tune_controls(
            own.study,
            fleet_of(own),
            workers=self.workers,
            scheduler=self.scheduler,
            progress=progress,
        )

    def with_curves(self, study: Study, progress: Progress = quiet) -> Fleet:
        from equivar_trainer.training import train
        from equivar_trainer.tuning import check_tunable

        check_tunable(study)  # or else `train` would fit curves alone
        bundle = train(
            study, CLOSED_LOOP, workers=self.workers, scheduler=self.scheduler, progress=progress
        )
        return bundle.fleet(study)


def fleet_of(own: AsIs) -> Fleet:
    """The DERs as they are, even if none has a curve."""
    return own.fleet or Fleet.uncontrolled(own.study.ders)


def is_tuned(bundle: Bundle) -> bool:
    """Even if its search kept the model's own settings."""
    return bool(bundle.manifest.tuning or bundle.manifest.training.get("tune"))


def with_tune(study: Study, tune: Sequence[str] | None, bundles: Sequence[Bundle]) -> Study:
    """With the kinds of device to tune: `tune`, or else the study's, or else the bundles'.

    A bundle's price of an operation stands in for the study's too, so that all rows pay the same.
    """
    spec, manifests = study.spec.training, [each.manifest for each in bundles if is_tuned(each)]
    if tune is None and not manifests:
        return study
    if tune is None:
        listed = [kind for each in manifests for kind in each.training.get("tune", ())]
        moved = [p.device for p in study.panels for each in manifests if p.name in each.tuning]
        tune = spec.tune or listed or moved
    price_kwh = spec.operation_price_kwh
    if price_kwh is None and manifests:
        stated = manifests[0].training.get("operation_price_kwh")
        price_kwh = None if stated == operation_price_kwh(study) else stated
    changes = {"tune": tune, "operation_price_kwh": price_kwh}
    spec = validate(TrainingSpec, spec.model_dump() | changes, "compare")
    return study.with_spec(training=spec)


def untunable(study: Study) -> str | None:
    """Why no search can run on it, if none can."""
    from equivar_trainer.tuning import check_tunable

    try:
        check_tunable(study)
    except InputError as error:
        return str(error)
    return None


def operation_price_kwh(study: Study) -> float:
    """The loss that the search holds to be worth one operation."""
    from equivar_trainer.tuning.judge import DEFAULT_PRICE_KWH

    stated = study.spec.training.operation_price_kwh
    return DEFAULT_PRICE_KWH if stated is None else stated
