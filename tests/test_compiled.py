import os
import subprocess
import sys

import pytest

SOURCES = {
    "__init__": "",
    "constants": "FACTOR = 2\n",
    "callee": """from equivar.compiled import compiled
from probe.constants import FACTOR

@compiled
def scaled(x):
    return FACTOR * x
""",
    "caller": """from equivar.compiled import compiled
from probe.callee import scaled

@compiled
def outer(x):
    return scaled(x) + 1
""",
    "unrelated": "NAME = 1\n",
}


@pytest.mark.parametrize(
    ("module", "old", "new", "printed"),
    [
        ("callee", "FACTOR * x", "FACTOR + x", "13 0"),
        ("constants", "2", "3", "31 0"),
        ("unrelated", "1", "2", "21 1"),
    ],
)
def test_a_cached_kernel_is_used_until_what_it_is_made_of_changes(
    tmp_path, module, old, new, printed
):
    def result_and_cache_hits():
        script = "from probe.caller import outer; print(outer(10), len(outer.stats.cache_hits))"
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True).strip()

    (tmp_path / "probe").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / "probe" / f"{name}.py").write_text(source)
    assert result_and_cache_hits() == "21 0"
    (tmp_path / "probe" / f"{module}.py").write_text(SOURCES[module].replace(old, new))
    assert result_and_cache_hits() == printed
