"""G of a chain from its Schur form, which serves for any hopping; and in closed form for one orbital."""

import math

import numpy as np

from .blocks import Outcome, Request, add_pair, round_off, steady_magnification
from .compiled import borrowed, inner, kernel
from .flat_modes import POOR_LIFT, steadied
from .linalg import (
    EPSILON,
    add_block,
    block,
    identity,
    largest,
    norm2,
    power,
    power_times,
    product,
    reciprocal,
    solve,
    square_root,
    transposed,
    zeros,
)
from .modes import USUAL_LIFT, Chain, Pencil, blocks, pencil, scalar_chain, sort_modes


@kernel
def scalar_green(
    chain: Chain, request: Request, energies: np.ndarray, momenta: np.ndarray, values: np.ndarray, outcome: Outcome
) -> None:
    """Add the blocks at each point to ``values``."""
    errors, channels, gaps = outcome
    chain, request, momenta = borrowed((chain, request, momenta))
    depth = request.depth
    for point in range(len(energies)):
        back, cell, ahead, discriminant = scalar_chain(chain, energies[point], momenta[point])
        on_edge = norm2(discriminant) < 4 * EPSILON**2 * norm2(cell)
        root = 0j if on_edge else square_root(discriminant)
        if root.imag < 0 or (root.imag == 0 and root.real * cell.real < 0):
            root = -root
        surface, bulk = 2 * reciprocal(cell + root), reciprocal(root)
        right, left, loss = -back * surface, -ahead * surface, root * surface
        size = math.sqrt(norm2(surface if request.half else bulk))
        magnification = 1.0 if on_edge else max(1.0, 1 / math.sqrt(norm2(loss)))
        errors[point] = round_off(size, magnification, depth, energies[point])
        channels[point] = discriminant.real < 0 and energies[point].imag == 0 and not on_edge
        gaps[point] = 0.0 if on_edge else math.sqrt(norm2(discriminant)) / 4
        for pair in range(len(request.cells)):
            row, column = request.cells[pair, 0], request.cells[pair, 1]
            value = power(right, row - column) if row >= column else power(left, column - row)
            images = min(row, column) + 1
            if not request.half:
                value *= bulk
            elif images == 1 or norm2(loss) * images**2 < 1e-11:
                value *= surface * images * (1 - 0.5 * (images - 1) * loss)
            else:
                value *= bulk * (1 - power(right * left, images))
            for i in range(request.rows.shape[1]):
                for j in range(request.rows.shape[1]):
                    if request.rows[pair, i] == request.columns[pair, j] == 0:
                        values[point, request.targets[pair], i, j] += value


