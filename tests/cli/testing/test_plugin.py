import subprocess
import sys


def test_loading_the_plugin_imports_nothing_heavy():
    code = "import sys, equivar_cli.testing.plugin; print({'numpy', 'httpx'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
