"""The one way this package compiles a function."""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.extending import is_jitted

from equivar.progress import ambient

Function = TypeVar("Function", bound=Callable[..., Any])
Check = Callable[[Mapping[str, Any]], None]

OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}

_HOLDS_KERNELS = re.compile(rb"equivar\.compiled|\.implements\(")
_IMPORT = re.compile(rb"^from ([\w.]+) import (\([^)]*|.*)", re.MULTILINE)


def compiled(function: Function) -> Function:
    """Compile with numba, cached on disk where a folder is writable.

    Sums may be reordered so that loops vectorise, but NaN and infinity keep their meaning: they
    are how a diverged power flow shows.
    """
    kernel = numba.njit(**OPTIONS)(function)
    with suppress(RuntimeError):  # there is no such folder
        kernel._cache = _Cache(function)
    return cast(Function, kernel)


class _CacheFiles(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """numba looks only at a kernel's own file, but compiles in its callees and their constants."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._digest = _kernels_digest(function.__module__.partition(".")[0])
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return str(super().get_filename_base(f"{fullname}-{self._digest}", abiflags))


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _CacheFiles


@cache
def _kernels_digest(package: str) -> str:
    """Of each file with a kernel in the library or in `package`, and of all that those import."""
    sources = _sources("equivar") | _sources(package)
    keyed = [module for module, source in sources.items() if _HOLDS_KERNELS.search(source)]
    for module in keyed:  # which grows as it is read
        for home, names in _IMPORT.findall(sources[module]):
            imported = home, *(home + b"." + name for name in re.findall(rb"\w+", names))
            keyed += (sources.keys() & map(bytes.decode, imported)) - set(keyed)
    return hashlib.sha256(b"".join(sources[module] for module in sorted(keyed))).hexdigest()[:12]


def _sources(package: str) -> dict[str, bytes]:
    """By module name."""
    found = {}
    for folder in map(Path, getattr(sys.modules.get(package), "__path__", ())):
        for path in folder.rglob("*.py"):
            module = ".".join([package, *path.relative_to(folder).with_suffix("").parts])
            found[module.removesuffix(".__init__")] = path.read_bytes()
    return found


def subroutine(function: Function) -> Function:
    """As `compiled`, for a function that only compiled code calls, and that makes no array.

    It gets no entry from Python and counts no references. Where the arguments are tuples of many
    arrays, those would take most of the time to compile, and some of the time to run.
    """
    lean = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return checked(_refuse)(cast(Function, numba.njit(**lean, **OPTIONS)(function)))


def checked(check: Check) -> Callable[[Function], Function]:
    """Put above `compiled`: a call from Python first passes its arguments, by name, to `check`.

    Compiled callers reach the kernel directly, and pay nothing.
    """

    def wrap(kernel: Function) -> Function:
        return cast(Function, _Entry(kernel, check))

    return wrap


def unchecked(kernel: Function) -> Function:
    """The kernel behind a `checked` one, for a caller in a hurry that has made the checks."""
    return cast(Function, kernel.kernel) if isinstance(kernel, _Entry) else kernel


class _Entry:
    def __init__(self, kernel: Any, check: Check) -> None:
        self.kernel, self._check = kernel, check
        update_wrapper(self, getattr(kernel, "py_func", kernel))
        self._signature = inspect.signature(self)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self._check(self._signature.bind(*args, **kwargs).arguments)
        return self.kernel(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        """Among these is `_numba_type_`, by which numba takes this object for the kernel."""
        return getattr(self.kernel, name)

    def __reduce__(self) -> str:
        return str(self.__qualname__)


def _refuse(arguments: Mapping[str, Any]) -> None:
    if not numba.config.DISABLE_JIT:
        raise TypeError("this runs only in compiled code")


_LINKING_SHARE = 0.4
"""The outermost function ends by optimising all that it calls once more, which takes this long."""


class _Compiling(event.Listener):  # type: ignore[misc]
    """Reports compilation, which numba does one function at a time and not at all from its cache.

    Each function that Python calls is a stage. Its work is taken to grow with its bytecode and that
    of all it calls.
    """

    def __init__(self) -> None:
        self._waiting: set[Any] = set()
        self._stage, self._done, self._depth = "", 0, 0

    def on_start(self, event: Any) -> None:
        if self._is_ours(dispatcher := event.data["dispatcher"]):
            if not self._depth:
                name = dispatcher.py_func.__name__.strip("_")
                self._stage, self._done = f"Compiling {name}, on first use only", 0
            self._depth += 1
            self._expect(dispatcher)
            self._report()

    def on_end(self, event: Any) -> None:
        if self._is_ours(dispatcher := event.data["dispatcher"]):
            self._depth -= 1
            self._done += _size(dispatcher)
            self._waiting = self._waiting - {dispatcher} if self._depth else set()
            self._report()

    def _expect(self, dispatcher: Any) -> None:
        self._waiting.add(dispatcher)
        function = dispatcher.py_func
        for name in function.__code__.co_names:
            callee: Any = unchecked(function.__globals__.get(name))
            if is_jitted(callee) and not callee.signatures and callee not in self._waiting:
                self._expect(callee)

    def _report(self) -> None:
        total = self._done + sum(map(_size, self._waiting))
        if self._depth:
            total += round(_LINKING_SHARE * total)
        ambient(self._stage, self._done, total)

    @staticmethod
    def _is_ours(dispatcher: Any) -> bool:
        return str(dispatcher.py_func.__module__).startswith("equivar")


def _size(dispatcher: Any) -> int:
    return len(dispatcher.py_func.__code__.co_code)


event.register("numba:compile", _Compiling())
