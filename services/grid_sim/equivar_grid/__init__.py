"""The grid simulator service: clock, plant, perturbations, runs, REST and dashboard."""

import equivar  # noqa: F401  (it forwards the old names of this package too)
