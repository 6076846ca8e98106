import numpy as np
import pytest

from equivar import InputError, load_study, simulate
from equivar.errors import CertificateError
from equivar.simulation.survey import total_power
from equivar_trainer.comparison import compare
from equivar_trainer.comparison.closeup import close_up
from equivar_trainer.comparison.controllers import CONTROLLERS, known_controllers, make_fleet
from tests.helpers import droop_bundle
from tests.trainer.comparison.studies import COLLAPSE_KW, HOURS, OUT_OF_REACH_KW, write_study


@pytest.fixture(scope="module")
def reference(reference_study):
    return compare(reference_study, ["ieee1547", "droop"], draws=0)


@pytest.fixture(scope="module")
def strained(tmp_path_factory):
    load_kw = {1: OUT_OF_REACH_KW, 2: OUT_OF_REACH_KW, 5: COLLAPSE_KW}
    return compare(load_study(write_study(tmp_path_factory.mktemp("study"), load_kw)), ["droop"])


@pytest.mark.parametrize(
    ("name", "minutes", "loss_kwh"),
    [("none", 325, 486.7), ("ieee1547", 251, 482.2), ("droop", 5, 537.1), ("opf", 0, 464.1)],
)
def test_the_reference_day_gives_its_published_figures(reference, name, minutes, loss_kwh):
    metrics = reference.outcomes[name].metrics()
    assert metrics["violation_steps"] == minutes
    assert metrics["loss_kwh"] == pytest.approx(loss_kwh, abs=0.06)


def test_the_distance_of_no_control_is_the_size_of_the_opf_setpoints(strained):
    opf = strained.outcomes["opf"].run
    size_kvar = np.sqrt(np.mean(np.delete(opf.q_kvar, 5, axis=0) ** 2))
    assert strained.outcomes["none"].opf_distance_kvar == pytest.approx(size_kvar)


def test_the_steps_and_buses_out_of_reach_are_named(strained):
    reach = strained.out_of_reach
    periods = [(p.first_step, p.last_step, p.cause, p.bus) for p in reach.periods]
    assert periods == [(1, 2, "low", "740"), (5, 5, "diverged", None)]
    assert (reach.steps, reach.buses[0].bus, reach.buses[0].steps) == (3, "740", 2)
    full_support = strained.study.plant().solve(strained.study.run[1:2], np.array([[200.0, 100]]))
    assert reach.periods[0].v_pu == pytest.approx(full_support.v_pu.min(), abs=1e-6)


def test_a_bundle_runs_without_training(strained):
    bundle = droop_bundle(strained.study)
    outcomes = compare(strained.study, [], [bundle]).outcomes
    assert list(outcomes) == ["none", "bundle", "opf"]
    assert outcomes["bundle"].run.loss_kwh == simulate(strained.study, bundle).loss_kwh
    with pytest.raises(InputError, match="two of the bundles"):
        compare(strained.study, [], [bundle, bundle])


def test_a_controller_that_cannot_be_fitted_is_left_out_with_a_note(strained, monkeypatch):
    def refuse(*_, **__):
        raise CertificateError("too steep.")

    monkeypatch.setattr("equivar_trainer.training.train", refuse)
    comparison = compare(strained.study, ["droop", "paper"])
    assert list(comparison.outcomes) == ["none", "droop", "opf"]
    assert "paper is left out, because it could not be fitted: too steep." in comparison.notes


def test_events_are_left_out_with_a_note(tmp_path):
    event = '[[event]]\nkind = "load"\nbus = "740"\np_kw = 2000\nstep = 1\n'
    comparison = compare(load_study(write_study(tmp_path, extra=event)), [])
    assert comparison.outcomes["none"].run.violation_steps == 0
    assert any("events are left out" in note for note in comparison.notes)


def test_controller_names_are_ordered_and_checked():
    assert known_controllers(["Paper", "ieee1547-optimized", "paper"]) == CONTROLLERS[3:5]
    with pytest.raises(InputError, match='Did you mean "closed-loop"'):
        known_controllers(["closedloop"])


def test_total_power_adds_up_the_profile(tmp_path):
    load_kw, solar_kw = total_power(load_study(write_study(tmp_path)))
    assert load_kw == pytest.approx([2457] * HOURS)
    assert solar_kw == pytest.approx(100 * np.arange(HOURS))


def test_a_day_of_minutes_is_seen_at_the_papers_minute(reference):
    droop, idle = reference.outcomes["droop"], reference.outcomes["none"].run
    close = close_up(reference.study, droop.fleet, idle)
    assert (close.step, close.window, close.slow.epsilon) == (1095, range(1095, 1106), 0.01)
    assert close.slow.q_kvar.shape == (601, 5)
    assert close.slow.lowest_pu[0] == pytest.approx(idle.lowest_pu[1095])
    assert close.slow.q_kvar[1] == pytest.approx(0.01 * close.non_incremental.q_kvar[1])
    ends = [trace.lowest_pu[-1] for trace in close.window_traces]
    assert ends == pytest.approx(droop.run.lowest_pu[1095:1106], abs=1e-7)


def test_another_profile_is_seen_at_its_worst_solved_step(strained):
    close = close_up(strained.study, make_fleet("droop", strained.study), simulate(strained.study))
    assert (close.step, close.paper_minute, close.window) == (1, False, range(11))


def test_steep_curves_settle_only_under_the_incremental_rule(tmp_path):
    study = load_study(write_study(tmp_path, v_min_pu=0.88))  # the curves are centred on 0.965
    close = close_up(study, droop_bundle(study, gain=2000).fleet(study), simulate(study))
    assert close.own.settle_rounds is not None
    assert close.non_incremental.settle_rounds is None
    assert close.oscillating_steps > 0