@inner
def movers(chain: Chain, problem: Pencil, direction: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the sorted modes: their states on a bond, their amplitudes in the next cell, and the step beyond."""
    count = chain.tails.shape[1] if direction > 0 else chain.heads.shape[1]
    states = transposed(block(problem.vectors, 0, count, 0, len(problem.form)), 1.0)
    form, pencil_side = block(problem.form, 0, count, 0, count), identity(count)
    add_block(pencil_side, 0, 0, problem.shift, form)
    if direction < 0:
        form, pencil_side = pencil_side, form
    inverse = solve(form, identity(count))
    return states, product(product(problem.lift, states), inverse), product(pencil_side, inverse)


@inner
def _match(chain: Chain, problem: Pencil, right: np.ndarray, left: np.ndarray) -> np.ndarray:
    """For a source in one cell: the amplitudes there, then the weights of the outgoing states ``right`` and ``left``.

    The weights stay unknowns, so that no self-energy is formed, which would have poles that G does not have.
    """
    size, tails = chain.tails.shape
    rank, rightward, leftward = len(right), right.shape[1], left.shape[1]
    matrix = zeros(size + rightward + leftward, size + rightward + leftward)
    sources = zeros(size + rightward + leftward, size)
    add_block(matrix, 0, 0, 1 + 0j, problem.cell)
    add_block(matrix, 0, size, 1 + 0j, product(problem.forward, block(right, tails, rank, 0, rightward)))
    add_block(matrix, size, 0, 1 + 0j, chain.tails_adjoint)
    add_block(matrix, size, size, -1 + 0j, block(right, 0, tails, 0, rightward))
    if leftward:
        add_block(matrix, 0, size + tails, 1 + 0j, product(problem.backward, block(left, 0, tails, 0, leftward)))
        add_block(matrix, size + tails, 0, 1 + 0j, chain.heads_adjoint)
        add_block(matrix, size + tails, size + tails, -1 + 0j, block(left, tails, rank, 0, leftward))
    for i in range(size):
        sources[i, i] = 1
    return solve(matrix, sources)


@inner
def _walk(step: np.ndarray, start: np.ndarray, distances: np.ndarray, view: np.ndarray) -> np.ndarray:
    """``view @ step**distance @ start`` for rising distances."""
    result, reached = np.zeros((len(distances), len(view), start.shape[1]), np.complex128), 0
    for i in range(len(distances)):
        start, reached = power_times(step, distances[i] - reached, start), distances[i]
        add_block(result[i], 0, 0, 1 + 0j, product(view, start))
    return result


@inner
def _by_reflection(
    chain: Chain,
    request: Request,
    right: tuple[np.ndarray, ...],
    left: tuple[np.ndarray, ...],
    matched: np.ndarray,
    values: np.ndarray,
) -> float:
    """Add the infinite chain's wave and the one that its end reflects. Returns the size of G."""
    size, tails = chain.tails.shape
    onsite, outgoing = block(matched, 0, size, 0, size), block(matched, size, size + tails, 0, size)
    returning = block(matched, size + tails, len(matched), 0, size)
    behind = ahead = 0
    for i in range(request.counts[2]):
        behind, ahead = behind + (request.distinct[2, i] < 0), ahead + (request.distinct[2, i] > 0)
    first_ahead = request.counts[2] - ahead
    backwards, forwards = np.empty(behind, np.int64), np.empty(ahead, np.int64)
    for i in range(behind):
        backwards[i] = -1 - request.distinct[2, behind - 1 - i]
    for i in range(ahead):
        forwards[i] = request.distinct[2, first_ahead + i] - 1
    to_left, to_right = _walk(left[2], returning, backwards, left[1]), _walk(right[2], outgoing, forwards, right[1])
    for pair in range(len(request.cells)):
        place = request.places[2, pair]
        direct = to_left[behind - 1 - place] if place < behind else onsite
        add_pair(request, pair, 1.0, to_right[place - first_ahead] if place >= first_ahead else direct, values)
    if not request.half:
        return largest(onsite)
    reflection = solve(block(right[0], 0, tails, 0, tails), block(left[0], 0, tails, 0, len(returning)))
    reflected = _walk(left[2], returning, request.distinct[1][: request.counts[1]], reflection)
    leaving = _walk(
        transposed(right[2], 1.0), transposed(right[1], 1.0), request.distinct[0][: request.counts[0]], identity(tails)
    )
    for pair in range(len(request.cells)):
        row_place, column_place = request.places[0, pair], request.places[1, pair]
        for i in range(request.rows.shape[1]):
            for j in range(request.rows.shape[1]):
                row, column = request.rows[pair, i], request.columns[pair, j]
                for mode in range(tails if min(row, column) >= 0 else 0):
                    values[request.targets[pair], i, j] -= (
                        leaving[row_place, mode, row] * reflected[column_place, mode, column]
                    )
    add_block(onsite, 0, 0, -1 + 0j, product(right[1], product(reflection, returning)))
    return largest(onsite)


@inner
def _by_surface(request: Request, surface: np.ndarray, three: np.ndarray, values: np.ndarray) -> float:
    """Add ``sum_j F^(x-j) g F'^(x'-j)``, which needs only the surface's g and so is finite on a band edge.

    Returns how much larger than g it is at most.
    """
    size, growth = len(surface), 1.0
    down, up = zeros(size, size), zeros(size, size)
    add_block(down, 0, 0, -1 + 0j, product(surface, three[0]))
    add_block(up, 0, 0, -1 + 0j, product(three[2], surface))
    for pair in range(len(request.cells)):
        row, column = request.cells[pair, 0], request.cells[pair, 1]
        shallower = min(row, column)
        total, doubled, down_power, up_power, terms = zeros(size, size), surface, down, up, shallower + 1
        while terms:
            if terms & 1:
                total = product(down_power, product(total, up_power))
                add_block(total, 0, 0, 1 + 0j, doubled)
            farther = product(down_power, product(doubled, up_power))
            add_block(farther, 0, 0, 1 + 0j, doubled)
            doubled, down_power, up_power = farther, product(down_power, down_power), product(up_power, up_power)
            terms >>= 1
        total = product(power_times(down, row - shallower, total), power_times(up, column - shallower, identity(size)))
        add_pair(request, pair, 1.0, total, values)
        growth = max(growth, largest(total) / (largest(surface) + 1e-300))
    return growth


@kernel
def schur_green(
    chain: Chain,
    request: Request,
    energies: np.ndarray,
    momenta: np.ndarray,
    damping: float,
    values: np.ndarray,
    outcome: Outcome,
) -> None:
    """Add the blocks at each point to ``values``. ``damping`` is that of `residue.Task`."""
    errors, channels, gaps = outcome
    chain, request, momenta, values = borrowed((chain, request, momenta, values))
    (size, tails), depth = chain.tails.shape, request.depth
    for point in range(len(energies)):
        if not math.isnan(errors[point]):
            continue
        k, result, growth = momenta[point], values[point], 1.0
        problem = pencil(chain, energies[point], k)
        rank, norm, lift = len(problem.form), largest(problem.form), largest(problem.lift)
        flat = rank > 0 and lift > POOR_LIFT and norm < math.inf
        problem = steadied(chain, k, problem, 1.0) if flat else problem
        channels[point], gap, magnification = sort_modes(chain, k, problem, 1.0, len(request.cells) == 0)
        gaps[point] = gap / chain.reach**2
        if not len(request.cells):
            magnitude = 0.0
        elif request.half and (depth == 0 or gap == 0 or magnification > 1e5):
            states = transposed(block(problem.vectors, 0, tails, 0, rank), 1.0)
            for i in range(size):
                problem.cell[i, i] += 1j * damping
            surface = block(_match(chain, problem, states, zeros(rank, 0)), 0, size, 0, size)
            if depth:
                growth = _by_surface(request, surface, blocks(chain, energies[point], 1.0, k), result)
            else:
                for pair in range(len(request.cells)):
                    add_pair(request, pair, 1.0, surface, result)
            magnitude = largest(surface)
        else:
            right = movers(chain, problem, 1.0)
            problem = steadied(chain, k, problem, -1.0) if flat else problem
            sort_modes(chain, k, problem, -1.0, False)
            left = movers(chain, problem, -1.0)
            magnitude = _by_reflection(chain, request, right, left, _match(chain, problem, right[0], left[0]), result)
            magnitude = magnitude if gap else math.inf
        magnification = steady_magnification(magnitude, magnification, gap + 1e-32) if flat else magnification
        errors[point] = growth * round_off(magnitude, magnification, depth, energies[point])
        errors[point] *= 2.0 if flat else max(1.0, lift / USUAL_LIFT)
        errors[point] += EPSILON * norm * magnitude * magnification
        if not errors[point] < math.inf:
            errors[point] = math.inf
