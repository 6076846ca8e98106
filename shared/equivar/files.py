"""Where the paths in a study lead, and the one place that turns a user's bytes into text."""

import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from equivar.errors import InputError


@dataclass(frozen=True)
class Folder:
    """The folder that a study's paths are relative to.

    A `confined` folder holds a study from the network. Its paths cannot leave the folder, and
    readers must refuse any format that can run code.
    """

    root: Path = Path()
    confined: bool = False
    used: list[Path] = field(default_factory=list)
    """Every file resolved so far, for tools that ship a study elsewhere."""

    def file(self, name: str, where: str) -> Path:
        """The existing file `name`. `where` is the place that named it, for errors."""
        try:
            written = Path(name.replace("\\", "/"))
            path = self.root / (written if self.confined else written.expanduser())
            if self.confined and not path.resolve().is_relative_to(self.root.resolve()):
                raise InputError(f'{where}: "{name}" is not among the files sent with the study.')
            exists = path.is_file()
        except (OSError, ValueError, RuntimeError):
            exists = False
        if not exists:
            raise InputError(f'{where}: there is no file "{name}".')
        self.used.append(path)
        return path


def decode(content: bytes, origin: str) -> str:
    """Text from a user's bytes."""
    return content.decode("utf-8-sig")


def read_text(path: Path) -> str:
    """The text of a small file."""
    try:
        return decode(path.read_bytes(), path.name)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path.name}: {error}.") from None
