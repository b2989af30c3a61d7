"""Finding the branch points along a line of momenta, before integrating along it.

The number of open channels changes at each, and a gap falls linearly to zero there. They are found from samples of the
two: by secants between samples whose counts differ, and by following each dip of the gap, which may hide a pocket
narrower than the grid. One that is still missed shows in the integral's own samples, which then ask for it again.
"""

import math

import numpy as np

from .compiled import CHUNK_SECONDS, borrowed, inner, kernel, spread
from .context import current
from .linalg import norm2
from .modes import Chain, pencil, scalar_chain, sort_modes
from .residue import seconds

PERIOD = 2 * math.pi
START = -3.0123  # no point of high symmetry, where a pole may sit, is on the grid
SAMPLES = 1000
MOST = 64
RESOLUTION = 2e-14
NEAR = 0.25  # a singular point farther than this from the real axis does not slow the integration down


def branch_points(
    chain: Chain, energies: np.ndarray, momenta: np.ndarray, axis: int, brackets: np.ndarray | None
) -> tuple[np.ndarray, int]:
    """For each real energy and momentum, the singular points along ``axis``, and the number of solves that it took.

    The result has the shape (lines, points, 2): a momentum, and its distance from the real axis. It is padded with nan.
    With ``brackets``, only the interval between the two momenta of each line is searched.
    """
    found, solves = np.full((len(energies), MOST, 2), np.nan), np.zeros(len(energies), dtype=np.int64)
    felt = np.abs(chain.hamiltonian).max(axis=(1, 2)) > 0.02
    reach, rank = np.abs(chain.vectors[felt, axis]).max(initial=1), chain.tails.shape[1] + chain.heads.shape[1]
    size = int(min(reach * np.clip(6 * rank, 14, 40), 200))
    grids = (
        np.tile(START + np.arange(size) * PERIOD / size, (len(energies), 1)) if brackets is None else np.sort(brackets)
    )
    each, momenta = seconds(chain) * (grids.shape[1] + 20), momenta.copy()

    def work(part: slice) -> None:
        samples, line = np.empty((SAMPLES, 3)), part.start  # rows of momentum, count and gap, by rising momentum
        while line < part.stop:
            current().heartbeat()
            budget = 1 + int(CHUNK_SECONDS / seconds(chain))
            line = _scan(chain, energies, momenta, axis, grids, line, part.stop, budget, samples, found, solves)

    spread(work, len(energies), each)
    return found[:, : max(1, int(np.isfinite(found[..., 0]).sum(axis=1).max()))], int(solves.sum())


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
def _crossing(samples: np.ndarray, size: int, i: int) -> tuple[float, float]:
    """Where the count changes between samples i and i + 1, and a bound on the error of that."""
    low, high = _sample(samples, size, i), _sample(samples, size, i + 1)
    best, error = 0.5 * (low[0] + high[0]), high[0] - low[0]
    for side in range(2):
        near, far = (high, _sample(samples, size, i + 2)) if side else (low, _sample(samples, size, i - 1))
        if near[2] == 0:
            return near[0], 0.0
        if near[1] == far[1] and near[2] < far[2]:  # the gap has another slope on the other side
            step = (near[0] - far[0]) * near[2] / (far[2] - near[2])
            if abs(step) < min(error, 0.999 * (high[0] - low[0])):
                best, error = near[0] + step, abs(step)
    return best, error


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
    if width > NEAR or nearest < 1e-12 or (here[2] < 1e-15 and lowest > -1e-15):
        return math.nan
    if lowest < 0.9 * here[2] and abs(vertex - here[0]) > 1e-12:
        return vertex
    # A parabola that rests on far samples is not yet to be trusted.
    return (
        here[0] + math.copysign(max(width, 1e-13), before[0] + after[0] - 2 * here[0])
        if nearest > 2 * width
        else math.nan
    )


@inner
def _next(samples: np.ndarray, size: int, first: int, closed: bool) -> tuple[float, int]:
    """The next momentum to sample, or nan; and the sample before which nothing is left to do."""
    for i in range(max(first - 2, 0), size - (not closed) if size < SAMPLES else 0):
        k, following = math.nan, i + 1 if i + 1 < size else 0
        if samples[i, 1] != samples[following, 1]:
            root, error = _crossing(samples, size, i)
            if error > RESOLUTION:
                k = root if size % 8 else 0.5 * (samples[i, 0] + _sample(samples, size, i + 1)[0])
        elif closed and samples[i, 2] <= samples[following, 2]:
            k = _into_dip(samples, size, i)
        if not math.isnan(k):
            wrapped = k + PERIOD * ((k < START) - (k >= START + PERIOD)) if closed else k
            return wrapped, i if wrapped == k else 0
    return math.nan, 0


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
def _scan(
    chain: Chain,
    energies: np.ndarray,
    momenta: np.ndarray,
    axis: int,
    grids: np.ndarray,
    start: int,
    stop: int,
    budget: int,
    samples: np.ndarray,
    found: np.ndarray,
    solves: np.ndarray,
) -> int:
    """Search lines until the budget of solves is spent, so that Ctrl-C is heard. Returns the line to go on with."""
    chain, momenta, samples, found = borrowed((chain, momenta, samples, found))
    closed = grids.shape[1] > 2
    for line in range(start, stop):
        k, first = momenta[line], 0
        while True:
            size = solves[line]
            k[axis], first = (grids[line, size], 0) if size < grids.shape[1] else _next(samples, size, first, closed)
            if math.isnan(k[axis]):
                break
            if not budget:
                return line
            if len(chain.tails) == 1:
                back, _, _, discriminant = scalar_chain(chain, complex(energies[line]), k)
                count, gap = int(discriminant.real < 0), min(1e6, abs(discriminant.real) / (4 * norm2(back) + 1e-300))
            else:
                count, gap, _magnification = sort_modes(chain, k, pencil(chain, complex(energies[line]), k), 1.0)
            _insert(samples, size, k[axis], float(count), gap)
            solves[line], budget = size + 1, budget - 1
        _write(samples, size, closed, found[line])
    return stop
