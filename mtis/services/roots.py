"""G of a chain with a few orbitals and a regular hopping, from the roots of ``det(back/step + cell + step ahead)``.

The nodes of an integral lie close together, so the roots at one point are a good start for those at the next. That is
several times faster than a Schur form, but fails where two modes coincide. The modes' residuals tell when it does.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from .blocks import Demand, Outcome, Request, add_pair, sensitivity, steady_magnification
from .compiled import borrowed, inlined, inner, kernel
from .linalg import EPSILON, largest, norm2, power, reciprocal, solve, zeros
from .modes import DEGENERATE, NEAR_CIRCLE, NO_GAP, SLOW, Chain, blocks, credited

MOST_ORBITALS = 6  # beyond this, the determinant's coefficients lose too many digits
MOST_SWEEPS = 40
SETTLED = 3e-6  # the iteration converges cubically, so after a relative step this small a root is exact
NUDGE = 2e-4 + 3e-4j  # starts that share the roots' symmetry could never leave it, and close ones part slowly


class _Modes(NamedTuple):
    """All the modes at one point; row j of ``vectors`` holds the amplitudes of mode j in a cell."""

    steps: np.ndarray
    vectors: np.ndarray
    residuals: np.ndarray  # nan until the vector is known
    order: np.ndarray  # the right-movers, then the left-movers


@inlined
def _determinant(matrix: np.ndarray) -> complex:
    """The argument is used up."""
    size, result = len(matrix), 1 + 0j
    for step in range(size - 1):
        pivot = step
        for i in range(step + 1, size):
            if norm2(matrix[i, step]) > norm2(matrix[pivot, step]):
                pivot = i
        for j in range(step, size):
            matrix[pivot, j], matrix[step, j] = matrix[step, j], matrix[pivot, j]
        result *= matrix[step, step] if pivot == step else -matrix[step, step]
        weight = reciprocal(matrix[step, step])
        for i in range(step + 1, size):
            factor = matrix[i, step] * weight
            for j in range(step + 1, size):
                matrix[i, j] -= factor * matrix[step, j]
    return result * matrix[size - 1, size - 1]


@inlined
def _combine(three: np.ndarray, back: complex, cell: complex, ahead: complex, result: np.ndarray) -> None:
    for i in range(len(result)):
        for j in range(len(result)):
            result[i, j] = back * three[0, i, j] + cell * three[1, i, j] + ahead * three[2, i, j]


@inlined
def _fill_coefficients(three: np.ndarray, circle: np.ndarray, scratch: np.ndarray, result: np.ndarray) -> None:
    """Those of ``det(back + step cell + step**2 ahead)``, from its values at the roots of unity in ``circle``."""
    count = len(circle)
    result.fill(0)
    for node in range(count):
        _combine(three, 1 + 0j, circle[node], circle[node] * circle[node], scratch)
        value, turn = _determinant(scratch), 0
        for degree in range(count):
            result[degree] += value * circle[turn].conjugate()
            turn += node - count * (turn + node >= count)


@inlined
def _polish_roots(coefficients: np.ndarray, roots: np.ndarray, moving: np.ndarray) -> bool:
    """Aberth's iteration: Newton's method, with each root repelled by the others. Returns whether it converged."""
    count, left = len(roots), len(roots)
    for j in range(count):
        roots[j], moving[j] = roots[j] * (1 + (j + 1) * NUDGE), 1
    for _sweep in range(MOST_SWEEPS):
        for j in range(count):
            if not moving[j]:
                continue
            root, value, slope, repulsion = roots[j], coefficients[count], 0j, 0j
            for degree in range(count - 1, -1, -1):
                value, slope = value * root + coefficients[degree], slope * root + value
            for other in range(count):
                if other != j:
                    repulsion += reciprocal(root - roots[other])
            roots[j] = root - value * reciprocal(slope - value * repulsion)
            if norm2(value) < SETTLED**2 * norm2(root * slope) and norm2(value * repulsion) < SETTLED**1.5 * norm2(
                slope
            ):
                moving[j], left = 0, left - 1
        if not left:
            return True
    return False


@inner
def _fill_vector(three: np.ndarray, modes: _Modes, mode: int, matrix: np.ndarray, columns: np.ndarray) -> None:
    """A mode's amplitudes and their residual, by elimination with complete pivoting."""
    size, step, vectors = len(matrix), modes.steps[mode], modes.vectors
    if norm2(step) <= 1:
        _combine(three, 1 + 0j, step, step * step, matrix)
    else:
        inverse = reciprocal(step)
        _combine(three, inverse * inverse, inverse, 1 + 0j, matrix)
    for j in range(size):
        columns[j] = j
    for stage in range(size - 1):
        row, column, top = stage, stage, 0.0
        for i in range(stage, size):
            for j in range(stage, size):
                if norm2(matrix[i, j]) > top:
                    row, column, top = i, j, norm2(matrix[i, j])
        for i in range(size):
            matrix[i, stage], matrix[i, column] = matrix[i, column], matrix[i, stage]
        columns[stage], columns[column] = columns[column], columns[stage]
        weight = reciprocal(matrix[row, stage])
        for j in range(stage, size):
            matrix[row, j], matrix[stage, j] = matrix[stage, j], matrix[row, j] * weight
        for i in range(stage + 1, size):
            for j in range(stage + 1, size):
                matrix[i, j] -= matrix[i, stage] * matrix[stage, j]
    vectors[mode, columns[size - 1]] = 1
    for i in range(size - 2, -1, -1):
        total = 0j
        for j in range(i + 1, size):
            total -= matrix[i, j] * vectors[mode, columns[j]]
        vectors[mode, columns[i]] = total
    residual = math.sqrt(norm2(matrix[size - 1, size - 1]))
    modes.residuals[mode] = residual if residual < math.inf else math.inf


