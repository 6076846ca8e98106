"""Running a recorded run again, and comparing every round with the record.

Events, random faults, power flows and the bundle's curves are all computed afresh. Only what the
grid could not have known comes from the record: who missed a round, and custom agents' setpoints.
"""

from collections import deque
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from equivar.arrays import Matrix, Vector
from equivar.bundle.manifest import curve_file
from equivar.bundle.runtime import OnnxCurve
from equivar.control.channels import Channels
from equivar.errors import InputError
from equivar.plant.base import Scenarios
from equivar.progress import Progress, quiet
from equivar.simulation.agents import followed
from equivar.simulation.world import World
from equivar.study.as_is import as_is
from equivar.study.events import Event
from equivar.study.load import load_study
from equivar.wire.grid import Change
from equivar_grid.runs.format import POWERS, Outcome, sampled_powers, study_digest
from equivar_grid.runs.reader import Reader, Rows

_EVENT: TypeAdapter[Event] = TypeAdapter(Event)
_SOLVER_TOLERANCE_PU = 1e-6
"""What Equivar's power flow and the OpenDSS engine are held to agree to."""
_SOLVER_TOLERANCE_SHARE = 1e-4
"""The same for the loss, and for q as a share of its range, which a steep curve magnifies."""
_ROUNDING_PU, _ROUNDING_SHARE = 1e-12, 1e-9
"""The same between two builds of Equivar's own, which may add in another order."""


@dataclass
class Comparison:
    run: int
    rounds: int = 0
    first_different_round: int | None = None
    largest_difference_pu: float = 0.0
    largest_difference_kvar: float = 0.0
    tolerance_pu: float = 0.0
    """What a round may differ by, beyond rounding: 0 unless another power flow solved it."""
    largest_difference_kw: float = 0.0
    """In the power that a DER produced."""
    by_earlier_release: bool = False

    @property
    def identical(self) -> bool:
        return self.first_different_round is None


def replay(
    reader: Reader, run: int, study_path: Path | None = None, progress: Progress = quiet
) -> Comparison:
    """`study_path` says where the recorded study is now, if it has moved."""
    header = reader.header(run)
    result = Comparison(run, by_earlier_release=header.is_of_earlier_release)
    study = load_study(study_path or header.study_path)
    if study_digest(study) != header.study_digest:  # as it is not, if the grid ran as-is
        study = as_is(study).study
    if study_digest(study) != header.study_digest:
        raise InputError(
            f"{study.path or 'the built-in study'}: it, or a file that it names, is not as it was "
            f"when run {run} was recorded. Give the original with --study."
        )
    world = (_NettingWorld if header.compiled is None else World)(study, header.start)
    if header.compiled != world.plant.is_compiled:
        result.tolerance_pu = _SOLVER_TOLERANCE_PU
    player, changes = _Player(reader, world), deque(reader.changes(run))
    total = next(info.last_round - info.first_round for info in reader.runs() if info.id == run)
    for rows in reader.rows(run):
        again = rows.copy()
        for row in again:
            while changes and changes[0].round <= player.world.round:
                player.apply(changes.popleft())
            sample = player.world.advance(*player.setpoints(row))
            row["round"], row["step"], row["q_kvar"] = player.world.round, *sample[:2]
            row["v_pu"], row["loss_kw"] = sample.solved.v_pu[0], sample.solved.loss_kw[0]
            if header.has_powers:
                for name, values in zip(POWERS, sampled_powers(player.world), strict=True):
                    row[name] = values
        _compare(rows, again, result, world.ratings.span_kvar)
        progress("Replaying", result.rounds, total)
    return result


def apply_change(world: World, change: Change) -> None:
    """Do to `world` what a recorded change did to the grid's, unless it is of the bundle."""
    data = change.data
    if change.type == "add":
        world.add(_EVENT.validate_python(data["event"]))
    elif change.type == "remove":
        world.remove(int(data["id"]))
    elif change.type == "clock":
        world.set_clock(data["step"], data["hold"], time=data.get("time"))


class _NettingWorld(World):
    """As release 0.1 ran a feeder: at each bus, added load and generation are netted first."""

    def _present(self) -> tuple[Scenarios, float]:
        scenario, steady_rounds = super()._present()
        return replace(scenario, generator_kva=None), steady_rounds


class _Player:
    def __init__(self, reader: Reader, world: World) -> None:
        self._reader, self.world = reader, world
        self._curves: list[OnnxCurve] = []
        self._channels, self._epsilon = world.channels, 1.0

    def apply(self, change: Change) -> None:
        data, world = change.data, self.world
        apply_change(world, change)
        if change.type == "bundle":
            files, self._epsilon = self._reader.bundle(data["id"]).files, data["epsilon"]
            self._curves = [OnnxCurve(files[curve_file(der.id)]) for der in world.study.ders]
            capped = np.array([curve.caps_power for curve in self._curves])
            self._channels = Channels.capping(world.ratings, capped)
            world.retune(data.get("tuning", {}))

    def setpoints(self, row: Rows) -> tuple[Vector, Vector | None]:
        world, v_pu, p_kw = self.world, self.world.measure(), self.world.scenario.der_kw[0]
        curve_kvar, curve_kw = np.full(len(v_pu), np.nan), np.full(len(v_pu), np.inf)
        for n in np.flatnonzero(row["outcome"] == Outcome.CURVE):
            curve_kvar[n] = self._curves[n].at(v_pu[n], p_kw[n])
            curve_kw[n] = self._curves[n].last_cap_kw
        values = self._channels.join(curve_kvar, curve_kw)
        q_kvar, caps_kw = followed(world, self._channels, values, self._epsilon)
        is_custom = row["outcome"] == Outcome.CUSTOM
        q_kvar = np.where(is_custom, row["q_kvar"], q_kvar)
        has_caps = "p_max_kw" in (row.dtype.names or ())
        return q_kvar, np.where(is_custom, row["p_max_kw"], caps_kw) if has_caps else None


def _compare(rows: Rows, again: Rows, result: Comparison, span_kvar: Vector) -> None:
    def gaps(name: str) -> Matrix:
        """[rounds, values] the differences; the value itself if only one has a solution."""
        gap = np.abs(np.nan_to_num(rows[name]) - np.nan_to_num(again[name]))
        return np.asarray(gap.reshape(len(rows), -1))

    share = _SOLVER_TOLERANCE_SHARE if result.tolerance_pu else _ROUNDING_SHARE
    allowed = {
        "round": 0,
        "step": 0,
        "v_pu": max(result.tolerance_pu, _ROUNDING_PU),
        "q_kvar": share * span_kvar,
        "loss_kw": share * np.abs(np.nan_to_num(rows["loss_kw"]))[:, None],
    }
    different = np.hstack([gaps(name) > most for name, most in allowed.items()]).any(axis=1)
    if "p_produced_kw" in (rows.dtype.names or ()):
        close = [np.isclose(rows[name], again[name], share, share) for name in POWERS]
        different |= ~np.hstack(close).all(axis=1)
        gap_kw = float(gaps("p_produced_kw").max())
        result.largest_difference_kw = max(result.largest_difference_kw, gap_kw)
    if result.identical and different.any():
        result.first_different_round = int(rows["round"][different][0])
    result.rounds += len(rows)
    result.largest_difference_pu = max(result.largest_difference_pu, float(gaps("v_pu").max()))
    result.largest_difference_kvar = max(
        result.largest_difference_kvar, float(gaps("q_kvar").max())
    )
