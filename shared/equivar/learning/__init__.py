"""Any study as a learning environment. Needs the `learning` extra.

`FleetEnv` is for Gymnasium, where importing this registers it as "equivar/Fleet-v0".
`DerParallelEnv` is for PettingZoo's parallel API.
"""

import gymnasium

from equivar.learning.environments import DerParallelEnv, FleetEnv
from equivar.learning.policy import (
    CURTAIL_FEATURES,
    FEATURES,
    PolicyController,
    to_action,
    to_cap_action,
)
from equivar.learning.reward import Truth, band_then_loss

__all__ = [
    "CURTAIL_FEATURES",
    "FEATURES",
    "DerParallelEnv",
    "FleetEnv",
    "PolicyController",
    "Truth",
    "band_then_loss",
    "to_action",
    "to_cap_action",
]

gymnasium.register("equivar/Fleet-v0", entry_point="equivar.learning:FleetEnv")
