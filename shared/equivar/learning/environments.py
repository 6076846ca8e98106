"""The environments: the whole fleet as one Gymnasium agent, or a PettingZoo agent for each DER."""

from collections.abc import Mapping
from typing import Any, Literal, TypeVar

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from equivar.arrays import Matrix, Vector
from equivar.control.controller import Reading
from equivar.errors import InputError, listing
from equivar.learning.episodes import Episodes, StudyLike
from equivar.learning.reward import Reward, band_then_loss
from equivar.simulation.agents import readings
from equivar.simulation.simulate import Control
from equivar.simulation.world import World

Value = TypeVar("Value")
Infos = dict[str, dict[str, Any]]


class OnEpisodes:
    """What both environments offer beyond their API."""

    _episodes: Episodes

    @property
    def world(self) -> World:
        """The present episode's, to add events to or to look into."""
        return self._episodes.world

    @property
    def der_ids(self) -> list[str]:
        return list(self._episodes.der_ids)

    @property
    def curtail_ids(self) -> list[str]:
        """The DERs that have an action for their cap on p."""
        return list(self._episodes.curtail_ids)

    def readings(self) -> dict[str, Reading]:
        """What a live agent would now be sent, by DER id. One that hears nothing is left out."""
        return readings(self.world)

    def score(self, control: Control, seed: int, options: Mapping[str, Any] | None = None) -> float:
        """The return that `control` earns in the episode of `reset(seed=seed, options=options)`.

        `control` is anything that `simulate` takes, such as a trained `Bundle`, or None. It acts in
        every round, whatever `rounds_per_action` is, and with any settings of regulators and
        capacitors that it has. The episode under way is not disturbed.
        """
        return self._episodes.score(control, seed, options)


