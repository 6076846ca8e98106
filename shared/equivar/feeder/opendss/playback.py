"""Storage and dispatched units, recorded from the engine's own time series as steps are wanted."""

from threading import Lock

import numpy as np

from equivar.arrays import ComplexArray
from equivar.errors import InputError
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.feeder.opendss.untouched import PROTECTION, UntouchedModel

_recording = Lock()
"""A service reads one schedule from several threads, and an engine is for one at a time."""
_latest: dict[tuple[object, ...], "Recording"] = {}
"""Each study reads its feeder anew, and most use it both to train and to run."""


def recording(feeder: OpenDssFeeder, mode: str, step_s: int, count: int) -> "Recording":
    """Of `count` steps. Nothing is solved until some of them are read."""
    key = feeder.content_digest, mode, step_s, count
    with _recording:
        if key not in _latest:
            _latest.clear()
            _latest[key] = Recording(feeder, mode, step_s, count)
        return _latest[key]


class Recording:
    """`recording[a:b]` is what the feeder's `played_back` elements draw in those steps.

    A battery's charge depends on all that went before, so the engine runs every earlier step too.
    """

    def __init__(self, feeder: OpenDssFeeder, mode: str, step_s: int, count: int) -> None:
        self._feeder, self._mode, self._step_s = feeder, mode, step_s
        self._kva = np.zeros((count, len(feeder.played_back)), dtype=complex)
        self._known = self._solved = 0
        self._model: UntouchedModel | None = None

    def __getitem__(self, steps: slice, /) -> ComplexArray:
        wanted = range(len(self._kva))[steps]
        with _recording:
            if wanted and wanted.stop > self._known:
                self._record(wanted.stop)
        return self._kva[steps]

    def __getstate__(self) -> dict[str, object]:
        """An engine does not pickle, so a copy that needs further steps starts again."""
        return vars(self) | {"_model": None}

    def _record(self, stop: int) -> None:
        if self._model is None:
            self._model, self._solved = UntouchedModel(self._feeder), 0
            self._model.engine.do(*(f"disable {kind}.*" for kind in PROTECTION))  # as in a run
            self._model.start(self._mode, self._step_s)
        for step in range(self._solved, stop):
            self._model.solve(step)  # if it fails, its last iteration counts, as on its monitors
            self._kva[step] = self._model.drawn_kva(self._feeder.played_back)
            if not np.isfinite(self._kva[step]).all():
                self._model = None
                raise InputError(
                    f"{self._feeder.name}: OpenDSS's own {self._mode} run finds no power flow at "
                    f"hour {(step + 1) * self._step_s / 3600:g}, so its storage and dispatch "
                    "cannot be played back. Check the shapes' values and units."
                )
            self._known = self._solved = step + 1
        if stop == len(self._kva):
            self._model = None
