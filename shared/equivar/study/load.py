"""From a study file to a `Study`, reporting as many problems at once as can be found."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

from equivar.control.der import Band, Der
from equivar.errors import InputError
from equivar.feeder.base import Feeder
from equivar.feeder.load import read_feeder
from equivar.files import Folder, read_toml
from equivar.profiles.load import load_profiles
from equivar.profiles.schedule import Schedule
from equivar.schema import validate
from equivar.study.model import Study
from equivar.study.spec import StudySpec

BUILTIN_STUDY = Path(__file__).with_name("builtin.toml")


def load_study(
    path: str | PathLike[str] | None = None,
    *,
    run_profiles: str | PathLike[str] | None = None,
    confined: bool = False,
) -> Study:
    """Read a study file, or the built-in study.

    `run_profiles` is a file to simulate in place of the study's own. Pass `confined` for a study
    from the network: it may then name only files in its own folder, and none that can run code.
    """
    file = BUILTIN_STUDY if path is None else Path(path)
    if file.is_dir():
        file /= "study.toml"
    spec = validate(StudySpec, read_toml(file), file.name)
    study = build_study(spec, Folder(file.parent, confined), file.name)
    return study if path is None or confined else replace(study, path=file.resolve())


def build_study(spec: StudySpec, folder: Folder, origin: str) -> Study:
    """Read the files that `spec` names. `origin` is the study's file name, for errors."""
    feeder = read_feeder(spec.feeder, folder, f"{origin}, feeder.source")
    ders = tuple(
        Der(
            id=der.id,
            bus=der.bus,
            q_min_kvar=-der.q_max_kvar if der.q_min_kvar is None else der.q_min_kvar,
            q_max_kvar=der.q_max_kvar,
            p_peak_kw=der.p_peak_kw,
            s_kva=der.s_kva,
        )
        for der in spec.der
    )
    problems = _der_problems(ders, feeder, origin)
    try:
        profiles = load_profiles(spec.profiles, folder, origin, feeder, ders, spec.seed)
        train, run = (Schedule(each, feeder, ders) for each in profiles)
    except InputError as error:
        raise InputError(*problems, *error.problems) from None
    if problems:
        raise InputError(*problems)
    band = Band(spec.limits.v_min_pu, spec.limits.v_max_pu)
    name = spec.name or Path(origin).stem
    return Study(name, spec, feeder, ders, band, train, run, files=tuple(folder.used))


def _der_problems(ders: tuple[Der, ...], feeder: Feeder, origin: str) -> list[str]:
    problems, seen = [], set()
    for number, der in enumerate(ders, 1):
        where = f'{origin}, der #{number} ("{der.id}")'
        if der.id.casefold() in seen:
            problems.append(f"{where}: an earlier DER has this id, apart from letter case at most.")
        seen.add(der.id.casefold())
        try:
            feeder.der_bus(der.bus)
        except InputError as error:
            problems.append(f"{where}: {error}")
    return problems
