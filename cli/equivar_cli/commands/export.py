from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from equivar.errors import CertificateError, InputError
from equivar.progress import Progress
from equivar_cli.options import PATH, json_option
from equivar_cli.output import print_json, print_table, progress_bars, warn

if TYPE_CHECKING:
    from equivar.bundle.store import Bundle
    from equivar.control.fleet import Fleet
    from equivar.export.settings import Settings
    from equivar.study.model import Study

_DEFAULT_POINTS = 6


@click.command("export")
@click.argument("models", metavar="DIR", type=PATH)
@click.option(
    "--format",
    "name",
    type=click.Choice(["ieee1547", "sunspec", "opendss", "csv"], case_sensitive=False),
    required=True,
)
@click.option("--study", "study_path", type=PATH, help="Default: the one DIR was trained on.")
@click.option(
    "--out",
    type=PATH,
    help="A file, or for ieee1547 and sunspec a folder. Default: DIR-FORMAT, beside DIR.",
)
@click.option(
    "--points",
    type=click.IntRange(2, 32),
    help=f"Breakpoints per curve. Default: {_DEFAULT_POINTS}; ieee1547 always has 4.",
)
@json_option
def command(
    models: Path,
    name: str,
    study_path: Path | None,
    out: Path | None,
    points: int | None,
    as_json: bool,
) -> None:
    """Write the curves of the bundle DIR as breakpoints, for inverters and other tools.

    The reduced curves are optimised in closed loop, certified as written, and run against the
    full ones.
    """
    from equivar import load_bundle, simulate
    from equivar.export.formats import FORMATS, caveats, check_destination, default_destination
    from equivar.export.settings import nameplate_kva, rated

    if name == "ieee1547" and points not in (None, 4):
        raise click.UsageError("an IEEE 1547 curve has 4 points, so --points does not apply.")
    study, fleet = _study_and_fleet(load_bundle(models), models, study_path)
    out = out or default_destination(models, name)
    check_destination(FORMATS[name].paths(study, out), models, study)
    with progress_bars() as progress:
        settings = _reduce(rated(study), fleet, name, points or _DEFAULT_POINTS, progress)
        full = simulate(study, fleet, progress=lambda _, *at: progress("Running full curves", *at))
        reduced = simulate(study, settings.fleet, progress=progress)
    files = FORMATS[name].write(settings, out)
    warn(warnings := [*reduced.warnings, *caveats(name, settings.study, files)])
    result = {
        "format": name,
        "out": str(out),
        "files": list(map(str, files)),
        "response_time_s": settings.response_s,
        "certificate": asdict(settings.certificate),
        "curves": {
            der.id: {
                "v_pu": curve.v_pu.tolist(),
                "q_kvar": curve.q_kvar.round(9).tolist(),
                "nameplate_kva": nameplate_kva(der),
            }
            for der, curve in settings.inverters
        },
        "profiles": study.run.profiles.label,
        "full": full.metrics(),
        "exported": reduced.metrics(),
        "cost": {
            "violation_steps": reduced.violation_steps - full.violation_steps,
            "loss_kwh": reduced.loss_kwh - full.loss_kwh,
        },
        "warnings": warnings,
    }
    (print_json if as_json else _print)(result)


def _study_and_fleet(bundle: "Bundle", models: Path, path: Path | None) -> tuple["Study", "Fleet"]:
    """The study, with the measurement delay and the cap on slope that the bundle was made for."""
    from equivar import load_study

    manifest = bundle.manifest
    lost = f'{models}: say where its study "{manifest.study}" is, with --study'
    if path is None and manifest.study_path and not Path(manifest.study_path).exists():
        raise InputError(f"{lost}. It is no longer at {manifest.study_path}.")
    study = load_study(path or manifest.study_path)
    unrecorded = not (path or manifest.study_path)
    if unrecorded and study.name != manifest.study:
        raise InputError(f"{lost}. The bundle does not record it.")
    fleet = bundle.fleet(study, force=True)
    delay_rounds = max(bundle.certificate.delay_rounds, study.spec.training.delay_rounds)
    cap = (
        manifest.training.get("max_slope_kvar_per_pu") or study.spec.training.max_slope_kvar_per_pu
    )
    return _with_training(study, delay_rounds=delay_rounds, max_slope_kvar_per_pu=cap), fleet


def _with_training(study: "Study", **changes: float | None) -> "Study":
    training = study.spec.training.model_copy(update=changes)
    return replace(study, spec=study.spec.model_copy(update={"training": training}))


def _reduce(
    study: "Study", fleet: "Fleet", name: str, points: int, progress: Progress
) -> "Settings":
    """Curves too steep for the longest response time are fitted again under a cap on slope."""
    from equivar.control.ieee1547 import RESPONSE_RANGE_S, epsilon_for
    from equivar.export.formats import FORMATS
    from equivar_trainer.breakpoints import fit_ieee1547, reduce_fleet

    def attempt(study: "Study") -> "Settings":
        if name == "ieee1547":
            return FORMATS[name].settings(study, fit_ieee1547(study, progress))
        return FORMATS[name].settings(study, reduce_fleet(study, fleet, points, progress))

    try:
        return attempt(study)
    except CertificateError:
        return attempt(_with_training(study, epsilon=1.25 * epsilon_for(RESPONSE_RANGE_S[1])))


def _print(result: dict[str, Any]) -> None:
    from equivar.control.ieee1547 import response_time_s

    rows = []
    for der, curve in result["curves"].items():
        rows.append([f"{der} ({curve['nameplate_kva']:g} kVA)", "p.u."])
        rows[-1] += [f"{v_pu:.4f}" for v_pu in curve["v_pu"]]
        rows.append(["", "kvar", *(f"{q_kvar:.2f}" for q_kvar in curve["q_kvar"])])
    print_table(["DER (nameplate)", "", *map(str, range(1, len(rows[0]) - 1))], rows)
    certificate = result["certificate"]
    click.echo(
        f"\nResponse time: {result['response_time_s']:g} s (ε = {certificate['epsilon']:.3g}). "
        f"Certified stable above {response_time_s(certificate['epsilon_max_checked']):.2f} s.\n"
    )
    figures = ("Steps out of band", "violation_steps", "d"), ("Loss, kWh", "loss_kwh", ".1f")
    signs = {"full": "", "exported": "", "cost": "+"}
    print_table(
        [f"On {result['profiles']}", "Full curves", "Exported", "Cost"],
        [
            [title, *(format(result[part][key], sign + style) for part, sign in signs.items())]
            for title, key, style in figures
        ],
    )
    count = len(result["files"])
    click.echo(f"\nWrote {f'{count} files in ' if count > 1 else ''}{result['out']}")
