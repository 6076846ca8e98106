"""The layout of a store of recorded runs. A change that an older release would misread, or
replay wrongly, takes a new format number.
"""

import os
import sqlite3
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from equivar.arrays import Vector
from equivar.control.der import OwnDer
from equivar.control.inverter import AS_IS
from equivar.errors import InputError
from equivar.simulation.snapshot import Snapshot
from equivar.simulation.world import World
from equivar.study.model import Study
from equivar.wire.grid import Mode

FORMAT = 1
"""Of a new store, and for as long as its runs need no later one."""
LATEST_FORMAT = 3
POWERS = "p_kw", "p_produced_kw", "p_max_kw"
"""As in a `Reading`. The cap is infinite where there is none."""
_APPLICATION = 0x45515652  # "EQVR"

_SCHEMA = f"""
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, started TEXT, first_round INTEGER, last_round INTEGER, study TEXT,
    header TEXT
);
CREATE TABLE rounds (
    run INTEGER REFERENCES runs ON DELETE CASCADE, last_round INTEGER, rows BLOB,
    UNIQUE (run, last_round)
);
CREATE TABLE changes (
    number INTEGER PRIMARY KEY AUTOINCREMENT, run INTEGER REFERENCES runs ON DELETE CASCADE,
    round INTEGER, time TEXT, type TEXT, data TEXT
);
CREATE INDEX changes_by_run ON changes (run, type);
CREATE TABLE files (bundle TEXT, name TEXT, content BLOB, UNIQUE (bundle, name));
CREATE TABLE checkpoint (id INTEGER PRIMARY KEY CHECK (id = 1), content TEXT);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


CHECKSUMS = """
CREATE TABLE IF NOT EXISTS checksums (
    run INTEGER REFERENCES runs ON DELETE CASCADE, last_round INTEGER, crc32 INTEGER,
    UNIQUE (run, last_round)
)"""
"""Of each blob in `rounds`, as SQLite keeps none. A store may lack them, or some of them."""


class Outcome(IntEnum):
    """What became of one DER in one round."""

    CURVE = 0
    """Set by the active bundle's curve at the fleet's ε."""
    CUSTOM = 1
    MISSED = 2
    REJECTED = 3
    FAULT = 4
    """An emulated drop or outage took the measurement."""
    COLLAPSED = 5


class Header(BaseModel):
    study_path: str | None
    study_digest: str
    nodes: tuple[str, ...]
    ders: tuple[str, ...]
    start: Snapshot
    compiled: bool | None = None
    """Whether Equivar's own power flow solved it, not an engine. None where that was not noted."""
    has_powers: bool = False
    """Whether rows hold `POWERS`, as they do if a DER can produce less than is available."""
    controls: tuple[str, ...] = ()
    """The regulators and capacitors whose positions the rows hold."""

    @property
    def is_of_earlier_release(self) -> bool:
        """Of 0.2 or before, which wrote no `controls`."""
        return "controls" not in self.model_fields_set

    @property
    def least_format(self) -> int:
        """The earliest whose readers get this run right."""
        if self.controls:
            return 3
        return 2 if self.has_powers or self.start.seed is not None else 1

    @property
    def row(self) -> np.dtype[Any]:
        """The `rows` blob is an array of these."""
        nodes, ders = (len(self.nodes),), (len(self.ders),)
        scalars = [("round", "<i8"), ("step", "<i8"), ("loss_kw", "<f8")]
        arrays = [("v_pu", "<f8", nodes), ("q_kvar", "<f8", ders), ("outcome", "u1", ders)]
        powers = [(name, "<f8", ders) for name in POWERS if self.has_powers]
        taps = [("taps", "<f8", (len(self.controls),))] if self.controls else []
        return np.dtype([*scalars, *arrays, *powers, *taps])


class Settings(BaseModel):
    """What the operator has set besides events. It outlasts a restart."""

    mode: Mode
    bundle: str | None = None
    previous_bundle: str | None = None
    bundle_round: int = 0
    launch_mode: Mode
    """The options that the grid was started with. One that differs at a restart takes effect."""
    launch_bundle: str | None = None
    speed: float = 1.0
    launch_speed: float = 1.0


class Totals(BaseModel):
    """What the rounds of an episode add up to. Each of the library's `METRICS` is a further key."""

    model_config = ConfigDict(extra="allow")

    episode: int
    """The run that it began with."""
    first_operations: list[int]
    """The count of each live control at that time."""
    rounds: int = 0
    violation_rounds: int = 0
    diverged_rounds: int = 0
    steps: int = 0
    missed_rounds: dict[str, int] = {}
    refused_rounds: dict[str, int] = {}
    der_available_kwh: list[float] = []
    der_curtailed_kwh: list[float] = []
    """Both are empty where nothing can be curtailed."""

    def model_post_init(self, context: Any) -> None:
        """Release 0.2 kept the curtailment by DER alone."""
        self.metrics.setdefault("curtailed_kwh", sum(self.der_curtailed_kwh, 0.0))

    @property
    def metrics(self) -> dict[str, Any]:
        assert self.model_extra is not None
        return self.model_extra


class Checkpoint(BaseModel):
    study_digest: str
    settings: Settings
    world: Snapshot
    totals: Totals | None = None


def sampled_powers(world: World) -> tuple[Vector, Vector, Vector]:
    """`POWERS` of the round that `world` has just left."""
    last = world.sampled
    return last.scenario.der_kw[0], last.produced.der_kw[0], last.p_max_kw


def study_digest(study: Study) -> str:
    """Tells whether a study is the one that was recorded. Only training reads its uncertainty."""
    settings = study.spec.model_dump_json(exclude_defaults=True, exclude={"uncertainty"})
    return study.digest(settings + AS_IS * any(isinstance(der, OwnDer) for der in study.ders))


def connect(path: Path, *, write: bool = False) -> sqlite3.Connection:
    """Open a store. Only `write` makes a new one, and never out of another program's file."""
    if not write and not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    try:
        uri = f"{path.resolve().as_uri()}?{'mode=rwc' if write else _reading_mode(path)}"
        database = sqlite3.connect(uri, uri=True, check_same_thread=False)
        if write and not database.execute("SELECT 1 FROM sqlite_master").fetchone():
            database.executescript(_SCHEMA)
        application, version = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version")
        )
    except sqlite3.Error as error:
        raise InputError(f"{path}: it cannot be opened as a store of runs: {error}.") from None
    if application != _APPLICATION or not FORMAT <= version <= LATEST_FORMAT:
        database.close()
        if application != _APPLICATION:
            raise InputError(f"{path}: this is not a store of Equivar runs.")
        raise InputError(
            f"{path}: its format is {version}, and this release reads {FORMAT} to {LATEST_FORMAT}."
        )
    return database


def _reading_mode(path: Path) -> str:
    """SQLite makes files beside a store even to read it, unless told that nobody is writing."""
    at_rest = not path.with_name(f"{path.name}-wal").exists()
    writable = os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)
    return "mode=ro&immutable=1" if at_rest and not writable else "mode=ro"


def way_forward(path: Path) -> str:
    """What to do about a store that a grid cannot use."""
    return (
        f"Choose another --store, or move {path.name} away, with any {path.name}-wal and -shm "
        "beside it: the grid then starts a new one."
    )
