"""The OpenDSS model that ships with Equivar, which `init` writes out with its synthetic shapes."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from equivar.profiles.synthetic import synthetic_shapes
from equivar_cli.starter.files import write_new

_SCRIPT = Path(__file__).with_name("valley.dss")
_SEED, _DAYS = 0, 2
_HOUSEHOLDS = 30
"""Behind each load shape."""


@contextmanager
def written_example(folder: Path) -> Iterator[list[Path]]:
    """The script and its shapes, as new files in `folder`. They stay only if all goes well."""
    script = _SCRIPT.read_text(encoding="utf-8")
    path = folder / _SCRIPT.name
    texts = {path: script, path.with_suffix(".csv"): _shapes_table(script)}
    written = []
    try:
        for file, text in texts.items():
            write_new(file, text)
            written.append(file)
        yield written
    except BaseException:
        for file in written:
            file.unlink()
        raise


def _shapes_table(script: str) -> str:
    """A column for each of the script's shapes, which are the households' and then the sun's."""
    names = re.findall(r"^New LoadShape\.(\w+)", script, re.MULTILINE)
    suns = sum(name.startswith("sun") for name in names)
    shares = synthetic_shapes(len(names) - suns, _HOUSEHOLDS, suns, _SEED, _DAYS)
    rows = [names, *([f"{share:.4f}" for share in row] for row in shares)]
    return "".join(",".join(row) + "\n" for row in rows)
