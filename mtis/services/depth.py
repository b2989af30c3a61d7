"""G far along a chain from the infinite chain's G on neighbouring cells, which is smooth in k and can be interpolated.

With ``F = g(1, 0) g(0, 0)^-1`` the step to the right and F' that to the left, ``g(x, x') = F^(x - x') g(0, 0)``, and an
end at cell 0 subtracts ``F^(x + 1) F'^(x' + 1) g(0, 0)``. No matrix is allocated in here.
"""

import math

import numpy as np

from .blocks import Request, add_pair
from .compiled import borrowed, inlined, inner, kernel, spread
from .integration import Interpolants
from .linalg import EPSILON, largest, norm2, solve
from .panels import Rule, fill_interpolation, momentum

DEEP = 24  # cells from which this pays


@inlined
def _multiply(left: np.ndarray, right: np.ndarray, result: np.ndarray) -> float:
    """Returns the squared norm of the result."""
    size = 0.0
    for i in range(len(left)):
        for j in range(len(left)):
            total = 0j
            for inside in range(len(left)):
                total += left[i, inside] * right[inside, j]
            result[i, j] = total if norm2(total) > 1e-120 else 0j  # underflow is slow
            size += norm2(total)
    return size


@inlined
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        for j in range(len(source)):
            target[i, j] = source[i, j]


@inlined
def _advance(squares: np.ndarray, exponent: int, wave: np.ndarray, scratch: np.ndarray) -> None:
    level = 0
    while exponent:
        if exponent & 1:
            _multiply(squares[level], wave, scratch)
            _copy(scratch, wave)
        exponent, level = exponent >> 1, level + 1


@inner
def _square(squares: np.ndarray, exponent: int) -> float:
    """Fill in the repeated squares of a step. Returns over how many cells a wave survives, and so errors add up."""
    level, survived = 1, 2.0
    while exponent >> level:
        size = _multiply(squares[level - 1], squares[level - 1], squares[level])
        survived, level = max(survived, (2 << level) * math.sqrt(min(size, 1.0))), level + 1
    return survived


@inner
def _find(panels: np.ndarray, first: int, last: int, k: float) -> tuple[int, float]:
    """The panel that holds k, or -1, and its t there."""
    for panel in range(first, last):
        offset = k - panels[panel, 0]
        offset -= 2 * math.pi * math.floor(offset / (2 * math.pi) + (0.0 if panels[panel, 1] > 0 else 1.0))
        u = offset / panels[panel, 1]
        u = math.sqrt(u) if panels[panel, 2] == 2 else u
        u = math.asinh(u * math.sinh(panels[panel, 5])) / panels[panel, 5] if panels[panel, 5] else u
        if panels[panel, 3] <= u <= panels[panel, 4] and u > 0:
            return panel, 2 * (u - panels[panel, 3]) / (panels[panel, 4] - panels[panel, 3]) - 1
    return -1, 0.0


def green(
    request: Request, kept: Interpolants, lines: np.ndarray, k: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> None:
    """Add the blocks at the momenta ``k`` of some lines to ``values``, and raise ``errors`` to their errors.

    ``kept`` interpolates g(0, 0), g(1, 0) and g(0, 1). The error is inf where that does not serve.
    """
    size, levels = round((kept.data.shape[2] / 3) ** 0.5), (request.depth + 1).bit_length()
    rule, order = kept.rule, len(kept.rule.nodes)
    doubts = np.abs(rule.to_legendre[-2:] @ kept.data[:, :order]).max(axis=2).mean(axis=1)
    doubts[kept.poles.any(axis=1)] = np.inf
    ranges = np.stack([kept.starts[lines], kept.starts[lines + 1]], axis=1)

    def work(part: slice) -> None:
        room = (np.empty((6 + 2 * levels, size, size), dtype=complex), np.empty((1, order)), np.empty(1))
        own = ranges[part], k[part], room, values[part], errors[part]
        _green(rule, request, kept.panels, kept.data, doubts, *own)

    spread(work, len(k), 1e-7 + 2e-9 * size**3 * levels * (2 + len(request.cells)))


@kernel
def _green(
    rule: Rule,
    request: Request,
    panels: np.ndarray,
    data: np.ndarray,
    doubts: np.ndarray,
    ranges: np.ndarray,
    k: np.ndarray,
    scratches: tuple[np.ndarray, ...],
    values: np.ndarray,
    errors: np.ndarray,
) -> None:
    request, panels, data, values, (room, weights, t) = borrowed((request, panels, data, values, scratches))
    rule = borrowed(rule)
    size, depth, levels = room.shape[1], request.depth, len(room) // 2 - 3
    near = room[:3]
    inverse = room[3]
    wave = room[4]
    scratch = room[5]
    right = room[6 : 6 + levels]
    left = room[6 + levels :]
    rightward = leftward = 0
    for pair in range(len(request.cells)):
        row, column = request.cells[pair, 0], request.cells[pair, 1]
        rightward = max(rightward, row + 1 if request.half else row - column)
        leftward = max(leftward, column + 1 if request.half else column - row)
    panel = -1
    for point in range(len(k)):
        if ranges[point, 0] <= panel < ranges[point, 1]:  # most likely that of the point before
            panel, t[0] = _find(panels, panel, panel + 1, k[point])
        if not ranges[point, 0] <= panel < ranges[point, 1]:
            panel, t[0] = _find(panels, ranges[point, 0], ranges[point, 1], k[point])
        if panel < 0 or not doubts[panel] < math.inf:
            errors[point] = math.inf
            continue
        fill_interpolation(rule, t, weights)
        weight = 2 * math.pi / abs(momentum(panels[panel], complex(t[0]))[1].real)
        for element in range(data.shape[2]):
            real = imaginary = 0.0
            for i in range(len(rule.nodes)):
                real += weights[0, i] * data[panel, i, element].real
                imaginary += weights[0, i] * data[panel, i, element].imag
            near[element // size**2, element // size % size, element % size] = complex(
                real * weight, imaginary * weight
            )
        _copy(near[0], scratch)
        for i in range(size):
            for j in range(size):
                inverse[i, j] = i == j
        _copy(solve(scratch, inverse), inverse)
        growth = math.sqrt(max(1.0, _multiply(near[1], inverse, right[0]), _multiply(near[2], inverse, left[0])))
        slowest = max(_square(right, rightward), _square(left, leftward))
        for pair in range(len(request.cells)):
            row, column = request.cells[pair, 0], request.cells[pair, 1]
            _copy(near[0], wave)
            _advance(right if row >= column else left, abs(row - column), wave, scratch)
            add_pair(request, pair, 1.0, wave, values[point])
            if request.half:
                _copy(near[0], wave)
                _advance(left, column + 1, wave, scratch)
                _advance(right, row + 1, wave, scratch)
                add_pair(request, pair, -1.0, wave, values[point])
        error = (doubts[panel] * weight + EPSILON * largest(near[0])) * (
            1 + min(slowest, depth) * growth * largest(near[0]) * largest(inverse)
        )
        errors[point] = max(errors[point], error) if error < math.inf else math.inf
