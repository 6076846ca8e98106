"""Arguments and options that several commands share."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path)

study_argument = click.argument("study_path", metavar="[STUDY]", required=False, type=PATH)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
epsilon_option = click.option(
    "--epsilon",
    type=click.FloatRange(0, 1, min_open=True),
    help="Step size, in place of the bundle's. 1 is the non-incremental rule.",
)
force_option = click.option("--force", is_flag=True, help="Run an ε outside the certificate.")
