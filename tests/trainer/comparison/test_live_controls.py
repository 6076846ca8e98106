"""A comparison on a feeder whose regulator and capacitor move."""

import numpy as np
import pytest

from equivar import load_study
from equivar_trainer.comparison import compare
from equivar_trainer.comparison.closeup import close_up
from equivar_trainer.report import tables
from equivar_trainer.report.page import render
from equivar_trainer.report.verdict import verdict
from tests.controllers.own import shortened
from tests.grid.test_controls import Swing
from tests.helpers import two_input_bundle
from tests.trainer.comparison.studies import write_swaying_hillside


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    study = load_study(write_swaying_hillside(tmp_path_factory.mktemp("hillside")))
    return compare(study, [], [two_input_bundle(study, gain=10)], draws=0)


def test_the_tables_and_the_verdict_count_the_operations(comparison):
    idle = comparison.outcomes["none"].run
    moves = int(np.abs(np.diff(idle.taps[:, 0])).sum())
    assert moves > 3
    assert tables.switching_columns(comparison)["Taps"][0] == str(moves)
    assert tables.summary(comparison)["controllers"]["none"]["tap_operations"] == moves
    assert "capacitor_operations" in tables.controllers_csv(comparison).splitlines()[0]
    assert any(f"operations, against {moves} and" in point for point in verdict(comparison).points)


def test_a_close_up_ends_each_step_where_the_run_did(comparison):
    subject, idle = comparison.subject, comparison.outcomes["none"].run
    close = close_up(comparison.study, subject.fleet, idle, subject.run.taps)
    assert close.holds_taps and np.ptp(subject.run.taps[close.window, 0]) > 0
    ends = [trace.lowest_pu[-1] for trace in close.window_traces]
    assert ends == pytest.approx(subject.run.lowest_pu[close.window], abs=1e-6)
    assert close.own.lowest_pu[-1] == pytest.approx(subject.run.lowest_pu[close.step], abs=1e-6)


def test_the_report_shows_the_operations_and_names_a_hunting_regulator(comparison):
    study = shortened(comparison.study, slice(0, 2))
    swinging = compare(study, [], own={"swing": Swing}, draws=0)
    run, html = swinging.outcomes["swing"].run, render(swinging)
    assert run.controls[0].name in run.hunting_controls
    assert f'"outside">{run.tap_operations:,}</td>' in html and run.tap_operations > 10
    assert " hunted." in html and "swing: Hunting: " in html
