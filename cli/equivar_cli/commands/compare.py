import sys
import textwrap
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

import click

from equivar.errors import InputError, listing
from equivar_cli.options import PATH, ListingOption, json_option, study_argument
from equivar_cli.output import print_json, print_payers, print_table, progress_bars, warn

if TYPE_CHECKING:
    from equivar.control.controller import ControllerSource
    from equivar.study.model import Study
    from equivar_trainer.comparison import Comparison

_FILES = (
    "results.csv",
    "results.json",
    "steps.csv",
    "stress.csv",
    "curtailment.csv",
    "out_of_band.csv",
    "controls.csv",
)


def _controllers() -> list[str]:
    from equivar_trainer.comparison.controllers import SELECTABLE

    return [name for name in SELECTABLE if name not in ("none", "opf")]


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
    cls=ListingOption,
    names=_controllers,
    help="Only these, of {names}. No control and the OPF always run, and as-is where it differs.",
)
@click.option(
    "--controller",
    "own",
    metavar="[NAME=]WHAT",
    multiple=True,
    help="A controller of your own, run uncertified: module:Class, file.py:Class, curve.onnx, or "
    "a folder with an ONNX curve for each DER. May be repeated.",
)
@click.option(
    "--epsilon",
    type=click.FloatRange(0, 1, min_open=True),
    help="Step size of the ONNX curves given with --controller. Default: 0.1.",
)
@click.option(
    "--draws",
    type=int,
    metavar="N",
    help="Draws of errors in the stress table; 0 leaves it out. "
    "Default: 3 to 24, by the study's size; 3 with --controller.",
)
@click.option(
    "--fairness",
    type=click.FloatRange(0, 1, min_open=True),
    help="Also fit with this fairness in curtailment, and say what it costs.",
)
@click.option(
    "--tune",
    metavar="A,B",
    help="Also compare with tuned settings of: regulators, capacitors; or none. "
    "Default: the study's, or a tuned bundle's.",
)
@click.option("--workers", type=click.IntRange(1, 256), help="For tuning. Default: one a core.")
@click.option("--scheduler", metavar="ADDRESS", help="Tune on this Dask scheduler's workers.")
@json_option
def command(
    study_path: Path | None,
    report: Path | None,
    out: Path | None,
    models: tuple[Path, ...],
    controllers: str | None,
    as_json: bool,
    draws: int | None = None,
    own: tuple[str, ...] = (),
    epsilon: float | None = None,
    fairness: float | None = None,
    tune: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Run a study under standard curves, learned curves and the OPF, and say which did best."""
    from equivar import load_bundle, load_study
    from equivar_trainer.comparison import compare
    from equivar_trainer.comparison.controllers import OWN_CONTROLS, SELECTABLE, known_controllers
    from equivar_trainer.comparison.tuned import is_tuned
    from equivar_trainer.report import controls, files, tables

    names = None if controllers is None else controllers.replace(",", " ").split()
    if mine := [name for name in names or () if ":" in name or name.endswith(".onnx")]:
        raise InputError(f"--controllers picks among Equivar's. Use --controller {mine[0]}.")
    if builtin := [text for text in own if text in SELECTABLE and not Path(text).exists()]:
        raise InputError(f"--controller is for your own. Use --controllers {builtin[0]}.")
    known_controllers(names or (), also=[OWN_CONTROLS])
    if workers and scheduler:
        raise click.UsageError("Give only one of --workers and --scheduler.")
    devices = None if tune is None else tune.lower().replace(",", " ").split()
    paths = [] if out is None else [out / name for name in _FILES]
    for path in paths:
        files.check_writable(path)
    if report is not None:
        from equivar_trainer.report.page import check_report_path, write_report

        check_report_path(report)
    study, bundles = load_study(study_path), [load_bundle(folder) for folder in models]
    may_tune = devices or study.spec.training.tune or any(map(is_tuned, bundles))
    if may_tune and not (workers or scheduler):
        workers = _search_workers()

    with progress_bars() as progress, redirect_stdout(sys.stderr):  # a controller may print
        user_controls = _load_own(own, study, epsilon)
        comparison = compare(
            study,
            names,
            bundles,
            progress,
            draws=draws,
            own=user_controls,
            fairness=fairness,
            tune=[] if devices == ["none"] else devices,
            workers=workers,
            scheduler=scheduler,
        )
        summary = tables.summary(comparison)
        if paths:
            texts = [tables.controllers_csv(comparison), files.json_text(summary)]
            texts += [tables.steps_csv(comparison), tables.stress_csv(comparison)]
            texts += [tables.curtailment_csv(comparison), tables.out_of_band_csv(comparison)]
            texts += [controls.settings_csv(comparison)]
            for path, text in zip(paths, texts, strict=True):
                files.write_file(path, text)
        if report is not None:
            progress("Drawing the report", 0, 1)
            write_report(comparison, report)
            progress("Drawing the report", 1, 1)
    warn(comparison.notes)
    if as_json:
        print_json(summary)
        return
    headline, *points = summary["verdict"]
    bullets = (textwrap.fill(p, 100, initial_indent="- ", subsequent_indent="  ") for p in points)
    click.echo("\n".join([headline, *bullets, ""]))
    _print_results(comparison)
    _print_settings(comparison)
    _print_out_of_band(comparison)
    if comparison.curtails:
        _print_curtailment(comparison)
    if comparison.stress:
        _print_stress(comparison)
    if written := [str(path) for path in filter(None, [report, *paths])]:
        click.echo(f"Wrote {', '.join(written)}.")


def _search_workers() -> int:
    from equivar_trainer.methods.search import POPULATION
    from equivar_trainer.workers import all_cores

    return min(all_cores(), POPULATION)


def _load_own(
    texts: Sequence[str], study: "Study", epsilon: float | None
) -> "dict[str, ControllerSource]":
    from equivar.controllers.load import is_onnx, load_controller, split_name

    named, der_ids = list(map(split_name, texts)), [der.id for der in study.ders]
    if epsilon is not None and not any(is_onnx(what) for _, what in named):
        raise InputError("--epsilon is for an ONNX curve given with --controller.")
    loaded = {}
    for name, what in named:
        if name in loaded:
            raise InputError(
                f'two controllers would be called "{name}". Name one: --controller other={what}'
            )
        loaded[name] = load_controller(what, der_ids, epsilon if is_onnx(what) else None)
    return loaded


def _print_results(comparison: "Comparison") -> None:
    from equivar_trainer.report import tables

    columns = [column for column in tables.result_columns(comparison) if column.heading]
    rows = ([o.name, *(column.cell(o) for column in columns)] for o in comparison.outcomes.values())
    print_table(["Controller", *(column.heading for column in columns)], rows)
    profiles = comparison.study.run.profiles
    click.echo(
        f"\nViolations: steps out of band, of {len(profiles)} steps of {profiles.step_minutes:g} "
        f"min from {profiles.label}.\nTo OPF: RMS distance from its setpoints, in kvar. "
        "Rounds: to settle in a step, median / most."
    )
    if uncertified := [outcome.name for outcome in comparison.local if not outcome.certified]:
        click.echo(f"Uncertified: {', '.join(uncertified)}.")
    if switching := tables.switching_columns(comparison):
        click.echo(f"{' and '.join(switching)}: operations in the run. The OPF sets them freely.")
    for name, outcome in comparison.outcomes.items():
        if outcome.run.hunting_controls:
            click.echo(f"Hunting under {name}: {listing(outcome.run.hunting_controls)}.")


def _print_settings(comparison: "Comparison") -> None:
    from equivar_trainer.report.controls import settings_table

    tuned, rows = settings_table(comparison)
    if rows:
        click.echo()
        lines = ([f"{control}: {setting}, {unit}", *rest] for control, setting, unit, *rest in rows)
        print_table(["Setting", "Model", *tuned], lines)
        click.echo("\nValues are as on the control's panel. A dash stays as in the model.")


def _print_out_of_band(comparison: "Comparison") -> None:
    from equivar.study.zones import limits_text
    from equivar_trainer.report.out_of_band import section

    if (study := comparison.study).bus_bands:
        click.echo(textwrap.fill(f"Band: {limits_text(study.band, study.bus_bands)}.", 100))
    if found := section(comparison):
        click.echo()
        header = (
            "Out of band",
            "Nodes",
            found["counted"],
            "Longest",
            "Minutes",
            "Furthest",
            "By p.u.",
        )
        print_table(header, ([name, *cells] for name, cells in found["rows"].items()))
        legend = f"Longest, Furthest: the worst nodes, by time and by depth. {found['note']}"
        click.echo(f"\n{textwrap.fill(legend, 100)}")


def _print_curtailment(comparison: "Comparison") -> None:
    from equivar_trainer.report.tables import curtailment_columns

    columns, outcomes = curtailment_columns(comparison), comparison.outcomes
    click.echo()
    print_table(["kWh", *columns], map(list, zip(outcomes, *columns.values(), strict=True)))
    names = dict.fromkeys([comparison.subject.name, *comparison.fairness, "opf"])
    runs = {name: outcomes[name].run for name in names if name in outcomes}
    print_payers(runs, comparison.subject.run)


def _print_stress(comparison: "Comparison") -> None:
    from equivar.simulation.stress import DELAY_S
    from equivar_trainer.report.fragility import hunting_lines, method_text, stress_table
    from equivar_trainer.report.tables import switching_columns

    stress, columns = comparison.stress, stress_table(comparison)
    assert stress is not None
    click.echo()
    rows = ([name, *(column.cell(name) for column in columns)] for name in stress.errors)
    print_table(["Stressed", *(column.heading for column in columns)], rows)
    legend = (
        f"Mean and Worst: violations over {method_text(stress)}. Late: violations with true "
        f"readings {DELAY_S:g} s old. Depth: the furthest outside the band, in p.u."
    )
    if switching := switching_columns(comparison):
        legend += f" {' and '.join(switching)}: mean operations over the draws."
    if comparison.curtails:
        legend += " kWh: loss plus curtailment."
    click.echo("\n".join(["", textwrap.fill(legend, 100), *hunting_lines(stress)]))
