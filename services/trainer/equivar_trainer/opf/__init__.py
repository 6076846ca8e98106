"""Optimal power flow. `reference` states the problem; `solve_opf` is the fast path."""

from equivar_trainer.opf.sequential import Opf, solve_opf

__all__ = ["Opf", "solve_opf"]