class FleetEnv(OnEpisodes, gymnasium.Env[Matrix, Vector]):
    """A study, with its events and faults, under one policy for all its DERs.

    An observation is [D, 7]: for each DER, its own `FEATURES`. An action is [D], from −1 to 1: q as
    a share of the DER's larger present limit, and cut to its limits. `info` holds the `Truth`.

    Where DERs have `curtail`, an observation is [D, 9], as `CURTAIL_FEATURES`, and the action goes
    on with one value for each of `curtail_ids`. Below 0, it caps p by that share of the available
    power; from 0 up there is no cap.

    Args:
        study: A `Study` or its file. By default, the built-in one.
        profile: Which of its profiles to run. Learn on "train", and judge on "run".
        rounds_per_action: Rounds of 0.5 s for which an action is held.
        episode_steps: Profile steps in an episode, from a seeded start. By default, all.
        errors: Whether each episode draws meter, source and impedance errors.
        reward: From a `Truth` to a number, or to one for each DER, whose mean is then taken. An
            action earns the mean over its rounds.

    Raises:
        InputError: For a setting out of range, or an action of the wrong shape.

    Examples:
        >>> from equivar import FleetEnv
        >>> env = FleetEnv(rounds_per_action=120, episode_steps=60)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([0.0] * 5)
        >>> observation.shape, info["converged"]
        ((5, 7), True)
    """

    def __init__(
        self,
        study: StudyLike = None,
        *,
        profile: Literal["run", "train"] = "run",
        rounds_per_action: int = 1,
        episode_steps: int | None = None,
        errors: bool = False,
        reward: Reward = band_then_loss,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError("this environment draws nothing, so render_mode must be None.")
        self._episodes = Episodes(
            study,
            profile=profile,
            rounds_per_action=rounds_per_action,
            episode_steps=episode_steps,
            errors=errors,
            reward=reward,
        )
        self.observation_space = Box(*self._episodes.bounds(), dtype=np.float64)
        actions = len(self.der_ids) + len(self.curtail_ids)
        self.action_space = Box(-1.0, 1.0, (actions,), dtype=np.float64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Matrix, dict[str, Any]]:
        """`options` may hold `step` or `time`, `q_kvar`, `events` and `taps`, as `World.reset`."""
        super().reset(seed=seed)
        return self._episodes.reset(seed, options, self.np_random)

    def step(self, action: Vector) -> tuple[Matrix, float, bool, bool, dict[str, Any]]:
        """An episode is truncated at its end, and never terminated."""
        actions = np.asarray(action, dtype=float)
        if actions.shape != self.action_space.shape:
            caps = " and then one for each with curtail" if self.curtail_ids else ""
            raise InputError(
                f"an action has one value for each DER{caps}, so the shape "
                f"{self.action_space.shape}, not {actions.shape}."
            )
        observations, rewards, is_last, info = self._episodes.act(actions)
        return observations, float(rewards.sum()) / len(rewards), False, is_last, info


class DerParallelEnv(OnEpisodes, ParallelEnv):  # type: ignore[misc]
    """As `FleetEnv`, with the same settings. The agents are the DER ids.

    Each sees its own `FEATURES` alone, and gives an action of the shape [1], or with `curtail` [2]:
    for q and for its cap. All earn the same reward, unless `reward` gives one for each DER. Each
    one's `info` holds the whole `Truth`.

    Args:
        study: A `Study` or its file. By default, the built-in one.
        **settings: The keyword arguments of `FleetEnv`.

    Raises:
        InputError: For a setting out of range, or unless each DER is given one action.

    Examples:
        >>> from equivar import DerParallelEnv
        >>> env = DerParallelEnv(rounds_per_action=120, episode_steps=60)
        >>> observations, infos = env.reset(seed=0)
        >>> observations, rewards, *_ = env.step({agent: [0.0] for agent in env.agents})
        >>> observations["pv740"].shape
        (7,)
    """

    render_mode = None

    def __init__(self, study: StudyLike = None, **settings: Any) -> None:
        self.metadata = {"name": "equivar_ders_v0", "render_modes": []}
        self._episodes, self._random = Episodes(study, **settings), np.random.default_rng()
        self.possible_agents = self.der_ids
        self.agents: list[str] = []
        low, high = self._episodes.bounds()
        self.state_space = Box(low, high, dtype=np.float64)
        self.observation_spaces = self._by_agent(
            [Box(*bounds, dtype=np.float64) for bounds in zip(low, high, strict=True)]
        )
        self._sizes = [2 if der.curtail else 1 for der in self.world.ders]
        self.action_spaces = self._by_agent(
            [Box(-1.0, 1.0, (size,), dtype=np.float64) for size in self._sizes]
        )
        self._state = low

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def state(self) -> Vector:
        """Every agent's last observation, for a central critic."""
        return self._state.copy()

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Vector], Infos]:
        self._state, info = self._episodes.reset(seed, options, self._random)
        if seed is not None:
            self._random = np.random.default_rng(seed)
        self.agents = self.der_ids
        return self._by_agent(list(self.state())), self._infos(info)

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[dict[str, Vector], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        ids = self.possible_agents
        if odd := sorted(map(str, actions.keys() ^ set(ids))):
            raise InputError(f"give an action for each DER and no other: see {listing(odd)}.")
        for_q, for_caps = [], []
        for agent, size in zip(ids, self._sizes, strict=True):
            values = np.asarray(actions[agent], dtype=float).ravel().tolist()
            if len(values) != size:
                wanted = "one number" if size == 1 else "two numbers, for q and for its cap"
                raise InputError(f"the action for {agent} must be {wanted}.")
            for_q.append(values[0])
            for_caps += values[1:]
        self._state, rewards, is_last, info = self._episodes.act(np.array(for_q + for_caps))
        if is_last:
            self.agents = []
        return (
            self._by_agent(list(self.state())),
            self._by_agent(rewards.tolist()),
            dict.fromkeys(ids, False),
            dict.fromkeys(ids, is_last),
            self._infos(info),
        )

    def _by_agent(self, values: list[Value]) -> dict[str, Value]:
        return dict(zip(self.possible_agents, values, strict=True))

    def _infos(self, info: dict[str, Any]) -> Infos:
        return {agent: dict(info) for agent in self.possible_agents}
