import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test

from equivar import InputError, simulate
from equivar.learning import FEATURES, DerParallelEnv, FleetEnv, PolicyController
from equivar.study.events import Load, Meter, Outage
from tests.controllers.own import shortened
from tests.helpers import droop_bundle
from tests.simulation.studies import amended, hillside

V_PU, HEARD = FEATURES.index("v_pu"), FEATURES.index("heard")


@pytest.fixture(scope="module")
def evening(study):
    return shortened(study, slice(1095, 1099))


@pytest.fixture(scope="module")
def noisy(evening):
    return amended(
        evening, {"kind": "meter", "noise_pu": 0.002}, {"kind": "drop", "probability": 0.2}
    )


def episode(env, seed, policy=lambda own: 10 * (1 - own[V_PU]), **options):
    """Every observation and reward, and the last `info`."""
    seen, rewards, is_over = [env.reset(seed=seed, options=options)[0]], [], False
    while not is_over:
        observation, reward, _, is_over, info = env.step([policy(own) for own in seen[-1]])
        assert observation in env.observation_space
        seen.append(observation)
        rewards.append(reward)
    return np.array(seen), np.array(rewards), info


def test_gymnasiums_own_check_passes_without_a_warning(noisy):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make("equivar/Fleet-v0", study=noisy, errors=True).unwrapped)


@pytest.mark.filterwarnings("ignore:reset has no option")
def test_pettingzoos_own_checks_pass(noisy):
    def make():
        return DerParallelEnv(noisy, rounds_per_action=20, episode_steps=2)

    parallel_api_test(make(), num_cycles=50)
    parallel_seed_test(make)


def test_an_episode_depends_on_its_seed_alone(noisy):
    env = FleetEnv(noisy, rounds_per_action=10, episode_steps=1, errors=True)
    first, other, again = (episode(env, seed)[0] for seed in (3, 4, 3))
    assert len(first) == 1 + 120 / 10
    assert (first == again).all() and (first != other).any()


def test_an_observation_is_the_meters_and_info_is_the_truth(evening):
    env, faults = FleetEnv(evening), [Meter(der="pv740", bias_pu=0.01), Outage(der="pv736")]
    env.reset(seed=0, options={"events": faults})
    observation, _, _, _, info = env.step(np.ones(5))
    assert info["q_kvar"].tolist() == [450, 0, 400, 100, 100]
    solved = evening.plant().solve(evening.run[0:1], info["q_kvar"][None])
    assert (info["v_pu"] == solved.v_pu[0]).all() and info["loss_kw"] == solved.loss_kw[0]
    assert observation[0, V_PU] == pytest.approx(info["der_v_pu"][0] + 0.01)
    assert observation[:, HEARD].tolist() == [1, 0, 1, 1, 1]


def test_a_reward_of_ones_own_adds_up_to_the_metric_of_simulate(evening):
    env = FleetEnv(evening, rounds_per_action=120, reward=lambda truth: -truth.loss_kw / 60)
    idle_kwh = simulate(evening).loss_kwh
    assert episode(env, 0, lambda own: 0.0)[1].sum() == pytest.approx(-idle_kwh)
    assert env.score(None, seed=0) == pytest.approx(-idle_kwh)


def test_each_agent_can_have_its_own_reward(evening):
    env = DerParallelEnv(evening, reward=lambda truth: truth.q_kvar)
    env.reset(seed=0)
    rewards = env.step({der: [-0.5] for der in env.agents})[1]
    assert rewards == {der.id: der.q_min_kvar / 2 for der in evening.ders}


def test_curves_are_a_baseline_that_beats_no_control(study, evening):
    env = FleetEnv(evening, rounds_per_action=120)
    assert env.score(droop_bundle(study), seed=0) > env.score(None, seed=0) + 1


@pytest.mark.parametrize("rounds", [1, 7])
def test_a_policy_earns_the_same_as_a_controller(noisy, rounds):
    def policy(own):
        return 10 * (1 - own[V_PU]) + own[FEATURES.index("hour")] / 100

    env = FleetEnv(noisy, rounds_per_action=rounds)
    _, rewards, info = episode(env, noisy.spec.seed, policy)
    controller = PolicyController(policy, rounds)
    assert env.score(controller, noisy.spec.seed) == pytest.approx(rewards.sum(), abs=1e-9)
    run = simulate(noisy, controller, keep_setpoints=True)
    assert run.q_kvar[-1] == pytest.approx(info["q_kvar"], abs=1e-9)


def test_a_collapse_is_punished_and_the_episode_goes_on(evening):
    env, collapse = FleetEnv(evening, rounds_per_action=120), Load(bus="740", p_kw=50_000)
    seen, rewards, info = episode(env, 0, events=[collapse])
    assert rewards.tolist() == [-100] * 4
    assert not info["converged"] and not seen[..., HEARD].any()


def test_a_three_phase_study_shows_its_taps(tmp_path):
    live = shortened(hillside(tmp_path), slice(0, 2))
    env = FleetEnv(live, rounds_per_action=live.rounds_per_step)
    assert episode(env, 0, lambda own: 0.0)[2]["taps"].tolist() == simulate(live).taps[-1].tolist()


def test_mistakes_are_refused(evening):
    env, each = FleetEnv(evening), DerParallelEnv(evening)
    with pytest.raises(InputError, match="Call reset first"):
        env.step(np.zeros(5))
    env.reset(), each.reset()
    for mistake, message in [
        (lambda: env.step(np.zeros(1)), r"the shape \(5,\)"),
        (lambda: env.step([0, np.nan, 0, 0, 0]), "pv736 is not a finite number"),
        (lambda: each.step({"pv740": 0.0}), "an action for each DER"),
        (lambda: FleetEnv(evening, episode_steps=5), "from 1 to 4"),
        (lambda: FleetEnv(evening, rounds_per_action=0.5), "whole number"),
        (lambda: FleetEnv(evening, profile="test"), '"run" or "train"'),
        (lambda: episode(FleetEnv(evening, reward=lambda truth: [1, 2]), 0), "one for each DER"),
    ]:
        with pytest.raises(InputError, match=message):
            mistake()
    with pytest.warns(UserWarning, match='Did you mean "step"'):
        env.reset(options={"stepp": 1})
