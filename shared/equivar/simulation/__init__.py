"""In-process runs of a fleet on a feeder, and their metrics."""
