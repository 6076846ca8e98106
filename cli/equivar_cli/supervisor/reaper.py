"""Kills the supervisor's children if the supervisor dies without stopping them.

Stdin brings `+N` for a process group that starts and `-N` for one that has ended. It closes when
the supervisor dies, even by `kill -9`. This file runs as a script, on the standard library alone.
"""

import os
import signal
import sys
from contextlib import suppress

if __name__ == "__main__":
    groups: set[int] = set()
    for line in sys.stdin:
        (groups.add if line.startswith("+") else groups.discard)(int(line[1:]))
    for group in groups:
        with suppress(OSError):
            os.killpg(group, signal.SIGKILL)
