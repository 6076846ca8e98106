"""Writing the files of a first study, none of which may replace one of the user's."""

import os
from pathlib import Path

from equivar.errors import InputError


def check_new(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} already exists. Remove it, or choose another --out.")


def write_new(path: Path, text: str) -> None:
    check_new(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
