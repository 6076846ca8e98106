from dataclasses import replace

import numpy as np
import pytest

from equivar import Fleet, InputError, simulate
from equivar.control.curves import PiecewiseCurve, TanhCurve
from equivar.simulation.plain_loop import emulate
from tests.controllers.own import shortened
from tests.helpers import droop_bundle


@pytest.fixture(scope="module")
def fleet(study):
    return droop_bundle(study).fleet(study)


@pytest.mark.parametrize("run", [simulate, emulate])
def test_the_order_of_the_pairs_does_not_matter(study, fleet, run):
    evening = shortened(study, slice(1095, 1099))
    backwards = Fleet(fleet.ders[::-1], fleet.curves[::-1], fleet.epsilon)
    runs = [run(evening, each, keep_setpoints=True) for each in (fleet, backwards)]
    assert (runs[0].q_kvar == runs[1].q_kvar).all()


@pytest.mark.parametrize("epsilon", [5, 0, -0.1, np.nan, None, "0.1"])
def test_a_step_size_outside_zero_to_one_is_refused(fleet, epsilon):
    with pytest.raises(InputError, match="above 0 and at most 1"):
        replace(fleet, epsilon=epsilon)


def test_each_der_needs_exactly_one_curve(fleet):
    for ders, curves, message in [
        (fleet.ders, fleet.curves[:1], "has 1 for 5"),
        (fleet.ders[:1] * 2, fleet.curves[:2], "pv740 more than once"),
        (fleet.ders[:1], [np.tanh], 'curve of pv740 is of type "ufunc"'),
        (["pv740"], fleet.curves[:1], "Der objects"),
    ]:
        with pytest.raises(InputError, match=message):
            Fleet(ders, curves, 0.1)


def test_a_fleet_for_other_ders_is_refused(study, fleet):
    first, *rest = fleet.ders
    for ders, message in [
        (rest, "no curve for the study's DER pv740"),
        ([replace(first, id="pv74O"), *rest], 'Did you mean "pv740"'),
        ([replace(first, bus="701"), *rest], "bus is 701 in the fleet, and 740 in the study"),
        ([replace(first, q_max_kvar=900), *rest], "q_max_kvar is 900 in the fleet"),
    ]:
        with pytest.raises(InputError, match=message):
            simulate(study, Fleet(ders, fleet.curves[: len(ders)], 0.1))


def test_a_curve_takes_lists_and_refuses_arrays_that_do_not_pair_up():
    assert PiecewiseCurve([0.9, 1.1], [10, -10])(1.05) == pytest.approx(-5)
    for v_pu, q_kvar in ([0.9, 1, 1.1], [1, 0]), ([], []), ([[0.9, 1]], [[1, 0]]), (1, 0):
        with pytest.raises(InputError, match="of one length"):
            PiecewiseCurve(v_pu, q_kvar)
    with pytest.raises(InputError, match="finite"):
        PiecewiseCurve([0.9, np.inf], [1, 0])
    with pytest.raises(InputError, match="of one length"):
        TanhCurve(0.0, [-1.0], [0.99, 1.01], 50.0)
