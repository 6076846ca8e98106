"""The grid, the trainer and the agents as processes of this machine."""
