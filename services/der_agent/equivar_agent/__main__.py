"""`python -m equivar_agent`: one process for one DER, or for many."""

import os
import sys
from contextlib import suppress

import click

from equivar.schema import validate
from equivar.web.bind import LOOPBACK, listen, local_url
from equivar.web.credentials import environment_token
from equivar.web.program import run, start_logging
from equivar.wire.agent import Join, Transport


@click.command(context_settings={"auto_envvar_prefix": "EQUIVAR", "show_default": True})
@click.option("--der", multiple=True, required=True, help="A DER's id; repeat it, or use commas.")
@click.option("--grid", "grid_url", default="http://127.0.0.1:8000", help="The grid's URL.")
@click.option("--trainer", "trainer_url", help="Fetch curves here first, then from the grid.")
@click.option("--transport", type=click.Choice(["websocket", "http"]), default="websocket")
@click.option(
    "--controller",
    metavar="WHAT",
    help="Run this, uncertified, in place of the bundle: module:Class, file.py:Class, curve.onnx, "
    "a folder with an ONNX curve for each DER, or as-is on a grid with --as-is.",
)
@click.option("--epsilon", type=float, help="Step size, in place of the bundle's.")
@click.option("--force", is_flag=True, help="Run an ε outside the certificate.")
@click.option("--host", default=LOOPBACK, help="Address for /health and /v1/status.")
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="Their port; 0 picks one.")
@click.option("--insecure", is_flag=True, help="Allow any --host without EQUIVAR_TOKEN.")
def command(
    der: tuple[str, ...],
    grid_url: str,
    trainer_url: str | None,
    transport: Transport,
    epsilon: float | None,
    force: bool,
    host: str,
    port: int,
    insecure: bool,
    controller: str | None = None,
) -> None:
    """Run the active bundle's curves, or a controller of your own, for some DERs of a grid.

    Options can also be set as EQUIVAR_DER, EQUIVAR_GRID_URL, EQUIVAR_TRAINER_URL and so on.
    """
    _keep_small()
    from equivar.client.http import Service
    from equivar.client.link import Link
    from equivar.control.inverter import AS_IS
    from equivar_agent.agent import AsIsAgent, ControllerAgent, CurveAgent, OwnAgent
    from equivar_agent.curves import BundleCache
    from equivar_agent.status import serve_status

    start_logging("agent")
    der_ids = list(dict.fromkeys(" ".join(der).replace(",", " ").split()))
    token = environment_token()
    listener = listen(host, port, insecure=insecure or bool(token))
    claim: dict[str, object] = {"ders": der_ids, "pid": os.getpid()}
    if controller is None:
        claim |= {"follows_bundle": True, "epsilon": epsilon}
    status_url = local_url(host, listener.getsockname()[1]) + "/v1/status"
    join = validate(Join, claim | {"status_url": status_url}, "the options")
    link = Link(grid_url, join, token, transport)
    agent: CurveAgent | ControllerAgent
    if controller is None:
        sources = [Service(url, link.credential) for url in (trainer_url, grid_url) if url]
        agent = CurveAgent(link, BundleCache(sources, der_ids), epsilon, force)
    elif controller == AS_IS:
        agent = AsIsAgent(link, der_ids, epsilon)
    else:
        agent = OwnAgent(link, controller, der_ids, epsilon)
    serve_status(listener, agent.status, token)
    link.run(agent.respond)


def _keep_small() -> None:
    """A machine may hold a hundred agents. Call this before NumPy and httpx are imported."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # httpx would load its own command line, with rich and pygments.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    if sys.platform == "linux":  # on waking, do not push aside a grid that is still sending
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


if __name__ == "__main__":
    run(command, "equivar_agent")
