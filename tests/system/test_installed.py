"""The committed project, installed as a user would, in an environment without the checkout."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout[-4000:] + result.stderr[-4000:]
    return result.stdout


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_the_demo_works_from_a_wheel_and_from_a_git_url(tmp_path):
    clone, scripts, elsewhere = (
        tmp_path / "clone",
        tmp_path / "venv" / "bin",
        tmp_path / "elsewhere",
    )
    elsewhere.mkdir()
    run("git", "clone", "--quiet", ROOT, clone)
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, clone)
    run(sys.executable, "-m", "venv", scripts.parent)
    (wheel,) = tmp_path.glob("*.whl")
    for source in wheel.as_uri(), f"git+file://localhost{clone}":  # older pips need the host
        lock = clone / "requirements.lock"
        run(scripts / "pip", "install", "-c", lock, f"equivar[trainer] @ {source}", cwd=elsewhere)
        outcome = json.loads(run(scripts / "equivar", "demo", "--json", cwd=elsewhere))
        assert (outcome["load_step"]["in_band"], outcome["after"]["in_band"]) == (False, True)
        run(scripts / "pip", "uninstall", "--yes", "equivar")
