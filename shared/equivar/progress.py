"""How long work reports on itself."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with the stage's name, the units done and the units in all."""


def quiet(stage: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""
