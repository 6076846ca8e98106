"""The committed project, installed as a user would, in an environment without the checkout."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.helpers import equivar_json

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]

ROOT = Path(__file__).parents[2]
IMPORT_EVERY_MODULE = """
import importlib, pkgutil
for package in "equivar", "equivar_agent", "equivar_cli", "equivar_grid", "equivar_trainer":
    for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
"""


def run(*command, **options):
    # Most of what is installed is never imported, so compiling it all would waste a minute.
    env = os.environ | {"PIP_COMPILE": "0"}
    env.pop("PYTHONPATH", None)
    result = subprocess.run(
        command, env=env, capture_output=True, text=True, check=False, **options
    )
    assert result.returncode == 0, result.stdout[-4000:] + result.stderr[-4000:]
    return result.stdout


@pytest.fixture
def clone(tmp_path):
    run("git", "clone", "--quiet", ROOT, tmp_path / "clone")
    return tmp_path / "clone"


@pytest.fixture
def venv(clone, tmp_path):
    """Runs a program of a new environment, which holds only torch, in an empty folder."""
    (tmp_path / "elsewhere").mkdir()
    run(sys.executable, "-m", "venv", tmp_path / "venv")

    def run_there(program, *arguments):
        return run(tmp_path / "venv" / "bin" / program, *arguments, cwd=tmp_path / "elsewhere")

    run_there("python", clone / "tools" / "install_cpu_torch.py")
    return run_there


def assert_the_demo_works(venv):
    outcome = json.loads(venv("equivar", "demo", "--json"))
    assert (outcome["load_step"]["in_band"], outcome["after"]["in_band"]) == (False, True)


def lowest_versions(project):
    """A pin at the lower bound of each direct dependency that has one, by name."""
    extras = project["optional-dependencies"].values()
    lines = [*project["dependencies"], *(line for extra in extras for line in extra)]
    return {
        requirement.name: f"{requirement.name}=={bound.version}"
        for requirement in map(Requirement, lines)
        for bound in requirement.specifier
        if bound.operator == ">="
    }


def test_the_demo_works_from_a_wheel_and_from_a_git_url(clone, venv, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, clone)
    (wheel,) = tmp_path.glob("*.whl")
    for source in wheel.as_uri(), f"git+file://localhost{clone}":  # older pips need the host
        wanted = f"equivar[trainer,opendss] @ {source}"
        venv("pip", "install", "-c", clone / "requirements.lock", wanted)
        assert_the_demo_works(venv)
        out = tmp_path / source.partition(":")[0]
        assert json.loads(venv("equivar", "init", "example:valley", "--out", out, "--json"))["ders"]
        venv("pip", "uninstall", "--yes", "equivar")


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="the oldest releases suit Python 3.11")
def test_the_lowest_allowed_versions_work(clone, venv, tmp_path):
    """Torch's bound is not tested: it stays at the locked build, as the default index has its
    older releases only as CUDA builds of several GB. Indirect dependencies are the newest that fit.
    """
    pins = lowest_versions(tomllib.loads((clone / "pyproject.toml").read_text())["project"])
    del pins["torch"]
    (constraints := tmp_path / "lowest.txt").write_text("\n".join(pins.values()))
    venv("pip", "install", "-c", constraints, f"{clone}[all]", "pytest")  # pytest, for our plugin
    venv("python", "-c", IMPORT_EVERY_MODULE)

    for feeder in "case33bw", ROOT / "tests" / "feeder" / "opendss" / "hillside.dss":
        solved = json.loads(venv("equivar", "powerflow", feeder, "--json"))
        expected = equivar_json("powerflow", feeder)  # on the locked versions
        assert solved["voltages_pu"] == pytest.approx(expected["voltages_pu"], abs=1e-6)

    study = ROOT / "tests" / "feeder" / "opendss" / "hillside.toml"
    options = [study, "--controllers", "ieee1547", "--draws", "0"]
    compared = json.loads(venv("equivar", "compare", *options, "--json"))
    runs = (
        each["controllers"]["ieee1547"] for each in (compared, equivar_json("compare", *options))
    )
    assert next(runs)["loss_kwh"] == pytest.approx(next(runs)["loss_kwh"], rel=1e-6)

    assert_the_demo_works(venv)

    options = ["--pv", "0.5,2", "--controllers", "ieee1547", "--workers", "1", "--json"]
    swept = json.loads(venv("equivar", "sweep", "--out", tmp_path / "sweep", *options))
    assert [case["error"] for case in swept["cases"]] == [None] * 4
    assert "<svg" in (tmp_path / "sweep" / "hosting.html").read_text()
