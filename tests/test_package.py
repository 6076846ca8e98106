import subprocess
import sys

import equivar


def test_the_public_names_are_these_and_all_resolve():
    names = (
        "Bundle EquivarError Fleet InputError Run Study load_bundle load_feeder load_study simulate"
    )
    assert [getattr(equivar, name).__name__ for name in equivar.__all__] == names.split()


def test_help_lists_the_commands_without_loading_the_numerics():
    command = [sys.executable, "-X", "importtime", "-m", "equivar_cli", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"torch", "numba", "scipy", "pandas", "cvxpy"}
    for name in ["demo", "powerflow", "train", "simulate", "up", "compare", "export"]:
        assert f"\n  {name} " in result.stdout
