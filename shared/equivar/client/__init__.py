"""Drive a running grid with `GridClient`, and run your own `Controller` on it with `Agent`."""

from equivar.client.agent import Agent, Controller
from equivar.client.grid import GridClient
from equivar.client.http import RefusedError
from equivar.wire.agent import Reading

__all__ = ["Agent", "Controller", "GridClient", "Reading", "RefusedError"]
