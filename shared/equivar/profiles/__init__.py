"""Load and solar time series, and their binding to a feeder."""
