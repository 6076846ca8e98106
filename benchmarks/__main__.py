"""`python -m benchmarks [GROUP ...]` prints a Markdown table. Every side gets one thread."""

import os
import platform
import sys
from importlib import import_module

GROUPS = (
    "power_flow",
    "three_phase",
    "init",
    "opf",
    "closed_loop",
    "lockstep",
    "agent",
    "fleet",
    "scale",
    "profiles",
    "environment",
)


def main(groups: list[str]) -> None:
    if unknown := set(groups) - set(GROUPS):
        sys.exit(f"No benchmark {', '.join(sorted(unknown))}. Choose from: {' '.join(GROUPS)}.")
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | Equivar | Beside | Ratio | Check |\n|---|---|---|---|---|")
    for group in groups or GROUPS:
        for row in import_module(f"benchmarks.{group}").rows():
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
