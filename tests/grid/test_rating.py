"""Sun above an inverter's rating, on a live grid."""

import pytest

from tests.grid.test_curtailment import assert_replays
from tests.inverter import oversized


def test_power_above_the_rating_is_cut_and_counted_with_active_priority(rig, tmp_path):
    grid = rig.serve(oversized(tmp_path))
    state = grid.run_rounds(4)
    assert (state.p_kw, state.p_produced_kw) == ({"pv": 100}, {"pv": 90})
    assert (state.curtailed_kw, state.uncontrolled.curtailed_kw) == (10, 10)
    assert grid.summary().curtailed_by_der["pv"].share == pytest.approx(0.1)
    assert assert_replays(rig.store) == 4
