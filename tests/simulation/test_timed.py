"""Timed controls in a running world: across rounds, a snapshot, and a learning episode."""

import numpy as np
import pytest

from equivar import FleetEnv, load_study, simulate
from equivar.simulation.plain_loop import emulate
from equivar.simulation.snapshot import Snapshot
from equivar.simulation.world import World
from equivar.study.events import Load
from tests.helpers import droop_bundle

MODEL = """\
New Circuit.c basekv=12.47 bus1=head mvasc3=200 mvasc1=200
New Line.a bus1=head bus2=near r1=0.35 x1=0.55 r0=0.7 x0=1.6 length=7
New Transformer.t buses=[near far] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New RegControl.r transformer=t winding=2 vreg=120 band=2 ptratio=60 delay=40 tapdelay=3
New Load.town bus1=far kv=12.47 kw=2000 kvar=500 vminpu=0.7
Set VoltageBases=[12.47]
CalcVoltageBases
"""
STUDY = """\
feeder = { source = "model.dss", controls = "timed" }
profiles = { train = "day.csv", run = "day.csv" }
der = [{ id = "sun", bus = "far", q_max_kvar = 3000, p_peak_kw = 3000 }]
"""
SAG = Load(bus="far", p_kw=0, q_kvar=900)


def timed_study(folder, sun_kw=(0,) * 30):
    """Steps of 10 s, on a feeder whose regulator waits 40 s, and then 3 s between taps."""
    times = np.datetime64("2025-06-21T12:00:00") + 10 * np.arange(len(sun_kw))
    rows = [f"{time},{kw}\n" for time, kw in zip(times, sun_kw, strict=True)]
    (folder / "day.csv").write_text("".join(["time,pv:sun:kw\n", *rows]))
    (folder / "model.dss").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    return load_study(folder)


def seconds_of_moves(world, seconds):
    taps = [world.advance(np.zeros(1)).solved.taps[0, 0] for _ in range(2 * seconds)]
    return ((np.flatnonzero(np.diff(taps)) + 1) / 2).tolist()


@pytest.mark.parametrize("hold", [False, True])
def test_a_regulator_waits_for_its_delay_and_then_for_its_tap_delay(tmp_path, hold):
    world = World(timed_study(tmp_path))
    world.reset(hold=hold, events=[SAG])
    assert seconds_of_moves(world, 60)[:3] == [40, 43, 46]


def test_a_snapshot_keeps_the_time_that_is_left(tmp_path):
    world = World(study := timed_study(tmp_path))
    world.add(SAG)
    assert seconds_of_moves(world, 25) == []
    saved = Snapshot.model_validate_json(world.snapshot().model_dump_json())
    assert seconds_of_moves(World(study, saved), 30)[:2] == [15, 18]


@pytest.mark.parametrize(("cloud_steps", "moves"), [(4, False), (5, True)])
def test_only_a_cloud_longer_than_the_delay_moves_a_tap(tmp_path, cloud_steps, moves):
    study = timed_study(tmp_path, [3000] * 12 + [0] * cloud_steps + [3000] * 3)
    run = simulate(study)
    assert run.lowest_pu[12] < 119 / 120 < run.lowest_pu[11]
    assert bool(np.ptp(run.taps[11:])) == moves


@pytest.mark.parametrize("run", [simulate, emulate])
def test_inverters_act_first_and_spare_the_regulator(tmp_path, run):
    study = timed_study(tmp_path).with_spec(event=(SAG.model_copy(update={"step": 10}),))
    fleet = droop_bundle(study, epsilon=0.1).fleet(study)
    assert run(study, fleet).tap_operations == 0 < simulate(study).tap_operations


def test_the_timers_run_on_through_the_actions_of_an_episode(tmp_path):
    env = FleetEnv(timed_study(tmp_path), rounds_per_action=14)
    for _ in range(2):
        env.reset(seed=0, options={"events": [SAG]})
        taps = [env.step([0.0])[-1]["taps"][0] for _ in range(7)]
        assert np.subtract(taps, taps[0]).tolist() == [0, 0, 0, 0, 0, 1, 3]


def test_a_day_of_ieee_123_with_solar_takes_the_taps_of_opendss(reference_data, tmp_path):
    """In time mode at steps of 1 s, OpenDSS makes 645 operations and loses 718.7 kWh."""
    (tmp_path / "study.toml").write_text(
        f"""
        feeder = {{ source = '{reference_data}/opendss/solar123/Master.dss', controls = "timed" }}
        profiles = {{ train = "model", run = "model", run_periods = [[2025-06-22, 2025-06-22]] }}
        der = [{{ id = "pv95", bus = "95", q_max_kvar = 387 }}]
        """
    )
    run = simulate(load_study(tmp_path))
    assert run.tap_operations == pytest.approx(645, rel=0.05)
    assert run.loss_kwh == pytest.approx(718.7, abs=0.05)
