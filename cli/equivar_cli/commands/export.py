import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from equivar.errors import InputError, counted
from equivar_cli.options import PATH, ListingOption, json_option
from equivar_cli.output import print_json, print_table, progress_bars, warn

if TYPE_CHECKING:
    from equivar.bundle.store import Bundle
    from equivar.export.confirmation import Confirmation
    from equivar.export.settings import Settings
    from equivar.simulation.results import Run
    from equivar.study.model import Study
    from equivar_trainer.export import Export


def _formats() -> list[str]:
    from equivar.export.formats import FORMATS

    return [f"{name} (a folder)" if each.each else name for name, each in FORMATS.items()]


@click.command("export")
@click.argument("models", metavar="DIR", type=PATH)
@click.option(
    "--format",
    "name",
    cls=ListingOption,
    names=_formats,
    metavar="NAME",
    required=True,
    help="One of {names}.",
)
@click.option("--study", "study_path", type=PATH, help="Default: the one DIR was trained on.")
@click.option(
    "--out",
    type=PATH,
    help="A file or a folder, as the format needs. Default: DIR-FORMAT, beside DIR.",
)
@click.option(
    "--points",
    type=click.IntRange(2, 32),
    help="Breakpoints per curve. Default: 6; ieee1547 always has 4.",
)
@click.option(
    "--reaction-time",
    "reaction_s",
    type=float,
    metavar="SECONDS",
    help="The longest that an inverter waits before it follows the voltage. Default: 1.",
)
@click.option(
    "--draws",
    type=int,
    metavar="N",
    help="Draws of errors to state the cost under; 0 for none. Default: as for `compare`.",
)
@json_option
def command(
    models: Path,
    name: str,
    study_path: Path | None,
    out: Path | None,
    points: int | None,
    as_json: bool,
    reaction_s: float | None = None,
    draws: int | None = None,
) -> None:
    """Write the curves of the bundle DIR as breakpoints, for inverters and other tools.

    The reduced curves are optimised in closed loop, certified as written for a reaction time,
    and run against the full ones. An OpenDSS script is also run in OpenDSS. If the bundle tunes
    regulators or capacitors, a sheet of their old and new settings is written too.
    """
    from equivar import load_bundle
    from equivar.export.formats import default_destination, format_named
    from equivar.export.settings import DEFAULT_REACTION_S
    from equivar_trainer.export import export_settings

    name = name.lower()
    if format_named(name).in_1547_ranges and points not in (None, 4):
        raise click.UsageError("an IEEE 1547 curve has 4 points, so --points does not apply.")
    bundle = load_bundle(models)
    study = _study(bundle, models, study_path)
    with progress_bars() as progress:
        export = export_settings(
            study,
            bundle,
            name,
            out or default_destination(models, name),
            points=points,
            reaction_s=DEFAULT_REACTION_S if reaction_s is None else reaction_s,
            draws=draws,
            progress=progress,
        )
    warn(export.warnings)
    if as_json:
        print_json(export.metrics())
    else:
        _print(export)


def _study(bundle: "Bundle", models: Path, path: Path | None) -> "Study":
    from equivar import load_study

    manifest = bundle.manifest
    lost = f'{models}: say where its study "{manifest.study}" is, with --study'
    if path is None and manifest.study_path and not Path(manifest.study_path).exists():
        raise InputError(f"{lost}. It is no longer at {manifest.study_path}.")
    study = load_study(path or manifest.study_path)
    unrecorded = not (path or manifest.study_path)
    if unrecorded and study.name != manifest.study:
        raise InputError(f"{lost}. The bundle does not record it.")
    return study


def _print(export: "Export") -> None:
    result, fleet = export.metrics(), export.settings.fleet
    _print_curves(export.settings)
    click.echo(f"{textwrap.fill(_assumptions(result, [k.title for k in fleet.kinds]), 100)}\n")
    _print_controls(export.settings.study)
    operations = _operations(export.cost.exported)
    _print_cost(result, operations)
    if export.confirmation:
        _print_confirmation(export.confirmation, operations)
    count = len(export.files) - bool(export.sheet)
    click.echo(f"\nWrote {f'{count} files in ' if count > 1 else ''}{result['out']}")
    if export.sheet:
        click.echo(f"Wrote {export.sheet}, the sheet of the controls' old and new settings")


def _operations(run: "Run") -> dict[str, str]:
    """The titles of those counts for which the run has a live control."""
    from equivar.metrics import operations_of

    return {kind.name: f"{kind.noun.capitalize()}s" for kind in operations_of(run.controls)}


def _print_controls(study: "Study") -> None:
    from equivar_cli.tuned import print_settings

    if print_settings(study, study.tuning):
        click.echo("\nEvery figure below is with these settings made.\n")


