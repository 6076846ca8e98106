"""Kill, freeze and restart every kind of process while rounds run and events arrive."""

import io
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pandas as pd
import pytest

from equivar.client import GridClient
from equivar.errors import ServiceError
from equivar.study.load import BUILTIN_STUDY
from tests.waiting import until

UPSETS = [(who, how) for who in ("agent", "grid", "trainer") for how in ("kill", "freeze")]
SHORT_TIMES = "\n[emulation]\ndeadline_s = 0.5\nhold_rounds = 5\nramp_rounds = 10\n"


class Operator:
    """Keeps running rounds and adding and removing loads, and remembers what was acknowledged."""

    def __init__(self, url):
        self.grid, self.stopping = GridClient(url, timeout_s=10), threading.Event()
        self.added, self.removing, self.removed = {}, set(), set()
        self.turns = 0

    def run(self):
        dice = random.Random(1)
        while not self.stopping.wait(0.02):
            with suppress(ServiceError):
                load = self.grid.add_load(
                    dice.choice(["740", "722", "731"]), dice.uniform(-2, 3) * 99
                )
                assert load.id not in self.added, "an acknowledged id was given out again"
                self.added[load.id] = load.p_kw
                self.grid.run_rounds(10)
                for old in self.grid.events()[:-3]:
                    self.removing.add(old.id)
                    self.grid.remove(old.id)
                    self.removed.add(old.id)
                self.turns += 1

    def sees_progress(self):
        turns = self.turns
        until(lambda: self.turns > turns + 1)

    def check_events(self, grid):
        added, removed = set(self.added), set(self.removed)
        active = {event.id for event in grid.events()}
        assert added - self.removing <= active
        assert not removed & active


def upset(stack, operator, who, how, dice):
    grid, der = stack.client, dice.choice(list(stack.agents))
    process = {"agent": stack.agents[der], "grid": stack.grid, "trainer": stack.trainer}[who]
    if (who, how) == ("trainer", "kill"):
        job = httpx.post(f"{stack.trainer_url}/v1/jobs", trust_env=False).headers["location"]
    process.kill() if how == "kill" else process.freeze()
    if who == "grid":
        operator.stopping.wait(dice.uniform(0.2, 3))
    else:
        operator.sees_progress()
    if who == "agent" and dice.random() < 0.5:
        grid.wait_for([der], "dead")
    if who == "trainer":  # an agent must also be able to start without it
        stack.agents[der].start()
        stack.wait_for_agents(90)
    process.start() if how == "kill" else process.thaw()
    if (who, how) == ("trainer", "kill"):
        found = until(lambda: httpx.get(stack.trainer_url + job, trust_env=False).json())
        assert found["status"] == "failed"
    operator.sees_progress()
    operator.check_events(grid)


def equilibrium(stack):
    for event in stack.client.events():
        stack.client.remove(event.id)
    stack.wait_for_agents(90)
    return stack.client.run_rounds(400).q_kvar


@pytest.mark.parametrize(
    "repeats", [1, pytest.param(10, marks=[pytest.mark.long, pytest.mark.timeout(1800)])]
)
def test_the_fleet_comes_through_to_the_same_equilibrium(start_equivar, tmp_path, repeats):
    (tmp_path / "study.toml").write_text(BUILTIN_STUDY.read_text() + SHORT_TIMES)
    stack, dice = start_equivar(tmp_path / "study.toml", with_trainer=True), random.Random(0)
    grid, operator = stack.client, Operator(stack.url)
    grid.set_clock("paused", step=1095, hold=True)
    before = equilibrium(stack)
    assert min(map(abs, before.values())) > 1, "at q = 0 a dead fleet would pass"

    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(operator.run)
        try:
            for who, how in dice.sample(UPSETS * repeats, len(UPSETS) * repeats):
                upset(stack, operator, who, how, dice)
        finally:
            operator.stopping.set()
            running.result()

    assert equilibrium(stack) == pytest.approx(before, abs=1e-6)
    runs = [run.id for run in grid.runs()]
    changes = [change for run in runs for change in grid.changes(run)]
    recorded = {c.data["id"]: c.data["event"]["p_kw"] for c in changes if c.type == "add"}
    assert operator.added.items() <= recorded.items()
    assert operator.removed <= {change.data["id"] for change in changes if change.type == "remove"}
    rows = pd.concat(pd.read_parquet(io.BytesIO(grid.export(run, "parquet"))) for run in runs)
    assert sorted(rows["round"]) == list(range(1, grid.state().round + 1))
    for der in stack.study.ders:
        assert rows[f"q:{der.id}:kvar"].between(der.q_min_kvar, der.q_max_kvar).all()
