"""A package's public names, each imported on first use."""

import ast
from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

_TELLTALE_MODULES = {
    "agent": "numpy",
    "sim": "numba",
    "learning": "pettingzoo",
    "trainer": "torch",
    "report": "matplotlib",
}
"""For each extra, a module that shows whether it is installed."""


class LazyNames:
    """The names that the package's `__init__.py` imports under `if TYPE_CHECKING`.

    `extras` gives the extra that each of its subpackages needs, and under "" that of the others.
    """

    def __init__(self, package: str, init_file: str, extras: Mapping[str, str]) -> None:
        self._package, statements = package, ast.parse(Path(init_file).read_bytes()).body
        (for_types,) = (each.body for each in statements if isinstance(each, ast.If))
        self._homes = {
            alias.name: (extras.get(each.module.split(".")[1], extras[""]), each.module)
            for each in for_types
            if isinstance(each, ast.ImportFrom) and each.module
            for alias in each.names
        }

    def load(self, name: str) -> Any:
        if name not in self._homes:
            raise AttributeError(f"module {self._package!r} has no attribute {name!r}")
        extra, module = self._homes[name]
        try:
            return getattr(import_module(module), name)
        except ModuleNotFoundError as error:
            error.add_note(f'{self._package}.{name} needs Equivar\'s "{extra}" extra.')
            raise

    def installed(self) -> list[str]:
        """`help()` and `import *` load every name that they are shown, so they get only these."""
        extras = {extra for extra, _ in self._homes.values()}
        present = {extra for extra in extras if find_spec(_TELLTALE_MODULES[extra])}
        return sorted(name for name, (extra, _) in self._homes.items() if extra in present)
