import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from equivar.errors import InputError, counted, listing
from equivar_cli.options import PATH, json_option, study_argument
from equivar_cli.output import print_json, progress_bars, warn
from equivar_cli.starter.tuning import tune_command

if TYPE_CHECKING:
    from equivar.study.model import Study

_PRINTED_NODES = 3


@click.command("check")
@study_argument
@click.option("--plot", type=PATH, metavar="FILE.html", help="Draw the profiles as they were read.")
@json_option
def command(study_path: Path | None, as_json: bool, plot: Path | None = None) -> None:
    """Say what a study's files hold, or list every problem in them."""
    from equivar import load_study
    from equivar.simulation.survey import survey
    from equivar.study.as_is import as_is
    from equivar.study.zones import limits_text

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
    load_kva, baseline = study.feeder.load_kva.sum(), as_is(study).baseline.title
    lines = [
        ("Study", study.name),
        ("Feeder", f"{found['feeder']}: {found['buses']} buses, {load_kva.real:.1f} kW nominal"),
        ("DERs", f"{len(study.ders)}: {listing(f'{d.id} at {d.bus}' for d in study.ders)}"),
        ("Band", limits_text(study.band, study.bus_bands)),
        *_profile_lines("Train", found["train"], baseline),
        *_profile_lines("Run", found["run"], baseline),
    ]
    for title, text in lines:
        click.echo(f"{title:<14}{text}".rstrip())
    if study.panels:
        _print_controls(study, found)
    if study_path and (hint := found["run"]["tuning_hint"] or found["train"]["tuning_hint"]):
        where = "" if found["run"]["tuning_hint"] else " That is on the train profile."
        click.echo(f"\n{textwrap.fill(hint['reason'] + where, 100)}")
        click.echo(f"\n  {tune_command(study_path, hint['devices'])}")
    if found["invented_solar"]:
        click.echo(f"\n{textwrap.fill(found['invented_solar'], 100)}")
    count = len(found["warnings"])
    click.echo(f"\nNo problems, and {counted(count, 'warning')}." if count else "\nNo problems.")


def _print_controls(study: "Study", found: dict[str, Any]) -> None:
    """A line for each, which ends in its lock or bounds."""
    from equivar.study.controls import by_control

    training, width = study.spec.training, max(len(panel.name) for panel in study.panels) + 2
    tables = by_control(training.control, study.panels, study.name)
    click.echo(f"\n{'Operations of':<{width + 2}}{'Train':>7}{'Run':>7}  Settings")
    for panel in study.panels:
        counts = "".join(f"{found[key]['operations'][panel.name]:>7,}" for key in ("train", "run"))
        settings = (f"{key} {x:g} {panel.unit_of(key)}" for key, x in panel.settings.items())
        text = ", ".join(settings)
        if table := tables.get(panel.name):
            bounds = (
                f"{key} from {low:g} to {high:g}" for key, (low, high) in table.bounds.items()
            )
            text += "; locked" if table.locked else f"; {', '.join(bounds)}"
        click.echo(f"  {panel.name:<{width}}{counts}  {text}")
    if training.tune:
        click.echo(f"`train` tunes the {' and '.join(training.tune)}.")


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


def _profile_lines(title: str, found: dict[str, Any], baseline: str) -> list[tuple[str, str]]:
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
            f"  {baseline}",
            f"{voltages.format(**found)}; {found['violation_steps']} steps out of band",
        ),
        *_place_lines(found["out_of_band"]),
        ("  Loading", loading_text(found)),
    ]


def _place_lines(found: dict[str, Any]) -> list[tuple[str, str]]:
    """The nodes that are longest outside, and the one that is furthest."""
    if not found["nodes"]:
        return []
    nodes, count = found["nodes"][:_PRINTED_NODES], found["node_count"]
    nodes += [] if found["furthest"] in nodes else [found["furthest"]]
    supplied = "{customers:,} of {all_customers:,} {counted}".format(**found)
    if found["counted"] != "customers":
        supplied += " (the feeder gives no numbers of customers)"
    each = (
        "{node}: {minutes:,.10g} min, at worst {v_pu:.4f} p.u., {excess_pu:.4f} past {limit_pu:g}"
    )
    lines = [
        ("  Out of band", f"{counted(count, 'node')}, with {supplied}"),
        *(("", each.format(**node)) for node in nodes),
    ]
    return lines + ([("", f"and {count - len(nodes):,} more")] if count > len(nodes) else [])