@inner
def _correct(three: np.ndarray, leading: complex, modes: _Modes, mode: int, scratch: np.ndarray) -> None:
    """One step of Newton's method on the determinant itself, which knows a very small or large root better."""
    step, slope = modes.steps[mode], leading
    for other in range(len(modes.steps)):
        slope *= step - modes.steps[other] if other != mode else 1 + 0j
    _combine(three, 1 + 0j, step, step * step, scratch)
    modes.steps[mode] -= _determinant(scratch) * reciprocal(slope)


@inlined
def _current(three: np.ndarray, modes: _Modes, mode: int) -> tuple[float, float]:
    """Across a bond: scaled so that it is at most 1, and as a velocity."""
    size = three.shape[1]
    overlap, behind, ahead = 0j, 0.0, 0.0
    for i in range(size):
        pushed = 0j
        for j in range(size):
            pushed += three[2, i, j] * modes.vectors[mode, j]
        overlap += modes.vectors[mode, i].conjugate() * pushed
        behind, ahead = behind + norm2(modes.vectors[mode, i]), ahead + norm2(pushed)
    current = (overlap * modes.steps[mode]).imag
    return current / math.sqrt(behind * ahead), current / behind


@inlined
def _sort(
    three: np.ndarray, modes: _Modes, scratch: np.ndarray, columns: np.ndarray, searching: bool
) -> tuple[int, float, float]:
    """Fill in the order of the modes. Returns what `modes.sort_modes` does; the last is inf if this cannot tell."""
    size, steps = len(scratch), modes.steps
    channels, rightward, leftward, slowest, flattest = 0, 0, 0, 1.0, NO_GAP
    for mode in range(2 * size):
        decay, current = 0.5 * (1 - norm2(steps[mode])) / math.sqrt(norm2(steps[mode])), 0.0
        modes.residuals[mode], velocity = math.nan, 0.0
        if abs(decay) < NEAR_CIRCLE:
            _fill_vector(three, modes, mode, scratch, columns)
            current, velocity = _current(three, modes, mode)
        slowest = min(slowest, max(abs(current), abs(decay)))
        if current:
            nearest = math.inf
            for other in range(2 * size):
                nearest = min(nearest, norm2(steps[other] - steps[mode])) if other != mode else nearest
            current = credited(current, math.sqrt(nearest))
        if current > abs(decay):
            channels, flattest = channels + 1, min(flattest, (velocity / SLOW) ** 2)
        if current + decay > 0:
            modes.order[rightward], rightward = mode, rightward + 1
        else:
            modes.order[2 * size - 1 - leftward], leftward = mode, leftward + 1
    gap = NO_GAP
    for i in range(2 * size):
        for j in range(i):
            first, second = steps[modes.order[i]], steps[modes.order[j]]
            if norm2(first - second) < DEGENERATE**2:
                return channels, 0.0, math.inf
            if j < size <= i:
                gap = min(gap, 0.25 * norm2(first - second) / math.sqrt(norm2(first * second)))
    return (
        channels,
        min(gap, flattest) if searching else gap,
        1 / min(slowest, math.sqrt(gap)) if rightward == size else math.inf,
    )


@inlined
def _match(three: np.ndarray, modes: _Modes, matrix: np.ndarray, weights: np.ndarray) -> None:
    """Fill in the modes' weights for a unit source in one cell: of the right-movers, and if there is room the others.

    The first rows are the source cell's equation. The rest say that both sides agree on the amplitudes in that cell.
    """
    size = three.shape[1]
    weights.fill(0)
    for place in range(len(matrix)):
        mode = modes.order[place]
        step = modes.steps[mode] if place < size else reciprocal(modes.steps[mode])
        for i in range(size):
            total = 0j
            for j in range(size):
                onward = three[1, i, j] + step * three[2, i, j] if place < size else step * three[0, i, j]
                total += onward * modes.vectors[mode, j]
            matrix[i, place] = total
            if len(matrix) > size:
                matrix[size + i, place] = modes.vectors[mode, i] if place < size else -modes.vectors[mode, i]
    for i in range(size):
        weights[i, i] = 1
    solve(matrix, weights)


