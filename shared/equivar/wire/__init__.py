"""The messages that cross the network: `agent` for the rounds, `grid` for everything else."""
