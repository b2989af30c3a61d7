"""Finding where the integrand of a momentum integral is not analytic, before integrating it.

Along a line of momenta, the number of open channels changes at each branch point; along a stack of such lines, the
number of branch points changes at each kink of the outer integrand. Both are found in one way, from samples of a
count and of a gap that falls linearly to zero where the count changes: by secants between samples whose counts differ,
and by following each dip of the gap, which may hide a pocket narrower than the grid.
"""

import math

import numpy as np

from .compiled import CHUNK_SECONDS, inner, kernel, spread
from .linalg import norm2
from .modes import Chain, pencil, scalar_chain, sort_modes
from .residue import seconds

PERIOD = 2 * math.pi
START = -3.0123  # no point of high symmetry, where a pole may sit, is on the grid
SAMPLES = 1200
MOST = 64
RESOLUTION = 2e-14
NEAR = 0.25  # a singular point farther than this from the real axis does not slow the integration down


def singular_points(
    chain: Chain, energies: np.ndarray, momenta: np.ndarray, axis: int, inner_axis: int | None
) -> tuple[np.ndarray, int]:
    """For each real energy and momentum, the singular points along ``axis``, and the number of solves that it took.

    ``inner_axis`` is an axis that is integrated first. The result has the shape (lines, points, 2): a momentum, and its
    distance from the real axis. It is padded with nan.
    """
    found, solves = np.full((len(energies), MOST, 2), np.nan), np.zeros(len(energies), dtype=np.int64)
    momenta = momenta.copy()
    each = seconds(chain) * (50 if inner_axis is None else 5000)
    scan = _scan_line if inner_axis is None else _scan_plane

    def work(part: slice) -> None:
        arguments = (axis, axis if inner_axis is None else inner_axis)
        if each < 4 * CHUNK_SECONDS:
            _scan_lines(chain, energies[part], momenta[part], *arguments, found[part], solves[part])
            return
        for line in range(part.start, part.stop):  # in Python, which hears Ctrl-C
            solves[line] = scan.py_func(chain, energies[line], momenta[line], *arguments, found[line], *_scratch())[0]

    spread(work, len(energies), each)
    return found[:, : max(1, int(np.isfinite(found[..., 0]).sum(axis=1).max()))], int(solves.sum())


@kernel
def _scratch() -> tuple[np.ndarray, np.ndarray]:
    """Room for the samples of a line and of a plane: rows of momentum, count and gap, by rising momentum."""
    return np.empty((SAMPLES, 3)), np.empty((SAMPLES, 3))


