import pytest

from equivar import load_feeder
from equivar.feeder.levels import nominal_kv, upstream_of_substation


def transformer(start, end, from_kv, to_kv):
    ends = f'from = "{start}"\nto = "{end}"\nfrom_kv = {from_kv}\nto_kv = {to_kv}\n'
    return f"[[transformer]]\n{ends}s_kva = 500\nr_percent = 1\nx_percent = 4\n"


def line(start, end):
    return f'[[line]]\nfrom = "{start}"\nto = "{end}"\nr_ohm = 0.01\nx_ohm = 0.01\n'


LAYOUTS = {
    "a substation": (66, [line("s", "t"), transformer("t", "a", 66, 11)], "a", ["s", "t"]),
    "a 33 kV supply": (33, [transformer("s", "a", 33, 11), line("a", "b")], "b", ["s"]),
    "a street": (11, [transformer("s", "a", 11, 0.4), line("a", "b")], "ab", ["s"]),
    "no transformer": (11, [line("s", "a")], "a", []),
    "a line regulator": (11, [line("s", "a"), transformer("a", "b", 11, 11)], "b", []),
    "one service": (11, [transformer("s", "a", 11, 0.4), line("a", "b")], "b", []),
    "a service down the line": (
        11, [line("s", "t"), transformer("t", "a", 11, 0.4), line("a", "b")], "ab", []
    ),
    "two step-downs": (
        33, [line("s", "t"), transformer("s", "a", 33, 11), transformer("t", "b", 33, 11)], "ab", []
    ),
    "a customer upstream": (33, [line("s", "t"), transformer("t", "a", 33, 11)], "ta", []),
    "a step-up": (0.4, [transformer("s", "a", 0.4, 11)], "a", []),
}  # fmt: skip


@pytest.mark.parametrize(("kv", "links", "loaded", "upstream"), LAYOUTS.values(), ids=LAYOUTS)
def test_only_a_substation_has_buses_upstream(tmp_path, kv, links, loaded, upstream):
    loads = [f'[[load]]\nbus = "{bus}"\np_kw = 5\n' for bus in loaded]
    path = tmp_path / "feeder.toml"
    path.write_text("".join([f'[[source]]\nbus = "s"\nkv = {kv}\n', *links, *loads]))
    assert sorted(upstream_of_substation(load_feeder(path))) == upstream


@pytest.mark.parametrize(
    ("script", "upstream"),
    [
        ("13Bus/IEEE13Nodeckt.dss", ["sourcebus"]),
        ("34Bus/ieee34Mod1.dss", ["sourcebus"]),
        ("37Bus/ieee37.dss", ["sourcebus"]),
        ("123Bus/IEEE123Master.dss", []),
    ],
)
def test_the_ieee_feeders_keep_their_primaries(reference_data, script, upstream):
    assert upstream_of_substation(load_feeder(reference_data / "opendss" / script)) == upstream


def test_a_lateral_and_a_split_phase_service_have_their_kv_between_lines(tmp_path):
    (tmp_path / "lane.dss").write_text(
        "New Circuit.lane basekv=12.47 bus1=head\n"
        "New Line.tap bus1=head.2 bus2=pole.2 phases=1 r1=0.1 x1=0.1 r0=0.1 x0=0.1\n"
        "New Transformer.can phases=1 windings=3 buses=[pole.2 home.1.0 home.0.2]\n"
        "~ kvs=[7.2 0.12 0.12] kvas=[25 25 25] xhl=2 xht=2 xlt=1.4\n"
        "New Load.home bus1=home.1.2 phases=1 kv=0.24 kw=3\n"
        "Set VoltageBases=[12.47 0.208]\nCalcVoltageBases\n"
    )
    found = nominal_kv(load_feeder(tmp_path / "lane.dss"))
    assert found == pytest.approx({"head": 12.47, "pole": 12.47, "home": 0.24}, rel=1e-3)
