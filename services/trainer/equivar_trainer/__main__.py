"""`python -m equivar_trainer`: the trainer's REST service."""

import logging
from pathlib import Path

import click

from equivar.web.bind import LOOPBACK, listen, local_url
from equivar.web.credentials import operator_token
from equivar.web.program import run, start_logging
from equivar_trainer.service.limits import JobLimits

_PATH = click.Path(path_type=Path)


@click.command(context_settings={"auto_envvar_prefix": "EQUIVAR", "show_default": True})
@click.option("--host", default=LOOPBACK)
@click.option("--port", type=click.IntRange(0, 65535), default=8001)
@click.option(
    "--store", type=_PATH, default=".equivar/trainer", help="Folder for bundles and jobs."
)
@click.option("--study", type=_PATH, help="The study to train. Default: the built-in one.")
@click.option("--models", type=_PATH, help="Serve this bundle, and do not train at start.")
@click.option("--insecure", is_flag=True, help="Listen beyond loopback without EQUIVAR_TOKEN.")
@click.option(
    "--job-minutes", type=float, default=JobLimits.minutes, help="Stop a longer job; 0: never."
)
@click.option(
    "--job-memory-mb", type=float, default=JobLimits.memory_mb, help="Stop a larger job; 0: never."
)
def command(
    host: str,
    port: int,
    store: Path,
    study: Path | None,
    models: Path | None,
    insecure: bool,
    job_minutes: float = JobLimits.minutes,
    job_memory_mb: float = JobLimits.memory_mb,
) -> None:
    """Train curves and serve bundles. Each option is also read from EQUIVAR_<OPTION>."""
    import uvicorn

    from equivar.bundle.store import load_bundle
    from equivar.study.load import load_study
    from equivar_trainer.service.app import create_app
    from equivar_trainer.service.disk import locked

    limits = JobLimits(job_minutes, job_memory_mb)
    start_logging("trainer")
    with listen(host, port, insecure=insecure) as listener, locked(store):
        bundle = None if models is None else load_bundle(models)
        app = create_app(
            load_study(study), store, models=bundle, token=operator_token(), limits=limits
        )
        url = local_url(host, listener.getsockname()[1])
        details = {"url": url, "job_limits": str(limits)}
        logging.getLogger("equivar_trainer").info("serving", extra=details)
        config = uvicorn.Config(
            app, log_config=None, access_log=False, ws="none", timeout_graceful_shutdown=1
        )
        uvicorn.Server(config).run(sockets=[listener])


if __name__ == "__main__":
    run(command, "equivar_trainer")
