"""Large fleets of real agents, beside the real-time pace of two rounds a second."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.common import Row, best_time, synthetic_study
from equivar import load_study
from equivar_cli.supervisor.stack import Settings, Stack
from equivar_cli.testing.rig import droop_bundle

REAL_TIME_S = 20
ROUNDS = 200


def rows() -> Iterator[Row]:
    for buses, ders, processes in (1200, 100, 100), (3000, 1000, 1):
        with tempfile.TemporaryDirectory() as name:
            yield _measure(Path(name), buses, ders, processes)


def _measure(folder: Path, buses: int, ders: int, processes: int) -> Row:
    study = load_study(synthetic_study(folder, buses, ders))
    droop_bundle(study).save(models := folder / "models")
    settings = Settings(models=models, with_trainer=False, ders_per_process=ders // processes)
    with Stack(study, settings) as stack:
        stack.client.set_clock("realtime")
        time.sleep(REAL_TIME_S)
        done = stack.client.set_clock("paused").round
        round_s = best_time(lambda: stack.client.run_rounds(ROUNDS), 2)[0] / ROUNDS
        missed = sum(agent.missed_rounds for agent in stack.client.agents().values())
        pids = {stack.grid.pid, *(agent.pid for agent in stack.agents.values())}
        memory_mb = sum(psutil.Process(pid).memory_full_info().pss for pid in pids) / 1e6
    return Row(
        f"{ders:,} DERs in {processes} agent process{'es' * (processes > 1)}, {buses:,} buses",
        f"{1000 * round_s:.1f} ms a round, {memory_mb:,.0f} MB with the grid",
        "real time: 500 ms",
        f"{0.5 / round_s:.0f}× real time",
        f"{done} rounds in {REAL_TIME_S} s of real time, {missed} answers missed",
    )
