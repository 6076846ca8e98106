import pytest

from equivar import Band
from tests.grid.test_history import whole_history
from tests.study.ridge import ridge, voltages_pu, zone


@pytest.mark.parametrize(("step", "in_band"), [(2, True), (3, False)])
def test_state_history_and_counts_go_by_each_bus_s_own_band(rig, tmp_path, step, in_band):
    grid = rig.serve(ridge(tmp_path, 'exempt = ["end"]\n' + zone("mid", v_min_pu=0.968)))
    assert grid.study().bus_bands == {"end": None, "mid": Band(0.968, 1.05)}
    grid.set_clock("paused", step=step, hold=True)
    state, mid_pu = grid.run_rounds(2), voltages_pu()[0][step]
    assert (state.in_band, state.v_min_pu) == (in_band, pytest.approx(mid_pu))
    assert grid.summary().violation_rounds == (0 if in_band else 2)
    series = whole_history(rig)["series"]
    for name in "v_min_pu", "uncontrolled:v_min_pu":
        assert series[name]["low"] == pytest.approx([mid_pu] * 2)
