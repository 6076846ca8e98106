from tests.grid.conftest import rig

__all__ = ["rig"]
