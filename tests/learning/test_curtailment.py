"""The environments on a study whose DERs can give up active power."""

import warnings

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose
from pettingzoo.test import parallel_api_test

from equivar import InputError, load_study, simulate
from equivar.learning import CURTAIL_FEATURES, DerParallelEnv, FleetEnv, PolicyController
from tests.controllers.own import shortened
from tests.helpers import droop_bundle, pair_bundle, sunny_study
from tests.simulation.studies import amended

V_PU, P_KW, PRODUCED, CAP = map(
    CURTAIL_FEATURES.index, ("v_pu", "p_kw", "p_produced_kw", "p_max_kw")
)


@pytest.fixture(scope="module")
def noon(tmp_path_factory):
    """Three minutes, in which all but the first DER can be capped."""
    path = sunny_study(tmp_path_factory.mktemp("sunny"), step_minutes=1).path
    path.write_text(path.read_text().replace("curtail = true", "", 1))
    return shortened(load_study(path), slice(720, 723))


@pytest.mark.filterwarnings("ignore:reset has no option")
def test_only_ders_with_curtail_get_a_second_action(noon):
    fleet, parallel = FleetEnv(noon), DerParallelEnv(noon, rounds_per_action=60)
    assert (fleet.observation_space.shape, fleet.action_space.shape) == ((5, 9), (9,))
    assert [parallel.action_space(der).shape for der in fleet.der_ids] == [(1,), *[(2,)] * 4]
    with warnings.catch_warnings(action="error"):
        check_env(fleet, skip_render_check=True)
    parallel_api_test(parallel)


def test_an_action_below_zero_gives_up_that_share_and_the_reward_counts_it(noon):
    env = FleetEnv(noon, rounds_per_action=10)
    available_kw = env.reset(seed=0)[0][:, P_KW]
    observation, reward, _, _, info = env.step([0] * 5 + [-1, -0.75, -0.5, 0.5])
    lost_kw = available_kw * [0, 1, 0.75, 0.5, 0]
    assert_allclose(info["der_curtailed_kw"], lost_kw)
    assert_allclose(observation[:, [PRODUCED, CAP]].T, [available_kw - lost_kw] * 2)
    span_kva = sum(2 * der.q_max_kvar + der.curtail * der.p_peak_kw for der in noon.ders)
    outside = info["violating"] * (1 + 100 * info["excess_pu"])
    assert reward == pytest.approx(-outside - (info["loss_kw"] + lost_kw.sum()) / span_kva)
    assert env.step(np.zeros(9))[4]["curtailed_kw"] == 0


def test_the_baseline_runs_both_curves(noon):
    env = FleetEnv(noon, rounds_per_action=120, reward=lambda truth: truth.curtailed_kw / 60)
    pair = pair_bundle(noon)
    # `simulate` takes each step at its last round, and the reward is a mean over its rounds.
    assert env.score(pair, 0) == pytest.approx(simulate(noon, pair).curtailed_kwh, rel=0.1)
    assert env.score(pair, 0) > 10 and env.score(droop_bundle(noon), 0) == 0


def test_a_policy_with_a_cap_earns_the_same_as_a_controller(noon):
    def policy(own):
        return [10 * (1 - own[V_PU]), own[CAP] / own[P_KW] - 1 + 1.03 - own[V_PU]]

    def of_der(der_id):
        actions = 2 if der_id in env.curtail_ids else 1
        return PolicyController(lambda own: policy(own)[:actions], 7, curtail=True)

    env = DerParallelEnv(amended(noon, {"kind": "drop", "probability": 0.2}), rounds_per_action=7)
    (seen, _), total = env.reset(seed=3), 0.0
    while env.agents:
        actions = {der: policy(seen[der])[: env.action_space(der).shape[0]] for der in seen}
        seen, rewards, _, _, infos = env.step(actions)
        total += rewards["pv740"]
    assert infos["pv740"]["curtailed_kw"] > 100
    assert env.score(of_der, 3) == pytest.approx(total, rel=1e-9)


def test_a_missing_or_bad_cap_action_is_refused(noon):
    fleet, parallel = FleetEnv(noon), DerParallelEnv(noon)
    fleet.reset(), parallel.reset()
    with pytest.raises(InputError, match=r"one for each with curtail, so the shape \(9,\)"):
        fleet.step(np.zeros(5))
    with pytest.raises(InputError, match="the cap of pv736 is not a finite"):
        fleet.step([0] * 5 + [np.nan, 0, 0, 0])
    with pytest.raises(InputError, match="pv736 must be two numbers"):
        parallel.step(dict.fromkeys(parallel.agents, 0.0))
    with pytest.raises(InputError, match="curtail=True"):
        simulate(noon, PolicyController(lambda own: [0, 0]))
