"""The decorators that compile a function.

Python calls a `kernel`. All the others are called only by compiled code, and differ in how it takes them in: an `inner`
function as the compiler sees fit, an `inlined` one always in place, and a `shared` one never.
"""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from .disk import KernelFiles
from .internals import ignore_constants, link_only_options

OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",  # a division by zero gives inf
    "fastmath": {"contract"},  # fused multiply-adds, and nothing that would lose inf or nan
    "no_cfunc_wrapper": True,
}


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for the user's own functions. These kernels call LAPACK, and must be compiled."""
    config: Any = numba.config
    previous, config.DISABLE_JIT = config.DISABLE_JIT, 0
    try:
        yield
    finally:
        config.DISABLE_JIT = previous


@contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and searching them for garbage would take a good part of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _dispatcher(function: Any, *, forceinline: bool = False, **options: Any) -> Any:
    with _jit_enabled():
        dispatcher = numba.njit(**OPTIONS, forceinline=forceinline, **options)(function)
    ignore_constants(dispatcher)
    return dispatcher


def inner(function: Any) -> Any:
    """Compile a function that only other compiled ones call."""
    return _dispatcher(function, no_cpython_wrapper=True, **link_only_options(inlinable=True))


def inlined(function: Any) -> Any:
    """The same for a function so small that passing its arrays would cost more than its work."""
    return _dispatcher(function, no_cpython_wrapper=True, forceinline=True, **link_only_options(inlinable=True))


def shared(function: Any) -> Any:
    """The same for one that is called from so many places that a copy in each would take long to compile."""
    return _dispatcher(function, no_cpython_wrapper=True, **link_only_options(inlinable=False))


def kernel(function: Any) -> Any:
    """Compile a function that Python calls, and keep the result on disk where that is possible."""
    dispatcher, files = _dispatcher(function), KernelFiles.of(function)
    load_or_compile = dispatcher.compile

    def guarded(signature: Any) -> Any:
        with global_compiler_lock, _jit_enabled(), _no_collection():
            try:
                return load_or_compile(signature)
            finally:
                if files is not None:
                    files.release()

    if files is not None:
        dispatcher._cache = files  # noqa: SLF001
    dispatcher.compile = guarded
    return dispatcher


class _Announcer(event.Listener):
    """It tells the user once why the first run takes long."""

    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and str(started.data["dispatcher"].py_func.__module__).startswith("mtis."):
            self.announced = True
            print("mtis: compiling its kernels, which takes half a minute. They are then kept.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
