"""The grid's side of the agent protocol."""
