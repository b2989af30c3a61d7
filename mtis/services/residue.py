"""The exact Green's function of an infinite or half-infinite chain, in batches of energies and momenta."""

import math
from typing import NamedTuple

import numpy as np

from . import decimation
from .compiled import borrowed, inner, kernel, spread
from .linalg import (
    EPSILON,
    add_block,
    block,
    identity,
    largest,
    norm2,
    power_times,
    product,
    reciprocal,
    solve,
    square_root,
    transposed,
    zeros,
)
from .modes import Chain, Pencil, blocks, pencil, scalar_chain, sort_modes


class Request(NamedTuple):
    """Blocks of G. Block p joins the orbitals ``rows[p]`` of the merged cell ``cells[p, 0]`` to the orbitals
    ``columns[p]`` of ``cells[p, 1]``; the orbital -1 stands for an absent one.
    """

    half: bool  # whether only the cells from 0 upwards exist
    cells: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    targets: np.ndarray  # the block of the result that each is added to
    depth: int  # the longest way that a wave takes between the cells of a block
    distinct: np.ndarray  # the sorted distinct values of the row cell, the column cell and their difference,
    counts: np.ndarray  # how many there are of each,
    places: np.ndarray  # and for each block their places in these three lists


def make_chain(offsets: np.ndarray, vectors: np.ndarray, hamiltonian: np.ndarray, overlap: np.ndarray) -> Chain:
    """A chain from terms that come with their adjoints and include the cell's own."""
    order = np.lexsort((*vectors.T[::-1], offsets))
    offsets, vectors, hamiltonian = offsets[order], vectors[order].astype(float), hamiltonian[order]
    overlap = overlap[order] if len(overlap) else overlap
    reach, size = max(1, int(offsets.max())), hamiltonian.shape[1]
    ahead = [(d, m) for stack in (hamiltonian, overlap) for d, m in zip(offsets.tolist(), stack) if d > 0]
    sides = [_span(ahead, reach, size, -1), _span([(d, m.conj().T) for d, m in ahead], reach, size, 1)]
    sides += [side.conj().T for side in sides]
    return Chain(offsets, vectors, hamiltonian, overlap, reach, *map(np.ascontiguousarray, sides))


def _span(terms: list[tuple[int, np.ndarray]], reach: int, size: int, side: int) -> np.ndarray:
    """Orthonormal columns for the amplitudes that hop across a bond, in the merged cell on one ``side`` of it."""
    pieces = [np.zeros((reach * size, 0), dtype=complex)]
    for depth in range(reach if terms else 0):
        stacked = np.hstack([matrix for offset, matrix in terms if offset > depth])
        basis, weights, _ = np.linalg.svd(stacked, full_matrices=False)
        rank = int((weights > 4 * EPSILON * weights[0]).sum())
        piece = np.zeros((reach, size, rank), dtype=complex)
        piece[depth if side > 0 else -1 - depth] = np.eye(size) if rank == size else basis[:, :rank]
        pieces.append(piece.reshape(reach * size, rank))
    return np.hstack(pieces)


def make_request(half: bool, cells: np.ndarray, rows: np.ndarray, columns: np.ndarray, targets: np.ndarray) -> Request:
    """Index the cells of a request once, for all the momenta that it will be asked at."""
    distinct = np.zeros((3, len(cells)), np.int64)
    counts = np.zeros(3, np.int64)
    places = np.zeros((3, len(cells)), np.int64)
    for which, values in enumerate((cells[:, 0], cells[:, 1], cells[:, 0] - cells[:, 1])):
        found, places[which] = np.unique(values, return_inverse=True)
        counts[which], distinct[which, : len(found)] = len(found), found
    depth = int(np.abs(cells[:, 0] + (1 if half else -1) * cells[:, 1]).max(initial=0))
    cells, rows, columns, targets = (
        np.ascontiguousarray(array, dtype=np.int64) for array in (cells, rows, columns, targets)
    )
    return Request(half, cells, rows, columns, targets, depth, distinct, counts, places)


def seconds(chain: Chain) -> float:
    """A rough time for one solve, by which work is cut into pieces."""
    size, rank = len(chain.tails), chain.tails.shape[1] + chain.heads.shape[1]
    return 5e-8 if size == 1 else 2e-6 + 1e-7 * rank**2 + 1e-8 * rank**3 + 2e-9 * (size**3 + chain.hamiltonian.size)


