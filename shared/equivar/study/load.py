"""From a study file to a `Study`, reporting as many problems at once as can be found."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from equivar.control.der import Band, Der
from equivar.errors import InputError
from equivar.feeder.base import Feeder, FeederSpec
from equivar.feeder.levels import is_opendss
from equivar.feeder.load import read_feeder
from equivar.files import Folder, read_toml
from equivar.profiles.load import Setting, file_problems, load_profiles
from equivar.profiles.spec import ProfilesSpec, SourceSpec
from equivar.progress import ambient_stage
from equivar.schema import Section, validate
from equivar.study.controls import by_control
from equivar.study.event_check import event_problems
from equivar.study.events import EmulationSpec
from equivar.study.model import Study
from equivar.study.spec import MAX_DERS, DerSpec, LimitsSpec, StudySpec
from equivar.study.zones import bus_bands

BUILTIN_STUDY = Path(__file__).with_name("builtin.toml")
_MAX_PROBLEMS = 200
"""Keeps the message readable where one mistake repeats for thousands of DERs."""

UNKNOWN = "\0"
"""Stands for a feeder or a bus that the study fails to name. That is already reported."""

Table = TypeVar("Table", bound=Section)


def load_study(
    path: str | PathLike[str] | None = None,
    *,
    run_profiles: str | PathLike[str] | None = None,
    confined: bool = False,
) -> Study:
    """Read and check a study, with its feeder and its profiles.

    Args:
        path: A study file, or a folder with a `study.toml`. Default: the built-in study, which is
            five DERs on the IEEE 37-node feeder on a synthetic day.
        run_profiles: A file of profiles to simulate in place of the study's own.
        confined: For a study from the network. It may then name only files in its own folder, and
            none that can run code.

    Returns:
        The study. Its `notes` say what was left out, mended or assumed.

    Raises:
        InputError: With all the problems that can be found at once, each with its file and place.

    Examples:
        >>> from equivar import load_study
        >>> load_study()
        <Study "ieee37-synthetic-day": 5 DERs on ieee37, 0.97 to 1.03 p.u., 1,440 steps of 1 min>
    """
    file = BUILTIN_STUDY if path is None else Path(path)
    with suppress(OSError):  # reading the file will report it
        file = file / "study.toml" if file.is_dir() else file
        if confined:
            Folder(file.parent, confined).file(file.name, "study")
        elif not file.exists():
            file = Folder().file(str(file), "study")
    folder, notes = Folder(file.parent, confined), list[str]()
    data = read_toml(file, notes)
    if not data:
        raise InputError(f"{file.name}: the file is empty. `equivar init` writes a study.")
    run_file = None if run_profiles is None else Path(run_profiles)
    try:
        spec = validate(StudySpec, data, file.name)
    except InputError as error:
        problems = list(error.problems)
        try:
            build_study(salvage(data), folder, file.name, run_file)
        except InputError as further:
            problems += further.problems
        raise _all_of(problems) from None
    study = build_study(spec, folder, file.name, run_file, notes)
    return study if path is None or confined else replace(study, path=file.resolve())


def build_study(
    spec: StudySpec,
    folder: Folder,
    origin: str,
    run_file: Path | None = None,
    notes: Sequence[str] = (),
) -> Study:
    """Read the files that `spec` names. `origin` is the study's file name, for errors."""
    ders = tuple(
        Der(
            id=der.id,
            bus=der.bus,
            q_min_kvar=-der.q_max_kvar if der.q_min_kvar is None else der.q_min_kvar,
            q_max_kvar=der.q_max_kvar,
            p_peak_kw=der.p_peak_kw,
            s_kva=der.s_kva,
            curtail=der.curtail,
            priority=der.priority,
        )
        for der in spec.der
    )
    profiles = spec.profiles or ProfilesSpec()
    setting = Setting(folder, origin, spec.feeder.source, ders, spec.seed)
    try:
        with ambient_stage("Reading the feeder") as progress:
            feeder = read_feeder(spec.feeder, folder, f"{origin}, feeder.source", progress)
    except InputError as error:
        problems = [] if spec.feeder.source == UNKNOWN else list(error.problems)
        problems += _der_problems(ders, None, origin) + file_problems(profiles, setting)
        raise _all_of(problems) from None
    problems = _der_problems(ders, feeder, origin)
    try:
        own_bands = bus_bands(spec.limits, feeder, origin)
    except InputError as error:
        problems += error.problems
    try:
        if is_opendss(feeder) and feeder.panels:  # frozen controls may keep their tables
            by_control(spec.training.control, feeder.panels, origin)
    except InputError as error:
        problems += error.problems
    try:
        with ambient_stage("Reading the profiles"):
            train, run = load_profiles(profiles, setting, feeder, run_file, notes)
    except InputError as error:
        problems += [*error.problems, *event_problems(spec, feeder, ders, origin)]
        raise _all_of(problems) from None
    if problems := problems + event_problems(spec, feeder, ders, origin, len(run)):
        raise _all_of(problems)
    band = Band(spec.limits.v_min_pu, spec.limits.v_max_pu)
    name, files = spec.name or Path(origin).stem, tuple(folder.used)
    return Study(name, spec, feeder, ders, band, train, run, files=files, bus_bands=own_bands)


