"""From a study's `[profiles]` table to its training and run schedules."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path

from equivar.control.der import Der
from equivar.errors import InputError, listing
from equivar.feeder.base import Feeder
from equivar.feeder.pandapower.networks import simbench_code
from equivar.files import Folder
from equivar.profiles.guard import guard_notes
from equivar.profiles.model import DEFAULT_DAY, Profiles
from equivar.profiles.ratings import der_peaks_kw, steady_kw
from equivar.profiles.schedule import Schedule
from equivar.profiles.shapes import held_notes, model_profiles, unused_shapes_notes
from equivar.profiles.spec import ProfilesSpec, SourceSpec
from equivar.profiles.synthetic import sampled, synthetic_days
from equivar.profiles.transform import (
    nominal_factors,
    perturbed,
    resampled,
    with_load_factors,
    with_steady,
    within,
)

_SIMBENCH_MONDAYS = date(2016, 1, 11), date(2016, 4, 11), date(2016, 7, 11), date(2016, 10, 10)
_SIMBENCH_NOTE = (
    "No profiles are named, so SimBench's year is used: the weeks from 11 January, 11 April, "
    '11 July and 10 October 2016 for training, and the week after each for the run. Set "train_'
    'periods" and "run_periods" under [profiles] for others.'
)
_GENERATED_STEPS_CHECKED = 1440


@dataclass(frozen=True)
class Setting:
    """What profiles need from the rest of a study. `origin` is its file name, for errors."""

    folder: Folder
    origin: str
    feeder_source: str
    ders: Sequence[Der]
    seed: int

    def place(self, key: str) -> str:
        return f"{self.origin}, profiles.{key}"


def load_profiles(
    spec: ProfilesSpec,
    setting: Setting,
    feeder: Feeder,
    run_file: Path | None = None,
    notes: Sequence[str] = (),
) -> tuple[Schedule, Schedule]:
    """The training and run schedules, each with `notes`. `run_file` replaces the study's run."""
    notes = list(notes)
    if not spec.train:
        spec = _with_default_source(spec, setting, notes)
    sources = *spec.train, *spec.run
    days_of_model = [source.days for source in sources if source.source == "model"]
    if not days_of_model:
        notes += unused_shapes_notes(feeder)
    if len(days_of_model) < len(sources) or run_file:
        notes += held_notes(feeder, setting.ders)
    found: dict[str, Profiles] = {}
    problems: list[str] = []
    whole = None
    try:
        whole = _source(spec, "train", setting, feeder)
        found["train"] = within(whole, spec.train_periods, setting.place("train_periods"))
    except InputError as error:
        problems += error.problems
    try:
        if run_file is not None:
            found["run"] = _replacement(run_file, spec, setting, feeder)
        elif spec.run or (spec.run_periods and whole):
            source = _source(spec, "run", setting, feeder) if spec.run or not whole else whole
            found["run"] = within(source, spec.run_periods, setting.place("run_periods"))
    except InputError as error:
        problems += error.problems
    if problems:
        raise InputError(*dict.fromkeys(problems))

    notes += guard_notes(feeder, setting.ders, max(days_of_model, default=None))
    if spec.scale_to_nominal:
        found = _scaled_to_nominal(found, feeder, spec.scale_to_nominal == "bus", notes)

    def schedule(profiles: Profiles) -> Schedule:
        noted = replace(profiles, notes=(*notes, *profiles.notes))
        return Schedule(noted, feeder, setting.ders, spec.load_scale, spec.solar_scale)

    def checked(profiles: Profiles, sources: Sequence[SourceSpec]) -> Schedule:
        bound = schedule(profiles)
        generated = bool(sources) and sources[0].source in ("synthetic", "sampled", "model")
        bound.note_odd_solar(_GENERATED_STEPS_CHECKED if generated else len(bound))
        return bound

    train = checked(found["train"], spec.train)
    if "run" in found:
        return train, checked(found["run"], () if run_file else spec.run or spec.train)
    run = schedule(perturbed(found["train"], setting.seed))
    run.notes = train.notes
    return train, run


def file_problems(spec: ProfilesSpec, setting: Setting) -> list[str]:
    """What is wrong with the profile files, as far as can be told without a feeder."""
    problems: list[str] = []
    for key, sources in (("train", spec.train), ("run", spec.run)):
        try:
            if sources and sources[0].file is not None:
                _files(sources, spec, setting.folder, setting.place(key), None, ())
        except InputError as error:
            problems += error.problems
    return problems


