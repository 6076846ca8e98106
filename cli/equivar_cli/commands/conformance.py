import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import click

from equivar.errors import InputError
from equivar_cli.options import PATH, json_option
from equivar_cli.output import print_json, progress_bars
from equivar_cli.supervisor.preflight import require_extra

_MOST_COPIES = 20
_SCENARIOS = ("step", "noise", "delay", "agent-restart", "grid-restart")
_WITH_CURTAIL = (*_SCENARIOS, "curtail")


@click.command("conformance", context_settings={"allow_interspersed_args": False})
@click.argument("program", metavar="-- COMMAND...", nargs=-1, required=True)
@click.option("--study", "study_path", type=PATH, help="Default: the built-in study.")
@click.option("--models", type=PATH, help="Bundle that the grid offers. Default: a droop.")
@click.option("--der", "der_ids", multiple=True, help="Run it for these DERs only. Default: all.")
@click.option("--only", type=click.Choice(_WITH_CURTAIL), multiple=True, help="Default: all.")
@click.option(
    "--timeout",
    "timeout_s",
    type=click.FloatRange(0, min_open=True),
    default=30.0,
    show_default=True,
    help="Seconds that the agent has to join or rejoin.",
)
@json_option
def command(
    program: tuple[str, ...],
    study_path: Path | None,
    models: Path | None,
    der_ids: tuple[str, ...],
    only: tuple[str, ...],
    timeout_s: float,
    as_json: bool,
) -> None:
    """Put an agent program through step, noise, delay and restart scenarios.

    COMMAND runs once for each DER, with EQUIVAR_GRID_URL and EQUIVAR_DER set, and with {grid} and
    {der} in its arguments filled in. The exit code is 1 if a scenario fails.
    """
    require_extra(trains=False)

    from equivar import load_study
    from equivar_cli.supervisor.agents import require_ders
    from equivar_cli.supervisor.processes import interrupt_on_stop_signals
    from equivar_cli.supervisor.stack import Settings, Stack
    from equivar_cli.testing.conformance import check_agent
    from equivar_cli.testing.rig import droop_bundle

    study = load_study(study_path)
    require_ders(study, der_ids)
    tested = list(dict.fromkeys(der_ids)) or [der.id for der in study.ders]
    if not der_ids and len(tested) > _MOST_COPIES:
        raise InputError(f"that would start {len(tested)} copies of the agent. Choose with --der.")
    curtails = any(der.curtail for der in study.ders if der.id in tested)
    scenarios = only or (_WITH_CURTAIL if curtails else _SCENARIOS)
    with interrupt_on_stop_signals(), progress_bars() as progress, ExitStack() as running:
        if models is None:
            models = Path(running.enter_context(tempfile.TemporaryDirectory())) / "droop"
            droop_bundle(study).save(models)
        settings = Settings(models=models, with_trainer=False, external=["*"])
        stack = running.enter_context(Stack(study, settings))
        verdicts = check_agent(stack, program, tested, scenarios, timeout_s, progress)
    passed = all(verdict.result == "pass" for verdict in verdicts)
    if as_json:
        print_json({"passed": passed, "scenarios": [verdict._asdict() for verdict in verdicts]})
    else:
        for scenario, result, reason in verdicts:
            click.echo(f"{result.upper():4}  {scenario:13}  {reason}")
    sys.exit(0 if passed else 1)
