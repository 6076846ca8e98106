"""Full-size checks. Run with `-s` to see the figures."""

import time

import numpy as np
import psutil
import pytest
import tomli_w

from equivar import load_study
from equivar.client import GridClient
from tests.grid.rig import DERS
from tests.helpers import droop_bundle

pytestmark = [pytest.mark.long, pytest.mark.timeout(1800)]


def megabytes(process):
    return psutil.Process(process.pid).memory_info().rss / 1e6


def cpu_s(*processes):
    return sum(sum(psutil.Process(process.pid).cpu_times()[:2]) for process in processes)


def synthetic_study(folder, buses, ders):
    """A seeded random tree at 20 kV, and the options that start a grid on it."""
    random = np.random.default_rng(0)
    parents = [random.integers(n // 2, n) for n in range(1, buses)]
    feeder = {
        "source": [{"bus": "b0", "kv": 20}],
        "line": [
            {"from": f"b{parent}", "to": f"b{n}", "r_ohm": 0.1, "x_ohm": 0.1}
            for n, parent in enumerate(parents, 1)
        ],
        "load": [{"bus": f"b{n}", "p_kw": 9000 / buses} for n in range(1, buses)],
    }
    sites = random.choice(np.arange(1, buses), ders, replace=False)
    units = [{"id": f"inverter-{n}", "bus": f"b{n}", "q_max_kvar": 3000 / ders} for n in sites]
    (folder / "feeder.toml").write_text(tomli_w.dumps(feeder))
    path = folder / "study.toml"
    path.write_text(tomli_w.dumps({"feeder": {"source": "feeder.toml"}, "der": units}))
    droop_bundle(load_study(path)).save(folder / "models")
    return [unit["id"] for unit in units], ("--study", path, "--models", folder / "models")


@pytest.mark.parametrize(("buses", "ders", "processes"), [(3000, 1000, 1), (1200, 100, 100)])
def test_a_large_fleet_misses_no_round_in_real_time(rig, monkeypatch, buses, ders, processes):
    monkeypatch.setenv("EQUIVAR_TOKEN", "secret")
    ids, options = synthetic_study(rig.folder, buses, ders)
    service = rig.start_grid(*options)
    agents = [rig.start_agent(",".join(ids[n::processes])) for n in range(processes)]
    with GridClient(rig.url) as grid:
        grid.wait_for(timeout_s=900)
        before, started = (cpu_s(service), cpu_s(*agents)), time.monotonic()
        grid.set_clock("realtime")
        while grid.state().round < 40:
            time.sleep(1)
        rounds = grid.set_clock("paused").round
        print(
            f"\n{ders} DERs, {buses} buses, {processes} agent processes: {rounds} rounds in "
            f"{time.monotonic() - started:.1f} s; CPU per round: grid "
            f"{1000 * (cpu_s(service) - before[0]) / rounds:.1f} ms, agents "
            f"{1000 * (cpu_s(*agents) - before[1]) / rounds:.1f} ms; memory: grid "
            f"{megabytes(service):.0f} MB, one agent process {megabytes(agents[0]):.0f} MB"
        )
        assert {each for row in grid.rows(1) for each in row.outcome.values()} == {"curve"}


def test_memory_stays_flat_over_200_000_rounds(rig, bundle_dir):
    study = rig.write_study("[emulation]\nretain_mb = 32\n")
    processes = (
        rig.start_grid("--models", bundle_dir, "--study", study),
        rig.start_agent(",".join(DERS)),
    )
    rig.grid.wait_for(timeout_s=180)
    sizes = []
    for _ in range(11):
        rig.grid.add_event({"kind": "meter", "noise_pu": 0.001, "duration_rounds": 1000})
        rig.grid.run_rounds(20_000)
        sizes.append([megabytes(process) for process in processes])
    print("\nMB of the grid and the agent, every 20,000 rounds:", np.round(sizes, 1).T.tolist())
    assert np.ptp(sizes, axis=0).max() < 10
    assert rig.store.stat().st_size < 33e6


def test_an_idle_agent_is_small_and_quiet(rig, bundle_dir):
    rig.start_grid("--models", bundle_dir)
    agent = rig.start_agent("pv740")
    rig.grid.wait_for(["pv740"], timeout_s=180)
    rig.grid.run_rounds(1000)
    before = cpu_s(agent)
    time.sleep(20)
    share = (cpu_s(agent) - before) / 20
    print(f"\nOne agent: {megabytes(agent):.1f} MB, {share:.2%} of a core while idle")
    assert megabytes(agent) < 90
    assert share < 0.01
