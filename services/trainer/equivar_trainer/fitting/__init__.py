"""Fitting curves: to OPF points as in the paper, or to the equilibrium that the fleet reaches."""