@inlined
def _add_wave(modes: _Modes, first: int, cells: int, weights: np.ndarray, row: int, result: np.ndarray) -> None:
    """Add the wave, ``cells`` away, of the modes from place ``first`` on, whose weights start at ``row``."""
    size = len(result)
    for place in range(size):
        mode = modes.order[first + place]
        factor = power(reciprocal(modes.steps[mode]) if first else modes.steps[mode], cells)
        for i in range(size):
            amplitude = factor * modes.vectors[mode, i]
            for j in range(size):
                result[i, j] += amplitude * weights[row + place, j]


@inner
def _reflection(modes: _Modes, size: int) -> np.ndarray:
    """The weights of the right-movers that cancel each left-mover on one cell."""
    right, left = zeros(size, size), zeros(size, size)
    for place in range(size):
        for i in range(size):
            right[i, place] = modes.vectors[modes.order[place], i]
            left[i, place] = -modes.vectors[modes.order[size + place], i]
    return solve(right, left)


@inner
def _fill_block(
    modes: _Modes, weights: np.ndarray, reflection: np.ndarray, row: int, column: int, result: np.ndarray
) -> None:
    """G between two cells. ``reflection`` is empty unless the chain's end sends a wave back."""
    size = len(result)
    result.fill(0)
    first = 0 if row >= column else size
    _add_wave(modes, first, abs(row - column), weights, first, result)
    if len(reflection):
        reflected = zeros(size, size)
        for place in range(size):
            arriving = power(reciprocal(modes.steps[modes.order[size + place]]), column + 1)
            for i in range(size):
                for j in range(size):
                    reflected[i, j] += reflection[i, place] * arriving * weights[size + place, j]
        _add_wave(modes, 0, row + 1, reflected, 0, result)


@kernel
def green(
    chain: Chain,
    request: Request,
    energies: np.ndarray,
    momenta: np.ndarray,
    demand: Demand,
    values: np.ndarray,
    outcome: Outcome,
) -> None:
    """Add the blocks to ``values``, at the points where they meet the demand."""
    chain, request, momenta, values = borrowed((chain, request, momenta, values))
    size, pairs = len(chain.tails), len(request.cells)
    # A source in the last cell of a half chain sends out right-movers only.
    one_sided = request.half and pairs > 0 and request.distinct[1, request.counts[1] - 1] == 0
    unknowns = size if one_sided else 2 * size
    circle, coefficients = zeros(1, 2 * size + 1)[0], zeros(1, 2 * size + 1)[0]
    for node in range(len(circle)):
        circle[node] = cmath.rect(1.0, 2 * math.pi * node / len(circle))
    modes = _Modes(zeros(1, 2 * size)[0], zeros(2 * size, size), np.zeros(2 * size), np.empty(2 * size, np.int64))
    scratch, matrix, weights = zeros(size, size), zeros(unknowns, unknowns), zeros(unknowns, size)
    integers, reflection, warm = np.empty(2 * size, np.int64), zeros(0, 0), False
    for point in range(len(energies)):
        three = blocks(chain, energies[point], 1.0, momenta[point])
        _fill_coefficients(three, circle, scratch, coefficients)
        for mode in range(0 if warm else 2 * size):
            modes.steps[mode] = circle[mode] * (1.6 if mode % 2 else 0.6)
        warm = _polish_roots(coefficients, modes.steps, integers)
        if not warm:
            continue
        channels, gap, magnification = _sort(three, modes, scratch, integers, pairs == 0)
        if not magnification < math.inf:
            continue
        misfit, magnitude, allowed = 0.0, 0.0, demand.precision[point]
        if pairs:
            for place in range(unknowns):
                mode = modes.order[place]
                if math.isnan(modes.residuals[mode]):
                    _fill_vector(three, modes, mode, scratch, integers)
                if modes.residuals[mode] > 0.03 * allowed:
                    _correct(three, coefficients[-1] * (1 / len(circle)), modes, mode, scratch)
                    _fill_vector(three, modes, mode, scratch, integers)
                misfit = max(misfit, modes.residuals[mode], EPSILON)
            _match(three, modes, matrix, weights)
            strongest = largest(weights)
            if request.half and not one_sided:
                reflection = _reflection(modes, size)
                strongest *= max(1.0, largest(reflection))
            _fill_block(modes, weights, reflection, 0, 0, scratch)
            magnitude = largest(scratch)
            misfit *= max(1.0, strongest / magnitude)  # modes that are nearly parallel cancel each other
        error = misfit * sensitivity(magnitude, steady_magnification(magnitude, magnification, gap), request.depth)
        if not (misfit <= allowed and error < math.inf and not error > demand.error[point] * magnitude):
            continue
        outcome.errors[point] = error
        outcome.channels[point], outcome.gaps[point] = channels, gap / chain.reach**2
        filled = 0, 0
        for pair in range(pairs):
            cells = request.cells[pair, 0], request.cells[pair, 1]
            if cells != filled:
                _fill_block(modes, weights, reflection, cells[0], cells[1], scratch)
                filled = cells
            add_pair(request, pair, 1.0, scratch, values[point])
