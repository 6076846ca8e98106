"""From a bundle to files that an inverter or another tool takes."""

from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from equivar.bundle.manifest import MANIFEST_FILE
from equivar.bundle.store import Bundle
from equivar.errors import InputError, counted
from equivar.export import sheet
from equivar.export.confirmation import Confirmation
from equivar.export.formats import caveats, check_destination, format_named
from equivar.export.settings import DEFAULT_REACTION_S, Settings, rated
from equivar.export.writing import Format
from equivar.metrics import OPERATIONS
from equivar.progress import Progress, quiet
from equivar.simulation.stress import draws_for
from equivar.study.model import Study
from equivar_trainer.reduction import (
    Cost,
    bundle_caveats,
    cost_of,
    reduce_to_settings,
    study_as_trained,
)

_DEFAULT_POINTS = 6
"""Two more than IEEE 1547's curve, for a knee on each side of the band."""
_POINTS = range(2, 33)
"""From a straight line to more than field inverters hold."""


@dataclass(frozen=True, eq=False)
class Export:
    """What `export_settings` wrote, and what was lost on the way.

    Attributes:
        study: The study, with the delay and the limits that the bundle was trained for. Its
            controls have the model's own settings.
        bundle: The curves that were exported.
        format_name: Their new format.
        out: The file or folder that was asked for.
        files: Those that were written. The last is the `sheet`, if the bundle tunes any control.
        settings: The `curves` and the `response_s` exactly as written, with their `certificate`.
            `settings.fleet` can be simulated, and has the bundle's `tuning`.
        cost: A `Run` under the bundle's curves, `cost.full`, and one under these, `cost.exported`.
        warnings: Where an inverter may not do what was simulated. Read them before use.
        confirmation: For "opendss", the engine's own figures for the script, as `found`, beside
            those `promised`, and whether that leaves it `confirmed`. Otherwise None.

    Examples:
        >>> from equivar import load_bundle, load_study
        >>> from equivar_trainer import export_settings
        >>> study, bundle = load_study("study.toml"), load_bundle("models")
        >>> export = export_settings(study, bundle, "csv", "curves.csv", points=2, draws=0)
        >>> export
        <Export: csv, 1 file, response time ... s, ... out of band against ..., ...>
        >>> export.settings.curves[0]
        PiecewiseCurve(v_pu=[..., ...], q_kvar=[..., ...])
    """

    study: Study
    bundle: Bundle
    format_name: str
    out: Path
    files: tuple[Path, ...]
    settings: Settings
    cost: Cost
    warnings: tuple[str, ...]
    confirmation: Confirmation | None = None

    def __repr__(self) -> str:
        return (
            f"<Export: {self.format_name}, {counted(len(self.files), 'file')}, "
            f"response time {self.settings.response_s:g} s, "
            f"{counted(self.cost.exported.violation_steps, 'step')} out of band against "
            f"{self.cost.full.violation_steps:,}, {counted(len(self.warnings), 'warning')}>"
        )

    @property
    def sheet(self) -> Path | None:
        """The file of the controls' old and new settings. None if no setting changes."""
        return self.files[-1] if sheet.rows(self.settings.study) else None

    def metrics(self) -> dict[str, Any]:
        """The curves and the figures, ready for JSON, as `equivar export --json` prints them."""
        study, settings = self.study, self.settings
        full, reduced = self.cost.full, self.cost.exported
        return {
            "format": self.format_name,
            "out": str(self.out),
            "files": list(map(str, self.files)),
            "sheet": str(self.sheet) if self.sheet else None,
            "controls": [row._asdict() for row in sheet.rows(settings.study)],
            "response_time_s": settings.response_s,
            "reaction_time_s": settings.reaction_s,
            "shortest_response_time_s": settings.shortest_response_s,
            "measurement_delay_rounds": study.spec.training.delay_rounds,
            "bundle_inputs": self.bundle.inputs,
            "certificate": asdict(settings.certificate),
            **settings.points(),
            "profiles": study.run.profiles.label,
            "full": full.metrics(),
            "exported": reduced.metrics(),
            "cost": {
                "violation_steps": reduced.violation_steps - full.violation_steps,
                "loss_kwh": reduced.loss_kwh - full.loss_kwh,
                "curtailed_kwh": reduced.curtailed_kwh - full.curtailed_kwh,
                **{kind.name: kind.of(reduced) - kind.of(full) for kind in OPERATIONS},
            },
            "stress": self.cost.stress_metrics(study),
            "confirmation": self.confirmation.metrics() if self.confirmation else None,
            "warnings": list(self.warnings),
        }


