"""Many studies, seeds and solar levels, run one after another or on Dask."""

from equivar_trainer.sweep.cases import Plan, Result
from equivar_trainer.sweep.runner import sweep

__all__ = ["Plan", "Result", "sweep"]
