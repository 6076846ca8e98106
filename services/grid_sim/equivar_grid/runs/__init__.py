"""Recorded runs: writing them to SQLite, and reading, exporting and replaying them."""