def _with_default_source(spec: ProfilesSpec, setting: Setting, notes: list[str]) -> ProfilesSpec:
    if simbench_code(setting.feeder_source) is None:
        if spec.run:
            notes.append(f'{setting.origin} names no "train", so training uses a synthetic day.')
        return spec.model_copy(update={"train": (SourceSpec(source="synthetic"),)})
    spec = spec.model_copy(update={"train": (SourceSpec(source="simbench"),)})
    if spec.run or spec.train_periods or spec.run_periods:
        return spec
    notes.append(_SIMBENCH_NOTE)
    weeks = {
        key: tuple((day + timedelta(n), day + timedelta(n + 6)) for day in _SIMBENCH_MONDAYS)
        for key, n in (("train_periods", 0), ("run_periods", 7))
    }
    return spec.model_copy(update=weeks)


def _source(spec: ProfilesSpec, key: str, setting: Setting, feeder: Feeder) -> Profiles:
    sources = spec.train if key == "train" else spec.run
    first, ders = sources[0], setting.ders
    seed = setting.seed + (key == "run") if first.seed is None else first.seed
    if first.source is None:
        return _files(sources, spec, setting.folder, setting.place(key), feeder, ders)
    if first.source == "sampled":
        return _generated(
            sampled(feeder, ders, first, seed, spec.step_minutes or 1.0), feeder, ders
        )
    if first.source == "synthetic":
        start = first.start or DEFAULT_DAY
        profiles = synthetic_days(feeder, ders, seed, first.days, start, first.household_kw)
        profiles = _generated(profiles, feeder, ders)
    elif first.source == "model":
        profiles = model_profiles(feeder, ders, first, seed, setting.place(key))
    elif (code := simbench_code(setting.feeder_source)) is not None:
        from equivar.profiles.simbench import simbench_year

        profiles = simbench_year(code)
    else:
        raise InputError(f'{setting.place(key)}: "simbench" needs a feeder named simbench:CODE.')
    return resampled(profiles, spec.step_minutes, setting.place("step_minutes"))


def _generated(profiles: Profiles, feeder: Feeder, ders: Sequence[Der]) -> Profiles:
    """With each generator that is not solar held steady, and the other DERs' sun marked."""
    steady, peaks_kw = steady_kw(feeder, ders), der_peaks_kw(feeder, ders)[0]
    sunny = tuple(name for name, peak_kw in peaks_kw.items() if peak_kw and name not in steady)
    return replace(with_steady(profiles, steady), synthetic_sun=sunny)


def _files(
    sources: Sequence[SourceSpec],
    spec: ProfilesSpec,
    folder: Folder,
    where: str,
    feeder: Feeder | None,
    ders: Sequence[Der],
) -> Profiles:
    from equivar.profiles.reading.merge import read_files
    from equivar.profiles.reading.targets import Targets

    return read_files(sources, folder, where, Targets(feeder, ders), spec.step_minutes)


def _replacement(path: Path, spec: ProfilesSpec, setting: Setting, feeder: Feeder) -> Profiles:
    """Read as the first of the study's files that it resembles, or else with no options."""
    from equivar.profiles.reading.header import MisfitError

    folder = setting.folder if setting.folder.confined else replace(setting.folder, root=Path())
    plain = SourceSpec(file=str(path))
    attempts = {
        source.model_copy(update={"file": plain.file}).model_dump_json(): source
        for source in (*spec.run, *spec.train)
        if source.file is not None and source != SourceSpec(file=source.file)
    }
    errors = []
    for model in (*attempts.values(), plain):
        source = model.model_copy(update={"file": plain.file})
        try:
            profiles = _files([source], spec, folder, "profiles", feeder, setting.ders)
        except InputError as error:
            errors.append(error)
            continue
        if model is plain:
            return profiles
        note = f"{path.name} was read with the options that the study gives for {model.file}."
        return replace(profiles, notes=(note, *profiles.notes))
    raise next((error for error in errors if not isinstance(error, MisfitError)), errors[0])


def _scaled_to_nominal(
    found: dict[str, Profiles], feeder: Feeder, per_bus: bool, notes: list[str]
) -> dict[str, Profiles]:
    """The run takes the training's factors, so that a heavier week stays heavier."""
    train = found["train"]
    factors = nominal_factors(train, feeder, per_bus)
    buses = dict.fromkeys(
        c.name for each in found.values() for c in each.columns if c.kind == "load"
    )
    if factors:
        low, high = min(factors.values()), max(factors.values())
        by = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
        notes.append(
            f"Loads were multiplied by {by}, which brings the 97th percentile of "
            f"{'each bus' if per_bus else 'their total'} in {train.label} to the nominal load."
        )
        factors = factors if per_bus else dict.fromkeys(buses, low)
    if unscaled := [bus for bus in buses if bus not in factors]:
        notes.append(
            f"The load at bus {listing(unscaled)} was not scaled to nominal: its nominal load or "
            f"its 97th percentile in {train.label} is not positive."
        )
    return {key: with_load_factors(each, factors) for key, each in found.items()}
