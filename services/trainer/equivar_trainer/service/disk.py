"""Writes that survive `kill -9`, and the lock that keeps a store to one trainer."""

import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TypeVar

from pydantic import TypeAdapter, ValidationError

from equivar.errors import InputError
from equivar.web.program import locked_store

Record = TypeVar("Record")


def locked(store: Path) -> AbstractContextManager[None]:
    return locked_store(store / "trainer.lock", "Another trainer is using it")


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
