"""Curves, the control rule and the stability certificate. Needs NumPy alone."""
