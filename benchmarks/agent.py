"""What one agent costs, and whether memory stays flat over a long run."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.common import Row, trained
from equivar_cli.supervisor.stack import Settings, Stack

IDLE_S = 20
_BARE = "import onnxruntime, httpx, pydantic, psutil; print(psutil.Process().memory_info().rss)"


def rows() -> Iterator[Row]:
    study, bundle = trained()
    bare_mb = int(subprocess.check_output([sys.executable, "-c", _BARE])) / 1e6
    with tempfile.TemporaryDirectory() as folder:
        bundle.save(folder)
        with Stack(study, Settings(models=Path(folder), with_trainer=False)) as stack:
            grid, agent = (psutil.Process(p.pid) for p in (stack.grid, stack.agents["pv740"]))
            sizes_mb = []
            for _ in range(11):
                stack.client.add_event({"kind": "meter", "noise_pu": 1e-3, "duration_rounds": 1000})
                stack.client.run_rounds(20_000)
                sizes_mb.append([process.memory_info().rss / 1e6 for process in (grid, agent)])
            agent.cpu_percent()
            time.sleep(IDLE_S)
            idle_percent = agent.cpu_percent()
    (grid_first, agent_first), (grid_last, agent_last) = sizes_mb[0], sizes_mb[-1]
    yield Row(
        "One agent",
        f"{agent_last:.0f} MB",
        f"importing onnxruntime, httpx and pydantic: {bare_mb:.0f} MB",
        f"{agent_last / bare_mb:.2f}× the memory",
        f"{idle_percent:.1f} % of a core when idle",
    )
    yield Row(
        "Memory after 200,000 more rounds",
        f"grid {grid_last:.1f} MB, agent {agent_last:.1f} MB",
        f"at round 20,000: {grid_first:.1f} MB and {agent_first:.1f} MB",
        f"{grid_last / grid_first:.2f}× and {agent_last / agent_first:.2f}×",
        f"grid at most {max(grid for grid, _ in sizes_mb):.1f} MB between",
    )
