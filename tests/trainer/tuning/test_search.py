import numpy as np
from numpy.testing import assert_array_equal

from equivar_trainer.methods.search import fewest_changes, search

BOUNDS = np.array([[-4.0] * 3, [4.0] * 3])


def each(cost):
    return lambda points: np.array([cost(point) for point in points])


def run(cost, starts, bounds=BOUNDS):
    return search(each(cost), np.array(starts, float), bounds, 1.0, 40, 0, lambda done: None)


def test_it_goes_down_a_staircase_and_stops_at_a_bound():
    def stairs(point):
        return np.abs(np.round(2 * point) / 2 - [2, -1, 9]).sum()

    best = run(stairs, [[0, 0, 0]])
    assert_array_equal(np.round(2 * best) / 2, [2, -1, 4])
    assert best[2] <= 4


def test_it_takes_a_single_number():
    (best,) = run(lambda point: abs(point[0] - 2), [[0]], BOUNDS[:, :1])
    assert abs(best - 2) < 0.05


def test_a_start_that_nothing_beats_is_kept_and_of_equals_the_first():
    assert_array_equal(run(lambda point: 1.0, [[0, 0, 0], [1, 1, 1]]), 0)
    assert_array_equal(run(lambda point: float((point != 3).any()), [[0, 0, 0], [3, 3, 3]]), 3)


def test_of_two_changes_that_stand_in_for_each_other_one_stays():
    def cost(point):
        return 1 - max(point[0], point[1]) - 0.001 * point[2] - point[3]

    kept = fewest_changes(each(cost), np.ones(4), np.zeros(4), np.arange(4)[:, None], 0.01)
    assert_array_equal(kept, [0, 1, 0, 1])
