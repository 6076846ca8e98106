import shlex
import sys
from dataclasses import asdict
from pathlib import Path

import click

from equivar.errors import InputError, counted, listing
from equivar_cli.options import PATH, json_option
from equivar_cli.output import print_json, warn
from equivar_cli.starter.tuning import tune_command


def _site(text: str) -> tuple[str, float]:
    bus, _, size = text.rpartition(":")
    try:
        kvar = float(size)
    except ValueError:
        kvar = 0.0
    if not bus.strip() or not 1e-3 <= kvar <= 1e8:
        raise InputError(f'--der "{text}": write BUS:KVAR with kvar above 0, as in 18:300.')
    return bus.strip(), kvar


def _limits(text: str) -> tuple[float, float] | None:
    if text.strip().lower() == "auto":
        return None
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        low = high = 0.0
    if not 0.5 <= low < high <= 1.5:
        raise InputError(
            f'--band "{text}": write auto, or LOW:HIGH in p.u. between 0.5 and 1.5, lowest first, '
            "as in 0.94:1.06."
        )
    return low, high


def _import_the_engine_alone() -> None:
    """It would spend half a second on importing pandas, for tables that `init` never asks for."""
    if "pandas" not in sys.modules:
        sys.modules["pandas"] = None  # type: ignore[assignment]
        try:
            import opendssdirect  # noqa: F401
        finally:
            del sys.modules["pandas"]


@click.command("init")
@click.argument("source", metavar="FEEDER")
@click.option(
    "--der",
    "sites",
    metavar="BUS:KVAR",
    multiple=True,
    help="A DER and its reactive limit; repeat for more. Default: the feeder's own generators, "
    "or proposed sites.",
)
@click.option(
    "--rooftops",
    "rooftop_kw",
    type=float,
    metavar="KW",
    help="A DER with this much solar at every house: each single-phase load of an OpenDSS model, "
    "on its own phase, or each loaded bus of any other feeder.",
)
@click.option(
    "--band",
    metavar="LOW:HIGH",
    default="0.95:1.05",
    show_default=True,
    help="The voltage limits in p.u., or auto for the nearest band that the feeder often leaves "
    "and that the DERs can restore.",
)
@click.option(
    "--curtail",
    is_flag=True,
    help="Let the DERs give up active power, so that each also learns a curve that caps it.",
)
@click.option("--out", type=PATH, required=True, metavar="DIR", help="Folder for study.toml.")
@json_option
def command(
    source: str,
    sites: tuple[str, ...],
    rooftop_kw: float | None,
    band: str,
    out: Path,
    as_json: bool,
    curtail: bool = False,
) -> None:
    """Write a commented study for a feeder, ready to run.

    FEEDER is a .toml, .m, .mat, .json or .dss file, or a name such as ieee37, case33bw,
    pandapower:mv_oberrhein or simbench:1-LV-rural1--2-sw. With example:valley, a synthetic OpenDSS
    model with regulators and solar is written beside the study. No file is ever overwritten.
    """
    from equivar.control.der import Band
    from equivar_cli.starter.study import write_study

    if rooftop_kw is not None and not 1e-3 <= rooftop_kw <= 1e8:
        raise InputError(f"--rooftops {rooftop_kw:g}: give each roof's peak in kW, above 0.")
    path, wanted, limits = out / "study.toml", [_site(text) for text in sites], _limits(band)
    if source.lower().endswith(".dss"):
        _import_the_engine_alone()
    given = Band(*limits) if limits else None
    made = write_study(source, wanted, path, band=given, rooftop_kw=rooftop_kw, curtail=curtail)
    warn(made.notes)
    low, high = made.band.v_min_pu, made.band.v_max_pu
    if as_json:
        ders = [{"id": der.id, "bus": der.bus, "q_max_kvar": der.q_max_kvar} for der in made.ders]
        written = {"study": str(path), "v_min_pu": low, "v_max_pu": high, "ders": ders}
        hint = asdict(made.tuning_hint) if made.tuning_hint else None
        rest = {"exempt": list(made.exempt), "tuning_hint": hint, "warnings": made.notes}
        print_json(written | rest)
        return
    for paragraph in filter(None, [made.exemption, made.finding]):
        click.echo(f"{paragraph}\n")
    if made.model_files:
        click.echo(f"Wrote the synthetic model: {listing(map(str, made.model_files))}.")
    count, study = len(made.ders), shlex.quote(str(path))
    click.echo(
        f"Wrote {path}: {counted(count, 'DER')} and a band of {low:g} to {high:g} p.u. "
        "Its comments say how they were chosen. Next:\n\n"
        f"  equivar check {study}\n"
        f"  equivar train {study} --out {shlex.quote(str(out / 'models'))}\n"
        f"  equivar compare {study} --report {shlex.quote(str(out / 'report.html'))}"
    )
    if made.tuning_hint:
        click.echo(
            f"\n{made.tuning_hint.reason} To fit the controls' settings with the curves, train "
            f"with:\n\n  {tune_command(path, made.tuning_hint.devices)}"
        )
