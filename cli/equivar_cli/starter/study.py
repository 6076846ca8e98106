"""The commented study file that `equivar init` writes."""

import os
import re
import textwrap
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tomli_w

from equivar.control.channels import CAP
from equivar.control.der import Band, Der
from equivar.errors import listing
from equivar.feeder.base import Feeder, FeederSpec
from equivar.feeder.levels import nominal_kv, upstream_of_substation
from equivar.feeder.load import EXAMPLE, read_feeder
from equivar.files import Folder
from equivar.plant.base import Scenarios
from equivar.profiles.load import Setting, load_profiles
from equivar.profiles.schedule import Schedule
from equivar.profiles.shapes import is_opendss
from equivar.profiles.spec import ProfilesSpec
from equivar.progress import Progress, ambient_stage
from equivar.schema import validate
from equivar.simulation.tuning_hint import TuningHint, tuning_hint
from equivar.study.as_is import as_is
from equivar.study.invented import invented_solar
from equivar.study.model import Study
from equivar.study.spec import StudySpec
from equivar.study.uncertainty import TYPICAL_UNCERTAINTY
from equivar_cli.starter import sites
from equivar_cli.starter.band import USUAL, Choice, judge_band, search_band
from equivar_cli.starter.example import written_example
from equivar_cli.starter.files import check_new, write_new
from equivar_cli.starter.periods import own_profiles, profiles_table
from equivar_cli.starter.trial import Trial, for_trial
from equivar_cli.starter.tuning import commented_table

_MODEL = '# model = "linear"  # the default is "ac"\n'
_CONTROLS = """\
# As the model's ControlMode has it. Regulators and capacitors act at once if "live", wait for their
# delays if "timed", and stay where the nominal load leaves them if "frozen".
controls = "{}"
"""
_EXEMPT_HINT = "To judge it too, remove this key. A [[limits.zone]] gives it a band of its own."
_UNCERTAINTY = """\
# The curves are trained to hold the band when each DER's meter, the source voltage and the lines'
# impedance are off by up to this much. That costs some loss, since they keep a margin from the
# band's edges, and some training time. Without this table they are fitted to perfect meters, and
# the smallest error can leave the feeder just outside the band for hours.
"""
_DER_KEYS = """\
# p_peak_kw sizes a DER's solar. q_min_kvar is needed where it is not -q_max_kvar, and s_kva where
# the inverter has a rating. With priority = "reactive", p gives way to q at that rating, as in
# IEEE 1547-2018; with "active", q gives way.
"""
_CURTAIL_HINT = f"""\
# Where q alone cannot hold the band, add `curtail = true` to a DER, or use `init --curtail`. It
# then learns a {CAP.title} curve too.
"""
_CURTAIL = f"""\
# A DER with `curtail = true` learns a {CAP.title} curve too, which caps its active power.
"""


@dataclass(frozen=True)
class Written:
    ders: list[Der]
    band: Band
    notes: list[str]
    finding: str = ""
    """How the feeder fares in the band, if `notes` does not say."""
    exempt: Sequence[str] = ()
    exemption: str = ""
    """Why those buses are not judged."""
    tuning_hint: TuningHint | None = None
    model_files: Sequence[Path] = ()
    """Those of the example, which are written beside the study."""


def write_study(
    source: str,
    wanted: Sequence[tuple[str, float]],
    path: Path,
    *,
    band: Band | None = USUAL,
    rooftop_kw: float | None = None,
    curtail: bool = False,
) -> Written:
    """Write a new study at `path`, with a DER for each (bus, kvar) of `wanted` if it has any.

    With no `band`, one is searched for. `rooftop_kw` adds a DER of that peak at every house.
    `curtail` lets every DER that has active power be capped.
    """
    check_new(path)
    if source.strip().lower() == EXAMPLE:
        with written_example(path.parent) as files:
            made = write_study(
                str(files[0]), wanted, path, band=band, rooftop_kw=rooftop_kw, curtail=curtail
            )
        return replace(made, model_files=files)
    folder = Folder()
    with ambient_stage("Reading the feeder") as progress:
        feeder, options = _as_operated(source, folder, progress)
    with ambient_stage("Reading the profiles"):
        profiles = profiles_table(feeder, source)
    if folder.used:
        name, source = folder.used[0].stem, _seen_from(path.parent, folder.used[0])
    else:
        name = source.rpartition(":")[2].strip()
    with ambient_stage("Placing the DERs"):
        placed = _with_power_keys(_placed(feeder, wanted, rooftop_kw, profiles), curtail)
    with ambient_stage("Reading the profiles"):
        train, run = _schedules(feeder, source, placed.ders, profiles)
    exempt, feeder = upstream_of_substation(feeder), for_trial(feeder, run)
    draft = _table("[feeder]", source=source) + "".join(map(_der_table, placed.ders))
    spec, ders = validate(StudySpec, tomllib.loads(draft), path.name), tuple(placed.ders)
    study = Study(name, spec, feeder, ders, USUAL, train, run, bus_bands=dict.fromkeys(exempt))
    own, invented = as_is(study), invented_solar(study)
    trial, exemption = Trial(feeder, ders, run, exempt, own), _exemption(feeder, exempt)
    choice = search_band(trial) if band is None else judge_band(trial, band)
    choice = replace(choice, reason=f"{choice.reason} {invented}".strip())

    limits = _limits_table(choice, exempt, exemption)
    hint = tuning_hint(study, trial.buses_outside(choice.band), trial.controls)
    tables = [_table("[feeder]", source=source) + options, limits, profiles]
    if hint:
        tables.append(_comment(hint.reason) + commented_table(hint.devices, study.panels))
    text = _text(name, tables, placed)
    validate(StudySpec, tomllib.loads(text), path.name)
    write_new(path, text)
    notes = [*feeder.notes, *run.notes, *own.notes]
    if curtail and (powerless := [der.id for der in placed.ders if not der.curtail]):
        notes.append(f"--curtail leaves out {listing(powerless)}, where the peak power is 0.")
    if choice.meaningful:
        return Written(placed.ders, choice.band, notes, choice.reason, exempt, exemption, hint)
    return Written(placed.ders, choice.band, [*notes, choice.reason], "", exempt, exemption, hint)


