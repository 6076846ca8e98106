"""What has moved still imports from its old place, and the source's own imports are in order."""

import ast
import subprocess
import sys
import warnings
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

from equivar._old_names import MOVED

PACKAGES = "equivar", "equivar_agent", "equivar_cli", "equivar_grid", "equivar_trainer"
OLD_NAMES = {
    f"{old.partition(':')[0]}.{name}" for old in MOVED for name in old.partition(":")[2].split()
}


@pytest.fixture(scope="module")
def imports():
    """The dotted names that each module of the source imports, wherever in it."""
    found = {}
    for folder in (Path(import_module(package).__path__[0]) for package in PACKAGES):
        for path in folder.rglob("*.py"):
            module = ".".join(path.relative_to(folder.parent).with_suffix("").parts)
            names = found.setdefault(module.removesuffix(".__init__"), set())
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Import):
                    names |= {alias.name for alias in node.names}
                elif isinstance(node, ast.ImportFrom):
                    names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return found


def test_the_source_imports_no_old_name(imports):
    used = {name for names in imports.values() for name in names}
    assert len(used) > 500
    assert not used & OLD_NAMES
    assert not (used | {name.rpartition(".")[0] for name in used}) & set(MOVED)


def test_no_two_modules_import_each_other(imports):
    modules = {
        module: {name if name in imports else name.rpartition(".")[0] for name in names}
        for module, names in imports.items()
    }
    assert not [(a, b) for a in modules for b in modules[a] if a in modules.get(b, ())]


def test_every_old_name_gives_the_thing_at_its_new_place():
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        for old, new in MOVED.items():
            module, _, names = old.partition(":")
            home, _, new_name = (new or "equivar").partition(":")
            old_module, new_module = import_module(module), import_module(home)
            public = [name for name in vars(new_module) if new and name[0].isalpha()]
            for name in names.split() or [n for n in public if f"{module}.{n}" not in OLD_NAMES]:
                assert getattr(old_module, name) is attrgetter(new_name or name)(new_module), old


@pytest.mark.parametrize(
    ("statement", "advice"),
    [
        ("import equivar.emulation.world", "Use equivar.simulation.world."),
        ("from equivar.emulation import spec; spec.Load", "Use equivar.study.events.Load."),
        ("from equivar.emulation.spec import *; Load", "Use equivar.study.events.Load."),
        ("from equivar_cli.report.words import count", "Use equivar_trainer.report.words.count."),
        ("from equivar_agent.curves import Shelf", "Use equivar_agent.curves.BundleCache."),
    ],
)
def test_an_old_name_warns_in_the_users_own_code(statement, advice):
    """With Python's default filters, which show only warnings that point at `__main__`."""
    result = subprocess.run([sys.executable, "-c", statement], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert any(
        line.startswith("<string>:1: DeprecationWarning") and line.endswith(advice)
        for line in result.stderr.splitlines()
    ), result.stderr


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_name_that_never_was_is_still_an_error():
    with pytest.raises(ImportError):
        from equivar.emulation.world import Globe  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        import_module("equivar.emulation.globe")
