"""Users' own names and units, in wide and long files."""

import numpy as np
import pandas as pd
import pytest

from equivar.profiles.formats import delimited
from equivar.profiles.reading import merge, spill
from tests.profiles.tables import counting, local_day, problems, said, values

TIMES = ["2024-06-13 00:00", "2024-06-13 00:15"]
WIDE = f"Stamp,House 1,House 2,Roof (W),Remark\n{TIMES[0]},1,2,500,ok\n{TIMES[1]},3,4,1500,\n"
PECAN = """dataid,local_15min,air1,grid,solar
661,2018-06-13 00:15:00-05,0.1,-1.0,3.0
1642,2018-06-13 00:00:00-05,,2.0,
661,2018-06-13 00:00:00-05,0.2,0.5,1.0
1642,2018-06-13 00:15:00-05,,2.5,
99,2018-06-13 00:15:00-05,,broken,
"""


@pytest.mark.parametrize(
    ("target", "column", "kw"),
    [
        ("load:701:W", "load:701:kw", 0.002),
        ("load:701:MW", "load:701:kw", 2000),
        ("load:701:kWh", "load:701:kw", 8),
        ("load:701:Wh", "load:701:kw", 0.008),
        ("load:701:Mvar", "load:701:kvar", 2000),
        ("load:701:kvarh", "load:701:kvar", 8),
        ("load:701:pu", "load:701:kw", 2 * 630),
        ("pv:roof:pu", "pv:roof:kw", 2 * 200),
    ],
)
def test_a_reading_of_2_becomes_kw_or_kvar(read, target, column, kw):
    mapped = read(counting(TIMES, "x", first=2), columns={"x": target})
    named = read(counting(TIMES, target, first=2))
    assert values(mapped)[column][0] == values(named)[column][0] == pytest.approx(kw)


def test_columns_with_one_target_add_up_and_the_rest_are_reported(read):
    columns = {"house 1": "load:701", "House 2": "load:701", "Roof (W)": ["pv:roof:W", "pv:barn:W"]}
    profiles = read(WIDE, columns=columns, unit="kW")
    solar = [0.5, 1.5]
    assert values(profiles) == {"load:701:kw": [3, 7], "pv:roof:kw": solar, "pv:barn:kw": solar}
    assert said(profiles) == 'day.csv: column "Remark" is not used.'


def test_a_star_carries_the_bus_name_over(read):
    text = f"when,701,712\n{TIMES[0]},1,2\n{TIMES[1]},3,4\n"
    expected = {"load:701:kw": [-1, -3], "load:712:kw": [-2, -4]}
    assert values(read(text, columns={"*": "load:*:kw"}, scale=-1)) == expected


def test_every_fault_of_a_mapping_is_listed(read):
    columns = {"Huose 1": "load:701:kw", "House 2": "load:701", "Roof (W)": "pv:barn:pu"}
    message = problems(read, WIDE, columns=columns)
    assert 'there is no column "Huose 1". Did you mean "House 1"?' in message
    assert 'column "House 2": "load:701" has no unit' in message
    assert 'needs "p_peak_kw" on DER "barn"' in message


def test_a_pecan_street_export_gives_load_as_grid_plus_solar(read):
    columns = {
        "661:grid": "load:701",
        "661:solar": ["load:701", "pv:roof"],
        "1642:grid": "load:712",
    }
    profiles = read(PECAN, meter="dataid", columns=columns, unit="kW")
    expected = {"load:701:kw": [1.5, 2], "pv:roof:kw": [1, 3], "load:712:kw": [2, 2.5]}
    assert values(profiles) == expected
    assert str(profiles.times[0]) == "2018-06-13T00:00:00"
    assert "meter 99 is not used" in said(profiles)


def test_a_star_takes_every_meter_and_passes_over_empty_columns(read):
    profiles = read(PECAN, meter="dataid", columns={"*:solar": "pv:roof:kw"})
    assert values(profiles) == {"pv:roof:kw": [1, 3]}
    assert '"1642:solar", "99:solar" has no values' in said(profiles)


def test_a_long_file_names_its_faults(read):
    columns = {"662:grid": "load:701:kw", "99:grid": "load:712:kw"}
    message = problems(read, PECAN, meter="dataid", columns=columns)
    assert 'row 6, column "grid": "broken" is not a number' in message
    assert '"662:grid". Did you mean "661:grid"?' in message
    bare = {"meter": "dataid", "columns": {"661": "load:701:kw"}}
    assert "say which column holds the readings" in problems(read, PECAN, **bare)
    assert values(read(PECAN, value="grid", **bare)) == {"load:701:kw": [0.5, -1]}


def test_a_long_file_of_standard_names_needs_no_options(read):
    rows = [
        f"{time},{name},{n}"
        for n, time in enumerate(TIMES)
        for name in ("load:701:kw", "pv:roof:kw")
    ]
    profiles = read("time,name,value\n" + "\n".join(rows))
    assert values(profiles) == {"load:701:kw": [0, 1], "pv:roof:kw": [0, 1]}


@pytest.mark.parametrize("parquet", [False, True])
def test_shuffled_long_rows_in_many_blocks_and_on_disk_equal_the_table(read, monkeypatch, parquet):
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 2000)
    monkeypatch.setattr(spill, "IN_MEMORY_VALUES", 50)
    monkeypatch.setattr(merge, "IN_MEMORY_VALUES", 50)
    times, buses = local_day("2018-11-04", "America/Chicago"), [701, 712, 713]
    kw = np.random.default_rng(0).random((100, 3))
    wide = pd.DataFrame(kw, index=times.rename("time"), columns=buses)
    long = (
        wide.melt(var_name="bus", ignore_index=False)
        .astype({"bus": int})
        .sample(frac=1, random_state=0)
    )
    profiles = read(
        long.to_parquet() if parquet else long.to_csv(), meter="bus", columns={"*": "load:*:kw"}
    )
    assert values(profiles) == {f"load:{bus}:kw": wide[bus].tolist() for bus in buses}
    np.testing.assert_array_equal(profiles.table[90:200], profiles.table[0:100][90:])


def test_a_few_rows_cannot_fill_the_disk(tmp_path, read_all):
    names = ",".join(f"c{n}" for n in range(100))
    times = [*pd.date_range("2020-01-01", periods=3, freq="min"), "2024-01-01"]
    (tmp_path / "a.csv").write_text(
        f"time,{names}\n" + "".join(f"{t}{',1' * 100}\n" for t in times)
    )
    entry = {"file": "a.csv", "columns": {"c*": "load:701:kw"}}
    assert "limit of 50,000,000 values" in problems(read_all, entry, confined=True)