def _der_problems(ders: tuple[Der, ...], feeder: Feeder | None, origin: str) -> list[str]:
    problems, seen = [], set()
    for number, der in enumerate(ders, 1):
        where = f'{origin}, der #{number} ("{der.id}")'
        if der.id.casefold() in seen:
            problems.append(f"{where}: an earlier DER has this id, apart from letter case at most.")
        seen.add(der.id.casefold())
        try:
            if feeder is not None and der.bus != UNKNOWN:
                feeder.der_bus(der.bus)
        except InputError as error:
            problems.append(f"{where}: {error}")
    return problems


def _all_of(problems: list[str]) -> InputError:
    problems = list(dict.fromkeys(problems))
    if (more := len(problems) - _MAX_PROBLEMS) > 0:
        problems[_MAX_PROBLEMS:] = [f"There are {more} more problems."]
    return InputError(*problems)


def salvage(data: dict[str, Any]) -> StudySpec:
    """The valid parts of a study that fails validation, fit only for finding more problems."""
    ders = [
        DerSpec.model_construct(
            id=str(der.get("id", f"#{number}")), bus=str(der.get("bus", UNKNOWN)), q_max_kvar=1.0
        )
        for number, der in enumerate(map(_table, _listed(data.get("der"))[:MAX_DERS]), 1)
    ]
    feeder = data.get("feeder")
    feeder = _valid(FeederSpec, {"source": feeder} if isinstance(feeder, str) else _table(feeder))
    profiles = _table(data.get("profiles"))
    for key in ("train", "run"):
        given = _listed(profiles.get(key))
        sources = [_valid(SourceSpec, each) for each in given]
        profiles[key] = [source for source in sources if source is not None]
        if not all(sources) or not given:  # periods would be tested against other profiles
            profiles.pop(f"{key}_periods", None)
    if not profiles["train"]:
        profiles.pop("run_periods", None)
    sound = {"feeder": {"source": UNKNOWN}, "der": [{"id": "a", "bus": UNKNOWN, "q_max_kvar": 1}]}
    events = _valid(StudySpec, sound | {"event": data.get("event", [])})
    assert events is not None
    return events.model_copy(
        update={
            "feeder": feeder or events.feeder,
            "der": ders,
            "limits": _valid(LimitsSpec, _table(data.get("limits"))) or events.limits,
            "profiles": _valid(ProfilesSpec, profiles),
            "emulation": _valid(EmulationSpec, _table(data.get("emulation"))) or events.emulation,
        }
    )


def _valid(model: type[Table], data: Any) -> Table | None:
    """`data` without the keys that are wrong, if that is enough to make it valid."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        wrong = {item["loc"][0] for item in error.errors() if item["loc"]}
    if not isinstance(data, dict) or not wrong & data.keys():
        return None
    return _valid(model, {key: value for key, value in data.items() if key not in wrong})


def _table(value: Any) -> dict[str, Any]:
    return dict(value) if isinstance(value, dict) else {}


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
