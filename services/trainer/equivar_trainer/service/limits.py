"""How long a job may run, and how much memory it may hold."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic

import psutil

from equivar.errors import InputError

_CHECK_S = 0.1
"""A process can touch some hundreds of MB in this time, and so overshoot by that much."""


@dataclass(frozen=True)
class JobLimits:
    """0 stands for no limit. The defaults stop a runaway on a laptop, and no ordinary study."""

    minutes: float = 120
    memory_mb: float = 8000

    def __post_init__(self) -> None:
        if not (self.minutes >= 0 and self.memory_mb >= 0):  # NaN fails too
            raise InputError(
                f"a job's limits must be positive, or 0 for none (found {self.minutes:g} minutes "
                f"and {self.memory_mb:g} MB)."
            )

    def __str__(self) -> str:
        time = f"{self.minutes:g} minutes" if self.minutes else "any time"
        memory = f"{self.memory_mb:,.10g} MB of memory" if self.memory_mb else "any memory"
        return f"{time} and {memory}"

    async def exceeded_by(self, pid: int) -> str:
        """Wait until that process passes a limit, and say which."""
        started = monotonic()
        while True:
            await asyncio.sleep(_CHECK_S)
            if self.minutes and monotonic() - started > 60 * self.minutes:
                return _advice(f"time limit of {self.minutes:g} minutes", "job-minutes")
            if self.memory_mb and _resident_mb(pid) > self.memory_mb:
                return _advice(f"memory limit of {self.memory_mb:,.10g} MB", "job-memory-mb")


def _resident_mb(pid: int) -> float:
    """Not address space, of which torch and its threads reserve far more than they use."""
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).memory_info().rss / 1e6
    return 0.0


def _advice(limit: str, flag: str) -> str:
    variable = "EQUIVAR_" + flag.upper().replace("-", "_")
    return (
        f"The job was stopped at its {limit}. Lower the study's training.max_scenarios, tune "
        f"fewer controls, or start the trainer with a higher {variable} (--{flag}); "
        "0 is no limit."
    )
