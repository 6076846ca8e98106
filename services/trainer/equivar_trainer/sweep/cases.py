"""What a sweep is made of: one controller on one variant of one study, packed for any worker."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Lock
from typing import Any

from equivar.control.der import VIOLATION_TOLERANCE_PU, Der
from equivar.control.inverter import AS_IS
from equivar.errors import EquivarError, InputError
from equivar.files import Folder
from equivar.metrics import METRICS
from equivar.profiles.spec import ProfilesSpec, SourceSpec
from equivar.simulation.simulate import simulate
from equivar.simulation.survey import total_power
from equivar.study.as_is import as_is
from equivar.study.invented import invented_solar
from equivar.study.load import build_study, load_study
from equivar.study.model import Study
from equivar.study.spec import CLOSED_LOOP, StudySpec
from equivar_trainer.comparison.controllers import (
    TUNED,
    TUNING,
    code_notes,
    make_fleet,
    without_events,
)
from equivar_trainer.comparison.reach import run_opf
from equivar_trainer.comparison.tuned import Search

MAX_BYTES = 512 * 2**20
"""A study's files travel to each worker in memory."""
MAX_CASES, MAX_PV_SCALE = 1_000_000, 100
_RELEASE = version("equivar")
_METRICS_FORMAT = 3
"""Part of a case's key, so that a kept result which lacks some of today's metrics is not reused."""
_ONE_AT_A_TIME = Lock()
"""Training sets the process's thread counts, so the threads of one worker take turns."""


@dataclass(frozen=True)
class Plan:
    """What `run_sweep` runs. Every combination of its parts is a case.

    Attributes:
        studies: Paths of study files. None is the built-in study.
        seeds: For synthetic profiles and for training. None is the study's own.
        pv_scales: Factors on the solar, above 0 and at most 100.
        controllers: "none", "as-is", "opf", or any that `compare` knows.
        keep_ratings: Whether the inverters keep their size while the solar is scaled.

    Raises:
        InputError: For a factor or a seed out of range, or for no case or more than a million.

    Examples:
        >>> from equivar_trainer import Plan
        >>> len(Plan(seeds=(0, 1), pv_scales=(1, 1.5, 2), controllers=("none", "ieee1547")))
        12
    """

    studies: tuple[str | Path | None, ...] = (None,)
    seeds: tuple[int | None, ...] = (None,)
    pv_scales: tuple[float, ...] = (1.0,)
    controllers: tuple[str, ...] = ("none", CLOSED_LOOP)
    keep_ratings: bool = False

    def __post_init__(self) -> None:
        if not 0 < len(self) <= MAX_CASES:
            raise InputError(f"a sweep has from 1 to {MAX_CASES:,} cases, not {len(self):,}.")
        for scale in self.pv_scales:
            if not 0 < scale <= MAX_PV_SCALE:
                raise InputError(
                    f"a PV level is above 0 and at most {MAX_PV_SCALE}, not {scale:g}."
                )
        for seed in self.seeds:
            if seed is not None and not 0 <= seed < 2**63:
                raise InputError(f"a seed is from 0 to 2^63 − 1, not {seed}.")

    def __len__(self) -> int:
        return len(self.studies) * len(self.seeds) * len(self.pv_scales) * len(self.controllers)


@dataclass(frozen=True)
class Result:
    """A case with its `metrics`, or with the `error` that stopped it."""

    study: str
    seed: int | None
    pv_scale: float
    controller: str
    metrics: dict[str, Any] | None = None
    warnings: tuple[str, ...] = ()
    error: str | None = None


@dataclass(frozen=True, eq=False)
class Parcel:
    """A study with the content of its files, for a worker that does not share the user's disk."""

    name: str
    spec: StudySpec
    """It names its files as `files` does, and has a `profiles` table."""
    files: Mapping[str, bytes]
    digest: str
    """Of the files' names and content."""

    @contextmanager
    def unpacked(self) -> Iterator[Folder]:
        with TemporaryDirectory(prefix="equivar-sweep-") as root:
            for name, content in self.files.items():
                path = Path(root, name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
            yield Folder(Path(root))


def pack(path: Path | None) -> Parcel:
    """Read and check a study. Its files keep their places relative to one another."""
    study = load_study(path)
    spec, profiles = study.spec, study.spec.profiles or ProfilesSpec()
    places = {_place(file) for file in study.files}
    if sum(place.stat().st_size for place in places) > MAX_BYTES:
        raise InputError(f"{path}: a swept study's files may hold {MAX_BYTES >> 20} MB in all.")
    base = os.path.commonpath([place.parent for place in places] or [Path()])
    names = {place: place.relative_to(base).as_posix() for place in places}
    folder = Folder(path if path and path.is_dir() else Path(path or "").parent)

    def moved(name: str) -> str:
        try:
            return names.get(_place(folder.file(name.strip(), "")), name)
        except InputError:  # a built-in name
            return name

    def all_moved(sources: tuple[SourceSpec, ...]) -> tuple[SourceSpec, ...]:
        return tuple(s.model_copy(update={"file": s.file and moved(s.file)}) for s in sources)

    sources = {"train": all_moved(profiles.train), "run": all_moved(profiles.run)}
    feeder = spec.feeder.model_copy(update={"source": moved(spec.feeder.source)})
    spec = spec.model_copy(
        update={"feeder": feeder, "profiles": profiles.model_copy(update=sources)}
    )
    files = {names[place]: place.read_bytes() for place in sorted(places)}
    hashes = [(name, hashlib.sha256(content).hexdigest()) for name, content in files.items()]
    return Parcel(study.name, spec, files, hashlib.sha256(repr(hashes).encode()).hexdigest())


def _place(file: Path) -> Path:
    """A linked file stays where the link is, since it may name its neighbours."""
    return file.parent.resolve() / file.name


@dataclass(frozen=True, eq=False)
class Case:
    blank: Result
    """Says which case this is."""
    parcel: Parcel
    keep_ratings: bool
    release: str = _RELEASE

    @cached_property
    def key(self) -> str:
        """Changes with anything that the result depends on."""
        parcel, case = self.parcel, self.blank
        study = parcel.digest, parcel.spec.model_dump_json(exclude={"name", "seed"})
        variant = case.seed, float(case.pv_scale), case.controller, self.keep_ratings
        code = self.release, _METRICS_FORMAT, *METRICS
        if case.controller == "opf" and parcel.spec.feeder.controls != "frozen":
            code = *code, "free taps"  # a kept OPF that left them to their controls is not reused
        return hashlib.sha256(repr((code, study, variant)).encode()).hexdigest()[:32]


def cases_of(plan: Plan) -> Iterator[Case | Result]:
    """Reads each study when its turn comes. One that cannot be read gives failed results."""
    variants = list(product(plan.seeds, plan.pv_scales, plan.controllers))
    names = set()
    for path in plan.studies:
        try:
            parcel = pack(None if path is None else Path(path))
        except Exception as error:
            yield from (Result(str(path), *variant, error=describe(error)) for variant in variants)
            continue
        name = f"{parcel.name} ({path})" if parcel.name in names else parcel.name
        names.add(name)
        for seed, scale, controller in variants:
            blank = Result(name, parcel.spec.seed if seed is None else seed, scale, controller)
            yield Case(blank, parcel, plan.keep_ratings)


def run_case(case: Case) -> Result:
    """Never raises: a failure is a result."""
    try:
        if case.release != _RELEASE:
            raise InputError(f"a worker has Equivar {_RELEASE}, and the sweep {case.release}.")
        with _ONE_AT_A_TIME, case.parcel.unpacked() as folder:
            spec, scale = case.parcel.spec, case.blank.pv_scale
            assert spec.profiles is not None
            solar = {"solar_scale": spec.profiles.solar_scale * scale}
            changes = {"seed": case.blank.seed, "profiles": spec.profiles.model_copy(update=solar)}
            study = build_study(spec.model_copy(update=changes), folder, case.blank.study)
            # Only after building, since synthetic solar is sized by the ratings.
            grown = _with_more_solar if case.keep_ratings else _scaled
            study = replace(study, ders=tuple(grown(der, scale) for der in study.ders))
            return _measured(case.blank, study, 1.0 if case.keep_ratings else scale)
    except Exception as error:
        return replace(case.blank, error=describe(error))


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, EquivarError) else f"{type(error).__name__}: {error}"


def _with_more_solar(der: Der, scale: float) -> Der:
    """The curve of a cap starts at the peak, so a peak left behind would always curtail."""
    return replace(der, p_peak_kw=der.p_peak_kw and der.p_peak_kw * scale) if der.curtail else der


def _scaled(der: Der, scale: float) -> Der:
    return replace(
        der,
        q_min_kvar=der.q_min_kvar * scale,
        q_max_kvar=der.q_max_kvar * scale,
        p_peak_kw=der.p_peak_kw and der.p_peak_kw * scale,
        s_kva=der.s_kva and der.s_kva * scale,
    )


def _measured(blank: Result, study: Study, size: float) -> Result:
    """`size` is the factor on the inverters' ratings."""
    study, notes = without_events(study)
    name, tuning = blank.controller, study.tuning
    if name == "opf":
        run = run_opf(study)
    elif name == AS_IS:
        run = simulate(study, as_is(study, size))
    elif name == TUNED:
        own = as_is(study, size)
        tuning = Search().alone(own).tuning
        run = simulate(study.tuned(tuning), own)
    elif name == "none":
        run = simulate(study)
    else:
        fleet = make_fleet(name, study)
        run, tuning = simulate(study, fleet), fleet.tuning
    if name in ("none", AS_IS) and (invented := invented_solar(study)):
        notes += (invented,)
    above = run.worst.over_pu > VIOLATION_TOLERANCE_PU
    metrics = run.metrics() | {
        "overvoltage_steps": int(above.sum()),
        "solar_peak_kw": float(total_power(study)[1].max()),
        "v_limit_pu": max(band.v_max_pu for band in study.limits.bands),
        "der_available_kwh": _available_kwh(study),
    }
    if name in TUNING:
        metrics["tuning"] = {control: dict(values) for control, values in tuning.items()}
    return replace(
        blank, metrics=metrics, warnings=(*notes, *code_notes(name, study), *run.warnings)
    )


def _available_kwh(study: Study) -> float:
    """What the DERs would produce if none were curtailed."""
    total_kw = sum(float(part.der_kw.clip(0).sum()) for part in study.run.parts())
    return total_kw * study.run.profiles.step_minutes / 60
