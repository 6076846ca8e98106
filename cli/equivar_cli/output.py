"""Results go to stdout; progress and warnings go to stderr. Users' text is never markup."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from equivar.progress import Progress
from equivar_cli.progress import displayed

if TYPE_CHECKING:
    from equivar.simulation.results import Run

_PRINTED_DERS = 12
"""Keeps the table on one screen."""


def print_json(result: Mapping[str, Any]) -> None:
    click.echo(json.dumps(result, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is aligned left and the others right."""
    lines = [header, *rows]
    first, *rest = (max(map(len, column)) for column in zip(*lines, strict=True))
    for name, *cells in lines:
        padded = (cell.rjust(width) for cell, width in zip(cells, rest, strict=True))
        click.echo("  ".join([name.ljust(first), *padded]))


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        click.echo(f"Warning: {message}", err=True)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Shows each stage and the time left: as bars on a terminal, and elsewhere as lines."""
    with displayed() as display:
        yield display.report


def print_payers(runs: Mapping[str, "Run"], by: "Run") -> None:
    """A column for each titled run."""
    from equivar_trainer.report.payers import payer_rows

    rows = payer_rows(list(runs.values()), by)
    click.echo("\nCurtailed kWh, and the share of what each DER could have made:\n")
    print_table(["DER", *runs], rows[:_PRINTED_DERS])
    if len(rows) > _PRINTED_DERS:
        click.echo(f"The {_PRINTED_DERS} largest shares of {len(rows):,}. --json gives all.")
