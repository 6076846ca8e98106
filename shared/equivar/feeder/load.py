"""From a feeder's name or path to the reader for its format."""

from os import PathLike

from equivar.errors import InputError
from equivar.feeder.base import Feeder
from equivar.feeder.ieee37 import ieee37
from equivar.feeder.spec import FeederSpec
from equivar.files import Folder


def load_feeder(source: str | PathLike[str]) -> Feeder:
    """The feeder with this built-in name or path."""
    return read_feeder(FeederSpec(source=str(source)), Folder(), "feeder")


def read_feeder(spec: FeederSpec, folder: Folder, where: str) -> Feeder:
    """The feeder of a study. `where` is the place that named it, for errors."""
    if spec.source == "ieee37":
        return ieee37()
    raise InputError(f'{where}: there is no feeder "{spec.source}".')
