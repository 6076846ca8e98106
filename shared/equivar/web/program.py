"""How the process of a service or an agent ends."""

import signal
import sys

import click

from equivar.errors import EquivarError, InputError


def run(command: click.Command, module: str) -> None:
    """Unwind on SIGTERM or SIGINT. An error is one line, and exit code 2 if the input was bad."""
    for stop in signal.SIGTERM, signal.SIGINT:
        signal.signal(stop, lambda *_: sys.exit(0))
    try:
        command(prog_name=f"python -m {module}")
    except EquivarError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
