"""Episodes on a `World`: all that the two environments share. The rounds are the plain loop's."""

import warnings
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, NamedTuple

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.control.channels import Channels
from equivar.control.controller import fresh
from equivar.control.der import Ratings
from equivar.control.fleet import Fleet
from equivar.errors import InputError, listing, suggestion
from equivar.learning.policy import (
    CURTAIL_FEATURES,
    FEATURES,
    HIGHEST_PU,
    check_count,
    hour_of,
    to_cap,
    to_setpoint,
)
from equivar.learning.reward import Reward, Truth, band_then_loss
from equivar.simulation.agents import Agents, agents_for
from equivar.simulation.plain_loop import play_rounds
from equivar.simulation.running_plant import Sample
from equivar.simulation.settling import AT_REST_SHARE
from equivar.simulation.simulate import Control, resolved
from equivar.simulation.stress import stressed_uncertainty
from equivar.simulation.world import World
from equivar.study.load import load_study
from equivar.study.model import Study
from equivar.study.uncertainty import draw_errors, with_errors

StudyLike = Study | str | PathLike[str] | None

_RESET_OPTIONS = "step", "time", "q_kvar", "events", "taps"
_START_STREAM, _ERROR_STREAM = 101, 102
"""Apart from the streams of training and of the stress table, so that no policy meets those."""
_SEEDS = 2**31


class Transition(NamedTuple):
    observations: Matrix
    """[D, features]"""
    rewards: Vector
    """[D]"""
    is_last: bool
    info: dict[str, Any]


class _Holding:
    """Agents that send one setpoint, and then ask for the q and the cap that they have."""

    def __init__(self, setpoints_kvar: Vector, p_max_kw: Vector | None) -> None:
        self._first: tuple[Vector, Vector | None] | None = setpoints_kvar, p_max_kw

    def answers(self, world: World) -> tuple[Vector, Vector | None]:
        q_kvar, p_max_kw = self._first or (world.q_kvar, world.p_max_kw)
        self._first = None
        return np.where(np.isnan(world.measure()), np.nan, q_kvar), p_max_kw

    def epsilons(self, channels: Channels) -> Vector:
        """They reach any setpoint in one round, so nothing is ever left."""
        return np.full(len(channels), np.inf)


