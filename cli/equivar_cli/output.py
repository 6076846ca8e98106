"""Results go to stdout; progress and warnings go to stderr. Users' text is never markup."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click

from equivar.progress import Progress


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
    """A bar per stage on a terminal; elsewhere, a line as each stage starts."""
    import rich.progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    label = bars.TextColumn("{task.description}", markup=False)
    columns = label, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn()
    stages: dict[str, bars.TaskID] = {}
    with bars.Progress(
        *columns, console=console, disable=not console.is_terminal, redirect_stdout=False
    ) as display:

        def report(stage: str, done: int, total: int) -> None:
            if stage not in stages:
                stages[stage] = display.add_task(stage)
                if not console.is_terminal:
                    click.echo(f"{stage} ...", err=True)
            display.update(stages[stage], completed=done, total=total)

        yield report