def _print_curves(settings: "Settings") -> None:
    """A table for each kind of curve, with the rating that its settings are shares of."""
    from equivar.control.channels import CAP, Q
    from equivar.export.settings import nameplate_kva, rated_kw

    bases = {
        Q: ("DER (nameplate)", nameplate_kva, "kVA"),
        CAP: (f"{CAP.title} (rated)", rated_kw, "kW"),
    }
    for kind in settings.fleet.kinds:
        title, base, unit = bases[kind]
        curves = {d: c for d in settings.study.ders if (c := settings.curves_of(d).get(kind))}
        rows, points = [], max(len(curve.v_pu) for curve in curves.values())
        for der, curve in curves.items():
            name, blanks = f"{der.id} ({base(der):g} {unit})", [""] * (points - len(curve.v_pu))
            rows.append([name, "p.u.", *(f"{v_pu:.4f}" for v_pu in curve.v_pu), *blanks])
            rows.append(["", kind.unit, *(f"{value:.2f}" for value in curve.q_kvar), *blanks])
        print_table([title, "", *map(str, range(1, points + 1))], rows)
        click.echo()


def _assumptions(result: dict[str, Any], kinds: list[str]) -> str:
    from equivar.control.rule import ROUNDS_PER_MINUTE

    text = (
        f"Response time: {result['response_time_s']:g} s "
        f"(ε = {result['certificate']['epsilon']:.3g}). Certified stable above "
        f"{result['shortest_response_time_s']:.2f} s, assuming that each inverter starts to move "
        f"within a reaction time of {result['reaction_time_s']:g} s (--reaction-time)"
    )
    if rounds := result["measurement_delay_rounds"]:
        text += f", on a measurement up to {rounds * 60 / ROUNDS_PER_MINUTE:g} s old"
    text += "."
    if len(kinds) > 1:
        text += f" {' and '.join(kinds)} are certified together, with that response time for both."
    if "p" in result["bundle_inputs"]:
        text += (
            " The bundle's curves also read the available power, which no standard inverter can. "
            "The exported ones read the voltage alone, and the cost below includes that."
        )
    return text


def _print_cost(result: dict[str, Any], operations: dict[str, str]) -> None:
    def row(title: str, figures: dict[str, Any], key: str, style: str) -> list[str]:
        full, exported = figures["full"][key], figures["exported"][key]
        return [title, f"{full:{style}}", f"{exported:{style}}", f"{exported - full:+{style}}"]

    rows = [
        row("Steps out of band", result, "violation_steps", "d"),
        row("Loss, kWh", result, "loss_kwh", ".1f"),
        *(row(title, result, name, "d") for name, title in operations.items()),
    ]
    curtails = "curtailed_share_max" in result["full"]
    if curtails:
        rows.append(row("Curtailed, kWh", result, "curtailed_kwh", ".1f"))
        rows.append(row("Worst DER's share curtailed", result, "curtailed_share_max", ".1%"))
    if stress := result["stress"]:
        rows += [
            row("With errors: mean steps out", stress, "mean_violation_steps", ".1f"),
            row("With errors: worst steps out", stress, "worst_violation_steps", "d"),
            row("With errors: mean loss, kWh", stress, "mean_loss_kwh", ".1f"),
        ]
        if curtails:
            rows.append(
                row("With errors: mean curtailed, kWh", stress, "mean_curtailed_kwh", ".1f")
            )
    print_table([f"On {result['profiles']}", "Full curves", "Exported", "Cost"], rows)
    if stress:
        from equivar.study.spec import UncertaintySpec
        from equivar_trainer.report.fragility import errors_text

        errors = errors_text(UncertaintySpec(**stress["uncertainty"]))
        click.echo("\n" + textwrap.fill(f"Errors (draws: {stress['draws']}): {errors}.", 100))


def _print_confirmation(confirmation: "Confirmation", operations: dict[str, str]) -> None:
    from equivar.export.confirmation import FIGURES
    from equivar.metrics import METRICS

    tool, promised, found = confirmation.tool, confirmation.promised, confirmation.found or {}
    sentences = list(confirmation.notes)
    if promised:
        rows = [
            [METRICS[name].label, *(METRICS[name].text(by.get(name)) for by in (promised, found))]
            for name in FIGURES
        ]
        rows += [
            [title, *(f"{by[name]:,}" if by else "–" for by in (promised, found))]
            for name, title in operations.items()
        ]
        click.echo()
        print_table([f"Exported, on {counted(confirmation.steps, 'step')}", "Equivar", tool], rows)
        sentences.append(
            f"{tool} confirms the export."
            if confirmation.confirmed
            else f"{tool} does not confirm the export: see the warning."
        )
    click.echo("\n" + textwrap.fill(" ".join(sentences), 100))
