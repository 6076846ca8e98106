"""One job, as a process: a task on stdin, and reports on stdout, each a line of JSON."""

import json
import os
import sys
import threading
import time

from equivar.errors import EquivarError
from equivar.progress import listening

_REPORT_INTERVAL_S = 0.1
"""Often enough for a progress bar, and too seldom to slow the training."""


def _exit_with_server() -> None:
    """The server holds stdin open for as long as it lives."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def main() -> None:
    task = json.loads(sys.stdin.readline())
    threading.Thread(target=_exit_with_server, daemon=True).start()
    reports = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # solvers print from C
    last_stage, last_time = "", 0.0

    def report(**fields: object) -> None:
        print(json.dumps(fields), file=reports, flush=True)

    def progress(stage: str, done: int, total: int) -> None:
        nonlocal last_stage, last_time
        now = time.monotonic()
        if stage != last_stage or done >= total or now - last_time > _REPORT_INTERVAL_S:
            last_stage, last_time = stage, now
            report(stage=stage, done=int(done), total=int(total))

    progress("Reading the study", 0, 1)
    from equivar.study.load import load_study
    from equivar_trainer.service.catalog import study_digest

    try:
        study = load_study(task["study"], confined=task["confined"])
        report(notes=[*study.feeder.notes, *study.train.notes])
        options, own = {key: task[key] for key in ("inputs", "tune")}, study.spec.training
        # A later start serves a bundle by this digest, so one with other options must not have it.
        if all(given in (None, list(getattr(own, key))) for key, given in options.items()):
            report(study_digest=study_digest(study))

        from equivar_trainer.training import train

        progress("Reading the study", 1, 1)
        with listening(progress):  # with no workers, so that the job's limits cover its search
            train(study, task["method"], **options, progress=progress).save(task["out"])
    except EquivarError as error:
        report(error=str(error))
        sys.exit(1)
    except ModuleNotFoundError as error:
        report(error=f"This study needs the package {error.name}, which the trainer lacks.")
        sys.exit(1)


if __name__ == "__main__":
    main()
