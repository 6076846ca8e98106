"""The round-by-round world with events and faults, shared by the grid service and `simulate`."""
