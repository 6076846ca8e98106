"""Arguments and options that several commands share."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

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

MAX_DERS_PER_PROCESS = 100

ders_per_process_option = click.option(
    "--ders-per-process",
    type=click.IntRange(1, MAX_DERS_PER_PROCESS),
    help="DERs that one agent process hosts. Default: 1, or 100 for a study of over 100 DERs.",
)
external_option = click.option(
    "--external",
    metavar="DER",
    multiple=True,
    help="Start no agent for this DER: you will run your own. Repeat it, or give '*' for all.",
)


class ListingOption(click.Option):
    """An option whose help lists `{names}` from a table, which is loaded only to show that help."""

    def __init__(self, *args: Any, names: Callable[[], Iterable[str]], **kwargs: Any) -> None:
        self._names = names
        super().__init__(*args, **kwargs)

    @property
    def help(self) -> str | None:
        return self._help and self._help.format(names=", ".join(self._names()))

    @help.setter
    def help(self, text: str | None) -> None:
        self._help = text
