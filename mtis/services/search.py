"""Finding the branch points along a line of momenta, before integrating along it.

The number of open channels changes at each, and a gap falls linearly to zero there. They are found from samples of the
two: by secants between samples whose counts differ, and by following each dip of the gap, which may hide a pocket
narrower than the grid. One that is still missed shows in the integral's own samples, which then ask for it again.
"""

import math
from collections.abc import Callable

import numpy as np

from .compiled import borrowed, inner, kernel

PERIOD = 2 * math.pi
START = -3.0123  # no point of high symmetry, where a pole may sit, is on the grid
SAMPLES = 1000  # the most on one line
MOST = 64  # singular points on one line
RESOLUTION = 2e-15
ROOT_SHARE = 2e-6  # of tol: the nodes beside a branch point magnify an error in its place
CLOSE = 1e-6  # this far from a touching, the gap is well above round-off
NEAR = 0.25  # a singular point farther than this from the real axis does not slow the integration down
MOMENTUM, COUNT, GAP = range(3)  # the columns of a sample

Survey = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # lines and momenta to channels and gaps


def even_grids(lines: int, size: int) -> np.ndarray:
    """The first samples of a search around the whole zone."""
    return np.tile(START + np.arange(size) * PERIOD / size, (lines, 1))


def branch_points(survey: Survey, grids: np.ndarray, tol: np.ndarray) -> np.ndarray:
    """The singular points of each line, as accurately as an integral to ``tol`` needs them.

    The result has the shape (lines, points, 2): a momentum, and its distance from the real axis. It is padded with nan.
    ``grids`` holds each line's first samples. If those are two, only the interval between them is searched.
    """
    count, closed = len(grids), grids.shape[1] > 2
    samples, sizes = np.empty((count, SAMPLES, 3)), np.zeros(count, dtype=np.int64)  # by rising momentum
    found = np.full((count, MOST, 2), np.nan)
    lines, k = np.repeat(np.arange(count), grids.shape[1]), grids.ravel()
    while len(lines):
        lines, k = _advance(samples, sizes, lines, k, *survey(lines, k), closed, tol, found)
    return found[:, : max(1, int(np.isfinite(found[..., 0]).sum(axis=1).max()))]


@inner
def _insert(samples: np.ndarray, size: int, k: float, count: float, gap: float) -> None:
    while size > 0 and samples[size - 1, 0] > k:
        for column in range(3):
            samples[size, column] = samples[size - 1, column]
        size -= 1
    samples[size, 0], samples[size, 1], samples[size, 2] = k, count, gap


@inner
def _sample(samples: np.ndarray, size: int, i: int) -> tuple[float, float, float]:
    """Sample i, continued periodically."""
    turns = -1 if i < 0 else 1 if i >= size else 0
    i -= turns * size
    return samples[i, 0] + turns * PERIOD, samples[i, 1], samples[i, 2]


@inner
def _crossing(samples: np.ndarray, size: int, i: int) -> tuple[float, float, float]:
    """Where the count changes between samples i and i + 1, a bound on the error of that, and the secant's length."""
    low, high = _sample(samples, size, i), _sample(samples, size, i + 1)
    best, error, length = 0.5 * (low[0] + high[0]), high[0] - low[0], 0.0
    for side in range(2):
        near, far = (high, _sample(samples, size, i + 2)) if side else (low, _sample(samples, size, i - 1))
        if near[2] == 0:
            return near[0], 0.0, 0.0
        if near[1] == far[1] and near[2] < far[2]:  # the gap has another slope on the other side
            step = (near[0] - far[0]) * near[2] / (far[2] - near[2])
            if abs(step) < min(error, 0.999 * (high[0] - low[0])):
                best, error, length = near[0] + step, abs(step), abs(near[0] - far[0])
    return best, error, length


@inner
def _dip(samples: np.ndarray, size: int, i: int) -> tuple[float, float, float]:
    """If the gap has a minimum at sample i: its parabola's vertex, lowest value, and distance to its complex zeros."""
    before, here, after = _sample(samples, size, i - 1), _sample(samples, size, i), _sample(samples, size, i + 1)
    if not (before[1] == here[1] == after[1] and before[2] > here[2] * (1 + 1e-9) and after[2] >= here[2]):
        return math.nan, math.inf, math.inf
    falling, rising = (here[2] - before[2]) / (here[0] - before[0]), (after[2] - here[2]) / (after[0] - here[0])
    curvature = (rising - falling) / (after[0] - before[0])
    vertex = 0.5 * (before[0] + here[0] - falling / curvature)
    lowest = here[2] - curvature * (here[0] - vertex) ** 2
    return vertex, lowest, math.sqrt(max(lowest, 0.0) / curvature)


