"""Plants: what control needs from a feeder, and the power flows behind it."""
