"""The `[feeder]` table of a study."""

from typing import Literal

from equivar.schema import Section


class FeederSpec(Section):
    source: str
    model: Literal["ac", "linear"] = "ac"
    controls: Literal["frozen", "live"] = "frozen"
    """Whether the regulators and capacitors of an OpenDSS feeder keep switching during a run."""
