import sys
from dataclasses import asdict
from pathlib import Path

import click

from equivar_cli.options import PATH, json_option
from equivar_cli.output import print_json, print_table, progress_bars


@click.command("replay")
@click.argument("store", type=PATH)
@click.option("--run", type=int, help="The run's id. Default: the newest that has rounds.")
@click.option("--study", type=PATH, help="Where the recorded study is now, if it has moved.")
@click.option("--list", "list_runs", is_flag=True, help="List the runs, and replay none.")
@click.option("--export", "target", type=PATH, help="Write the run to a .csv or .parquet instead.")
@json_option
def command(
    store: Path,
    run: int | None,
    study: Path | None,
    list_runs: bool,
    target: Path | None,
    as_json: bool,
) -> None:
    """Replay a run from a grid's SQLite store, and compare it with the record.

    Exits with 1 if any round differs.
    """
    from equivar.errors import InputError
    from equivar_grid.runs.export import export_file
    from equivar_grid.runs.reader import Reader
    from equivar_grid.runs.replay import replay

    with Reader(store) as reader:
        runs = reader.runs()
        if list_runs and as_json:
            return print_json({"runs": [info.model_dump(mode="json") for info in runs]})
        if list_runs:
            rows = [
                [str(r.id), r.study, f"{r.started:%F %T}", str(r.first_round), str(r.last_round)]
                for r in runs
            ]
            return print_table(["Run", "Study", "Started, UTC", "From round", "To round"], rows)
        if run is None:
            run = next((info.id for info in runs if info.last_round > info.first_round), None)
        if run is None:
            raise InputError(f"{store}: no round has been recorded there.")
        if target is not None:
            export_file(reader, run, target)
            if as_json:
                return print_json({"run": run, "file": str(target)})
            return click.echo(f"Wrote run {run} to {target}.")
        with progress_bars() as progress:
            result = replay(reader, run, study, progress)
    if as_json:
        print_json({"identical": result.identical, **asdict(result)})
    elif result.identical and result.tolerance_pu and result.largest_difference_pu:
        click.echo(
            f"Run {run}: all {result.rounds:,} rounds agree with the record, to "
            f"{result.largest_difference_pu:.1g} p.u. Another power flow solved it, so up to "
            f"{result.tolerance_pu:g} p.u. is allowed."
        )
    elif result.identical and result.largest_difference_pu:
        click.echo(f"Run {run}: all {result.rounds:,} rounds agree with the record, to rounding.")
    elif result.identical:
        click.echo(f"Run {run}: all {result.rounds:,} rounds are identical to the record.")
    else:
        kw = f" and {result.largest_difference_kw:.3g} kW" if result.largest_difference_kw else ""
        click.echo(
            f"Run {run} differs from the record from round {result.first_different_round}, by up "
            f"to {result.largest_difference_pu:.3g} p.u. and "
            f"{result.largest_difference_kvar:.3g} kvar{kw}."
        )
        if result.by_earlier_release:
            click.echo(
                "An earlier release recorded it. The manual's page on upgrading lists the results "
                "that have been corrected since."
            )
    if not result.identical:
        sys.exit(1)
