"""From a study's `[profiles]` table to its training and run profiles."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from equivar.control.der import Der
from equivar.feeder.base import Feeder
from equivar.files import Folder
from equivar.profiles.model import Column, Profiles
from equivar.profiles.spec import ProfilesSpec
from equivar.profiles.synthetic import synthetic_day


def load_profiles(
    spec: ProfilesSpec | None,
    folder: Folder,
    origin: str,
    feeder: Feeder,
    ders: Sequence[Der],
    seed: int,
) -> tuple[Profiles, Profiles]:
    """The training and the run profiles. `origin` is the study's file name, for errors."""
    if spec is None:
        train = synthetic_day(feeder, ders, seed)
    else:
        train = _read(folder.file(spec.train, f"{origin}, profiles.train"))
    if spec is not None and spec.run is not None:
        return train, _read(folder.file(spec.run, f"{origin}, profiles.run"))
    values = train.table[0 : len(train)]
    noise = np.random.default_rng([seed, 1]).uniform(-0.1, 0.1, values.shape)
    noise *= [column.kind == "load" for column in train.columns]
    return train, replace(train, label=f"{train.label}, loads ±10 %", table=values * (1 + noise))


def _read(path: Path) -> Profiles:
    frame = pd.read_csv(path, index_col=0, parse_dates=True)
    times = frame.index.to_numpy().astype("datetime64[s]")
    columns = tuple(Column._make(name.split(":")) for name in frame.columns)
    step = float((times[1] - times[0]).astype(int)) / 60
    return Profiles(path.name, times, step, columns, frame.to_numpy(dtype=float))
