"""From a bundle to the settings of an export, and what is lost on the way."""

from dataclasses import dataclass, replace
from typing import Any

from equivar.bundle.store import Bundle
from equivar.control.fleet import Fleet
from equivar.control.ieee1547 import epsilon_for, longest_response_s
from equivar.errors import CertificateError
from equivar.export.formats import FORMATS
from equivar.export.settings import Settings, at_rest_share, with_reaction_time
from equivar.progress import Progress, quiet
from equivar.schema import validate
from equivar.simulation.results import Run
from equivar.simulation.simulate import simulate
from equivar.simulation.stress import Trials, stressed_uncertainty, under_errors
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec

_REFIT_MARGIN = 1.25
"""Room for the rounding of breakpoints, which can steepen a curve."""
_MOST_SETPOINTS = 2_000_000
"""Some 50 MB. A run that has kept its setpoints need not be made again for a format's `confirm`."""


@dataclass(frozen=True, eq=False)
class Cost:
    """The run profile under the bundle's curves and under the exported ones."""

    full: Run
    exported: Run
    stressed: dict[str, Trials]
    """Both again, as `full` and `exported`, under draws of errors. Empty with no draws."""

    def stress_metrics(self, study: Study) -> dict[str, Any] | None:
        if not self.stressed:
            return None
        return {
            "uncertainty": stressed_uncertainty(study).model_dump(),
            "draws": self.stressed["full"].runs,
            **{name: trials.metrics() for name, trials in self.stressed.items()},
        }


def study_as_trained(study: Study, bundle: Bundle) -> Study:
    """With the bundle's delay, fairness and cap on slope, and its uncertainty if none is stated."""
    manifest, training = bundle.manifest, study.spec.training
    if study.spec.uncertainty is None and manifest.uncertainty:
        uncertainty = validate(UncertaintySpec, manifest.uncertainty, f"bundle {manifest.id}")
        study = study.with_spec(uncertainty=uncertainty)
    fairness = manifest.training.get("fairness", training.fairness)
    cap = manifest.training.get("max_slope_kvar_per_pu") or training.max_slope_kvar_per_pu
    delay_rounds = max(bundle.certificate.delay_rounds, training.delay_rounds)
    return study.with_training(
        delay_rounds=delay_rounds,
        max_slope_kvar_per_pu=cap,
        inputs=("v",),
        fairness=fairness,
    )


def bundle_caveats(study: Study, bundle: Bundle) -> list[str]:
    """Warns of curves that were trained for perfect meters. `study` is `study_as_trained`."""
    if bundle.manifest.uncertainty.get("meter_bias_pu"):
        if study.spec.uncertainty and study.spec.uncertainty.meter_bias_pu:
            return []
        return [
            "The study's [uncertainty] has no meter_bias_pu, so the exported curves were fitted "
            "for perfect meters, although the bundle's were not."
        ]
    if study.spec.uncertainty and (bias_pu := study.spec.uncertainty.meter_bias_pu):
        return [
            "The bundle was trained for perfect meters. The exported curves were fitted again for "
            f"the study's ±{bias_pu:g} p.u."
        ]
    return [
        "These curves were trained for perfect meters. With real ones, the feeder can stay just "
        "outside the band for hours. Set meter_bias_pu under [uncertainty] in the study, and "
        "train again."
    ]


def reduce_to_settings(
    study: Study,
    fleet: Fleet,
    format_name: str,
    points: int,
    reaction_s: float,
    progress: Progress = quiet,
) -> Settings:
    """Breakpoints in v alone, gentle enough for the reaction time, rounded and certified.

    All of that is done with the fleet's `tuning` made, which the settings keep.
    Curves too steep for the longest response time are fitted again under a lower cap on slope.
    """
    study = study.curtailing_as(fleet).tuned(fleet.tuning)
    delayed = with_reaction_time(study, reaction_s)
    from equivar_trainer.methods.breakpoints import fit_ieee1547, reduce_fleet

    def attempt(fitted_on: Study) -> Settings:
        if FORMATS[format_name].in_1547_ranges:
            reduced = fit_ieee1547(fitted_on, progress, for_export=True, like=fleet)
        else:
            reduced = reduce_fleet(fitted_on, fleet, points, progress, for_export=True)
        return FORMATS[format_name].settings(study, reduced, reaction_s)

    try:
        return attempt(delayed)
    except CertificateError:
        slowest = epsilon_for(longest_response_s(fleet.curtails) - reaction_s)
        return attempt(delayed.with_training(epsilon=_REFIT_MARGIN * slowest))


def cost_of(
    study: Study, fleet: Fleet, settings: Settings, draws: int, progress: Progress = quiet
) -> Cost:
    """The exported curves run with all the delay that they are certified for.

    The draws, as in `compare`, have no delay and none of the study's events.
    """
    full = simulate(
        study,
        fleet,
        at_rest=at_rest_share(study),
        progress=lambda _, *at: progress("Running full curves", *at),
    )
    is_small = len(study.run) * len(study.ders) <= _MOST_SETPOINTS
    exported = settings.run(study, progress, keep_setpoints=is_small)
    fleets = {"full": fleet, "exported": replace(settings.fleet, ders=study.ders)}
    stressed = under_errors(study.with_spec(event=()), fleets, draws, progress) if draws else {}
    return Cost(full, exported, stressed)