class Episodes:
    """The settings are described at `FleetEnv`."""

    def __init__(
        self,
        study: StudyLike = None,
        *,
        profile: Literal["run", "train"] = "run",
        rounds_per_action: int = 1,
        episode_steps: int | None = None,
        errors: bool = False,
        reward: Reward = band_then_loss,
    ) -> None:
        study = study if isinstance(study, Study) else load_study(study)
        if profile not in ("run", "train"):
            raise InputError(f'profile must be "run" or "train", not {profile!r}.')
        self.study = replace(study, run=study.train) if profile == "train" else study
        check_count("rounds_per_action", rounds_per_action)
        if episode_steps is not None:
            check_count("episode_steps", episode_steps, most=len(self.study.run))
        if not callable(reward):
            raise InputError(f"reward must be a function of a Truth, not {reward!r}.")
        self._rounds_per_action, self._episode_steps = rounds_per_action, episode_steps
        self._errors, self._reward = errors, reward
        self.der_ids = [der.id for der in study.ders]
        self.curtail_ids = [der.id for der in study.ders if der.curtail]
        self.features = CURTAIL_FEATURES if self.curtail_ids else FEATURES
        self.world = World(self.study)
        self._heard_pu = np.ones(len(study.ders))
        self._end_round: int | None = None

    def bounds(self) -> tuple[Matrix, Matrix]:
        """The least and the greatest observations."""
        study, ratings = self.study, Ratings.of(self.study.ders)
        least_kw, most_kw = np.zeros(len(study.ders)), np.ones(len(study.ders))
        for der_kw in (part.der_kw for part in study.run.parts()):
            least_kw = np.minimum(least_kw, der_kw.min(axis=0))
            most_kw = np.maximum(most_kw, der_kw.max(axis=0))
        least_kvar, most_kvar = np.minimum(ratings.q_min_kvar, 0), np.maximum(ratings.q_max_kvar, 0)
        least = [0.0, least_kw, least_kvar, least_kvar, least_kvar, 0.0, 0.0]
        most = [HIGHEST_PU, most_kw, most_kvar, most_kvar, most_kvar, 24.0, 1.0]
        if self.curtail_ids:
            least += [least_kw, least_kw]
            most += [most_kw, most_kw]
        return self._table(*least), self._table(*most)

    def reset(
        self, seed: int | None, options: Mapping[str, Any] | None, random: np.random.Generator
    ) -> tuple[Matrix, dict[str, Any]]:
        """An episode depends on its seed and `options` alone. `random` gives a missing seed."""
        seed = int(random.integers(_SEEDS)) if seed is None else seed
        check_count("seed", seed, least=0)
        chosen, study = _known_options(options or {}), self.study
        if self._episode_steps and not chosen.keys() & {"step", "time"}:
            starts = len(study.run) - self._episode_steps + 1
            chosen["step"] = int(np.random.default_rng([seed, _START_STREAM]).integers(starts))
        world = self.world
        if self._errors:
            errors = draw_errors(
                stressed_uncertainty(study), len(study.ders), 1, [seed, _ERROR_STREAM]
            )
            world = World(with_errors(study, errors, 0))
            if "events" in chosen:  # they replace the study's own, and not the errors
                added = world.study.spec.event[len(study.spec.event) :]
                chosen["events"] = [*chosen["events"], *added]
        world.reset(seed=seed, **chosen)
        self.world, self._heard_pu = world, np.ones(len(study.ders))
        left = len(study.run) * study.rounds_per_step - world.position
        self._end_round = min(left, (self._episode_steps or len(study.run)) * study.rounds_per_step)
        truth = Truth.of(study, Sample(world.step, world.q_kvar, world.solved), world.sampled)
        return self._observe(), truth.info() | {"seed": seed}

    def act(self, actions: Vector) -> Transition:
        """Set each q and then the caps of `curtail_ids`, and hold them for `rounds_per_action`."""
        if not np.isfinite(actions).all():
            names = [*self.der_ids, *(f"the cap of {der_id}" for der_id in self.curtail_ids)]
            odd = (names[n] for n in np.flatnonzero(~np.isfinite(actions)))
            raise InputError(f"the action for {listing(odd)} is not a finite number.")
        world, count, p_max_kw = self.world, len(self.der_ids), None
        q_kvar = to_setpoint(actions[:count], world.low_kvar, world.high_kvar)
        if self.curtail_ids:
            cap_actions = np.zeros(count)
            cap_actions[world.ratings.curtails] = actions[count:]
            p_max_kw = to_cap(cap_actions, world.scenario.der_kw[0])
        return self._play(_Holding(q_kvar, p_max_kw))

    def score(self, control: Control, seed: int, options: Mapping[str, Any] | None) -> float:
        """The return of the episode with that seed under `control`, on a world of its own."""
        twin, study = copy(self), self.study
        fleet = fresh(resolved(control, study))
        agents = agents_for(Fleet.uncontrolled(study.ders) if fleet is None else fleet, study.ders)
        twin.study = study.tuned(agents.tuning)
        twin.world = World(twin.study)  # `reset` replaces all else that an episode changes
        twin.reset(seed, options, np.random.default_rng())
        total, is_last = 0.0, False
        while not is_last:
            _, rewards, is_last, _ = twin._play(agents)
            total += float(rewards.mean())
        return total

    def _play(self, agents: Agents) -> Transition:
        world = self.world
        if self._end_round is None or world.round >= self._end_round:
            raise InputError("no episode is under way. Call reset first.")
        rounds = min(self._rounds_per_action, self._end_round - world.round)
        rewards, judged = np.zeros(len(self.der_ids)), None
        for sample, count, _ in play_rounds(world, agents, rounds, AT_REST_SHARE):
            if sample.solved is not judged:
                truth, judged = Truth.of(self.study, sample, world.sampled), sample.solved
                reward = self._checked(self._reward(truth))
            rewards += reward * (count / rounds)
        return Transition(self._observe(), rewards, world.round >= self._end_round, truth.info())

    def _checked(self, reward: float | Vector) -> Vector:
        values = np.asarray(reward, dtype=float)
        if values.shape not in ((), (len(self.der_ids),)) or not np.isfinite(values).all():
            raise InputError(
                f"the reward must be one finite number, or one for each DER, not {reward!r:.80}. "
                "Where truth.converged is false, voltages and loss are NaN."
            )
        return values

    def _observe(self) -> Matrix:
        world, v_pu = self.world, self.world.measure()
        heard = ~np.isnan(v_pu)
        v_pu = np.minimum(np.maximum(v_pu, 0.0), HIGHEST_PU)
        self._heard_pu = np.where(heard, v_pu, self._heard_pu)
        p_kw, limits = world.scenario.der_kw[0], (world.low_kvar, world.high_kvar)
        columns = [self._heard_pu, p_kw, world.q_kvar, *limits, hour_of(world.time), heard]
        if self.curtail_ids:
            columns += [world.produced.der_kw[0], np.minimum(world.p_max_kw, p_kw)]
        return self._table(*columns)

    def _table(self, *columns: Any) -> Matrix:
        table = np.empty((len(self.der_ids), len(self.features)))
        for n, column in enumerate(columns):
            table[:, n] = column
        return table


def _known_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Other keys pass with a warning, since wrappers and the APIs' own tests send some."""
    for key in options.keys() - _RESET_OPTIONS:
        warnings.warn(
            f'reset has no option "{key}".{suggestion(str(key), _RESET_OPTIONS)} '
            f"The options are {', '.join(_RESET_OPTIONS)}.",
            stacklevel=4,
        )
    return {key: options[key] for key in _RESET_OPTIONS if options.get(key) is not None}
