"""Files as the first release saved them. Never write them again: later releases must open them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from equivar import load_bundle, load_study
from equivar_grid.runs.reader import Reader
from equivar_grid.runs.replay import replay


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(Path(__file__).with_name("1"), tmp_path / "1")


def test_a_format_1_bundle_still_fits_its_study(saved):
    fleet = load_bundle(saved / "bundle").fleet(load_study(saved))
    assert fleet.curve_kvar(np.array([0.99])) == pytest.approx(400 * np.tanh(0.4))


def test_a_format_1_run_store_still_replays(saved):
    with Reader(saved / "runs.sqlite") as reader:
        result = replay(reader, 1, saved / "study.toml", lambda *_: None)
    assert result.rounds == 10
    assert result.largest_difference_pu < 1e-9
