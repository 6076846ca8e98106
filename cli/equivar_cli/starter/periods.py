"""The `[profiles]` table that `equivar init` writes: what to train on, and what to run."""

from datetime import date, timedelta

from equivar.feeder.base import Feeder
from equivar.feeder.pandapower.networks import simbench_code
from equivar.profiles.model import Profiles
from equivar.profiles.shapes import model_profiles, model_shapes
from equivar.profiles.spec import SourceSpec

_SYNTHETIC_DAY = """\
# The curves are fitted on a synthetic day of households and sun, and run on that day with every
# load moved by up to ±10 %. A load counts as one household for each household_kw, and is the
# smoother the more it has. For your own data, with the columns time, load:<bus>:kw and
# pv:<der id>:kw, write train = "train.csv" and run = "run.csv".
[profiles]
train = { source = "synthetic", household_kw = 5 }
"""
_SIMBENCH_WEEKS = """\
# SimBench's own year, 2016, in steps of 15 minutes. The curves are fitted on one week of each
# season and judged on another, which they have not seen. A period is [first day, last day].
[profiles]
train = "simbench"
"""
_SIMBENCH_MONDAYS = date(2016, 1, 11), date(2016, 4, 11), date(2016, 7, 11), date(2016, 10, 10)
_MODEL_SHAPES = """\
# The model's own {mode} shapes: {steps:,} steps of {minutes:g} min, taken to start on {start}.
# For another date, write train = {{ source = "model", start = {start} }}{and_periods}.
# A DER that has no shape in the model gets synthetic sun.
{use}
[profiles]
train = "model"
"""
_APART = """\
# The curves are fitted on some days and judged on others. A period is [first day, last day]."""
_TOO_SHORT = """\
# The shapes are too short to split, so the run is these steps with every load moved by up to
# ±10 %. For the loads exactly as the model has them, add run = "model"."""
_WEEK_DAYS, _YEAR_DAYS, _SEASONS = 7, 365, 4
_DAYS_INTO_SEASON = 10
"""Keeps the first week clear of the new year's holidays."""
_FEWEST_STEPS = 24
"""To train on: a day of hours."""


def own_profiles(feeder: Feeder) -> Profiles | None:
    """The shapes of an OpenDSS model, if it has any."""
    shapes = model_shapes(feeder)
    if shapes is None or not shapes.followed:
        return None
    return model_profiles(feeder, (), SourceSpec(source="model"), 0, "FEEDER")


def profiles_table(feeder: Feeder, source: str) -> str:
    """The text of the `[profiles]` table: the feeder's own profiles where it has any."""
    if simbench_code(source):
        return _SIMBENCH_WEEKS + _periods(_SIMBENCH_MONDAYS, _WEEK_DAYS)
    profiles, shapes = own_profiles(feeder), model_shapes(feeder)
    if profiles is None or shapes is None:
        return _SYNTHETIC_DAY
    start = profiles.times[0].item().date()
    periods = _split(start, len(profiles), profiles.step_minutes)
    head = _MODEL_SHAPES.format(
        mode=shapes.mode,
        steps=len(profiles),
        minutes=profiles.step_minutes,
        start=start,
        and_periods=", and move the periods" if periods else "",
        use=_APART if periods else _TOO_SHORT,
    )
    return head + periods


def _split(start: date, steps: int, step_minutes: float) -> str:
    """Up to four pairs of weeks through the first year, or else two halves, or else nothing."""
    steps_a_day = 1440 / step_minutes
    days = min(int(steps / steps_a_day), _YEAR_DAYS)
    pairs = min(days // (2 * _WEEK_DAYS), _SEASONS)
    if steps_a_day >= 1 and pairs * _WEEK_DAYS * steps_a_day >= _FEWEST_STEPS:
        apart = days // pairs
        lead = min(_DAYS_INTO_SEASON, apart - 2 * _WEEK_DAYS)
        return _periods(
            tuple(start + timedelta(n * apart + lead) for n in range(pairs)), _WEEK_DAYS
        )
    half = int(steps / steps_a_day) // 2
    return _periods((start,), half) if half * steps_a_day >= _FEWEST_STEPS else ""


def _periods(firsts: tuple[date, ...], days: int) -> str:
    """So many days from each of `firsts` to train on, and as many after them to run."""
    lines = []
    for key, later in (("train_periods", 0), ("run_periods", days)):
        starts = (first + timedelta(later) for first in firsts)
        spans = (f"    [{day}, {day + timedelta(days - 1)}]," for day in starts)
        lines += [f"{key} = [", *spans, "]"]
    return "\n".join(lines) + "\n"
