from dataclasses import replace

import numpy as np
import pytest

from equivar import InputError, simulate
from equivar.profiles.schedule import Schedule
from equivar.schema import validate
from equivar.simulation.plain_loop import emulate
from equivar.study.event_check import event_problems
from equivar.study.spec import StudySpec
from tests.helpers import droop_bundle
from tests.simulation.studies import amended, with_tie


@pytest.fixture(scope="module")
def evening(study):
    """Eight steps of the built-in day."""
    steps, profiles = slice(1140, 1148), study.run.profiles
    short = replace(profiles, times=profiles.times[steps], table=profiles.table[steps])
    return replace(study, run=Schedule(short, study.feeder, study.ders))


def test_without_events_it_equals_simulate(evening):
    fleet = droop_bundle(evening, epsilon=0.2).fleet(evening)
    found, expected = (each(evening, fleet, keep_setpoints=True) for each in (emulate, simulate))
    assert found.q_kvar == pytest.approx(expected.q_kvar, abs=1e-4)
    assert found.lowest_pu == pytest.approx(expected.lowest_pu, abs=1e-8)
    assert np.array_equal(found.settle_rounds, expected.settle_rounds)


def test_skipping_settled_rounds_misses_no_event(evening):
    study = amended(
        evening,
        {"kind": "load", "bus": "740", "p_kw": 200, "step": 1, "after_rounds": 115},
        {"kind": "delay", "rounds": 2, "step": 1},
        {"kind": "outage", "der": "pv740", "step": 3, "duration_minutes": 3},
        {"kind": "meter", "noise_pu": 0.001, "step": 6, "after_rounds": 100},
        hold_rounds=230,
        ramp_rounds=30,
    )
    fleet = droop_bundle(study, epsilon=0.3).fleet(study)
    fast, full = (emulate(study, fleet, keep_setpoints=True, skip_settled=s) for s in (True, False))
    assert fast.q_kvar == pytest.approx(full.q_kvar, abs=1e-3)
    assert fast.q_kvar[2:6, 0] / fast.q_kvar[2, 0] == pytest.approx([1, 1, 2 / 3, 0])


@pytest.mark.parametrize(("share", "warned"), [(0.99, False), (1.01, True)])
def test_a_delay_is_warned_of_at_the_certified_bound(evening, share, warned):
    gain = droop_bundle(evening).certificate.loop_gain
    fleet = droop_bundle(evening, epsilon=share * 2 / (1 + gain * (1 + 2 * 5))).fleet(evening)
    run = emulate(amended(evening, {"kind": "delay", "rounds": 5, "step": 2}), fleet)
    assert any("step 2: With a delay of 5 rounds" in text for text in run.warnings) == warned


def test_a_long_delay_makes_a_steep_fleet_oscillate(evening):
    fleet = droop_bundle(evening, gain=300).fleet(evening)
    lifted = {"kind": "source", "scale": 1.04}  # onto the steep part of the curves
    assert not emulate(amended(evening, lifted), fleet).oscillating_ders
    late = emulate(amended(evening, lifted, {"kind": "delay", "rounds": 4}), fleet)
    assert "pv740" in late.oscillating_ders


def test_switching_onto_a_weak_line_is_warned_of(evening):
    study, spur = with_tie(evening, 1 + 9j)
    switch = {"kind": "switch", "close": ["tie"], "open": [spur], "step": 4}
    run = emulate(amended(study, switch), droop_bundle(study).fleet(study))
    assert any("step 4: With the lines as now switched" in text for text in run.warnings)


def test_every_wrong_name_is_reported_with_its_place(study):
    study, spur = with_tie(study)
    study = amended(
        study,
        {"kind": "load", "bus": "7O1"},
        {"kind": "outage", "der": "pv74"},
        {"kind": "switch", "open": [spur]},
        {"kind": "source", "scale": 1.01, "step": 1440},
        fallback_kvar={"nobody": 1},
    )
    assert event_problems(study.spec, study.feeder, study.ders, "s.toml", 1440) == [
        's.toml, emulation.fallback_kvar: the study has no DER "nobody".',
        's.toml, event #1 (load): the feeder has no bus "7O1". Did you mean "701"?',
        's.toml, event #2 (outage): the study has no DER "pv74". Did you mean "pv740"?',
        "s.toml, event #3 (switch): that switching would cut off bus 740.",
        "s.toml, event #4 (source): there is no step 1440: the run profile has steps 0 to 1439.",
    ]


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"kind": "load", "bus": "740", "p_kv": 1}, 'Did you mean "p_kw"'),
        ({"kind": "clowd", "depth": 1}, 'unknown kind "clowd". Did you mean "cloud"'),
        ({"bus": "740"}, 'the key "kind" is missing'),
        ({"kind": "outage", "duration_rounds": 1, "duration_minutes": 1}, "not both"),
    ],
)
def test_a_miswritten_event_is_explained(study, event, message):
    with pytest.raises(InputError, match=f"event #1.*{message}"):
        validate(StudySpec, study.spec.model_dump(exclude_unset=True) | {"event": [event]}, "s")
