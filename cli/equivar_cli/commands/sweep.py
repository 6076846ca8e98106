import math
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import click

from equivar.errors import EquivarError
from equivar_cli.options import PATH, json_option
from equivar_cli.output import print_json, print_table, progress_bars, warn

_FILES = "results.csv", "results.json", "hosting.csv", "hosting.html"
Number = TypeVar("Number", int, float)


def _numbers(kind: Callable[[str], Number], text: str, option: str) -> tuple[Number, ...]:
    try:
        return tuple(sorted({kind(word) for word in text.replace(",", " ").split()}))
    except ValueError:
        cause = f'"{text}" is not a list of numbers such as 1,2,3.'
        raise click.BadParameter(cause, param_hint=option) from None


def _baselines(paths: tuple[Path, ...]) -> set[str]:
    """No control, and each study's baseline. One that cannot be read will fail in its cases."""
    from equivar.study.as_is import as_is
    from equivar.study.load import load_study

    names = {"none"}
    for path in dict.fromkeys(paths):
        with suppress(EquivarError):
            names.add(as_is(load_study(path)).baseline.name)
    return names


@click.command("sweep", context_settings={"show_default": True})
@click.argument("studies", metavar="[STUDY]...", nargs=-1, type=PATH)
@click.option("--out", type=PATH, metavar="DIR", required=True, help="Folder for the results.")
@click.option("--pv", metavar="A,B", default="0.5,0.75,1,1.25,1.5,2", help="Factors on the solar.")
@click.option("--seeds", metavar="A,B", help="Default: each study's own.")
@click.option(
    "--controllers",
    metavar="A,B",
    default="closed-loop",
    help="Any that `equivar compare` knows. No control always runs, and as-is where it differs.",
)
@click.option("--keep-ratings", is_flag=True, help="Do not scale the inverters with the solar.")
@click.option(
    "--tolerate",
    type=float,
    metavar="PERCENT",
    default=0.0,
    help="Share of steps that may be above the band within the hosting capacity.",
)
@click.option(
    "--max-loading",
    type=float,
    metavar="PERCENT",
    default=100.0,
    help="Highest loading of a rated line or transformer within the hosting capacity.",
)
@click.option(
    "--tolerate-curtailment",
    type=float,
    metavar="PERCENT",
    default=3.0,
    help="Share of the DERs' energy that may be curtailed within the hosting capacity.",
)
@click.option(
    "--workers", type=click.IntRange(1, 256), help="Local processes. Default: one a core."
)
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask scheduler's workers.")
@click.option("--serial", is_flag=True, help="Run in this process, without Dask.")
@json_option
def command(
    studies: tuple[Path, ...],
    out: Path,
    pv: str,
    seeds: str | None,
    controllers: str,
    keep_ratings: bool,
    tolerate: float,
    workers: int | None,
    scheduler: str | None,
    serial: bool,
    as_json: bool,
    max_loading: float = 100.0,
    tolerate_curtailment: float = 3.0,
) -> None:
    """Run studies over seeds and PV levels, and find the hosting capacity.

    Run the same command again to resume. Exits 1 if any case failed.
    """
    if (workers is not None) + (scheduler is not None) + serial > 1:
        raise click.UsageError("Give only one of --workers, --scheduler and --serial.")
    if not 0 <= tolerate < 100:
        raise click.BadParameter("give a percentage from 0 to below 100.", param_hint="--tolerate")
    if not 0 < max_loading < math.inf:
        raise click.BadParameter("give a percentage above 0.", param_hint="--max-loading")
    if not 0 <= tolerate_curtailment <= 100:
        cause = "give a percentage from 0 to 100."
        raise click.BadParameter(cause, param_hint="--tolerate-curtailment")

    from equivar_trainer.comparison.controllers import known_controllers
    from equivar_trainer.report import files, hosting
    from equivar_trainer.sweep import Plan
    from equivar_trainer.sweep.hosting import Tolerances, hosting_curves
    from equivar_trainer.sweep.runner import run_sweep

    plan = Plan(
        studies=tuple(dict.fromkeys(studies)) or (None,),
        seeds=(None,) if seeds is None else _numbers(int, seeds, "--seeds"),
        pv_scales=_numbers(float, pv, "--pv"),
        controllers=known_controllers(
            [*_baselines(studies), *controllers.replace(",", " ").split()]
        ),
        keep_ratings=keep_ratings,
    )
    for name in *_FILES, "cases/any.json":
        files.check_writable(out / name)
    if workers is None and scheduler is None and not serial:
        from dask.system import CPU_COUNT

        workers = CPU_COUNT
    with progress_bars() as progress:
        done = run_sweep(
            plan, out / "cases", workers=workers, scheduler=scheduler, progress=progress
        )
    curves = hosting_curves(
        done.results,
        tolerate,
        max_loading_percent=max_loading,
        tolerated_curtailment_percent=tolerate_curtailment,
    )
    limits = Tolerances(tolerate, max_loading, tolerate_curtailment)
    for name, text in hosting.contents(plan, done.results, curves, limits).items():
        files.write_file(out / name, text)
    summary = hosting.summary(plan, done.results, curves, limits)
    warn(hosting.cautions(done.results))
    if as_json:
        print_json(summary | {"reused": done.reused})
    else:
        for study, its in hosting.by_study(curves).items():
            if any(curve.v_limit_pu for curve in its):
                click.echo(f"{study}\n")
                kinds = hosting.operations_in(its)
                header = (" ".join(column).strip() for column in hosting.level_columns(kinds))
                rows = (
                    [c.controller, *hosting.level_cells(at, kinds)] for c in its for at in c.levels
                )
                print_table(["Controller", *header], rows)
                lines = [f"  {c.controller}: {hosting.capacity_text(c)}.\n" for c in its]
                if unrated := hosting.unrated_text(its):
                    lines.append(f"  {unrated}\n")
                click.echo(f"\nHosting capacity\n{''.join(lines)}")
        click.echo(
            f"{len(plan)} cases: {done.reused} reused, {summary['failed']} failed. "
            f"Wrote {', '.join(_FILES)} to {out}."
        )
    for line in hosting.failures(done.results):
        click.echo(f"Failed: {line}", err=True)
    sys.exit(1 if summary["failed"] else 0)
