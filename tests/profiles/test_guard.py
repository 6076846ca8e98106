"""The check against the engine's own run: each fault is put back, and must be named."""

import re
from dataclasses import replace

import pytest

from equivar import load_study
from equivar.feeder.opendss import control_settings, read
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.feeder.opendss.shapes import library
from equivar.feeder.opendss.shapes import read as shapes_read
from equivar.feeder.opendss.untouched import UntouchedModel
from equivar.profiles import guard
from tests.profiles.street import HOUSE, IDLE_DER, THREE, street_study

LIVE = 'controls = "live"'
FIXED = f"{HOUSE}New Load.mill {THREE} kw=20 kvar=10 model=6 daily=day\n"


@pytest.fixture
def alarms(tmp_path, monkeypatch):
    """The guard's notes on a model, as a new process would give them."""

    def alarms(elements, **options):
        monkeypatch.setattr(guard, "_known", {})
        notes = street_study(tmp_path, elements, **options).notes
        return [note for note in notes if "in OpenDSS, and" in note]

    return alarms


def scale_fixed_kvar(monkeypatch):
    monkeypatch.setattr(read, "_FIXED_KVAR_MODELS", ())


def draw_edges_as_lines(monkeypatch):
    loadshape = library.Library._loadshape
    monkeypatch.setattr(
        library.Library, "_loadshape", lambda *given: replace(loadshape(*given), edge=False)
    )


def follow_the_first_daily_shape(monkeypatch):
    def first(reader, element):
        return reader._library.shape(f"loadshape.{reader._get(element, 'yearly')}")

    monkeypatch.setattr(
        shapes_read._Reader,
        "_load",
        lambda reader, name, kva: shapes_read._Multiple(first(reader, name), kva),
    )


def play_nothing_back(monkeypatch):
    monkeypatch.setattr(OpenDssFeeder, "played_back", ())


def misread_a_capacitors_setting(monkeypatch):
    monkeypatch.setattr(control_settings, "thresholds", lambda *_: [126.0, 10.0])


@pytest.mark.parametrize(
    ("elements", "fault", "said"),
    [
        (
            FIXED,
            scale_fixed_kvar,
            "hour 18, load.mill draws 80 kW and 10 kvar in OpenDSS, and 80 kW and 40 kvar",
        ),
        (
            "New LoadShape.e npts=3 interval=0 hour=[0 12 24] mult=[1 4 2] qmult=[1 4 2] "
            f"interpolation=edge\nNew Load.mill {THREE} kw=4 pf=1 daily=e\n",
            draw_edges_as_lines,
            "hour 11, load.mill draws 4 kW and 0 kvar in OpenDSS, and 15 kW",
        ),
        (
            f"{HOUSE}Edit Load.house pf=1 daily=sun\n",
            follow_the_first_daily_shape,
            "load.house draws",
        ),
        (
            f"{HOUSE}New Storage.b {THREE} kwrated=9 %idlingkw=0 state=discharging "
            "dispmode=external",
            play_nothing_back,
            "storage.b gives 0 kW and 0 kvar in OpenDSS, and 9 kW",
        ),
        (
            f"{HOUSE}New Capacitor.c bus1=home kv=0.4 kvar=2\n"
            "New CapControl.c capacitor=c element=line.a type=current ctratio=1 on=30 off=10",
            misread_a_capacitors_setting,
            "hour 18, capcontrol.c is at 1 in OpenDSS, and at 0 in Equivar",
        ),
    ],
    ids=["fixed kvar", "edge", "edited daily", "endless battery", "capacitor"],
)
def test_a_fault_that_is_put_back_is_named_with_both_values(
    alarms, monkeypatch, elements, fault, said
):
    assert not alarms(elements, feeder=LIVE)
    fault(monkeypatch)
    (note,) = alarms(elements, feeder=LIVE)
    assert said in note


