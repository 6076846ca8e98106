"""The commented study file that `equivar init` writes."""

import os
import re
import textwrap
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from equivar.control.der import Band, Der
from equivar.errors import InputError
from equivar.feeder.load import read_feeder
from equivar.feeder.simbench import simbench_code
from equivar.feeder.spec import FeederSpec
from equivar.files import Folder
from equivar.profiles.load import Setting, load_profiles
from equivar.profiles.spec import ProfilesSpec
from equivar.schema import validate
from equivar.study.spec import StudySpec
from equivar_cli.starter import sites
from equivar_cli.starter.band import USUAL, Choice, choose_band

_MODEL = '# model = "linear"  # the default is "ac"\n'
_CONTROLS = """\
# Regulator taps and capacitors stay where they settle at nominal load, so voltages run high when
# the load is light. To let them switch during a run, uncomment:
# controls = "live"
"""
_SYNTHETIC_DAY = """\
# With no [profiles] table, the curves are fitted on a synthetic day of households and sun, and run
# on that day with every load moved by up to ±10 %. For your own data, with the columns time,
# load:<bus>:kw and pv:<der id>:kw, uncomment:
# [profiles]
# train = "train.csv"
# run = "run.csv"
"""
_SIMBENCH_WEEKS = """\
# SimBench's own year, 2016, in steps of 15 minutes. The curves are fitted on one week of each
# season and judged on another, which they have not seen. A period is [first day, last day].
[profiles]
train = "simbench"
train_periods = [
    [2016-01-11, 2016-01-17],
    [2016-04-11, 2016-04-17],
    [2016-07-11, 2016-07-17],
    [2016-10-10, 2016-10-16],
]
run_periods = [
    [2016-01-18, 2016-01-24],
    [2016-04-18, 2016-04-24],
    [2016-07-18, 2016-07-24],
    [2016-10-17, 2016-10-23],
]
"""
_DER_KEYS = """\
# p_peak_kw sets the solar of a synthetic day. Add q_min_kvar where it is not -q_max_kvar, and
# s_kva where the inverter's rating limits q at high power.
"""


@dataclass(frozen=True)
class Written:
    ders: list[Der]
    band: Band
    notes: list[str]


def write_study(source: str, wanted: Sequence[tuple[str, float]], path: Path) -> Written:
    """Write a new study at `path`, with a DER for each (bus, kvar) of `wanted` if it has any."""
    if os.path.lexists(path):
        raise InputError(f"{path} already exists. Remove it, or choose another --out.")
    folder = Folder()
    feeder = read_feeder(FeederSpec(source=source), folder, "FEEDER")
    placed = sites.given(feeder, wanted) if wanted else sites.own(feeder) or sites.proposed(feeder)
    if folder.used:
        name, source = folder.used[0].stem, _seen_from(path.parent, folder.used[0])
    else:
        name = source.rpartition(":")[2].strip()

    draft = _text(name, source, placed, Choice(USUAL, "", True))
    spec = validate(StudySpec, tomllib.loads(draft), path.name)
    setting = Setting(folder, path.name, source, placed.ders, spec.seed)
    _, run = load_profiles(spec.profiles or ProfilesSpec(), setting, feeder)
    choice = choose_band(feeder, placed.ders, run)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(_text(name, source, placed, choice))
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    notes = [*feeder.notes, *([] if choice.meaningful else [choice.reason])]
    return Written(placed.ders, choice.band, notes)


def _seen_from(folder: Path, file: Path) -> str:
    """Relative if the two lie close, so that they can move together; otherwise absolute."""
    folder, file = folder.resolve(), file.parent.resolve() / file.name
    if file.is_relative_to(folder.parent):
        return Path(os.path.relpath(file, folder)).as_posix()
    return file.as_posix()


def _text(name: str, source: str, placed: sites.Sites, choice: Choice) -> str:
    option = _CONTROLS if source.lower().endswith(".dss") else _MODEL
    band = _table("[limits]", v_min_pu=choice.band.v_min_pu, v_max_pu=choice.band.v_max_pu)
    first, *others = (
        _table("[[der]]", id=d.id, bus=d.bus, q_max_kvar=d.q_max_kvar, p_peak_kw=d.p_peak_kw)
        for d in placed.ders
    )
    parts = [
        _table(
            "# Written by `equivar init`. Paths are relative to this file.", format=1, name=name
        ),
        _table("[feeder]", source=source) + option,
        _comment(choice.reason) + band,
        _SIMBENCH_WEEKS if simbench_code(source) else _SYNTHETIC_DAY,
        _comment(placed.reason) + _DER_KEYS + first,
        *others,
    ]
    return "\n".join(parts)


def _table(heading: str, **values: object) -> str:
    tidy = {k: int(v) if isinstance(v, float) and v.is_integer() else v for k, v in values.items()}
    return f"{heading}\n{tomli_w.dumps(tidy)}"


def _comment(text: str) -> str:
    lines = textwrap.wrap(re.sub(" ?%", "\N{NO-BREAK SPACE}%", text), 98)
    return "".join(f"# {line}\n" for line in lines).replace("\N{NO-BREAK SPACE}", " ")
