import time
from contextlib import suppress

import httpx
import psutil


def until(condition, timeout_s=90):
    """The first true value of `condition`. A service that is not there yet counts as false."""
    deadline = time.monotonic() + timeout_s
    while time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if value := condition():
                return value
        time.sleep(0.05)
    raise AssertionError(f"still waiting after {timeout_s} s")


def alive(processes):
    """Those that have not ended. An orphan may stay a zombie where nothing reaps it."""
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found
