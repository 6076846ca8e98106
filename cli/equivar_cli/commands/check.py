import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from equivar.errors import InputError, counted, listing
from equivar_cli.options import PATH, json_option, study_argument
from equivar_cli.output import print_json, progress_bars, warn

if TYPE_CHECKING:
    from equivar.study.model import Study


@click.command("check")
@study_argument
@click.option("--plot", type=PATH, metavar="FILE.html", help="Draw the profiles as they were read.")
@json_option
def command(study_path: Path | None, as_json: bool, plot: Path | None = None) -> None:
    """Say what a study's files hold, or list every problem in them."""
    from equivar import load_study
    from equivar.simulation.survey import survey

    notes: tuple[str, ...] = ()
    try:
        if plot is not None:
            _check_page_path(plot)
        study = load_study(study_path)
        notes = study.notes
        if plot is not None:  # first, since it shows why a power flow diverges
            _write_page(study, plot)
        with progress_bars() as progress:
            found = survey(study, progress)
    except InputError as error:
        warn(notes)
        if as_json:
            print_json({"ok": False, "problems": error.problems, "warnings": notes})
        count = len(error.problems)
        click.echo(f"Error: {counted(count, 'problem')} found.", err=True)
        for problem in error.problems:
            click.echo(f"  {problem}", err=True)
        sys.exit(2)
    warn(found["warnings"])
    if as_json:
        print_json({"ok": True, "problems": [], **found})
        return
    band, load_kva = study.band, study.feeder.load_kva.sum()
    lines = [
        ("Study", study.name),
        ("Feeder", f"{found['feeder']}: {found['buses']} buses, {load_kva.real:.1f} kW nominal"),
        ("DERs", f"{len(study.ders)}: {listing(f'{d.id} at {d.bus}' for d in study.ders)}"),
        ("Band", f"{band.v_min_pu:g} to {band.v_max_pu:g} p.u."),
        *_profile_lines("Train", found["train"]),
        *_profile_lines("Run", found["run"]),
    ]
    for title, text in lines:
        click.echo(f"{title:<14}{text}".rstrip())
    count = len(found["warnings"])
    click.echo(f"\nNo problems, and {counted(count, 'warning')}." if count else "\nNo problems.")


def _check_page_path(path: Path) -> None:
    from equivar_trainer.report.files import check_writable

    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f'{path}: the plot is a web page, so its name must end in ".html".')
    check_writable(path)


def _write_page(study: "Study", path: Path) -> None:
    from equivar_trainer.report.files import write_file
    from equivar_trainer.report.profile_page import profile_page

    write_file(path, profile_page(study))
    click.echo(f"Wrote {path}", err=True)


def _profile_lines(title: str, found: dict[str, Any]) -> list[tuple[str, str]]:
    from equivar.plant.loading import loading_text

    periods = listing((" to ".join(pair).replace("T", " ") for pair in found["periods"]), 4)
    gaps = "{filled_values} values filled, {dropped_steps} steps left out".format(**found)
    voltages = "{v_min_pu:.4f} p.u. at {v_min_bus} to {v_max_pu:.4f} p.u. at {v_max_bus}"
    return [
        ("", ""),
        (title, found["label"]),
        ("  Period", periods),
        ("  Steps", "{steps} of {step_minutes:g} min".format(**found)),
        ("  Gaps", gaps if found["filled_values"] or found["dropped_steps"] else "none"),
        ("  Load", "{load_kwh:.1f} kWh, peak {load_peak_kw:.1f} kW".format(**found)),
        ("  DER output", "{der_kwh:.1f} kWh, peak {der_peak_kw:.1f} kW".format(**found)),
        (
            "  No control",
            f"{voltages.format(**found)}; {found['violation_steps']} steps out of band",
        ),
        ("  Loading", loading_text(found)),
    ]
