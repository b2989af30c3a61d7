"""Averages over samples of disorder."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import ModelError
from . import remote
from .running import watching

if TYPE_CHECKING:
    from ..systems.system import System


class Average(NamedTuple):
    """The statistics of a measurement over samples."""

    mean: Any  #: the mean over the samples
    error: Any  #: the standard error of the mean
    samples: np.ndarray  #: each sample's value, along the first axis


def average(
    system: System,
    draw: Callable[[np.random.Generator], Any],
    measure: Callable[[System], Any],
    count: int,
    seed: int,
    executor: Any,
    progress: bool | None,
) -> Average:
    """See `System.disorder_average`."""
    if not isinstance(count, int | np.integer) or count < 2:
        raise ModelError(f"A standard error needs at least 2 samples, not {count!r}.")
    if not callable(draw) or not callable(measure):
        raise ModelError("draw must be a function from a random generator to changes, and measure one of a system.")
    changes = [draw(np.random.default_rng(child)) for child in np.random.SeedSequence(seed).spawn(count)]
    values: dict[int, Any] = {}
    with watching(count, progress) as watch:
        # The first sample is always done here: it fills the cache that the others share.
        for number in range(count if executor is None else 1):
            values[number] = measure(system.glue(changes[number]))
            watch.advance(1)
        if executor is not None:
            tasks = [partial(_measure, measure, change) for change in changes[1:]]
            for number, value in remote.spread(executor, system, tasks):
                values[number + 1] = value
                watch.advance(1)
    if len(shapes := {np.shape(value) for value in values.values()}) > 1:
        raise ModelError(f"measure must give one shape for every sample, not {sorted(shapes)}: pad or reduce it.")
    samples = np.array([values[number] for number in range(count)])
    return Average(samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(count), samples)


def _measure(measure: Callable[[System], Any], changes: Any, system: System) -> np.ndarray:
    return np.asarray(measure(system.glue(changes)))
