"""The one import of OpenDSSDirect.py, made so that the engine can be called from any thread."""

import ctypes
import sys
from itertools import count

import numpy  # noqa: F401, as importing it moves the environment


def _keep_environment_in_place() -> None:
    """The engine notes where the environment is as it loads, and reads it there in each new thread.

    The C library frees its own array when a variable is added, as Dask does. So it gets a copy.
    """
    libc = ctypes.CDLL(None)
    environ = ctypes.POINTER(ctypes.c_void_p).in_dll(libc, "environ")
    size = ctypes.sizeof(ctypes.c_void_p) * (1 + next(n for n in count() if not environ[n]))
    libc.malloc.restype = ctypes.c_void_p
    copy = libc.malloc(ctypes.c_size_t(size))  # which is never freed
    ctypes.memmove(copy, environ, size)
    ctypes.c_void_p.in_dll(libc, "environ").value = copy


if sys.platform == "linux":
    _keep_environment_in_place()

import opendssdirect  # noqa: E402
from opendssdirect import DSSException  # noqa: E402

__all__ = ["DSSException", "opendssdirect"]
