"""The formats by name, where their files go, and what to know before using them."""

from collections.abc import Iterable
from pathlib import Path

from equivar.errors import InputError, listing, suggestion
from equivar.export import ieee1547, opendss, sunspec, table
from equivar.export.settings import runs_short_of_kva
from equivar.export.writing import Format
from equivar.study.model import Study

FORMATS = {
    "ieee1547": ieee1547.FORMAT,
    "sunspec": sunspec.FORMAT,
    "opendss": opendss.FORMAT,
    "csv": table.FORMAT,
}


def format_named(name: str) -> Format:
    if name not in FORMATS:
        hint = suggestion(name, FORMATS) or f" There are {listing(FORMATS)}."
        raise InputError(f'there is no format "{name}".{hint}')
    return FORMATS[name]


def default_destination(bundle: Path, name: str) -> Path:
    """Beside the bundle, whose folder may hold nothing else."""
    folder, chosen = bundle.resolve() if bundle.name in ("", "..") else bundle, format_named(name)
    return folder.with_name(f"{folder.name}-{name}{'' if chosen.each else chosen.suffix}")


def check_destination(paths: Iterable[Path], bundle: Path | None, study: Study) -> None:
    """Refuse, before any long work, to write into the bundle or over one of the study's files."""
    inputs = {path.resolve() for path in (*study.files, study.path) if path}
    for path in paths:
        if bundle and path.resolve().is_relative_to(bundle.resolve()):
            raise InputError(
                f"{path}: a bundle's folder may hold nothing else. Give another --out."
            )
        if path.resolve() in inputs:
            raise InputError(f"{path}: the study reads this file. Give another --out.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is a folder or a device, and --out must name a file.")
        if blocking := [parent for parent in path.parents if parent.is_file()]:
            raise InputError(f"{blocking[0]}: this is a file, and a folder is needed.")


def caveats(name: str, study: Study, written: list[Path]) -> list[str]:
    """Where an inverter may not do what was simulated, and files that may be taken for new.

    In `study`, the DERs with `curtail` are those that were given a curve that caps p.
    """
    chosen, found = FORMATS[name], {}
    short = [der for der in study.ders if der.priority == "active" and runs_short_of_kva(der)]
    found[
        "While curtailed, {} ran with q cut to fit s_kva at the available power. An inverter "
        'uses the room that curtailing frees, and so may give more q. Set priority = "reactive".'
    ] = [der.id for der in short if der.curtail]
    if chosen.each:
        found[
            "The study gives no s_kva for {}, so q is a share of the nameplate shown. An inverter "
            "with another rating would give other kvar: set s_kva and train again."
        ] = [der.id for der in study.ders if der.s_kva is None]
        found["The folder also holds {}, which this export did not write."] = sorted(
            path.name for path in written[0].parent.glob(f"*{chosen.suffix}") if path not in written
        )
    texts = [text.format(listing(names)) for text, names in found.items() if names]
    return texts + (chosen.caveats(study) if chosen.caveats else [])
