"""What one call of the user's passes down to every solver that it reaches."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Context:
    """The state of the current call."""

    integrating: bool = False  # whether the points asked for are the nodes of an integral
    watched: bool = False  # whether an outer call shows the progress already
    heartbeat: Callable[[], None] = lambda: None  # called often: it shows progress, and raises if the call was stopped
    end: float = math.inf  # the time at which the heartbeat will raise, for other processes to know
    delegate: Callable[..., Any] | None = None  # runs the nodes of an outer integral on the user's executor


_context = ContextVar("mtis", default=Context())  # noqa: B039  # it is frozen
current = _context.get


@contextmanager
def changed(**fields: Any) -> Iterator[None]:
    """Change the context for a block."""
    token = _context.set(replace(current(), **fields))
    try:
        yield
    finally:
        _context.reset(token)


@contextmanager
def fresh() -> Iterator[None]:
    """Start anew. A forked worker has inherited the context of the call during which it was made."""
    token = _context.set(Context())
    try:
        yield
    finally:
        _context.reset(token)
