"""Writes that survive `kill -9`, and the lock that keeps a store to one trainer."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

from pydantic import TypeAdapter, ValidationError

from equivar.errors import InputError

Record = TypeVar("Record")


@contextmanager
def locked(store: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            store.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context((store / "trainer.lock").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            busy = isinstance(error, BlockingIOError)
            cause = "Another trainer is using it" if busy else error.strerror
            raise InputError(f"{store}: {cause}. Choose another folder with --store.") from None
        yield


def read_records(path: Path, shape: TypeAdapter[list[Record]]) -> list[Record]:
    try:
        return shape.validate_json(path.read_bytes())
    except FileNotFoundError:
        return []
    except ValidationError:
        raise InputError(
            f"{path}: this release of the trainer did not write it. Move it away, or choose "
            "another folder with --store."
        ) from None


def write_records(path: Path, shape: TypeAdapter[list[Record]], records: list[Record]) -> None:
    """The file holds the old records or the new ones, whenever the process dies."""
    fresh = path.with_name(f".{path.name}.new")
    with fresh.open("wb") as file:
        file.write(shape.dump_json(records, indent=2))
        file.flush()
        os.fsync(file.fileno())
    fresh.replace(path)
