"""`python -m equivar_grid`: the grid simulator."""

import logging
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

# A credential lists its DERs, so with many it outgrows the 8 kB that websockets allows a header.
os.environ.setdefault("WEBSOCKETS_MAX_LINE_LENGTH", "400000")

import click

from equivar.errors import InputError
from equivar.web.bind import LOOPBACK, listen, local_url
from equivar.web.credentials import operator_token
from equivar.web.program import run, start_logging
from equivar.wire.grid import Mode, check_timing

_PATH = click.Path(path_type=Path)


@click.command(context_settings={"auto_envvar_prefix": "EQUIVAR", "show_default": True})
@click.option("--study", type=_PATH, help="Default: the built-in study.")
@click.option("--host", default=LOOPBACK)
@click.option("--port", type=click.IntRange(0, 65535), default=8000)
@click.option("--trainer", "trainer_url", help="The trainer's URL, for bundles and retraining.")
@click.option("--models", type=_PATH, help="Start with this bundle, not with the trainer's.")
@click.option("--clock", type=click.Choice(get_args(Mode)), default="realtime")
@click.option(
    "--speed", type=float, default=1.0, help="Of the real-time clock: 60 is a minute a second."
)
@click.option("--deadline", type=float, help="Seconds an agent has, or inf. Default: the study's.")
@click.option("--store", type=_PATH, help="SQLite file for runs and restarts. Default: temporary.")
@click.option("--fresh", is_flag=True, help="Start at round 0, not where the store left off.")
@click.option("--epsilon", type=float, help="Step size for the fleet, in place of the bundle's.")
@click.option("--force", is_flag=True, help="Run an ε outside the certificate.")
@click.option(
    "--as-is",
    is_flag=True,
    help="Give the DERs the model's own ratings and settings, for agents with --controller as-is.",
)
@click.option("--insecure", is_flag=True, help="Listen beyond loopback without EQUIVAR_TOKEN.")
def command(
    study: Path | None,
    host: str,
    port: int,
    trainer_url: str | None,
    models: Path | None,
    clock: Mode,
    store: Path | None,
    fresh: bool,
    epsilon: float | None,
    force: bool,
    insecure: bool,
    speed: float,
    deadline: float | None,
    as_is: bool = False,
) -> None:
    """Simulate a study's feeder for agents to control.

    Options can also be set as EQUIVAR_STUDY, EQUIVAR_TRAINER_URL and so on.
    """
    start_logging("grid")
    if epsilon is not None and not 0 < epsilon <= 1:
        raise InputError(f"--epsilon must be above 0 and at most 1, not {epsilon:g}.")
    if as_is and (models or trainer_url or epsilon):
        raise InputError("--as-is runs no bundle, so it takes no --models, --trainer or --epsilon.")
    check_timing(deadline, speed)
    with ExitStack() as stack:
        listener = stack.enter_context(listen(host, port, insecure=insecure))

        from equivar.bundle.store import load_bundle
        from equivar.study.load import load_study
        from equivar_grid.app import serve
        from equivar_grid.service import GridService, Options

        if store is None:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="equivar-grid-"))
            store = Path(folder) / "runs.sqlite"
        bundle = None if models is None else load_bundle(models)
        token = operator_token()
        options = Options(
            store, clock, trainer_url, bundle, epsilon, force, token, fresh, deadline, speed, as_is
        )
        service = GridService(load_study(study), options)
        url = local_url(host, listener.getsockname()[1])
        logging.getLogger("equivar_grid").info("Serving", extra={"url": url, "store": store})
        serve(service, listener)


if __name__ == "__main__":
    run(command, "equivar_grid")
