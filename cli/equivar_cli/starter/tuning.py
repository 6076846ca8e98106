"""What `init` and `check` say of tuning: a command to run, and a table to uncomment."""

import json
import shlex
from collections.abc import Sequence
from math import ceil, floor
from pathlib import Path

from equivar.control.panel import Panel

_TABLE = """\
# To fit the controls' settings with the curves in every `train`, uncomment the next three lines.
# [training]
# tune = {devices}
# operation_price_kwh = 0.5  # the loss that is worth as much as one operation
# Each control may have one table, which has `locked = true` or `bounds`, in its panel's units.
"""
_CONTROL = "# [[training.control]]\n# name = {name}\n# {rule}\n"
_LEEWAY = 0.025
"""Of a set point, either way, in the example of bounds."""


def tune_command(study: Path, devices: Sequence[str]) -> str:
    """The bundle goes beside the study."""
    out = (study if study.is_dir() else study.parent) / "models"
    return shlex.join(
        ["equivar", "train", str(study), "--tune", ",".join(devices), "--out", str(out)]
    )


def commented_table(devices: Sequence[str], panels: Sequence[Panel]) -> str:
    """Its examples name the feeder's own controls, and so work as they stand."""
    first, *others = sorted(panels, key=lambda panel: "vreg" not in panel.settings)
    key, value = next(iter(first.settings.items()))
    ends = [value, value]
    if first.unit == "V":
        ends = [floor(value * (1 - _LEEWAY)), ceil(value * (1 + _LEEWAY))]
    rules = {first.name: f"bounds = {{ {key} = [{ends[0]:g}, {ends[1]:g}] }}"}
    rules |= {panel.name: "locked = true" for panel in others[:1]}
    tables = (
        _CONTROL.format(name=json.dumps(name, ensure_ascii=False), rule=rule)
        for name, rule in rules.items()
    )
    return _TABLE.format(devices=json.dumps(list(devices))) + "".join(tables)
