"""Feeders: the network model and its file readers."""