@kernel
def _grid_size(chain: Chain, axis: int) -> int:
    """Enough points for the hoppings along the axis that are not negligible."""
    reach = 1.0
    for term in range(len(chain.offsets)):
        if abs(chain.vectors[term, axis]) > reach:
            for value in chain.hamiltonian[term].flat:
                reach = max(reach, abs(chain.vectors[term, axis]) * (norm2(value) > 1e-4))
    return min(int(16 * reach), SAMPLES // 4)


@kernel
def _probe(chain: Chain, energy: float, k: np.ndarray) -> tuple[int, float]:
    channels, gap, _ = sort_modes(chain, k, pencil(chain, complex(energy), k), 1.0)
    return channels, gap


@kernel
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


@kernel
def _next(samples: np.ndarray, size: int, grid: int, first: int) -> tuple[float, int]:
    """The next momentum to sample, or nan; and the sample before which nothing is left to do."""
    if size < grid:
        return START + size * PERIOD / grid, 0
    for i in range(max(first - 2, 0), size if size < SAMPLES else 0):
        k, here, after = math.nan, _sample(samples, size, i), _sample(samples, size, i + 1)
        if here[1] != after[1]:
            root, error = _crossing(samples, size, i)
            if error > RESOLUTION:
                k = root if size % 8 else 0.5 * (here[0] + after[0])
        else:
            vertex, lowest, width = _dip(samples, size, i)
            before = _sample(samples, size, i - 1)[0]
            nearest = min(here[0] - before, after[0] - here[0])
            if width < NEAR and nearest > 1e-11 and here[2] > 1e-17:
                if lowest < 0.9 * here[2] and abs(vertex - here[0]) > 1e-12:
                    k = vertex
                elif nearest > 4 * width:  # the parabola rests on samples that are too far to be trusted
                    k = here[0] + math.copysign(max(width, 1e-12), before + after[0] - 2 * here[0])
        if not math.isnan(k):
            wrapped = k + PERIOD * ((k < START) - (k >= START + PERIOD))
            return wrapped, i if wrapped == k else 0
    return math.nan, 0


@kernel
def _summary(samples: np.ndarray, size: int, found: np.ndarray) -> tuple[int, float]:
    """Write out the singular points. Returns the line's own count and gap, for the search across lines."""
    points = changes = 0
    fewest, gap, first, last = math.inf, math.inf, math.nan, math.nan
    for i in range(size):
        fewest = min(fewest, samples[i, 1])
        if samples[i, 1] != _sample(samples, size, i + 1)[1]:
            k, width = _crossing(samples, size, i)[0], 0.0
            gap, first = (min(gap, (k - last) ** 2), first) if changes else (gap, k)
            changes, last = changes + 1, k
        else:
            k, lowest, width = _dip(samples, size, i)
            gap, width = min(gap, max(lowest, 0.0)), max(width, 1e-300)
        if width < NEAR and points < len(found):
            found[points, 0], found[points, 1] = k, width
            points += 1
    if changes:
        gap = min(gap, (first + PERIOD - last) ** 2)
    elif gap == math.inf:
        gap = samples[0, 2]
    return changes + 1000 * int(fewest), gap


@kernel
def _scan_line(
    chain: Chain, energy: float, k: np.ndarray, axis: int, _: int, found: np.ndarray, samples: np.ndarray, __: np.ndarray
) -> tuple[int, int, float]:
    size, grid, first = 0, _grid_size(chain, axis), 0
    while True:
        k[axis], first = _next(samples, size, grid, first)
        if math.isnan(k[axis]):
            count, gap = _summary(samples, size, found)
            return size, count, gap
        if len(chain.tails) == 1:
            back, _cell, _ahead, discriminant = scalar_chain(chain, complex(energy), k)
            count, gap = int(discriminant.real < 0), min(1e6, abs(discriminant.real) / (4 * norm2(back) + 1e-300))
        else:
            count, gap = _probe(chain, energy, k)
        _insert(samples, size, k[axis], float(count), gap)
        size += 1


@kernel
def _scan_plane(
    chain: Chain, energy: float, k: np.ndarray, axis: int, inner_axis: int, found: np.ndarray, line: np.ndarray,
    samples: np.ndarray,
) -> tuple[int, int, float]:  # fmt: skip
    size, grid, first, solves = 0, _grid_size(chain, axis), 0, 0
    while True:
        k[axis], first = _next(samples, size, grid, first)
        if math.isnan(k[axis]):
            count, gap = _summary(samples, size, found)
            return solves, count, gap
        spent, count, gap = _scan_line(chain, energy, k, inner_axis, inner_axis, found[:0], line, line)
        _insert(samples, size, k[axis], float(count), gap)
        size, solves = size + 1, solves + spent


@kernel
def _scan_lines(
    chain: Chain, energies: np.ndarray, momenta: np.ndarray, axis: int, inner_axis: int, found: np.ndarray, solves: np.ndarray
) -> None:
    line, plane = _scratch()
    for i in range(len(energies)):
        if axis == inner_axis:
            solves[i] = _scan_line(chain, energies[i], momenta[i], axis, axis, found[i], line, plane)[0]
        else:
            solves[i] = _scan_plane(chain, energies[i], momenta[i], axis, inner_axis, found[i], line, plane)[0]
