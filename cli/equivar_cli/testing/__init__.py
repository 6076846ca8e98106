"""Testing your own agents: the pytest fixtures, and the conformance scenarios."""
