"""The commands of the page on tuning, and what it says of their results."""

import json
import re
import shlex
from pathlib import Path

import pytest

from equivar import load_study
from tests.helpers import equivar

PAGE = (Path(__file__).parents[2] / "docs" / "how-to" / "tune.md").read_text()


def blocks(language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE))


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_the_commands_hold_the_band_with_fewer_operations_than_curves_alone(tmp_path):
    for line in blocks("sh").splitlines():
        result = equivar(*shlex.split(line)[1:], cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        print(result.stdout)
    rows = json.loads((tmp_path / "valley/results/results.json").read_text())["controllers"]
    before, both = rows["none"], rows["closed-loop-tuned"]
    assert f"{before['violation_steps']} minutes and makes {before['tap_operations']} tap" in PAGE
    assert both["violation_steps"] <= 2
    assert both["tap_operations"] < rows["closed-loop"]["tap_operations"] < before["tap_operations"]
    assert (tmp_path / re.search(r"`(valley/\S+_controls.csv)`", PAGE)[1]).is_file()

    study = tmp_path / "valley" / "study.toml"
    study.write_text(study.read_text() + blocks("toml"))
    assert len(load_study(study).spec.training.control) == 2
