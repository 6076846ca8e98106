import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from equivar.control.der import DER_ID_PATTERN
from equivar.errors import InputError
from equivar.feeder.opendss import read_opendss
from equivar.profiles.schedule import nominal
from tests.feeder.opendss.plain import HILLSIDE, PlainOpenDss
from tests.feeder.peer import solve

TEXT = HILLSIDE.read_text()
END = len(TEXT.splitlines())
BODY = TEXT[: TEXT.index("Set VoltageBases")]


def voltages(feeder):
    plant, scenario = feeder.plant(), nominal(feeder)
    return dict(zip(plant.nodes, plant.solve(scenario, scenario.der_kw).v_pu[0], strict=True))


@pytest.fixture(scope="module")
def clean():
    return voltages(read_opendss(HILLSIDE))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_saved_on_windows_reads_the_same(read, tmp_path, clean, encoding):
    (parts := tmp_path / "My Parts").mkdir()
    start, end = TEXT.index("New LineCode.Main"), TEXT.index("New Line.Trunk")
    files = {
        "Codes.DSS": "Redirect inner\n",
        "Inner.dss": f"! Câbles\n{TEXT[start:end]}",
        "XY.csv": "Bus,X,Y\nFARM, 3, 4\nnowhere,0,0\n",
        "Day.CSV": "0.5\n1\n",
    }
    for name, text in files.items():
        (parts / name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    text = (
        f'{TEXT[:start]}Set DataPath="C:\\Users\\Models"\nREDIRECT ".\\my parts\\codes.dss" ! é\n'
        f"{TEXT[end:]}/* Redirect gone.dss\nnot a command\n*/\nBusCoords (MY PARTS\\xy.CSV)\n"
        'New LoadShape.Day npts=2 interval=12 mult=(file="my parts\\day.csv") // file=none\n'
    )
    feeder = read(text.replace("\n", "\r\n"), encoding)
    assert {path.name for path in feeder.files} == {"model.dss", *files}
    for path in feeder.files:
        path.unlink()
    assert voltages(feeder) == pytest.approx(clean, abs=1e-10)
    assert feeder.coordinates == {"farm": (3, 4)}


def test_reports_and_long_runs_are_skipped_and_nothing_is_written(
    read, tmp_path, clean, monkeypatch
):
    (elsewhere := tmp_path / "cwd").mkdir()
    monkeypatch.chdir(elsewhere)
    feeder = read(
        f"{TEXT}Show Voltages\nexpo currents\nPlot Profile\nSave Circuit\nFileEdit model.dss\n"
        "New LoadShape.s npts=1 mult=[1] action=dblsave\nRegControl.Boost.DebugTrace=yes\n"
        "Set DemandInterval=yes\nSolve mode=yearly number=8760\n"
    )
    assert voltages(feeder) == pytest.approx(clean, abs=1e-10)
    assert "Show, Export, Plot, Save" in feeder.notes[0]
    assert Path.cwd() == elsewhere
    assert {path.name for path in tmp_path.rglob("*")} == {"cwd", "model.dss"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Nwe Line.x", 'no command "Nwe"'),
        ("Set tolerence=1", 'Did you mean "tolerance"'),
        ("New Line.x bus1=a bus2=b lenght=3", "lenght"),
        ("New Line.x bus1=a bus2=b linecode=Absent", "(?i:absent)"),
        ("New Load.x bus1=farm kw=lots", "lots"),
        ("Redirect modle.dss", 'no file "modle.dss". Did you mean "model.dss"'),
        ("Redirect D:\\models\\x.dss", "relative to the script"),
        ("Redirect model.dss", "calling itself"),
        ("Redirect", "is missing"),
        ("DOScmd dir", 'does not run "DOScmd"'),
        ("New Generator.Diesel bus1=mill kw=100 model=3", "generator.diesel controls its voltage"),
        ("New IndMach012.Pump bus1=mill kw=100", "indmach012.pump is of a kind"),
    ],
)
def test_a_bad_line_is_named(read, line, message):
    with pytest.raises(InputError, match=f"model.dss, line {END + 1}: .*{message}"):
        read(f"{TEXT}{line}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("! nothing\n", "no `New Circuit`"),
        ("New Line.l bus1=a bus2=b\n", "line 1: .*circuit"),
        (f"{BODY}New Load.x bus1=farm kw=1e6 vminpu=0.001 vlowpu=0.0001\n", "no power flow"),
        (f"{BODY}Transformer.Works.kvs=[4.16 0.48]", 'bus "works"'),
    ],
)
def test_a_script_without_a_sound_circuit_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("bases", ["", "Set VoltageBases=[12.47]\nCalcV\n"])
def test_missing_voltage_bases_come_from_ratings(read, clean, bases):
    feeder = read(BODY + bases)
    assert voltages(feeder) == pytest.approx(clean, rel=8e-4)  # 208/√3 is 120.09 V
    assert f"voltage base for bus {'works, home' if bases else 'sub'}" in feeder.notes[0]


