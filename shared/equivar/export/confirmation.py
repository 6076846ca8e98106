"""What the tool that an export is meant for makes of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

FIGURES = "violation_steps", "loss_kwh", "v_min_pu", "v_max_pu"
"""The metrics that are compared. So are the `OPERATIONS`."""


@dataclass(frozen=True)
class Confirmation:
    tool: str
    steps: int = 0
    """Those of the study's run that both sets of figures are for."""
    promised: Mapping[str, float | None] | None = None
    """Equivar's `FIGURES` and `OPERATIONS`. None if there was nothing to run the export on."""
    found: Mapping[str, float | None] | None = None
    """The tool's. None too if it did not get to the end."""
    notes: tuple[str, ...] = ()
    """How it was run and what it was given, or why it was not run."""
    warnings: tuple[str, ...] = ()

    @property
    def confirmed(self) -> bool:
        return self.found is not None and not self.warnings

    def metrics(self) -> dict[str, Any]:
        return {
            "tool": self.tool,
            "confirmed": self.confirmed,
            "steps": self.steps,
            "promised": self.promised,
            "found": self.found,
            "notes": list(self.notes),
        }
