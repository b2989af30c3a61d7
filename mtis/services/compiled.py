"""How kernels are compiled, cached on disk and spread over cores."""

import hashlib
import os
import queue
import re
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.types import unliteral
from numba.extending import intrinsic

from .context import changed, current

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
CHUNK_SECONDS = 0.25  # Ctrl-C is heard only between calls of a kernel
SHARE_SECONDS = 4e-3  # longer work is cut finer, so that a thread that starts late holds nothing up
THREAD_SECONDS = 1e-3  # less work than this does not repay waking a thread


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for the user's own functions. These kernels call LAPACK, and must be compiled."""
    previous, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0  # type: ignore[attr-defined]
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = previous  # type: ignore[attr-defined]


def _dispatcher(function: Any, **options: Any) -> Any:
    """numba compiles a function again for each constant that it is called with; this one is compiled once."""
    with _jit_enabled():
        dispatcher = numba.njit(**OPTIONS, **options)(function)
    if (template := getattr(dispatcher, "get_call_template", None)) is not None:
        dispatcher.get_call_template = lambda types, keywords: template([unliteral(kind) for kind in types], keywords)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        dispatcher.compile = _jit_enabled()(dispatcher.compile)
    return dispatcher


def inner(function: Any) -> Any:
    """Compile a function that only other kernels call."""
    return _dispatcher(function, no_cpython_wrapper=True)


def inlined(function: Any) -> Any:
    """The same for a function so small that passing its arrays would cost more than its work."""
    return _dispatcher(function, no_cpython_wrapper=True, forceinline=True)


def kernel(function: Any) -> Any:
    """Compile a function that Python calls, and keep the result on disk where that is possible."""
    dispatcher = _dispatcher(function)
    folder = _cache_folder(function.__module__.rpartition(".")[2])
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder  # type: ignore[attr-defined]
    with suppress(RuntimeError, OSError):  # no folder can be written
        kept = _ForgivingCache(function)
        if kept.cache_path.startswith(folder):  # numba's other folders would not tell the versions apart
            dispatcher._cache = kept
    numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]
    return dispatcher


class _ForgivingCache(FunctionCache):
    """A file that is damaged is compiled anew, and one that cannot be written is done without."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # whatever unpickling a damaged file raises
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, data)


def _borrow(_: Any, kind: Any) -> Any:
    """An argument of a kernel, an array or a tuple of them, whose references are no longer counted.

    Python keeps it alive. Counting takes atomic operations, over which threads that share an array would fight.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        def strip(kind: Any, value: Any) -> Any:
            if hasattr(kind, "types"):  # a tuple
                for place, member in enumerate(kind.types):
                    value = builder.insert_value(value, strip(member, builder.extract_value(value, place)), place)
            elif isinstance(kind, numba.types.Array):
                array = context.make_array(kind)(context, builder, value)
                array.meminfo = array.meminfo.type(None)
                return array._getvalue()
            return value

        return strip(kind, arguments[0])

    return kind(kind), generate


borrowed: Any = intrinsic(_borrow)


@cache
def _fingerprint(module: str) -> str:
    """A digest of a module of this folder, and of all that it imports from its neighbours."""
    text = Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8")
    imported = re.findall(r"^from \.(\w+) import", text, re.MULTILINE)
    return hashlib.sha1("".join([text, *map(_fingerprint, imported)]).encode()).hexdigest()[:12]


def _cache_folder(module: str) -> str:
    """A folder for each version of the sources, because numba does not notice a change in a kernel's callees."""
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(home, "mtis", _fingerprint(module))


class _Announcer(event.Listener):
    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and str(started.data["dispatcher"].py_func.__module__).startswith("mtis."):
            self.announced = True
            print(
                "mtis: compiling its kernels. Each is compiled once and kept; all take a minute or two.",
                file=sys.stderr,
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def cores() -> int:
    """The cores that this thread may use; ``OMP_NUM_THREADS`` lowers the number, as it does for BLAS."""
    if _busy.sharing:
        return 1
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return min(available, int(wanted)) if wanted.isdigit() and int(wanted) else available


class _Busy(threading.local):
    """Whether this thread is one of several that share the cores already."""

    sharing = False


_busy = _Busy()
_blas_lock = threading.Lock()
_blas_users: list[Any] = []


def _after_fork() -> None:
    """The threads that held the lock and the cores are not in the child."""
    global _blas_lock
    _blas_lock, _busy.sharing = threading.Lock(), False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix=f"mtis-{process}")


def pool() -> ThreadPoolExecutor:
    """A thread for each core. A forked child has another process id, and so gets its own."""
    return _pool(os.getpid(), cores())


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS's threads off the cores for as long as any caller needs them."""
    with _blas_lock:
        _blas_users.append(_blas_users[0] if _blas_users else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_users.pop()
            if not _blas_users:
                limit.restore_original_limits()


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Mark this thread as one of several workers, so that it starts no threads of its own."""
    previous, _busy.sharing = _busy.sharing, True
    try:
        with single_threaded_blas():
            yield
    finally:
        _busy.sharing = previous


def side_by_side(tasks: Sequence[Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
    """Run long tasks on all cores, and yield the number and the result of each as it ends."""
    stopped, outer = threading.Event(), current()

    def check() -> None:
        if stopped.is_set():
            raise KeyboardInterrupt

    def share(task: Callable[[], Any]) -> Any:
        with changed(heartbeat=check, integrating=outer.integrating), sharing_cores():
            check()
            return task()

    try:
        with single_threaded_blas():
            futures = {pool().submit(share, task): number for number, task in enumerate(tasks)}
            finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
            for future in futures:
                future.add_done_callback(finished.put)
            while futures:
                outer.heartbeat()
                with suppress(queue.Empty):
                    future = finished.get(timeout=CHUNK_SECONDS)
                    yield futures.pop(future), future.result()
    finally:
        stopped.set()


def in_background(task: Callable[[], Any]) -> Any:
    """The result of a task that cannot be interrupted, from another thread."""
    future = pool().submit(task)
    while not wait([future], CHUNK_SECONDS).done:
        current().heartbeat()
    return future.result()


def spread(work: Callable[[slice], Any], count: int, seconds_each: float) -> None:
    """Call ``work`` on slices that cover ``range(count)``, on several cores if that pays."""
    total = count * seconds_each
    if total < THREAD_SECONDS / 5:
        if count:
            work(slice(0, count))
        return
    workers = 1 if total < THREAD_SECONDS else min(cores(), count)
    each = max(1 + int(total / workers / CHUNK_SECONDS), min(8, int(total / SHARE_SECONDS)) * (workers > 1))
    pieces = min(count, workers * each)
    slices = [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
    if workers <= 1:  # BLAS's threads help only with a few large matrices
        with single_threaded_blas() if total < CHUNK_SECONDS * count else nullcontext():
            for piece in slices:
                current().heartbeat()
                work(piece)
        return

    waiting = deque(slices)

    def share(heartbeat: Callable[[], None]) -> None:
        with sharing_cores():
            while True:
                heartbeat()
                try:
                    piece = waiting.popleft()
                except IndexError:
                    return
                work(piece)

    with single_threaded_blas():
        others = [pool().submit(share, lambda: None) for _ in range(workers - 1)]
        try:
            share(current().heartbeat)
        finally:
            waiting.clear()
        for other in others:
            if not other.cancel():
                other.result()
