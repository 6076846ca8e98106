"""One study under several controllers, side by side."""

from equivar_trainer.comparison.compare import Comparison, Outcome, compare

__all__ = ["Comparison", "Outcome", "compare"]
