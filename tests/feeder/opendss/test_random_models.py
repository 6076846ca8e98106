"""`as-is` on seeded models, against the plain engine's time series. `-s` prints the tally."""

import re
from collections import Counter

import numpy as np
import pytest

from equivar import InputError, load_study, simulate
from equivar.plant.opendss.library import DSSException
from tests.feeder.opendss.plain import PlainOpenDss
from tests.feeder.opendss.random_models import RandomModel

AGREES, UNSOLVED = "agrees", "the engine does not solve it"
EXCUSES = {
    "a CVR curve": "The CVRCurve of",
    "a capacitor that follows a shape": "These follow a shape",
    "a part of an inverter control that is left out": "inverter controls are read without",
    "the guard: a power": "differs from Equivar's in the power of",
    "the guard: two solutions": "there are two power flows",
    "an inverter at its limits": "OpenDSS (jumps|leaves|takes|may find|can share out)|%PminNo",
}
"""The words of each note that admits a difference. The first one found is taken as the cause."""
EXCUSES_FOR_POSITIONS = {
    "taps that move before the curves rest": "may end on different taps",
    "the guard: a position": "differs from Equivar's in the position of",
}
"""These count only if a position differs no later than anything else."""
ELEMENT = re.compile(r"\b([a-z]+\.[a-z]+\d*|pv\d|g\d)\b")
VOLTS_PU, LOSS = 1e-5, 1e-3


def engine_series(plain, mode, minutes, count, nodes):
    """Voltages, loss and positions at each step."""
    plain.do(f"Set mode={mode} number=1 stepsize={minutes}m tolerance=1e-9 miniter=2")
    steps = [(*plain.solve(nodes), positions(plain)) for _ in range(count)]
    return [np.array(part) for part in zip(*steps, strict=True)]


def solved(action, *arguments, **options):
    """None if the engine finds no power flow, or its controls never rest."""
    try:
        return action(*arguments, **options)
    except (DSSException, AssertionError):
        return None


def positions(plain):
    """Of the controls that a run moves. A bank that is opened keeps the state of its steps."""
    dss, found = plain.dss, [regulator.TapNumber() for regulator in plain.dss.RegControls]
    for name in [control.Capacitor() for control in dss.CapControls if is_moved(dss)]:
        dss.Capacitors.Name(name)
        found.append(0 if dss.CktElement.IsOpen(1, 0) else sum(dss.Capacitors.States()))
    return found


def is_moved(dss):
    return dss.Properties.Value("type").lower() != "follow"


def wrong_steps(run, v_pu, loss_kw, taps):
    """Flags of the steps whose voltages or loss differ, and of those whose positions do.

    A run keeps the extremes of each step, and those of each node, which are charged to the last.
    """
    extremes = run.lowest_pu, run.highest_pu, run.node_lowest_pu, run.node_highest_pu
    engines = v_pu.min(axis=1), v_pu.max(axis=1), v_pu.min(axis=0), v_pu.max(axis=0)
    low, high, *of_nodes = (abs(a - b) <= VOLTS_PU for a, b in zip(extremes, engines, strict=True))
    right = low & high & (abs(run.loss_kw - loss_kw) <= LOSS * loss_kw)
    right[-1] &= np.all(of_nodes)
    return ~right, (run.taps.round() != taps).any(axis=1) if taps.size else np.zeros_like(right)


def outcome(seed, folder):
    model = RandomModel(seed, folder)
    plain = solved(PlainOpenDss, model.script, hold=model.controls == "frozen")
    if plain is None or not plain.dss.Solution.Converged():
        return UNSOLVED
    try:
        study = load_study(folder)
        run = simulate(study, "as-is")
    except InputError:  # right only if there is nothing to play back
        assert solved(engine_series, plain, model.mode, 30, 96, ()) is None
        return UNSOLVED
    steps = run.step_minutes, len(run.times), run.nodes
    if (series := solved(engine_series, plain, model.mode, *steps)) is None:
        return UNSOLVED
    notes, (flows, moves) = [*study.notes, *run.notes], wrong_steps(run, *series)
    if not (wrong := flows | moves).any():
        alarms = [note for note in notes if re.search("in the (position|voltage)", note)]
        assert not alarms, f"seed {seed} agrees"
        return AGREES
    excuses = EXCUSES | (EXCUSES_FOR_POSITIONS if moves[wrong.argmax()] else {})
    for cause, words in excuses.items():
        if any(re.search(words, note) and ELEMENT.search(note) for note in notes):
            return cause
    raise AssertionError(f"seed {seed} differs at step {wrong.argmax()}, with no note: {notes}")


@pytest.mark.parametrize(
    ("count", "least_share"), [(20, 0.8), pytest.param(1000, 0.9, marks=pytest.mark.long)]
)
def test_as_is_agrees_with_the_engine_or_a_note_names_the_element(tmp_path, count, least_share):
    tally, seed = Counter(), 0
    while tally.total() - tally[UNSOLVED] < count:
        (folder := tmp_path / str(seed)).mkdir()
        tally[outcome(seed, folder)] += 1
        seed += 1
        assert tally[UNSOLVED] < count / 2
    print(*(f"{number:5} {cause}" for cause, number in tally.most_common()), sep="\n")
    assert tally[AGREES] >= least_share * count
