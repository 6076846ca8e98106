"""Drive a running grid with `GridClient`, and run your own `Controller` on it with `Agent`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from equivar.client.agent import Agent
from equivar.client.http import RefusedError
from equivar.control.controller import Controller, Reading, Setpoint

if TYPE_CHECKING:
    from equivar.client.grid import GridClient

__all__ = ["Agent", "Controller", "GridClient", "Reading", "RefusedError", "Setpoint"]


def __getattr__(name: str) -> Any:
    """`GridClient` is imported on first use, as an agent has no need of its models."""
    if name != "GridClient":
        raise AttributeError(f"module 'equivar.client' has no attribute {name!r}")
    return import_module("equivar.client.grid").GridClient
