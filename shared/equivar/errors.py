"""Every error that Equivar raises on purpose, and helpers for wording them."""

from collections.abc import Iterable
from difflib import get_close_matches


class EquivarError(Exception):
    """The message is complete and fit to show to a user."""


class InputError(EquivarError):
    """A file, option or request is wrong. Each problem names the file, the place and the cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class CertificateError(InputError):
    """A step size or a set of curves is outside the stability certificate."""


class PowerFlowDivergedError(EquivarError):
    """A power flow has no solution where one is needed."""


class ServiceError(EquivarError):
    """A service could not start, could not be reached, or refused a request."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """` Did you mean "x"?` for the nearest known word, or an empty string."""
    by_shape = {_shape(name): name for name in known}
    nearest = get_close_matches(_shape(word), by_shape, n=1)
    return f' Did you mean "{by_shape[nearest[0]]}"?' if nearest else ""


def _shape(word: str) -> str:
    """Fold the characters that typists mix up."""
    return word.casefold().replace("o", "0").replace("l", "1")


def listing(names: Iterable[str], most: int = 6) -> str:
    """`a, b, c and 4 more`, for messages about many things."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