@inner
def _into_dip(samples: np.ndarray, size: int, i: int) -> float:
    """The next momentum to sample in a dip at sample i, or nan."""
    vertex, lowest, width = _dip(samples, size, i)
    before, here, after = _sample(samples, size, i - 1), _sample(samples, size, i), _sample(samples, size, i + 1)
    nearest = min(here[0] - before[0], after[0] - here[0])
    if width > NEAR or nearest < 1e-12:
        return math.nan
    if here[2] < 1e-15 and lowest > -1e-15:  # a touching, where G may jump: close samples on both sides place it
        lopsided = before[0] + after[0] - 2 * here[0]
        return here[0] + math.copysign(CLOSE, lopsided) if nearest + abs(lopsided) > 2 * CLOSE else math.nan
    if lowest < 0.9 * here[2] and abs(vertex - here[0]) > 1e-12:
        return vertex
    # A parabola that rests on far samples is not yet to be trusted.
    return (
        here[0] + math.copysign(max(width, 1e-13), before[0] + after[0] - 2 * here[0])
        if nearest > 2 * width
        else math.nan
    )


@inner
def _room(samples: np.ndarray, size: int, i: int) -> float:
    """How far the gap stays linear around the change of the count after sample i: up to the next change, or to 1."""
    room, here = 1.0, samples[i, MOMENTUM]
    for other in range(size):
        before, after = _sample(samples, size, other), _sample(samples, size, other + 1)
        if other != i and before[COUNT] != after[COUNT]:
            apart = max(abs(before[MOMENTUM] - here), abs(after[MOMENTUM] - here))
            room = min(room, apart, abs(PERIOD - apart))
    return room


@inner
def _next(samples: np.ndarray, size: int, i: int, closed: bool, tol: float) -> float:
    """The next momentum to sample beside sample i, or nan."""
    here, following = _sample(samples, size, i), _sample(samples, size, i + 1)
    if here[COUNT] != following[COUNT]:
        root, error, length = _crossing(samples, size, i)
        # A secant leaves an error far below its last step, so the root itself, where round-off rules, is not sampled.
        room = _room(samples, size, i) if closed else min(1.0, samples[size - 1, MOMENTUM] - samples[0, MOMENTUM])
        remaining = error * min(1.0, max(error / length, length / room)) if 0 < error < 0.1 * length else error
        if remaining <= max(RESOLUTION, ROOT_SHARE * tol * room):
            return math.nan
        return root if size % 8 or error < 0.1 * length else 0.5 * (here[MOMENTUM] + following[MOMENTUM])
    return _into_dip(samples, size, i) if closed and here[GAP] <= following[GAP] else math.nan


@inner
def _write(samples: np.ndarray, size: int, closed: bool, found: np.ndarray) -> None:
    points = 0
    for i in range(size - (not closed)):
        if samples[i, 1] != _sample(samples, size, i + 1)[1]:
            k, width = _crossing(samples, size, i)[0], 0.0
        else:
            k, _, width = _dip(samples, size, i)
            width = max(width, 1e-300) if closed else NEAR
        if width < NEAR and points < len(found):
            found[points, 0], found[points, 1] = k, width
            points += 1


@kernel
def _advance(
    samples: np.ndarray,
    sizes: np.ndarray,
    lines: np.ndarray,
    k: np.ndarray,
    counts: np.ndarray,
    gaps: np.ndarray,
    closed: bool,
    tol: np.ndarray,
    found: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Take in new samples, which come by rising line. Returns the next ones, and writes what finished lines found."""
    samples, found = borrowed((samples, found))
    wanted_lines, wanted, total = np.empty(len(sizes) * MOST, np.int64), np.empty(len(sizes) * MOST), 0
    for new in range(len(lines)):
        line = lines[new]
        _insert(samples[line], sizes[line], k[new], float(counts[new]), gaps[new])
        sizes[line] += 1
        if new + 1 < len(lines) and lines[new + 1] == line:
            continue
        own, size, first = samples[line], sizes[line], total
        for i in range(size - (not closed)):
            place = _next(own, size, i, closed, tol[line])
            if not math.isnan(place) and total - first < min(MOST, SAMPLES - size):
                wanted[total] = place + PERIOD * ((place < START) - (place >= START + PERIOD)) if closed else place
                wanted_lines[total], total = line, total + 1
        if total == first:
            _write(own, size, closed, found[line])
    return wanted_lines[:total], wanted[:total]
