"""Between the local time of a study's run profile and a position in it, counted in rounds."""

from contextlib import suppress
from datetime import datetime, time, timedelta

import numpy as np

from equivar.control.rule import ROUNDS_PER_MINUTE
from equivar.errors import InputError
from equivar.study.event_check import check_step
from equivar.study.model import Study

ROUND = timedelta(minutes=1) / ROUNDS_PER_MINUTE

When = str | time | datetime
"""A time of day, as in "18:15", or a date and time, as in "2024-06-21T18:15"."""


def step_start(study: Study, step: int) -> datetime:
    start: datetime = study.run.profiles.times[step].astype("datetime64[us]").item()
    return start


def find_position(study: Study, step: int | None, when: When | None, now: int = 0) -> int | None:
    """Where `step` starts, or where it is `when`; None if neither is given.

    A time of day is on the date of the position `now`, or else the first in the profile.
    """
    if step is not None and when is not None:
        raise InputError("give a step or a time, not both.")
    if step is not None:
        check_step(step, len(study.run))
        return step * study.rounds_per_step
    if when is None:
        return None
    wanted = _parsed(when) if isinstance(when, str) else when
    if wanted.tzinfo is not None:
        raise InputError(f'"{when}" has a time zone. Give the local time of the profile.')
    first, last = step_start(study, 0), step_start(study, -1) + ROUND * (study.rounds_per_step - 1)
    if isinstance(wanted, datetime):
        candidates = [wanted]
    else:
        days = step_start(study, now // study.rounds_per_step), first, first + timedelta(days=1)
        candidates = [datetime.combine(day, wanted) for day in days]
    for candidate in candidates:
        rounds = (np.datetime64(candidate) - study.run.profiles.times) // np.timedelta64(ROUND)
        if len(steps := np.flatnonzero((rounds >= 0) & (rounds < study.rounds_per_step))):
            return int(steps[0] * study.rounds_per_step + rounds[steps[0]])
    span = " to ".join(end.isoformat(timespec="seconds") for end in (first, last))
    raise InputError(f'the run profile has no time "{when}": it runs from {span}.')


def _parsed(text: str) -> time | datetime:
    text = text.strip()
    with suppress(ValueError):
        if "-" in text[:5]:
            return datetime.fromisoformat(text)
        if ":" in text:
            return time.fromisoformat(f"0{text}" if text.index(":") == 1 else text)
    raise InputError(f'"{text}" is not a time like "18:15" or "2024-06-21T18:15".')
