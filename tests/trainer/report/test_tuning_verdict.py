"""What the verdict says of tuning, on made-up results."""

from dataclasses import replace

import numpy as np
import pytest

from equivar import load_study
from equivar.simulation.stress import Stress, Trial, Trials
from equivar.simulation.switching import ControlTotal
from equivar.study.uncertainty import TYPICAL_UNCERTAINTY
from equivar_trainer.comparison import compare
from equivar_trainer.comparison.reach import out_of_reach
from equivar_trainer.report.verdict import verdict
from tests.trainer.comparison.studies import HOURS, write_study

ENOUGH = "Tuning alone is enough"
RESULTS = {
    "none": (8, 600, 110),
    "tuned": (0, 40, 108),
    "closed-loop": (0, 500, 100),
    "closed-loop-tuned": (0, 30, 101),
    "opf": (0, 0, 95),
}
"""Steps out of band, tap operations and kWh of loss."""


@pytest.fixture(scope="module")
def calm(tmp_path_factory):
    return compare(load_study(write_study(tmp_path_factory.mktemp("study"))), ["droop"], draws=0)


def judged(calm, stressed=None, price=0.5, **changes):
    outcomes = {}
    for name, (steps, taps, loss_kwh) in (RESULTS | changes).items():
        base = calm.outcomes.get(name, calm.outcomes["none" if name == "tuned" else "droop"])
        run = replace(
            base.run,
            lowest_pu=np.where(np.arange(HOURS) < steps, 0.9, 1.0),
            loss_kw=np.full(HOURS, loss_kwh / HOURS),
            controls=(ControlTotal("regcontrol.r", True, taps, False),),
        )
        tuning = {"regcontrol.r": {"vreg": 121.0}} if "tuned" in name else {}
        outcomes[name] = replace(base, name=name, run=run, tuning=tuning)
    reach = out_of_reach(outcomes["opf"].run, [outcome.run for outcome in outcomes.values()])
    stress = None
    if stressed:
        calmly = dict.fromkeys(outcomes, Trials((Trial(0, 0.0, 100.0, 0, ()),)))
        stress = Stress(
            TYPICAL_UNCERTAINTY, True, 1, calmly | {"tuned": Trials((stressed,))}, calmly
        )
    study = calm.study.with_training(operation_price_kwh=price)
    found = verdict(
        replace(calm, study=study, outcomes=outcomes, out_of_reach=reach, stress=stress)
    )
    return found, " ".join([found.headline, *found.points])


def test_it_gives_each_part_and_says_in_the_headline_that_tuning_is_enough(calm):
    found, _ = judged(calm)
    assert found.headline.endswith(f"{ENOUGH}.") and found.tone == "good"
    assert found.points[:4] == (
        "The feeder as it is: 8 steps out of band, 600 tap operations and 110.0 kWh of loss.",
        "Tuned controls alone: 0 steps out of band, 40 tap operations and 108.0 kWh of loss.",
        "Learned curves alone: 0 steps out of band, 500 tap operations and 100.0 kWh of loss.",
        "Tuned controls and learned curves: 0 steps out of band, 30 tap operations and 101.0 kWh "
        "of loss.",
    )
    assert "save 10 tap operations and 7.00 kWh." in found.points[4]


@pytest.mark.parametrize(
    ("changes", "is_enough", "words"),
    [
        ({"tuned": (2, 20, 108)}, False, "save 2 steps out of band and 7.00 kWh, and add 10 tap"),
        ({"none": (0, 600, 110)}, False, "The feeder holds the band as it is"),
        ({name: (3, 9, 99) for name in RESULTS if name != "none"}, True, "whenever anything can"),
        ({"stressed": Trial(5, 0.01, 108.0, 0, ())}, False, "but only without errors"),
        ({"stressed": Trial(1, 0.01, 108.0, 0, ())}, True, "is 1.0 steps without curves and 0.0"),
        ({"stressed": Trial(0, 0, 108, 0, (), hunting_controls=("r",))}, False, "a control hunts"),
    ],
)
def test_tuning_is_enough_only_if_it_is_needed_and_holds_the_band(calm, changes, is_enough, words):
    _, text = judged(calm, **changes)
    assert words in text
    assert (ENOUGH in text) == is_enough


def test_less_loss_is_better_only_at_the_price_of_its_operations(calm):
    better = "The closed-loop fit does better"
    assert better not in judged(calm)[1]
    assert better in judged(calm, price=0.0)[1]
