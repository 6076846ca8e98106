import pytest

from equivar import load_feeder
from equivar.feeder.distance import distances
from tests.feeder.opendss.plain import HILLSIDE

LINES = """
New Circuit.Ridge basekv=12.47 bus1=Sub
New LineCode.Miles nphases=3 r1=0.3 x1=0.6 units=mi
New Line.A bus1=Sub bus2=A r1=0.0003 x1=0.0006 length=1000 {unit}
New Line.B bus1=A bus2=B linecode=Miles length=2
New Line.S bus1=B bus2=S switch=yes
New Line.C bus1=S bus2=C r1=0.3 x1=0.6 length=7
New Load.C bus1=C kv=12.47 kw=100
Set VoltageBases=[12.47]
CalcVoltageBases
"""
NATIVE = """
source = [{ bus = "s", kv = 11 }]
line = [
    { from = "s", to = "a", length_km = 1.5, r_ohm_per_km = 0.2, x_ohm_per_km = 0.3 },
    { from = "a", to = "b", length_km = 2, r_ohm_per_km = 0.2, x_ohm_per_km = 0.3 },
    { from = "s", to = "b", length_km = 3, r_ohm_per_km = 0.2, x_ohm_per_km = 0.3 },
]
"""


def measured(path, text):
    path.write_text(text)
    return distances(load_feeder(path))


def test_lines_add_their_length_and_transformers_none_and_an_open_tie_is_no_way():
    found = distances(load_feeder(HILLSIDE))
    km = {"sub": 0, "head": 0, "fork": 4, "mill": 7, "works": 7, "farm": 8, "lane": 10, "home": 10}
    assert found.in_km and found.by_bus == pytest.approx(km)
    assert found.fed_from["farm"] == "fork"


def test_a_line_takes_its_codes_unit_and_one_with_none_is_counted(tmp_path):
    found = measured(tmp_path / "ridge.dss", LINES.format(unit="units=ft"))
    assert (found.in_km, found.unmeasured_lines) == (True, 1)
    assert found.by_bus["c"] == pytest.approx(0.3048 + 2 * 1.609344)


def test_branches_are_counted_where_most_lines_have_no_length(tmp_path):
    found = measured(tmp_path / "ridge.dss", LINES.format(unit=""))
    assert not found.in_km and found.by_bus == {"sub": 0, "a": 1, "b": 2, "s": 3, "c": 4}


def test_a_mesh_is_measured_the_shortest_way(tmp_path):
    assert measured(tmp_path / "ring.toml", NATIVE).by_bus == {"s": 0, "a": 1.5, "b": 3}
