"""The grid and its agents as separate processes."""

import asyncio
import json
import signal
from dataclasses import replace
from itertools import islice

import httpx
import numpy as np
import pytest

from equivar import load_study
from equivar.simulation.agents import answers
from equivar.simulation.plain_loop import trajectory
from equivar.simulation.world import World
from tests.grid.rig import DERS, EVENING
from tests.helpers import droop_bundle

PATIENT = "[emulation]\ndeadline_s = 60\n"
EVENTS = """
[[event]]
kind = "load_noise"
std_share = 0.05
[[event]]
kind = "meter"
bias_pu = 0.002
noise_pu = 0.001
[[event]]
kind = "delay"
der = "pv736"
rounds = 3
[[event]]
kind = "drop"
probability = 0.1
[[event]]
kind = "outage"
der = "pv740"
after_rounds = 20
duration_rounds = 150
[[event]]
kind = "source"
scale = 0.98
step = 1
ramp_rounds = 30
"""


@pytest.fixture(scope="module")
def bundle(study):
    return droop_bundle(study, epsilon=0.1)


@pytest.fixture(scope="module")
def models(bundle, tmp_path_factory):
    bundle.save(folder := tmp_path_factory.mktemp("models"))
    return folder


async def test_the_distributed_trajectory_equals_the_in_process_one(rig, study, bundle, models):
    rig.start_grid("--models", models, "--study", rig.write_study(PATIENT))
    for der in DERS:
        rig.start_agent(der, "--transport", "http" if der == "pv722" else "websocket")
    await asyncio.to_thread(rig.grid.wait_for, timeout_s=180)
    calm = study.run[EVENING : EVENING + 1]
    load_kva = calm.load_kva.copy()
    load_kva[0, study.feeder.buses.index("738")] += 400 + 200j
    plant, fleet, q_kvar = study.plant(), bundle.fleet(study), np.zeros(5)

    async with httpx.AsyncClient(base_url=f"{rig.url}/v1", timeout=60) as grid:

        async def follow(scenario, start_kvar):
            state = (await grid.get("/state")).json()
            expected = trajectory(plant, scenario, fleet, start_kvar)
            for number, (q_kvar, solved) in enumerate(islice(expected, 31)):
                if number:
                    state = (await grid.post("/clock/rounds", json={"count": 1})).json()
                assert list(state["voltages_pu"].values()) == pytest.approx(
                    solved.v_pu[0], abs=1e-9
                )
                assert list(state["q_kvar"].values()) == pytest.approx(q_kvar, abs=1e-6)
            assert abs(q_kvar - start_kvar).max() > 10
            return q_kvar

        await grid.put("/clock", json={"mode": "paused", "step": EVENING, "hold": True})
        q_kvar = await follow(calm, q_kvar)
        added = await grid.post("/perturbations", json={"bus": "738", "p_kw": 400, "q_kvar": 200})
        q_kvar = await follow(replace(calm, load_kva=load_kva), q_kvar)
        await grid.delete(f"/perturbations/{added.json()['id']}")
        await follow(calm, q_kvar)


def test_a_studys_faults_are_the_same_distributed_and_in_process(rig, bundle, models):
    study = load_study(path := rig.write_study(PATIENT + EVENTS))
    rig.start_grid("--models", models, "--study", path)
    rig.start_agent("pv740,pv736", "--der", "pv722")
    rig.start_agent("pv725 pv731")
    rig.grid.wait_for(timeout_s=180)
    rig.grid.run_rounds(250)
    world, fleet = World(study), bundle.fleet(study)
    for row in rig.grid.rows(1):
        expected = world.advance(answers(world, fleet)).solved.v_pu[0]
        assert list(row.voltages_pu.values()) == pytest.approx(expected, abs=1e-9)
    assert world.round == 250


def test_a_frozen_and_a_killed_agent_are_noticed_held_and_replaced(rig, study, bundle):
    grid = rig.serve(study, models=bundle)
    frozen, killed = rig.start_agent("pv740"), rig.start_agent("pv736")
    grid.wait_for(DERS[:2], timeout_s=180)
    grid.set_clock("paused", step=EVENING, hold=True)
    settled = grid.run_rounds(300).q_kvar
    frozen.send_signal(signal.SIGSTOP)
    killed.kill()
    grid.wait_for(["pv740"], "slow")
    grid.wait_for(DERS[:2], "dead")
    assert grid.run_rounds(120).q_kvar == settled
    halfway = grid.run_rounds(60)
    assert halfway.q_kvar == pytest.approx({der: q / 2 for der, q in settled.items()})
    frozen.send_signal(signal.SIGCONT)
    rig.start_agent("pv736")
    grid.wait_for(DERS[:2], timeout_s=180)
    q_kvar, target = halfway.q_kvar["pv736"], bundle.curves[1](halfway.voltages_pu["736"])
    assert grid.run_rounds(1).q_kvar["pv736"] == pytest.approx(q_kvar + 0.1 * (target - q_kvar))
    assert grid.run_rounds(300).q_kvar == pytest.approx(settled, abs=1e-6)


def test_a_killed_grid_comes_back_with_all_it_acknowledged(rig, bundle, models):
    first, grid = rig.start_grid("--models", models), rig.grid
    agent = rig.start_agent(",".join(DERS))
    grid.wait_for(timeout_s=180)
    grid.set_clock("paused", step=EVENING, hold=True)
    grid.run_rounds(20)
    before = [grid.add_load("740", 10 * n).id for n in range(1, 6)]
    grid.remove(before.pop(2))
    state, summary = grid.state(), grid.summary()
    first.kill()
    first.wait()
    second = rig.start_grid(port=rig.port)
    grid.wait_for(timeout_s=180)
    assert [event.id for event in grid.events()] == before
    assert grid.state() == state.model_copy(update={"run": 2})
    assert grid.summary() == summary
    assert sum(change.type == "add" for change in grid.changes(1)) == 5
    assert grid.add_load("740", 1).id == "6"
    assert grid.run_rounds(1).q_kvar != state.q_kvar
    assert grid.bundle().id == bundle.manifest.id
    for process, stop in (second, signal.SIGTERM), (agent, signal.SIGINT):
        process.send_signal(stop)
        assert process.wait() == 0
    levels = {json.loads(line)["level"] for line in rig.log("equivar_grid").splitlines()}
    assert levels == {"info"}