def test_islands_and_dead_phases_are_left_out_by_name(read, clean):
    feeder = read(
        f"{BODY}New Line.Far bus1=Isle bus2=Reef\nNew Load.Reef bus1=Reef kw=70\n"
        "New Line.Bare bus1=Rock bus2=Sand c1=0 c0=0\n"
        "New Load.Stray bus1=Lane.3 phases=1 kv=7.2 kw=5\n"
        f"{TEXT[len(BODY) :]}"
    )
    assert voltages(feeder) == pytest.approx(clean, abs=1e-9)
    assert "bus isle, reef, rock, sand, lane.3 (75 kW of load)" in feeder.notes[0]


def test_a_disabled_tie_can_be_closed(read):
    feeder, plain = (
        read(TEXT.replace("Open Line.Tie term=1", "~ enabled=no")),
        PlainOpenDss(HILLSIDE),
    )
    found = voltages(feeder.switched({"tie": True}))
    plain.do("Close Line.Tie term=1")
    assert_allclose(list(found.values()), plain.solve(found)[0], atol=1e-8)


def test_a_near_zero_impedance_changes_nothing(read, clean):
    breaker = "New Line.Breaker bus1=Head bus2=Out r1=0 r0=0 x1=1e-7 x0=1e-7 c1=0 c0=0\n"
    found = voltages(
        read(TEXT.replace("New Line.Trunk bus1=Head", f"{breaker}New Line.Trunk bus1=Out"))
    )
    assert {node: found[node] for node in clean} == pytest.approx(clean, abs=1e-6)


def test_loss_beside_a_busbar_is_that_of_the_rest(read):
    busbar = "New Line.Bar bus1=Head bus2=Out r1=1e-10 r0=1e-10 x1=0 x0=0 c1=0 c0=0\n"
    feeder = read(TEXT.replace("New Line.Trunk bus1=Head", f"{busbar}New Line.Trunk bus1=Out"))
    assert solve(feeder)[1] == pytest.approx(PlainOpenDss(HILLSIDE).solve([])[1], rel=1e-5)


def test_loadmult_is_folded_into_the_nominal_load(read, tmp_path):
    feeder = read(f"{TEXT}Load.Fork.Status=fixed\nSet LoadMult=0.5\nSolve\n")
    assert feeder.load_kva.real.sum() == pytest.approx(600 + 1555 / 2)
    found = voltages(feeder)
    assert_allclose(
        list(found.values()), PlainOpenDss(tmp_path / "model.dss").solve(found)[0], atol=1e-8
    )


def test_phases_are_measured_against_a_modelled_neutral(read):
    feeder = read(
        "New Circuit.c basekv=0.4 bus1=a r1=0 r0=0 x1=1e-7 x0=1e-7\n"
        "New Line.l phases=4 bus1=a.1.2.3.0 bus2=b.1.2.3.4 r1=0.1 r0=0.1 x1=0 x0=0 c1=0 c0=0\n"
        f"New Load.x bus1=b.1.4 phases=1 kv={0.4 / 3**0.5} kw={0.16 / 3 / 5 * 1000} pf=1 model=2\n"
    )
    assert voltages(feeder)["b.1"] == pytest.approx(5 / 5.2, abs=1e-7)


def test_generators_get_distinct_valid_ids_and_lose_their_controls(read):
    feeder = read(
        f"{TEXT}New Generator.Barn bus1=mill kw=50 kvar=10\n"
        "New PVSystem._Roof#1 bus1=mill kva=40 pmpp=30\n"
        "New XYCurve.flat npts=2 xarray=[0.5 1.5] yarray=[0 0]\n"
        "New InvControl.Smart mode=voltvar vvc_curve1=flat DERList=[PVSystem.Barn]\n"
    )
    found = {unit.name: (unit.p_kw, unit.q_kvar) for unit in feeder.generators}
    assert found == {"barn": pytest.approx((100, 0), abs=1), "barn-2": (50, 10), "roof_1": (30, 0)}
    assert all(re.match(DER_ID_PATTERN, name) for name in found)
    assert "invcontrol.smart" in feeder.notes[0]


def test_the_fingerprint_follows_impedances_and_not_loads(read):
    edits = [("", ""), ("kw=600", "kw=4000"), ("length=3", "length=3.1"), ("xhl=3", "xhl=4")]
    same, loaded, longer, weaker = (read(TEXT.replace(*edit)).fingerprint for edit in edits)
    assert same == loaded and len({same, longer, weaker}) == 3


def test_one_model_leaves_nothing_behind_for_the_next(read, clean):
    read(TEXT.replace("Clear", "Clear\nSet DefaultBaseFrequency=50") + "Set LoadMult=0.3\n")
    assert voltages(read(TEXT)) == pytest.approx(clean, abs=1e-12)


def test_a_switch_control_that_opens_at_the_first_solve_makes_an_island(read):
    feeder = read(f"{TEXT}New SwtControl.s SwitchedObj=Line.Lane normal=close action=open\n")
    assert "bus lane, home (215 kW of load)" in feeder.notes[0]
    assert min(voltages(feeder).values()) > 0.9


def test_a_fuse_never_blows_during_a_run(tmp_path):
    (script := tmp_path / "fused.dss").write_text(
        f"{TEXT}New Fuse.f MonitoredObj=Line.Lane RatedCurrent=25\n"
    )
    feeder = read_opendss(script, "live")
    scenario = nominal(feeder)
    scenario.extra_kva[0, feeder.buses.index("lane")] = 600
    assert feeder.plant().solve(scenario, scenario.der_kw).v_pu.min() > 0.8
