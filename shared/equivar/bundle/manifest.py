"""A bundle's `manifest.json`. Light enough for an agent to import."""

import hashlib
from typing import Any, Final, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictFloat, model_validator

from equivar.control.certificate import Certificate
from equivar.control.der import Der

MANIFEST_FILE = "manifest.json"
FORMAT: Final = 1
FORMAT_WITH_POWER: Final = 2
"""Of a bundle whose curves read or cap p. An agent that knows format 1 only would do neither."""
FORMAT_WITH_TUNING: Final = 3
"""Of one that tunes controls. An earlier release would run its curves under the wrong settings."""
FORMATS = FORMAT, FORMAT_WITH_POWER, FORMAT_WITH_TUNING


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def curve_file(der_id: str) -> str:
    return f"{der_id}.onnx"


class Manifest(BaseModel):
    """Holds no time of day, so that the same study and seed give the same bytes."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="allow")

    format: Literal[1, 2, 3] = 1
    method: str
    seed: int
    study: str
    study_path: str | None = None
    """Where the study was, so that `equivar export` can find it."""
    feeder: str
    feeder_fingerprint: str
    ders: tuple[Der, ...] = Field(min_length=1)
    files: dict[str, str]
    """SHA-256 of each curve file."""
    certificate: Certificate
    tuning: dict[str, dict[str, StrictFloat]] = Field(default={}, exclude_if=lambda each: not each)
    """New settings of regulators and capacitors, as in `equivar.control.panel`."""
    uncertainty: dict[str, float] = {}
    """The `[uncertainty]` table that the curves were trained for; empty for a perfect world."""
    training: dict[str, Any] = {}
    """Figures from training, for people."""

    @model_validator(mode="after")
    def _one_file_per_der(self) -> Self:
        names = [curve_file(der.id) for der in self.ders]
        if sorted(names) != sorted(self.files) or any(set(name) & set("/\\\0") for name in names):
            raise ValueError('"files" must list exactly one "<der id>.onnx" for each DER')
        return self

    @property
    def id(self) -> str:
        """Names the bundle by what it makes a fleet do."""
        names = (curve_file(der.id) for der in self.ders)  # a JSON tool may have reordered them
        files = {name: self.files[name] for name in names}
        tuning = {name: dict(sorted(each.items())) for name, each in sorted(self.tuning.items())}
        ordered = self.model_copy(update={"files": files, "tuning": tuning})
        keys = {"feeder_fingerprint", "ders", "files", "certificate", "tuning"}
        content = ordered.model_dump_json(include=keys)
        return sha256(content.encode())[:12]
