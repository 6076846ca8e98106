"""The names that `equivar` and `equivar_trainer` export, and the examples in their docstrings."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import equivar
import equivar_trainer
from tests.helpers import BUILTIN

EXPORTS = {
    equivar: """
        load_study Study load_feeder Feeder Der Band
        PiecewiseCurve TanhCurve BlendedCurve Hats Headroom droop_curves Fleet
        Controller Reading Setpoint CurveController OnnxController load_controller
        simulate Run certify_curves Certificate make_bundle load_bundle Bundle
        EquivarError InputError CertificateError PowerFlowDivergedError ServiceError RefusedError
        GridClient Agent FleetEnv DerParallelEnv PolicyController Truth band_then_loss
    """,
    equivar_trainer: """
        train compare Comparison Outcome write_report export_settings Export
        run_sweep Plan Sweep hosting_curves HostingCurve
    """,
}
each_name = pytest.mark.parametrize(
    ("package", "name"),
    [pytest.param(package, name, id=name) for package in EXPORTS for name in package.__all__],
)


def python(script):
    return subprocess.check_output([sys.executable, "-c", script], text=True)


@pytest.mark.parametrize("package", EXPORTS)
def test_the_public_names_are_these_and_dir_lists_them(package):
    names = sorted(EXPORTS[package].split())
    assert sorted(package.__all__) == names
    assert [name for name in dir(package) if not name.startswith("_")] == names
    assert [getattr(package, name).__name__ for name in names] == names


def test_an_agent_and_the_trainers_package_load_nothing_heavy():
    script = """
import sys, equivar_trainer
from equivar import Agent, CurveController, InputError, PiecewiseCurve, Reading, Setpoint
dir(equivar_trainer)
print(*sys.modules)"""
    heavy = {"torch", "numba", "scipy", "pandas", "cvxpy", "matplotlib", "gymnasium"}
    assert not heavy & set(python(script).split())


def test_without_the_extras_help_works_and_a_name_says_which_it_needs():
    script = """
import sys, pydoc
sys.modules.update(dict.fromkeys(["numba", "scipy", "pandas", "gymnasium", "pettingzoo"]))
import equivar
from equivar import *
print("class PiecewiseCurve" in pydoc.plaintext.document(equivar), "simulate" in dir(equivar))
try:
    equivar.FleetEnv
except ModuleNotFoundError as error:
    print(*error.__notes__)"""
    assert python(script) == 'True False\nequivar.FleetEnv needs Equivar\'s "learning" extra.\n'


@each_name
def test_a_function_explains_each_argument_and_its_result(package, name):
    thing = getattr(package, name)
    text = inspect.getdoc(thing)
    assert not text.startswith(f"{name}(")  # the signature, which a dataclass falls back on
    if inspect.isfunction(thing):
        assert "\nReturns:\n" in text
        assert [p for p in inspect.signature(thing).parameters if f"\n    {p}: " not in text] == []


@pytest.fixture(scope="module")
def folder(tmp_path_factory, study):
    """The files that examples name. Hourly steps and exact meters keep training short."""
    folder = tmp_path_factory.mktemp("examples")
    text = re.sub(r"\[uncertainty\]\n(.+\n)+", "", BUILTIN.read_text())
    text += "\n[profiles]\nstep_minutes = 60\n"
    (folder / "study.toml").write_text(text)
    (folder / "overloaded.toml").write_text(f"{text}load_scale = 100\n")
    curves, _ = equivar.droop_curves(study.ders, study.band)
    certificate = equivar.certify_curves(study, curves)
    equivar.make_bundle(study, curves, certificate, "droop").save(folder / "models")
    controller = Path(__file__).parents[1] / "examples" / "controller.py"
    (folder / "my_controller.py").write_bytes(controller.read_bytes())
    return folder


@pytest.fixture(scope="module")
def url(folder):
    """A paused grid on the built-in study, with no agents."""
    from equivar_cli.supervisor.stack import Settings, Stack

    settings = Settings(models=folder / "models", with_trainer=False, external="*")
    with Stack(equivar.load_study(), settings) as stack:
        yield stack.url


@each_name
def test_the_example_runs(package, name, folder, monkeypatch, request):
    text = getattr(package, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert "Examples:" in text and example.examples
    assert "+SKIP" not in text
    if any("(url" in line.source for line in example.examples):
        example.globs["url"] = request.getfixturevalue("url")
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example, out=report.append).failed == 0, "".join(report)


@pytest.mark.parametrize(
    ("name", "out", "points", "cause"),
    [
        ("sunspek", "new", None, 'Did you mean "sunspec"'),
        ("ieee1547", "new", 6, "has 4 points"),
        ("csv", "new", 0, "from 2 to 32"),
        ("csv", "models/curves.csv", None, "a bundle's folder may hold nothing else"),
        ("sunspec", "models", None, "a bundle's folder may hold nothing else"),
        ("csv", "study.toml", None, "the study reads this file"),
    ],
)
def test_a_bad_export_is_refused_and_writes_nothing(folder, name, out, points, cause):
    study, bundle = equivar.load_study(folder), equivar.load_bundle(folder / "models")
    before = set(folder.rglob("*"))
    with pytest.raises(equivar.InputError, match=cause):
        equivar_trainer.export_settings(study, bundle, name, folder / out, points=points)
    assert set(folder.rglob("*")) == before


def test_a_sweep_of_an_unknown_controller_is_refused_before_any_case(tmp_path):
    plan = equivar_trainer.Plan(controllers=("none", "closed-lop"))
    with pytest.raises(equivar.InputError, match="closed-loop"):
        equivar_trainer.run_sweep(plan, tmp_path)
    assert not list(tmp_path.iterdir())
