import sys
import textwrap
from contextlib import redirect_stdout
from pathlib import Path
from typing import Literal

import click

from equivar_cli.options import PATH, epsilon_option, force_option, json_option, study_argument
from equivar_cli.output import print_json, print_payers, print_table, progress_bars, warn


@click.command("simulate")
@study_argument
@click.option("--models", type=PATH, help="Bundle from `equivar train`. Default: no control.")
@click.option(
    "--controller",
    metavar="WHAT",
    help="as-is for what the feeder's own model sets, or a controller of your own, run "
    "uncertified: module:Class, file.py:Class, curve.onnx, or a folder with an ONNX curve for "
    "each DER.",
)
@click.option("--profiles", type=PATH, help="Profile file to run in place of the study's.")
@epsilon_option
@force_option
@json_option
def command(
    study_path: Path | None,
    models: Path | None,
    profiles: Path | None,
    epsilon: float | None,
    force: bool,
    as_json: bool,
    controller: str | None = None,
) -> None:
    """Run a study in this process, and report violations, loss and curtailment."""
    from equivar import load_bundle, load_study, simulate
    from equivar.control.controller import controllers_for, feeder_tuning
    from equivar.control.inverter import AS_IS
    from equivar.control.panel import Tuning, changes
    from equivar.errors import counted, listing
    from equivar.metrics import METRICS
    from equivar.plant.loading import loading_text
    from equivar.simulation.simulate import Control
    from equivar.study.as_is import IDLE_BASELINE, OWN_BASELINE, as_is
    from equivar.study.invented import invented_solar

    if models is not None and controller is not None:
        raise click.UsageError("Give --models or --controller, not both.")
    if models is None and controller in (None, AS_IS) and epsilon is not None:
        raise click.UsageError("--epsilon needs --models, or an ONNX curve as --controller.")
    study = load_study(study_path, run_profiles=profiles)
    control: Control | Literal["as-is"] = None
    title, certified, cautions = IDLE_BASELINE.title, None, []
    tuning: Tuning = {}
    if models is not None:
        bundle = load_bundle(models)
        control = fleet = bundle.fleet(study, epsilon, force=force)
        title, certified = f"ε = {fleet.epsilon:.3g}", bundle.certificate.admits(fleet.epsilon)
        cautions, tuning = bundle.certificate.warnings(fleet.epsilon), fleet.tuning
    warn(cautions)
    with progress_bars() as progress, redirect_stdout(sys.stderr):  # a controller may print
        if controller == AS_IS:
            control, title = AS_IS, OWN_BASELINE.title
        elif controller is not None:
            from equivar.controllers.load import controller_name, load_controller

            der_ids = [der.id for der in study.ders]
            control = controllers_for(load_controller(controller, der_ids, epsilon), der_ids)
            tuning = feeder_tuning(control)
            title, certified = f"{controller_name(controller)} (uncertified)", False
        if tuned := changes(study.panels, tuning):
            title += ", tuned"
        run = simulate(study, control, progress=progress)
        runs = {}
        if not as_json:
            runs[IDLE_BASELINE.title] = (
                run if control is None else simulate(study, progress=progress)
            )
            if controller != AS_IS and as_is(study).differs:
                runs[OWN_BASELINE.title] = simulate(study, AS_IS, progress=progress)
        runs[title] = run
    warn(list(dict.fromkeys([*run.warnings, *runs.get(OWN_BASELINE.title, run).notes])))
    label = study.run.profiles.label
    if as_json:
        labels = {"certified": certified, "tuning": tuning, "warnings": cautions + run.warnings}
        print_json({"profiles": label, **run.metrics(), **labels})
        return
    click.echo(f"{study.name}: {len(run.times)} steps of {run.step_minutes:g} min from {label}\n")
    if invented := invented_solar(study):
        click.echo(f"{textwrap.fill(invented, 100)}\n")
    if tuned:
        controls = listing(dict.fromkeys(change.control for change in tuned))
        said = (
            f'"{title}" runs with the bundle\'s {counted(len(tuned), "new setting")} on '
            f"{controls}. Every other column has the model's own."
        )
        click.echo(f"{textwrap.fill(said, 100)}\n")
    columns = {name: each.metrics() for name, each in runs.items()}
    rows = [
        [metric.label, *(metric.text(figures[name]) for figures in columns.values())]
        for name, metric in METRICS.items()
        if run.curtailment or not metric.of_curtailment
    ]
    print_table(["", *columns], rows)
    if run.curtailed_kwh > 0:
        print_payers({name: each for name, each in runs.items() if each.curtailed_kwh > 0}, run)
    if columns[title]["rated_branches"]:
        click.echo("\nHighest loading")
        for name, metrics in columns.items():
            click.echo(f"  {name}: {loading_text(metrics)}.")
    else:
        click.echo(f"\nLoading is {loading_text(columns[title])}.")
