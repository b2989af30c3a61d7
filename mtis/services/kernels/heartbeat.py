"""How a long computation shows that it is alive, and hears that it should stop.

This is the only thing that a call passes down without an argument, because it must also reach through the user's own
functions, such as the ``measure`` of a disorder average. It can stop a computation, but never changes a result.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Listeners(NamedTuple):
    """Who waits for the current computation."""

    on_beat: Callable[[], None] = lambda: None  # it moves the progress bar, and raises if the call must stop
    has_bar: bool = False  # whether an outer call shows the progress already
    end: float = math.inf  # the time at which ``on_beat`` will raise, for other processes to know


NOBODY = Listeners()
_listeners = ContextVar("mtis", default=NOBODY)
listeners = _listeners.get


def beat() -> None:
    """Call this several times a second in any long loop."""
    listeners().on_beat()


@contextmanager
def replaced(new: Listeners) -> Iterator[None]:
    """Have other listeners for a block."""
    token = _listeners.set(new)
    try:
        yield
    finally:
        _listeners.reset(token)
