"""The trainer: OPF, fitting, ONNX export, jobs and REST.

`train` is imported on first use, so that the service starts without loading torch.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from equivar_trainer.training import train

__all__ = ["train"]


def __getattr__(name: str) -> Any:
    if name != "train":
        raise AttributeError(f"module 'equivar_trainer' has no attribute {name!r}")
    from equivar_trainer.training import train

    return train