def test_a_study_on_other_profiles_is_checked_at_nominal_load(alarms, monkeypatch):
    assert not alarms(f"{FIXED}Set LoadMult=0.5", profiles="")
    scale_fixed_kvar(monkeypatch)
    (note,) = alarms(f"{FIXED}Set LoadMult=0.5", profiles="")
    assert "At nominal load, load.mill draws 10 kW and 10 kvar in OpenDSS, and 10 kW and 5" in note


def test_a_unit_that_the_engine_turns_into_an_impedance_is_named(alarms):
    (note,) = alarms(f"{HOUSE}New PVSystem.roof {THREE} kva=90 pmpp=90 vmaxpu=1.005 daily=sun")
    assert "in the power of pvsystem.roof" in note


def test_a_fuse_that_blows_in_the_engine_is_named(alarms):
    (note,) = alarms(f"{HOUSE}New Fuse.f monitoredobj=line.a ratedcurrent=13")
    assert "hour 12, fuse.f operates" in note


def test_a_voltage_that_no_element_explains_is_named_by_its_node(alarms, monkeypatch):
    monkeypatch.setattr(shapes_read._Reader, "_source", lambda _: None)
    (note,) = alarms(f"{HOUSE}New LoadShape.v npts=1 mult=[1.05]\nEdit Vsource.source daily=v")
    assert re.search(r"h[a-z]+\.\d is at 1\.0[45]\d+ p\.u\. in OpenDSS, and [01]\.\d+ in", note)


def test_two_solutions_are_told_apart_from_a_fault(alarms):
    """The load rises through its limit and falls again, and the engine lags on the way."""
    points = " ".join(f"{1.1 - abs(n - 48) / 160:.4f}" for n in range(96))
    elements = (
        f"New LoadShape.ramp npts=96 minterval=15 mult=[{points}]\n"
        "New Load.motor bus1=home kv=0.4 kw=100 kvar=600 model=3 daily=ramp"
    )
    (note,) = alarms(elements)
    assert "load.motor jumps" in note
    assert not alarms(elements, profiles='train = { source = "model", days = 9 }')


def test_the_heaviest_step_of_a_long_shape_is_among_those_checked(alarms):
    points = " ".join("9" if n == 301 else "1" for n in range(400))
    elements = (
        f"New LoadShape.spike npts=400 interval=1 mult=[{points}]\n"
        f"New Load.mill {THREE} kw=60 daily=spike\nNew Generator.g {THREE} kw=9 vminpu=0.95"
    )
    (note,) = alarms(elements)
    assert "hour 302, generator.g gives" in note


def test_a_model_is_checked_once_in_a_process(alarms, tmp_path, monkeypatch):
    alarms(FIXED)
    monkeypatch.delattr(UntouchedModel, "solve")
    assert len(load_study(tmp_path).run) == 4


@pytest.mark.parametrize("controls", ["frozen", "live"])
@pytest.mark.parametrize(
    ("master", "bus", "source"),
    [
        ("13Bus/IEEE13Nodeckt.dss", "675", "synthetic"),
        ("34Bus/ieee34Mod1.dss", "890", "synthetic"),
        ("37Bus/ieee37.dss", "740", "synthetic"),
        ("123Bus/IEEE123Master.dss", "95", "synthetic"),
        pytest.param("solar123/Master.dss", "95", "model", marks=pytest.mark.long),
        pytest.param("LVTestCase/Master.dss", "34", "model", marks=pytest.mark.long),
        pytest.param("ckt5/Master_ckt5.dss", "28285", "model", marks=pytest.mark.long),
    ],
)
def test_published_feeders_raise_no_alarm(reference_data, tmp_path, master, bus, source, controls):
    (tmp_path / "study.toml").write_text(
        f'[feeder]\nsource = "{(reference_data / "opendss" / master).as_posix()}"\n'
        f'controls = "{controls}"\n[profiles]\ntrain = "{source}"\n{IDLE_DER.format(bus)}'
    )
    assert not [note for note in load_study(tmp_path).notes if "in OpenDSS, and" in note]
