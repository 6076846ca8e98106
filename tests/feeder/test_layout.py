from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from equivar import load_feeder
from equivar.feeder.balanced import BalancedFeeder
from equivar.feeder.layout import positions
from equivar.plant.branch import Branch


def chain(count):
    buses = tuple(map(str, range(count)))
    branches = tuple(Branch(b, a, b, 1j) for a, b in pairwise(buses))
    return BalancedFeeder("chain", buses, branches, {"0": 1})


@pytest.mark.parametrize("name", ["ieee37", "case70da", "case1197"])
def test_a_tree_has_its_sources_on_the_left_and_no_crossing(name):
    feeder = load_feeder(name)
    at = positions(feeder)
    assert len(set(at.values())) == len(feeder.buses)
    assert {at[bus][0] for bus in feeder.source_buses} == {min(x for x, _ in at.values())}
    spans = np.array([sorted((at[k.from_bus], at[k.to_bus])) for k in feeder.links if k.closed])
    x, left, right = spans[:, 0, 0], spans[:, 0, 1], spans[:, 1, 1]
    swapped = (left[:, None] - left) * (right[:, None] - right) < 0
    assert not (swapped & (x[:, None] == x)).any()


def test_a_long_chain_is_a_straight_line():
    assert list(positions(chain(3000)).values()) == [(n + 1, 0) for n in range(3000)]


def test_missing_coordinates_are_filled_in_between_and_beyond_the_given_ones():
    at = positions(replace(chain(5), coordinates={"0": (0, 0), "2": (4, 8), "3": (4, 10)}))
    assert (at["0"], at["2"], at["3"]) == ((0, 0), (4, 8), (4, 10))
    assert at["1"] == pytest.approx((2, 4))
    assert at["4"] == pytest.approx((5, 10))


def test_coordinates_that_are_all_the_same_are_not_used():
    feeder = chain(3)
    same = replace(feeder, coordinates=dict.fromkeys(feeder.buses, (0, 0)))
    assert positions(same) == positions(feeder)
