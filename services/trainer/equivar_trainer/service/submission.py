"""The body of `POST /v1/jobs`, with examples, and how a submitted study is laid out on disk."""

import base64
from pathlib import Path, PureWindowsPath
from typing import Self

from fastapi.openapi.models import Example
from pydantic import Field, model_validator

from equivar.errors import InputError
from equivar.files import Folder, read_toml
from equivar.schema import Section, validate
from equivar.study.spec import Devices, Inputs, Method, StudySpec

STUDY_FILE = "study.toml"
MAX_FILES = 100
MAX_STUDY_CHARACTERS = 1_000_000

_EXAMPLE_STUDY = """\
name = "one-inverter"
feeder = { source = "ieee37" }
profiles = { train = "day.csv" }
der = [{ id = "roof", bus = "740", q_max_kvar = 300, p_peak_kw = 500 }]
"""
_EXAMPLE_DAY = """\
time,load:740:kw,pv:roof:kw
2025-06-21 00:00,40,0
2025-06-21 06:00,70,50
2025-06-21 12:00,60,480
2025-06-21 18:00,140,60
"""

JOB_EXAMPLES = {
    "own": Example(
        summary="The trainer's own study, by the paper's method", value={"method": "paper"}
    ),
    "sent": Example(
        summary="A study sent with its profile, which is synthetic",
        value={"method": "paper", "study": _EXAMPLE_STUDY, "files": {"day.csv": _EXAMPLE_DAY}},
    ),
}


class JobRequest(Section):
    method: Method | None = Field(default=None, description="Default: the study's own.")
    inputs: Inputs | None = Field(
        default=None, description='["v"] or ["v", "p"]. Default: the study\'s own.'
    )
    tune: Devices | None = Field(
        default=None,
        description='"regulators", "capacitors", both or neither. Default: the study\'s own.',
    )
    study: str | None = Field(
        default=None,
        max_length=MAX_STUDY_CHARACTERS,
        description="A study file's text. Default: the study that the trainer was started with.",
    )
    files: dict[str, str] = Field(
        default={}, max_length=MAX_FILES, description="Text files, by the study's name for each."
    )
    files_base64: dict[str, str] = Field(
        default={}, max_length=MAX_FILES, description="Other files, in base64."
    )

    @model_validator(mode="after")
    def _files_need_a_study(self) -> Self:
        if self.study is None and (self.files or self.files_base64):
            raise ValueError('files belong to a "study", and none was sent')
        return self


def unpack(request: JobRequest, folder: Path) -> str:
    """Write the study and its files under `folder`, check what it names, and return its name."""
    texts = [(STUDY_FILE, request.study or ""), *request.files.items()]
    for name, text in texts:
        _write(folder, name, text.encode(errors="replace"))
    for name, encoded in request.files_base64.items():
        try:
            content = base64.b64decode("".join(encoded.split()), validate=True)
        except ValueError:
            raise InputError(f'files_base64, "{name}": this is not base64.') from None
        _write(folder, name, content)
    spec = validate(StudySpec, read_toml(folder / STUDY_FILE), STUDY_FILE)
    _check_files_were_sent(spec, Folder(folder, confined=True))
    return spec.name or "study"


def _check_files_were_sent(spec: StudySpec, folder: Folder) -> None:
    """For an early answer. The job's own reading is confined too, whatever this misses."""
    named = []
    source = spec.feeder.source.strip()
    if _is_path(source):
        named.append(("feeder.source", source))
    if spec.profiles:
        for key, sources in ("train", spec.profiles.train), ("run", spec.profiles.run):
            named += [(f"profiles.{key}", each.file) for each in sources if each.file is not None]
    problems = []
    for key, name in named:
        try:
            folder.file(name, key)
        except InputError:
            problems.append(
                f'{STUDY_FILE}, {key}: "{name}" is not among the files sent with the study. It '
                'cannot name a path on the server: send the file in "files", by a relative name.'
            )
    if problems:
        raise InputError(*problems)


def _is_path(feeder_source: str) -> bool:
    """A built-in name has no folder and no suffix. A SimBench code may hold a dot and digits."""
    path = PureWindowsPath(feeder_source)  # which splits at either kind of slash
    return len(path.parts) > 1 or path.suffix[1:].isalpha() or feeder_source.startswith("~")


def _write(folder: Path, name: str, content: bytes) -> None:
    relative = Path(name.replace("\\", "/"))
    if relative.is_absolute() or ".." in relative.parts or not 0 < len(relative.parts) <= 10:
        raise InputError(f'files, "{name}": a name must be a path inside the study\'s folder.')
    try:
        (folder / relative).parent.mkdir(parents=True, exist_ok=True)
        with (folder / relative).open("xb") as file:
            file.write(content)
    except FileExistsError:
        raise InputError(f'files, "{name}": another file of the study has this name.') from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", "Not a file name")
        raise InputError(f'files, "{name}": it cannot be stored. {cause}.') from None