def export_settings(
    study: Study,
    bundle: Bundle,
    format_name: str,
    out: str | PathLike[str],
    *,
    points: int | None = None,
    reaction_s: float = DEFAULT_REACTION_S,
    draws: int | None = None,
    progress: Progress = quiet,
) -> Export:
    """Write a bundle's curves as breakpoints, for inverters and other tools.

    The breakpoints are optimised in closed loop, certified as they are written, and run against
    the bundle's own curves. All of that is done with the bundle's settings of regulators and
    capacitors, which get a sheet of their own. No file is replaced until all are complete. An
    "opendss" script is then run in OpenDSS, and a warning says if that aborts, or gives another
    loss or another time out of band.

    Args:
        study: One with the feeder and the DERs that the bundle was made for.
        bundle: From `train` or `load_bundle`.
        format_name: "ieee1547" or "sunspec", with a file for each DER; or "opendss" or "csv".
        out: A folder for the first two formats, and a file for the others.
        points: Breakpoints in a curve, from 2 to 32. Default: 6. "ieee1547" always has 4.
        reaction_s: The longest that an inverter waits before it follows the voltage, up to 10 s.
        draws: Draws of errors to state the cost under; 0 for none. Default: as for `compare`.
        progress: Called with a stage's name, its units done and its units in all.

    Returns:
        The files and settings, what they cost against the bundle, and `warnings`.

    Raises:
        InputError: For an unknown format, a value out of range, a bundle of another study, or an
            `out` that cannot be written, lies in the bundle's folder or is read by the study.
        CertificateError: If no response time that IEEE 1547 allows is stable.

    Examples:
        >>> from equivar import load_bundle, load_study
        >>> from equivar_trainer import export_settings
        >>> study, bundle = load_study("study.toml"), load_bundle("models")
        >>> export = export_settings(study, bundle, "ieee1547", "settings", draws=0)
        >>> [file.name for file in export.files]
        ['pv740.csv', 'pv736.csv', 'pv722.csv', 'pv725.csv', 'pv731.csv']
    """
    chosen, out = format_named(format_name), Path(out)
    _check_points(chosen, points)
    study = study_as_trained(study, bundle)
    # Forced, since the curves that are written get a certificate of their own.
    fleet, draws = bundle.fleet(study, force=True), draws_for(study, draws)
    paths = [*chosen.paths(study, out), chosen.sheet_path(out)]
    check_destination(paths, _saved_around(out, bundle), study)
    points = points or _DEFAULT_POINTS
    settings = reduce_to_settings(rated(study), fleet, format_name, points, reaction_s, progress)
    cost = cost_of(chosen.run_as(study), fleet, settings, draws, progress)
    files = chosen.write(settings, out)
    confirmation = None
    if chosen.confirm:
        text = files[0].read_text("utf-8")
        confirmation = chosen.confirm(study, settings, text, cost.exported, progress)
    warnings = (
        *cost.exported.warnings,
        *bundle_caveats(study, bundle),
        *caveats(format_name, settings.study, files),
        *(confirmation.warnings if confirmation else ()),
    )
    return Export(
        study, bundle, format_name, out, tuple(files), settings, cost, warnings, confirmation
    )


def _check_points(chosen: Format, points: int | None) -> None:
    if points is None:
        return
    if chosen.in_1547_ranges and points != 4:
        raise InputError(f"an IEEE 1547 curve has 4 points, not {points}.")
    if points not in _POINTS:
        raise InputError(f"points must be from {_POINTS[0]} to {_POINTS[-1]}, not {points}.")


def _saved_around(out: Path, bundle: Bundle) -> Path | None:
    """The folder that is or holds `out`, if a bundle for these DERs is saved in it."""
    for folder in (out.resolve(), *out.resolve().parents):
        if all((folder / name).is_file() for name in (MANIFEST_FILE, *bundle.files)):
            return folder
    return None
