"""The command, run in this process: a new one takes seconds to import and to load its kernels.

Use `tests.helpers` where the process is the point: its imports, its signals, a user's own module.
"""

import json
from contextlib import chdir, redirect_stderr, redirect_stdout
from io import StringIO
from subprocess import CompletedProcess
from unittest.mock import patch

import pytest

from equivar_cli.main import main


def equivar(*arguments, cwd="."):
    command, stdout, stderr = ["equivar", *map(str, arguments)], StringIO(), StringIO()
    with (
        chdir(cwd),
        patch("sys.argv", command),
        redirect_stdout(stdout),
        redirect_stderr(stderr),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return CompletedProcess(command, ended.value.code, stdout.getvalue(), stderr.getvalue())


def equivar_json(*arguments, **options):
    result = equivar(*arguments, "--json", **options)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)
