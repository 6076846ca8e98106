import threading

import numpy as np
import pytest

from equivar import InputError, simulate
from equivar.control.ieee1547 import default_curve
from tests.controllers.own import Fixed, Integrator, shortened
from tests.helpers import droop_bundle, two_input_bundle
from tests.simulation.studies import amended


@pytest.fixture(scope="module")
def evening(study):
    return shortened(study, slice(1095, 1099))


def setpoints(study, control, **options):
    return simulate(study, control, keep_setpoints=True, **options).q_kvar


@pytest.mark.parametrize("make", [droop_bundle, two_input_bundle])
def test_a_fleets_rule_as_controllers_agrees_with_the_compiled_loop(study, make):
    noon, fleet = shortened(study, slice(720, 724)), make(study).fleet(study)
    backwards = dict(reversed(fleet.controllers().items()))
    expected = setpoints(noon, fleet, skip_settled=False)
    assert setpoints(noon, backwards, skip_settled=False) == pytest.approx(expected, abs=1e-6)
    assert setpoints(noon, backwards) == pytest.approx(expected, abs=1e-4)


def test_a_controller_sees_every_round_that_is_not_lost_and_is_reset_for_each_run(evening):
    cut = amended(evening, {"kind": "outage", "der": "pv725", "step": 1, "duration_rounds": 50})
    own = {der.id: Integrator() for der in cut.ders}
    first, second = setpoints(cut, own), setpoints(cut, own)
    assert (own["pv740"].rounds, own["pv725"].rounds) == (480, 430)
    assert (first == second).all()


def test_only_memoryless_controllers_are_spared_the_rounds_at_rest(evening):
    class Counting:
        calls = 0

        def step(self, reading):
            type(self).calls += 1
            return 10.0

    simulate(evening, Counting)
    assert Counting.calls == 5 * 480
    Counting.calls, Counting.memoryless = 0, True
    simulate(evening, Counting)
    assert Counting.calls == 5 * (2 + 3)  # a move and a rest, then one round in each later step


def test_a_class_an_object_and_a_function_each_give_every_der_its_own_controller(evening):
    expected = setpoints(evening, {der.id: Integrator() for der in evening.ders})
    for source in Integrator, Integrator(), lambda: Integrator():
        assert (setpoints(evening, source) == expected).all()
    by_id = setpoints(evening, lambda der_id: Fixed(int(der_id[-2:])))
    assert by_id[-1].tolist() == [40, 36, 22, 25, 31]


def test_a_run_is_labelled_uncertified_and_names_the_ders_left_out(evening):
    run = simulate(evening, {"pv722": Fixed(30)}, keep_setpoints=True)
    assert run.q_kvar[-1].tolist() == [0, 0, 30, 0, 0]
    assert run.warnings[0] == "Uncertified: no stability certificate covers the control of pv722."
    assert "No controller was given for pv740, pv736, pv725, pv731" in run.warnings[1]


@pytest.mark.parametrize(
    ("answer", "cause"), [(1500, "1500 kvar is outside -100 to 100"), (np.nan, "not finite")]
)
def test_a_setpoint_beyond_the_limits_is_refused_as_the_grid_would(evening, answer, cause):
    run = simulate(evening, {"pv725": Fixed(answer)}, keep_setpoints=True)
    assert not run.q_kvar.any()
    assert "pv725 at step 0, round 0" in run.warnings[-1]
    assert cause in run.warnings[-1]


def test_settling_is_counted_to_where_the_step_ends_and_a_swing_is_reported(evening):
    class Halving:
        def step(self, reading):
            return (reading.q_kvar + reading.q_max_kvar) / 2

    class Flipping:
        def step(self, reading):
            return -50.0 if reading.q_kvar > 0 else 50.0

    # Half the range is left at first, and 2⁻⁷ is the first power below 1 %.
    assert simulate(evening, Halving).settle_rounds.tolist() == [6, 0, 0, 0]
    assert simulate(evening, {"pv731": Flipping()}).oscillating_ders == ["pv731"]


def test_a_controllers_own_error_keeps_its_type_and_gains_the_place(evening):
    class Broken:
        def step(self, reading):
            return 1 / (reading.time.second - 2)

    with pytest.raises(ZeroDivisionError) as caught:
        simulate(evening, Broken)
    assert "pv740 in round 4" in caught.value.__notes__[0]


def test_what_is_no_controller_is_refused_with_a_way_forward(evening):
    locked = Fixed(threading.Lock())
    for control, message in [
        ({"pv74O": Fixed()}, 'Did you mean "pv740"'),
        ({}, "For no control, give None"),
        ({"pv740": Fixed}, r"Give an object of it: Fixed\(\)"),
        ({"pv740": default_curve(evening.ders[0])}, "CurveController"),
        ({"pv740": lambda reading: 0.0}, r"method step\(reading\)"),
        ({"pv740": Fixed(None)}, "pv740 in round 0: step returned None"),
        (lambda reading: 0.0, "from no argument"),
        ([Fixed()], "Give a Bundle, a Fleet"),
        ("models/", "Give a Bundle, a Fleet"),
        (dict, "has no method step"),
        (locked, "cannot be copied"),
    ]:
        with pytest.raises(InputError, match=message):
            simulate(evening, control)
