"""Training where regulators and capacitors move by themselves."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from equivar import simulate
from equivar.control.channels import Channels
from equivar.control.der import Ratings
from equivar.study.spec import UncertaintySpec
from equivar_trainer import train
from equivar_trainer.opf import solve_opf
from equivar_trainer.problem.scenarios import training_set
from equivar_trainer.problem.surrogate import Sensitivities
from equivar_trainer.problem.variations import Variations
from tests.simulation.test_three_phase import live_study
from tests.simulation.test_timed import timed_study


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    return live_study(tmp_path_factory.mktemp("live"))


def test_training_steps_hold_the_taps_that_the_day_reaches_in_order(live):
    taps = training_set(live).scenarios.taps
    assert len(np.unique(taps, axis=0)) > 1
    assert_array_equal(taps, simulate(replace(live, run=live.train)).taps)


def test_in_the_copies_the_regulator_answers_an_error_of_the_source(live):
    changes = {"uncertainty": UncertaintySpec(source_pu=0.04)}
    unsure, base = replace(live, spec=live.spec.model_copy(update=changes)), training_set(live)
    model = Sensitivities.average(live.plant(), base.scenarios)
    channels = Channels.of(Ratings.of(live.ders), base.scenarios.der_kw)
    copies = Variations(unsure, base, channels, model, np.random.default_rng(0))
    taps = copies.surrogate.taps
    assert_array_equal(taps[: len(base)], base.scenarios.taps)
    # The source's 0.08 p.u. are 13 steps, less the deadband on either side.
    assert np.ptp(taps[:, 0]) >= np.ptp(base.scenarios.taps[:, 0]) + 6


def test_the_opf_ends_each_step_at_the_optimum_for_its_taps(live):
    day, ratings = live.run[0 : len(live.run)], Ratings.of(live.ders)
    moving = solve_opf(live.plant(), day, ratings, live.band)
    held = solve_opf(live.plant(), replace(day, taps=moving.solutions.taps), ratings, live.band)
    assert len(np.unique(moving.solutions.taps, axis=0)) > 1
    assert_allclose(moving.q_kvar, held.q_kvar, atol=0.01)


def test_the_opf_and_training_meet_a_regulator_that_waits(tmp_path, monkeypatch):
    """A cloud of 30 s is over before the regulator's 40, and one of 100 s is not."""
    study = timed_study(tmp_path, [3000] * 12 + [0] * 3 + [3000] * 5 + [0] * 10)
    powerless = Ratings.of([replace(study.ders[0], q_min_kvar=-1, q_max_kvar=1)])
    taps = solve_opf(study.plant(), study.run[0:30], powerless, study.band).solutions.taps
    assert np.ptp(taps[11:24]) == 0 < taps[24, 0] - taps[23, 0]
    assert_array_equal(training_set(study).scenarios.taps[:25], taps[:25])
    monkeypatch.setattr("equivar_trainer.methods.closed_loop._STEPS_PER_STAGE", 2)
    assert simulate(study, train(study)).violation_steps < simulate(study).violation_steps


def test_training_builds_each_plant_once(live, monkeypatch):
    built, build = [], type(live.feeder).plant

    def counted(feeder, *arguments):
        built.append(feeder)
        return build(feeder, *arguments)

    monkeypatch.setattr(type(live.feeder), "plant", counted)
    monkeypatch.setattr("equivar_trainer.methods.closed_loop._STEPS_PER_STAGE", 2)
    train(live.with_spec(uncertainty=UncertaintySpec(impedance_share=0.1)))
    assert len(built) == 5  # the nominal impedance, and two levels on either side