def green(
    chain: Chain, request: Request, energies: np.ndarray, momenta: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add the blocks at each point to ``values``.

    Returns their round-off error, inf where G diverges, and the open channels.
    """
    count, size = len(energies), len(chain.tails)
    errors, channels = np.empty(count), np.zeros(count, dtype=np.int64)
    solver, wide = _scalar_green if size == 1 else _matrix_green, size > decimation.WIDE and request.depth == 0

    def work(part: slice) -> None:
        for piece in (slice(i, i + 1) for i in range(part.start, part.stop)) if wide else [part]:
            if wide and energies[piece.start].imag > decimation.LEAST_BROADENING:
                back, cell, ahead = _blocks(chain, energies[piece.start], momenta[piece.start])
                g, errors[piece] = decimation.green(back, cell, ahead, request.half)
                if errors[piece.start] < 1e-10 * np.abs(g).max():
                    np.add.at(
                        values[piece.start],
                        request.targets,
                        np.pad(g, (0, 1))[request.rows[:, :, None], request.columns[:, None]],
                    )
                    continue
            solver(chain, request, energies[piece], momenta[piece], values[piece], errors[piece], channels[piece])

    each = seconds(chain) * (
        0.05 if wide and energies.imag.min() > decimation.LEAST_BROADENING else 0.8 + 0.2 * request.counts[2]
    )
    spread(work, count, each + 1e-8 * values[:1].size)
    return errors, channels


@kernel
def _blocks(chain: Chain, energy: complex, k: np.ndarray) -> np.ndarray:
    return blocks(borrowed(chain), energy, 1.0, k)


@inner
def _power(base: complex, exponent: int) -> complex:
    result = 1 + 0j
    while exponent > 0:
        if exponent & 1:
            result *= base
        base, exponent = base * base, exponent >> 1
    return result


@kernel
def _scalar_green(
    chain: Chain,
    request: Request,
    energies: np.ndarray,
    momenta: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    channels: np.ndarray,
) -> None:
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
        errors[point] = _round_off(size, 1.0 if on_edge else max(1.0, 1 / math.sqrt(norm2(loss))), depth)
        channels[point] = discriminant.real < 0 and energies[point].imag == 0 and not on_edge
        for pair in range(len(request.cells)):
            row, column = request.cells[pair, 0], request.cells[pair, 1]
            value = _power(right, row - column) if row >= column else _power(left, column - row)
            images = min(row, column) + 1
            if not request.half:
                value *= bulk
            elif images == 1 or norm2(loss) * images**2 < 1e-11:
                value *= surface * images * (1 - 0.5 * (images - 1) * loss)
            else:
                value *= bulk * (1 - _power(right * left, images))
            for i in range(request.rows.shape[1]):
                for j in range(request.rows.shape[1]):
                    if request.rows[pair, i] == request.columns[pair, j] == 0:
                        values[point, request.targets[pair], i, j] += value


@inner
def _round_off(size: float, magnification: float, depth: int) -> float:
    """How far G moves when H changes in its last bit: near a pole as G**2, near a band edge as 1/velocity."""
    error = EPSILON * magnification * size * (max(size, 1.0) + 0.5 * depth) * 2
    return error if error < math.inf else math.inf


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
def add_pair(request: Request, pair: int, weight: float, matrix: np.ndarray, values: np.ndarray) -> None:
    """Add a pair's part of a matrix between two merged cells."""
    for i in range(request.rows.shape[1]):
        for j in range(request.rows.shape[1]):
            if request.rows[pair, i] >= 0 and request.columns[pair, j] >= 0:
                values[request.targets[pair], i, j] += weight * matrix[request.rows[pair, i], request.columns[pair, j]]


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
def _by_surface(request: Request, surface: np.ndarray, three: np.ndarray, values: np.ndarray) -> None:
    """Add ``sum_j F^(x-j) g F'^(x'-j)``, which needs only the surface's g and so is finite on a band edge."""
    size = len(surface)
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


@kernel
def _matrix_green(
    chain: Chain,
    request: Request,
    energies: np.ndarray,
    momenta: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    channels: np.ndarray,
) -> None:
    chain, request, momenta, values = borrowed((chain, request, momenta, values))
    (size, tails), depth = chain.tails.shape, request.depth
    for point in range(len(energies)):
        k, result = momenta[point], values[point]
        problem = pencil(chain, energies[point], k)
        rank, norm = len(problem.form), largest(problem.form)
        channels[point], gap, magnification = sort_modes(chain, k, problem, 1.0)
        if request.half and (depth == 0 or gap == 0 or magnification > 1e5):
            states = transposed(block(problem.vectors, 0, tails, 0, rank), 1.0)
            surface = block(_match(chain, problem, states, zeros(rank, 0)), 0, size, 0, size)
            if depth:
                _by_surface(request, surface, blocks(chain, energies[point], 1.0, k), result)
            else:
                for pair in range(len(request.cells)):
                    add_pair(request, pair, 1.0, surface, result)
            magnitude = largest(surface)
        else:
            right = movers(chain, problem, 1.0)
            sort_modes(chain, k, problem, -1.0)
            left = movers(chain, problem, -1.0)
            magnitude = _by_reflection(chain, request, right, left, _match(chain, problem, right[0], left[0]), result)
            magnitude = magnitude if gap else math.inf
        errors[point] = _round_off(magnitude, magnification, depth) + EPSILON * norm * magnitude * magnification
        if not errors[point] < math.inf:
            errors[point] = math.inf
