import json
import shlex
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from equivar.errors import listing
from equivar.web.bind import LOOPBACK
from equivar_cli.options import (
    PATH,
    ders_per_process_option,
    epsilon_option,
    external_option,
    force_option,
    json_option,
    study_argument,
)
from equivar_cli.output import print_json, progress_bars, warn
from equivar_cli.supervisor.preflight import require_extra

if TYPE_CHECKING:
    from equivar_cli.supervisor.stack import Stack


@click.command("up", context_settings={"show_default": True})
@study_argument
@click.option("--models", type=PATH, help="Serve this bundle, and do not train.")
@click.option(
    "--controller",
    type=click.Choice(["as-is"]),
    help="Run what the feeder's own model sets, with no bundle and no trainer.",
)
@click.option(
    "--port",
    type=click.IntRange(1, 65534),
    default=8000,
    help="The grid's; the trainer takes the next.",
)
@click.option("--clock", type=click.Choice(["paused", "realtime", "fast"]), default="realtime")
@click.option(
    "--speed", type=float, default=1.0, help="Of the real-time clock: 60 is a minute a second."
)
@click.option(
    "--deadline",
    "deadline_s",
    type=float,
    metavar="SECONDS",
    help="How long an agent has to answer; inf waits without limit. Default: the study's.",
)
@click.option(
    "--store", type=PATH, help="Folder for bundles, runs and logs. Default: .equivar/PORT."
)
@click.option(
    "--host", default=LOOPBACK, help="Any but loopback needs EQUIVAR_TOKEN or --insecure."
)
@click.option("--insecure", is_flag=True, help="Listen beyond loopback without a token.")
@click.option("--transport", type=click.Choice(["websocket", "http"]), default="websocket")
@click.option("--resume", is_flag=True, help="Go on from the last run's round, events and bundle.")
@click.option("--restart", is_flag=True, help="Start a process again when it dies.")
@ders_per_process_option
@external_option
@epsilon_option
@force_option
@json_option
def command(study_path: Path | None, restart: bool, as_json: bool, **options: Any) -> None:
    """Run the grid, the trainer and an agent per DER, until Ctrl-C.

    The first start trains the study; later ones reuse the bundle while the study is unchanged.
    """
    from equivar_cli.supervisor.preflight import require_ports
    from equivar_cli.supervisor.processes import interrupt_on_stop_signals

    options["as_is"] = as_is = options.pop("controller", None) is not None
    if as_is and (options["models"] or options["epsilon"]):
        raise click.UsageError("--controller as-is takes no --models and no --epsilon.")
    require_extra(trains=not as_is and options["models"] is None)
    require_ports(options["host"], options["port"], insecure=options["insecure"])
    options["store"] = options["store"] or Path(".equivar", str(options["port"]))
    with suppress(KeyboardInterrupt), interrupt_on_stop_signals(), ExitStack() as running:
        from equivar import load_bundle, load_study
        from equivar_cli.supervisor.stack import Settings, Stack, watch

        study, settings = load_study(study_path), Settings(**options, with_trainer=not as_is)
        warn(study.notes)
        if settings.models:
            bundle = load_bundle(settings.models)
            fleet = bundle.fleet(study, settings.epsilon, force=settings.force)
            warn(bundle.certificate.warnings(fleet.epsilon))
        with progress_bars() as progress:
            stack = running.enter_context(Stack(study, settings, progress))
        bundle_json = None if as_is else _bundle(stack)
        if as_json:
            pids = {process.name: process.pid for process in stack.supervisor.processes}
            urls = {"grid": stack.url, "trainer": None if as_is else stack.trainer_url}
            print_json(urls | {"pids": pids, "bundle": bundle_json})
        else:
            _print_running(stack, bundle_json)
        watch(stack, warn, restart=restart)


def _bundle(stack: "Stack") -> dict[str, Any]:
    """The one that runs."""
    active = stack.client.bundle()
    if not stack.settings.models:  # it has only now been trained
        warn(active.certificate.warnings(active.epsilon))
    found = active.model_dump(include={"id", "method", "epsilon", "tuning"})
    return found | {"origin": _origin(stack, active.id)}


def _print_running(stack: "Stack", bundle: dict[str, Any] | None) -> None:
    study, der = stack.study, stack.study.ders[0]
    load = json.dumps({"bus": der.bus, "p_kw": round(der.q_max_kvar - der.q_min_kvar) / 4})
    token = ' -H "Authorization: Bearer $EQUIVAR_TOKEN"' * ("#" in stack.dashboard_url)
    lines = {
        "Controller": None if bundle else "as-is: what the feeder's own model sets",
        "Bundle": bundle and "{id}, {method}, ε = {epsilon:.3g}: {origin}".format(**bundle),
        "Tuned": bundle and listing(bundle["tuning"]),
        "Dashboard": stack.dashboard_url,
        "API": f"{stack.url}/docs",
        "Trainer": stack.trainer and f"{stack.trainer_url}/v1/bundles",
        "Logs": stack.supervisor.logs,
        "Add a load": f"curl{token} {stack.url}/v1/perturbations -d {shlex.quote(load)}",
    }
    click.echo(
        f"{study.name} is running, with agents for {len(stack.agents)} of {len(study.ders)} DERs. "
        "Ctrl-C stops it."
    )
    click.echo("\n".join(f"  {title:<12}{text}" for title, text in lines.items() if text))


def _origin(stack: "Stack", bundle_id: str) -> str:
    """Why this is the bundle that runs."""
    if bundle_id != stack.asked_bundle:
        return f"kept by --resume, in place of {stack.asked_bundle}"
    if stack.settings.models:
        return f"from {stack.settings.models}"
    return "trained as the study asks"
