import textwrap
from pathlib import Path

import click

from equivar.errors import InputError
from equivar_cli.options import PATH, json_option, study_argument
from equivar_cli.output import print_json, print_table, progress_bars, warn

_FILES = "results.csv", "results.json", "steps.csv"
_HEADER = "Controller", "Violations", "Loss kWh", "V min", "V max", "kvarh", "To OPF", "Rounds"


@click.command("compare")
@study_argument
@click.option("--report", type=PATH, metavar="FILE.html", help="Write the report to this file.")
@click.option("--out", type=PATH, metavar="DIR", help=f"Write {', '.join(_FILES)} here.")
@click.option(
    "--models",
    type=PATH,
    metavar="DIR",
    multiple=True,
    help="A bundle to run in place of training by its method. May be repeated.",
)
@click.option(
    "--controllers",
    metavar="A,B",
    help="Only these, of ieee1547, droop, ieee1547-optimised, paper and closed-loop. "
    "No control and the OPF always run.",
)
@json_option
def command(
    study_path: Path | None,
    report: Path | None,
    out: Path | None,
    models: tuple[Path, ...],
    controllers: str | None,
    as_json: bool,
) -> None:
    """Run a study under standard curves, learned curves and the OPF, and say which did best."""
    from equivar import load_bundle, load_study
    from equivar_cli.report import files, tables
    from equivar_trainer.comparison import compare
    from equivar_trainer.comparison.controllers import CONTROLLERS, known_controllers

    names = CONTROLLERS if controllers is None else controllers.replace(",", " ").split()
    chosen = known_controllers(names)
    paths = [] if out is None else [out / name for name in _FILES]
    for path in filter(None, [report, *paths]):
        files.check_writable(path)
    if report is not None:
        if report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{report}: the report's name must end in .html.")
        from equivar_cli.report.page import render
    study, bundles = load_study(study_path), [load_bundle(folder) for folder in models]

    with progress_bars() as progress:
        comparison = compare(study, chosen, bundles, progress)
        summary = tables.summary(comparison)
        if paths:
            texts = tables.controllers_csv(comparison), files.json_text(summary)
            for path, text in zip(paths, [*texts, tables.steps_csv(comparison)], strict=True):
                files.write_file(path, text)
        if report is not None:
            progress("Drawing the report", 0, 1)
            files.write_file(report, render(comparison))
            progress("Drawing the report", 1, 1)
    warn(comparison.notes)
    if as_json:
        print_json(summary)
        return
    headline, *points = summary["verdict"]
    bullets = (textwrap.fill(p, 100, initial_indent="- ", subsequent_indent="  ") for p in points)
    click.echo("\n".join([headline, *bullets, ""]))
    print_table(_HEADER, ([n, *tables.figure_cells(o)] for n, o in comparison.outcomes.items()))
    profiles = study.run.profiles
    click.echo(
        f"\nViolations: steps out of band, of {len(profiles)} steps of {profiles.step_minutes:g} "
        f"min from {profiles.label}.\nTo OPF: RMS distance from its setpoints, in kvar. "
        "Rounds: to settle in a step, median / most."
    )
    if written := [str(path) for path in filter(None, [report, *paths])]:
        click.echo(f"Wrote {', '.join(written)}.")
