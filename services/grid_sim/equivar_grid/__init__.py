"""The grid simulator service: clock, plant, perturbations, runs, REST and dashboard."""
