import numpy as np
import pytest
import simbench

from equivar import load_feeder
from equivar.profiles.schedule import Schedule
from equivar.profiles.simbench import simbench_year
from tests.feeder.peer import runpp

LV = "1-LV-rural1--2-sw"


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("code", [LV, pytest.param("1-MV-rural--2-sw", marks=pytest.mark.long)])
def test_steps_of_the_year_solve_as_in_simbench_and_pandapower(code):
    net, feeder = simbench.get_simbench_net(code), load_feeder(f"simbench:{code}")
    absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    year, plant = Schedule(simbench_year(code), feeder, ()), feeder.plant()
    for step in (0, 13_000, 18_480, 18_510, 35_135):
        for (table, column), values in absolute.items():
            if len(net[table]):
                net[table][column] = values.loc[step]
        scenario = year[step : step + 1]
        found = dict(zip(plant.nodes, plant.solve(scenario, scenario.der_kw).v_pu[0], strict=True))
        assert found == pytest.approx(runpp(net)[0], abs=1e-8)


def test_the_clock_changes_keep_every_step_and_are_noted():
    year = simbench_year(LV)
    days, steps = np.unique(year.times.astype("datetime64[D]"), return_counts=True)
    odd = {str(day): count for day, count in zip(days, steps, strict=True) if count != 96}
    assert (len(days), odd) == (366, {"2016-03-27": 92, "2016-10-30": 100})
    assert "27 March" in year.notes[0]


def test_a_grid_is_read_once_for_its_feeder_and_its_year(monkeypatch):
    feeder = load_feeder(f"simbench:{LV}")
    monkeypatch.delattr(simbench, "get_simbench_net")
    solar = {column.name for column in simbench_year(LV.lower()).columns if column.kind == "pv"}
    assert solar == {unit.name for unit in feeder.generators}
