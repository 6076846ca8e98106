"""The `equivar` command: finds the subcommands, and turns errors into one message."""

import atexit
import gc
import pkgutil
import sys
from importlib import import_module

import click

from equivar.errors import EquivarError, InputError
from equivar_cli import commands
from equivar_cli.progress import displayed

_EXTRAS = {
    "sim": ("charset_normalizer", "numba", "onnx", "openpyxl", "pandas", "pyarrow", "scipy"),
    "grid": ("fastapi", "prometheus_client", "uvicorn"),
    "trainer": ("cmaes", "cvxpy", "daqp", "dask", "distributed", "torch"),
    "pandapower": ("pandapower", "simbench"),
    "opendss": ("dss", "opendssdirect"),
    "report": ("jinja2", "markupsafe", "matplotlib"),
    "learning": ("gymnasium", "pettingzoo"),
    "compose": ("yaml",),
}
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
"""Imports and a large model make many objects and little garbage. Python's default is 700."""


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = import_module(f"{commands.__name__}.{cmd_name}").command
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="equivar")
def cli() -> None:
    """Learn, certify and run Volt/Var curves for a distribution feeder.

    Start with `equivar demo`. Where STUDY is left out, the built-in study is used.
    """
    click.get_current_context().with_resource(displayed())


def main() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python searches all of them once more on its way out
    try:
        cli(prog_name="equivar")
    except EquivarError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        extra = next((name for name, packages in _EXTRAS.items() if package in packages), None)
        if extra is None:
            raise
        click.echo(
            f'Error: this needs {package}. Install Equivar with its "{extra}" extra, or with '
            "every one: pip install '.[all]' in its folder.",
            err=True,
        )
        sys.exit(2)
