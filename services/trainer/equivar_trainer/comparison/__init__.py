"""One study under several controllers, side by side."""

from equivar_trainer.comparison.compare import compare
from equivar_trainer.comparison.outcomes import Comparison, Outcome

__all__ = ["Comparison", "Outcome", "compare"]
