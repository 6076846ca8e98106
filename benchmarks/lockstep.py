"""Lockstep rounds with five agent processes, with AC physics and recording on, beside HELICS."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Row, agreement, best_time, faster, trained
from equivar import simulate
from equivar_cli.supervisor.stack import Settings, Stack

REPEATS = 3


def rows() -> Iterator[Row]:
    study, bundle = trained()
    in_process = simulate(study, bundle, keep_setpoints=True, skip_settled=False)
    peer_rounds = 2400
    peer = [sys.executable, "-m", "benchmarks.helics_peer", str(len(study.ders)), str(peer_rounds)]
    results = [json.loads(subprocess.check_output(peer, timeout=300)) for _ in range(REPEATS)]
    theirs_s = min(result["seconds"] for result in results)
    agreement(results[0]["q"], results[0]["expected"], 1e-9, "of HELICS's closed form")
    with tempfile.TemporaryDirectory() as folder:
        bundle.save(folder)
        for transport, steps in ("websocket", 40), ("http", 10):
            rounds = steps * study.rounds_per_step
            settings = Settings(models=Path(folder), with_trainer=False, transport=transport)
            with Stack(study, settings) as stack:
                ours_s, state = best_time(lambda s=stack, n=rounds: s.client.run_rounds(n), REPEATS)
            setpoints = [state.q_kvar[der.id] for der in study.ders]
            yield Row(
                f"Lockstep, 5 agent processes, {transport}",
                f"{rounds / ours_s:,.0f} rounds a second",
                f"HELICS over ZeroMQ, no physics: {peer_rounds / theirs_s:,.0f}",
                faster(ours_s / rounds, theirs_s / peer_rounds),
                agreement(
                    setpoints, in_process.q_kvar[REPEATS * steps - 1], 1e-5, "kvar in-process"
                ),
            )
