"""The whole of `equivar init` on a large feeder with no shapes: ckt5, with its own taken out."""

import os
import re
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Row, agreement
from equivar import load_study, simulate

_RUNS = 4
"""The first may compile."""


def rows() -> Iterator[Row]:
    if not (data := os.environ.get("EQUIVAR_REFERENCE_DATA")):
        print("init is left out: EQUIVAR_REFERENCE_DATA is not set.", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        master = _without_shapes(Path(data, "opendss", "ckt5"), folder)
        runs = [_init(master, folder / f"study{n}") for n in range(_RUNS)]
        outside = simulate(load_study(folder / f"study{_RUNS - 1}")).violation_steps
    told = re.search(r"steps, ([\d,]+) are outside", runs[-1][1])
    assert told
    yield Row(
        "`init` on ckt5 without its shapes",
        f"{min(cpu_s for cpu_s, _ in runs):.2g} CPU s",
        f"`simulate` finds {outside} steps out of band",
        "",
        agreement(int(told[1].replace(",", "")), outside, 0, "steps"),
    )


def _without_shapes(source: Path, folder: Path) -> Path:
    for file in source.iterdir():
        text = re.sub(rb"(?i)yearly=\S+|redirect +loadshapes\S+", b"", file.read_bytes())
        (folder / file.name).write_bytes(text)
    return folder / "Master_ckt5.dss"


def _init(master: Path, out: Path) -> tuple[float, str]:
    """The CPU seconds of the command, and the comments that it wrote."""
    before_s = _children_s()
    command = [sys.executable, "-m", "equivar_cli", "init", master, "--out", out]
    subprocess.run(command, capture_output=True, check=True)
    return _children_s() - before_s, (out / "study.toml").read_text().replace("\n# ", " ")


def _children_s() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime
