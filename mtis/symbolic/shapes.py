"""The cells of a lattice that lie in a region of Cartesian space."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import GeometryError, ModelError, brief
from ..limits import require_memory
from .layout import real_array

ON_BOUNDARY = 1e-9  # relative: cells that a symmetry puts on the boundary must all count, whatever the round-off


def within(lattice: np.ndarray, radius: Any, centre: Any, fixed: Sequence[Any], where: Any) -> np.ndarray:
    """See `Model.sites_within`."""
    distance, middle = real_array(radius, "radius"), _point(centre, lattice, "centre")
    if distance.ndim or distance < 0:
        raise ModelError(f"The radius must be one number, 0 or more, not {brief(repr(radius))}.")
    limit = float(distance) * (1 + ON_BOUNDARY)
    sites = _candidates(lattice, middle, np.full(len(middle), limit), fixed)
    return _chosen(sites[np.linalg.norm(sites @ lattice - middle, axis=1) <= limit], lattice, where)


def between(lattice: np.ndarray, lower: Any, upper: Any, fixed: Sequence[Any], where: Any) -> np.ndarray:
    """See `Model.sites_between`."""
    low, high = _point(lower, lattice, "lower"), _point(upper, lattice, "upper")
    if (low > high).any():
        raise ModelError(f"The lower corner {low.tolist()} must not exceed the upper one, {high.tolist()}.")
    middle, half = (low + high) / 2, (high - low) / 2 + ON_BOUNDARY * np.abs([low, high]).max()
    sites = _candidates(lattice, middle, half, fixed)
    return _chosen(sites[(np.abs(sites @ lattice - middle) <= half).all(axis=1)], lattice, where)


def _point(given: Any, lattice: np.ndarray, what: str) -> np.ndarray:
    point, count = real_array(given, what), lattice.shape[1]
    if point.shape not in ((), (count,)):
        raise ModelError(f"{what} must be a Cartesian point with {count} components, not {brief(repr(given))}.")
    return np.broadcast_to(point, count)


def _candidates(lattice: np.ndarray, middle: np.ndarray, half: np.ndarray, fixed: Sequence[Any]) -> np.ndarray:
    """The block of cells around a Cartesian box, by rising coordinates."""
    inverse = np.linalg.pinv(lattice)
    low, high = (np.floor(middle @ inverse + sign * half @ np.abs(inverse)) for sign in (-1, 1))
    counts = high - low + 2
    for axis, value in enumerate(fixed):
        if value is not None:
            if axis >= len(lattice) or not hasattr(value, "__index__"):
                raise GeometryError(
                    f"{'xyz'[axis]}= fixes a coordinate of the sites, so it is an integer, and one of "
                    f"{list('xyz'[: len(lattice)])}; it is {brief(repr(value))}."
                )
            low[axis], counts[axis] = operator.index(value), 1
    require_memory(counts.prod() * len(counts), f"A region of some {counts.prod():.3g} cells", "Make it smaller.")
    return np.indices(counts.astype(np.int64)).reshape(len(counts), -1).T + low.astype(np.int64)


def _chosen(sites: np.ndarray, lattice: np.ndarray, where: Callable[..., Any] | None) -> np.ndarray:
    if where is None:
        return sites
    kept = np.asarray(where(*(sites @ lattice).T)) if callable(where) else np.zeros(())
    if kept.dtype != bool or kept.shape != (len(sites),):
        raise ModelError("where must take arrays of Cartesian coordinates, and give True or False for each point.")
    return sites[kept]