def _exemption(feeder: Feeder, exempt: Sequence[str]) -> str:
    if not exempt:
        return ""
    kv = nominal_kv(feeder)
    buses = listing(f"{bus} ({kv[bus]:.4g} kV)" for bus in exempt)
    return f"Exempt from the band, as upstream of the substation transformer: bus {buses}."


def _limits_table(choice: Choice, exempt: Sequence[str], exemption: str) -> str:
    band = _table("[limits]", v_min_pu=choice.band.v_min_pu, v_max_pu=choice.band.v_max_pu)
    if exempt:
        band += _table(_comment(f"{exemption} {_EXEMPT_HINT}").rstrip(), exempt=list(exempt))
    return _comment(choice.reason) + band


def _as_operated(source: str, folder: Folder, progress: Progress) -> tuple[Feeder, str]:
    """The feeder with its controls as its model has them, and the rest of its `[feeder]` table."""
    feeder = read_feeder(FeederSpec(source=source, controls="live"), folder, "FEEDER", progress)
    if not is_opendss(feeder):
        return feeder, _MODEL
    if not feeder.plant().switchgear.names:
        return feeder, ""
    if (controls := feeder.own_controls) != "live":
        spec = FeederSpec(source=source, controls=controls)
        feeder = read_feeder(spec, folder, "FEEDER", progress)
    return feeder, _CONTROLS.format(controls)


def _placed(
    feeder: Feeder, wanted: Sequence[tuple[str, float]], rooftop_kw: float | None, profiles: str
) -> sites.Sites:
    given = sites.given(feeder, wanted) if wanted else None
    if rooftop_kw is not None:
        return sites.rooftops(feeder, rooftop_kw, given)
    return given or sites.own(feeder) or sites.proposed(feeder, _peak(feeder, profiles))


def _with_power_keys(placed: sites.Sites, curtail: bool) -> sites.Sites:
    ders = [
        replace(der, priority="reactive", curtail=curtail and bool(der.p_peak_kw))
        for der in placed.ders
    ]
    return replace(placed, ders=ders)


def _peak(feeder: Feeder, profiles: str) -> Scenarios | None:
    """The heaviest step to train on, if a model has shapes: its nominal load may then be any."""
    if own_profiles(feeder) is None:
        return None
    train = _schedules(feeder, "", (), profiles)[0]
    parts = train.parts(len(feeder.buses) + len(train.profiles.columns))
    step = int(np.concatenate([part.load_kva.real.sum(axis=1) for part in parts]).argmax())
    return train[step : step + 1]


def _schedules(
    feeder: Feeder, source: str, ders: Sequence[Der], profiles: str
) -> tuple[Schedule, Schedule]:
    """What the study will train on and run, given the text of its `[profiles]` table."""
    spec = ProfilesSpec.model_validate(tomllib.loads(profiles).get("profiles", {}))
    seed = StudySpec.model_fields["seed"].default
    return load_profiles(spec, Setting(Folder(), "study.toml", source, ders, seed), feeder)


def _seen_from(folder: Path, file: Path) -> str:
    """Relative if the two lie close, so that they can move together; otherwise absolute."""
    folder, file = folder.resolve(), file.parent.resolve() / file.name
    if file.is_relative_to(folder.parent):
        return Path(os.path.relpath(file, folder)).as_posix()
    return file.as_posix()


def _text(name: str, tables: Sequence[str], placed: sites.Sites) -> str:
    first, *others = map(_der_table, placed.ders)
    curtailing = _CURTAIL if any(der.curtail for der in placed.ders) else _CURTAIL_HINT
    parts = [
        _table(
            "# Written by `equivar init`. Paths are relative to this file.", format=1, name=name
        ),
        *tables,
        _UNCERTAINTY + _table("[uncertainty]", **TYPICAL_UNCERTAINTY.model_dump()),
        _comment(placed.reason) + _DER_KEYS + curtailing + first,
        *others,
    ]
    return "\n".join(parts)


def _der_table(der: Der) -> str:
    keys = {
        "q_max_kvar": der.q_max_kvar,
        "q_min_kvar": None if der.q_min_kvar == -der.q_max_kvar else der.q_min_kvar,
        "p_peak_kw": der.p_peak_kw,
        "s_kva": der.s_kva,
        "priority": der.priority,
        "curtail": der.curtail or None,
    }
    given = {key: value for key, value in keys.items() if value is not None}
    return _table("[[der]]", id=der.id, bus=der.bus, **given)


def _table(heading: str, **values: object) -> str:
    tidy = {k: int(v) if isinstance(v, float) and v.is_integer() else v for k, v in values.items()}
    return f"{heading}\n{tomli_w.dumps(tidy)}"


def _comment(text: str) -> str:
    lines = textwrap.wrap(re.sub(" ?%", "\N{NO-BREAK SPACE}%", text), 98)
    return "".join(f"# {line}\n" for line in lines).replace("\N{NO-BREAK SPACE}", " ")
