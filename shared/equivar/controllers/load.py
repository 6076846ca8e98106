"""A controller from its name on a command line. This imports the user's code."""

import json
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType

from equivar.bundle.manifest import MANIFEST_FILE, Manifest, curve_file
from equivar.control.controller import ControllerSource, controllers_for
from equivar.control.panel import Tuning
from equivar.controllers.onnx_controller import DEFAULT_EPSILON, OnnxController
from equivar.errors import InputError, listing, suggestion
from equivar.schema import validate

FORMS = "module:Class, file.py:Class, curve.onnx, or a folder with <DER id>.onnx for each DER"


def is_onnx(text: str) -> bool:
    """Whether `text` names curve files rather than Python code."""
    return text.lower().endswith(".onnx") or (bool(text) and Path(text).is_dir())


def load_controller(
    text: str, der_ids: Sequence[str], epsilon: float | None = None, *, whole_fleet: bool = True
) -> ControllerSource:
    """Load what `--controller TEXT` names. This imports and so runs the code that it names.

    Args:
        text: `module:Class`, `file.py:Class`, an ONNX curve for every DER, or a folder with
            `<DER id>.onnx` for each. In place of a class it may name a function that makes a
            controller, one controller, or a mapping of them by DER id. The curves of a tuned
            bundle's folder keep its settings of regulators and capacitors.
        der_ids: The DERs to check it for.
        epsilon: The step size of ONNX curves. Default: 0.1.
        whole_fleet: If false, a mapping must have each of `der_ids`, and may have others.

    Returns:
        Controllers in a form that `simulate` takes.

    Raises:
        InputError: If there is no such thing, or it is no controller for those DERs.

    Examples:
        >>> from equivar import load_controller
        >>> load_controller("my_controller.py:DeadBandDroop", ["pv740"])
        <class 'my_controller.DeadBandDroop'>
    """
    if is_onnx(text):
        return _curves(Path(text), der_ids, DEFAULT_EPSILON if epsilon is None else epsilon)
    place, _, name = text.rpartition(":")
    if not place or not name:
        raise InputError(f'controller "{text}": give {FORMS}.')
    if epsilon is not None:
        raise InputError(f'controller "{text}": ε is for curves. A class takes its own steps.')
    module = _import(place, text)
    if not hasattr(module, name):
        known = [word for word in vars(module) if not word.startswith("_")]
        raise InputError(f'controller "{text}": {place} has no "{name}".{suggestion(name, known)}')
    source: ControllerSource = getattr(module, name)
    if isinstance(source, Mapping) and not whole_fleet:
        if absent := [der_id for der_id in der_ids if der_id not in source]:
            raise InputError(f'controller "{text}": it has none for {listing(absent)}.')
        source = {der_id: source[der_id] for der_id in der_ids}
    try:
        controllers_for(source, der_ids)
    except InputError as error:
        raise InputError(*(f'controller "{text}": {cause}' for cause in error.problems)) from None
    return source


def split_name(text: str) -> tuple[str, str]:
    """`NAME=WHAT` as its two parts. With no name given, it is that of the class, file or folder."""
    name, equals, what = text.partition("=")
    is_path = "/" in name or Path(text).exists() or Path(text.rpartition(":")[0]).is_file()
    return (name, what) if equals and not is_path else (controller_name(text), text)


def controller_name(text: str) -> str:
    """What to call it: the name of its class, file or folder."""
    if not is_onnx(text):
        return text.rpartition(":")[2]
    return Path(text).resolve().name if Path(text).is_dir() else Path(text).stem


def _curves(path: Path, der_ids: Sequence[str], epsilon: float) -> ControllerSource:
    if not path.is_dir():
        return OnnxController(path, epsilon)
    files = {der_id: path / curve_file(der_id) for der_id in der_ids}
    if absent := [file.name for file in files.values() if not file.is_file()]:
        raise InputError(f"{path}: each DER needs a curve, and it lacks {listing(absent)}.")
    tuning = _tuning(path / MANIFEST_FILE)
    return {der_id: OnnxController(file, epsilon, tuning) for der_id, file in files.items()}


def _tuning(manifest: Path) -> Tuning:
    """A folder of curves need not be a bundle, and may hold another tool's manifest."""
    try:
        data = json.loads(manifest.read_bytes())
    except (OSError, ValueError):
        return {}
    is_tuned = isinstance(data, dict) and {"feeder_fingerprint", "tuning"} <= data.keys()
    return validate(Manifest, data, str(manifest)).tuning if is_tuned else {}


def _import(place: str, text: str) -> ModuleType:
    """As `python -m` would find a module, or `python file.py` a file and its neighbours."""
    file = Path(place) if place.endswith(".py") else None
    if file and not file.is_file():
        raise InputError(f'controller "{text}": there is no file {file}.')
    folder, name = (file.resolve().parent, file.stem) if file else (Path.cwd(), place)
    if not all(name.split(".")) or (file and "." in name):
        raise InputError(f'controller "{text}": Python cannot import a module named "{name}".')
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        module = import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # the user's module was found, and its own import failed
        raise InputError(
            f'controller "{text}": there is no module "{name}" in {folder} or installed. '
            "A file elsewhere can be given as path/to/file.py:Class."
        ) from None
    found = getattr(module, "__file__", None)
    if file and not (found and file.samefile(found)):
        raise InputError(
            f'controller "{text}": another module is already called "{name}". Rename {file}.'
        )
    return module
