"""The modes of a chain ``back psi[x-1] + cell psi[x] + ahead psi[x+1] = 0``, where each block is one of E S - H.

A mode gains the factor ``step`` from cell to cell. On the bond between two cells it is known by the few amplitudes
that cross: ``z = (tails^+ psi[x-1], heads^+ psi[x])``, where the columns of ``tails`` and ``heads`` span the two sides
of the hopping. The matrix ``M = 1/(step - shift)`` on such states is finite whatever the rank of the hopping, and its
Schur form gives the invariant subspaces of right- and left-movers. docs/method.md derives it.
"""

import math
from typing import NamedTuple

import numpy as np

from .compiled import inner
from .linalg import (
    EPSILON,
    add_block,
    block,
    bring_forward,
    identity,
    largest,
    move_up,
    norm2,
    product,
    reciprocal,
    schur,
    solve,
    transposed,
    zeros,
)

SHIFTS = np.array([0.23 + 0.51j, -1.31 - 1.07j, 0.47 - 0.38j, -0.61 + 1.57j])
NEAR_CIRCLE = 0.06  # modes that decay faster need no current to tell their direction
NO_GAP = 1e6  # stands for the distance between modes where there are none
USUAL_LIFT = 12.0  # a larger one shows a shift that is close to a mode
SLOW = 0.5  # a mode that is slower than this narrows the gap, as if it were close to another
TWIN = 2e-10  # modes this close may be one double mode
DEGENERATE = 2e-7  # round-off splits the two modes of a band edge by about the root of EPSILON


class Chain(NamedTuple):
    """Hoppings of order one along a chain, each with a transverse vector. ``reach`` cells are merged into one."""

    offsets: np.ndarray
    vectors: np.ndarray
    hamiltonian: np.ndarray
    overlap: np.ndarray  # of length 0 in an orthonormal basis
    reach: int
    tails: np.ndarray
    heads: np.ndarray
    tails_adjoint: np.ndarray
    heads_adjoint: np.ndarray


class Pencil(NamedTuple):
    """The problem at one energy and momentum."""

    cell: np.ndarray
    forward: np.ndarray  # ahead @ heads
    backward: np.ndarray  # back @ tails
    shift: complex
    lift: np.ndarray  # a mode's amplitudes in a cell are (step - shift) lift @ z
    form: np.ndarray
    vectors: np.ndarray


@inner
def blocks(chain: Chain, energy: complex, weight: float, k: np.ndarray) -> np.ndarray:
    """``back, cell, ahead`` of ``energy * S - weight * H``, on merged cells."""
    size, reach = chain.hamiltonian.shape[1], chain.reach
    result = np.zeros((3, reach * size, reach * size), np.complex128)
    for term in range(len(chain.offsets)):
        angle = k[0] * chain.vectors[term, 0] + k[1] * chain.vectors[term, 1] + k[2] * chain.vectors[term, 2]
        phase = complex(math.cos(angle), math.sin(angle)) if angle else 1 + 0j
        for row in range(reach):
            which, column = divmod(row + chain.offsets[term] + reach, reach)
            factor, top, left = -weight * phase, row * size, column * size
            for i in range(size):
                for j in range(size):
                    result[which, top + i, left + j] += factor * chain.hamiltonian[term, i, j]
            if len(chain.overlap):
                add_block(result[which], top, left, energy * phase, chain.overlap[term])
    if not len(chain.overlap):
        for i in range(reach * size):
            result[1, i, i] += energy
    return result


@inner
def pencil(chain: Chain, energy: complex, k: np.ndarray) -> Pencil:
    """Set the problem up and bring it to Schur form. On a flat band that form is not finite."""
    three = blocks(chain, energy, 1.0, k)
    forward, backward = product(three[2], chain.heads), product(three[0], chain.tails)
    size, tails = backward.shape
    rank = tails + forward.shape[1]
    best, shift, lift = math.inf, SHIFTS[0], three[0]
    for attempt in range(len(SHIFTS)):
        matrix, sources, inverse = block(three[1], 0, size, 0, size), zeros(size, rank), reciprocal(SHIFTS[attempt])
        add_block(matrix, 0, 0, SHIFTS[attempt], three[2])
        add_block(matrix, 0, 0, inverse, three[0])
        add_block(sources, 0, 0, inverse, backward)
        add_block(sources, 0, tails, -1 + 0j, forward)
        candidate = solve(matrix, sources)
        norm = largest(candidate)
        if norm < best or attempt == 0:
            best, shift, lift = norm, SHIFTS[attempt], candidate
        if best < USUAL_LIFT:  # the shift is not close to a mode
            break
    form, inverse = zeros(rank, rank), reciprocal(shift)
    if best > 1e14:
        for i in range(rank):
            form[i, i] = math.nan
        return Pencil(three[1], forward, backward, shift, lift, form, identity(rank))
    add_block(form, 0, 0, inverse, product(chain.tails_adjoint, lift))
    add_block(form, tails, 0, 1 + 0j, product(chain.heads_adjoint, lift))
    for i in range(tails):
        form[i, i] -= inverse
    form, vectors = schur(form)
    return Pencil(three[1], forward, backward, shift, lift, form, vectors)


@inner
def _decay(eigenvalue: complex, shift: complex) -> float:
    """``sinh(-log|step|)``, positive for a mode that decays to the right."""
    top, bottom = norm2(1 + shift * eigenvalue) + 1e-30, norm2(eigenvalue) + 1e-30
    return 0.5 * (bottom - top) / math.sqrt(top * bottom)


@inner
def credited(current: float, nearest: float) -> float:
    """What a mode's current counts for against its decay, if the next mode is ``nearest`` away.

    A mode that decays has its mirror image within twice its decay, and then round-off may give it any current. One
    without such an image travels, however slowly, and then its decay is round-off.
    """
    return math.copysign(0.25 * min(max(nearest, TWIN), 1.0), current)


@inner
def _nearest(form: np.ndarray, mode: int) -> float:
    """The distance from a mode's step to the next one."""
    least = math.inf
    for other in range(len(form)):
        if other != mode:
            least = min(least, norm2(form[other, other] - form[mode, mode]) / (norm2(form[other, other]) + 1e-300))
    return math.sqrt(least / norm2(form[mode, mode]))


@inner
def _eigenvectors(form: np.ndarray, vectors: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Columns that span the invariant subspace of a group of equal eigenvalues."""
    result, weights = zeros(len(form), stop - start), np.empty(stop, np.complex128)
    for member in range(start, stop):
        for i in range(member, -1, -1):
            total = 0j
            for j in range(i + 1, member + 1):
                total += form[i, j] * weights[j]
            weights[i] = (
                total * reciprocal(form[member, member] - form[i, i] + 1e-17) if i < start else (i == member) + 0j
            )
            for j in range(len(form)):
                result[j, member - start] += weights[i] * vectors[i, j]
    return result


@inner
def _currents(chain: Chain, problem: Pencil, states: np.ndarray) -> np.ndarray:
    """The current across a bond as a Hermitian form on ``states``, scaled so that it is at most about 1."""
    tails, count = chain.tails.shape[1], states.shape[1]
    behind = product(chain.tails, block(states, 0, tails, 0, count))
    pushed = product(problem.forward, block(states, tails, len(states), 0, count))
    result, first, second = zeros(count, count), 1e-300, 1e-300
    for i in range(len(behind)):
        for a in range(count):
            first, second = first + norm2(behind[i, a]), second + norm2(pushed[i, a])
            for b in range(count):
                result[a, b] += behind[i, a].conjugate() * pushed[i, b] - pushed[i, a].conjugate() * behind[i, b]
    weight = -0.5j * (count / math.sqrt(first * second))
    for a in range(count):
        for b in range(count):
            result[a, b] *= weight
    return result


@inner
def _bond_share(chain: Chain, problem: Pencil, states: np.ndarray, eigenvalue: complex) -> float:
    """What turns a current of `_currents` into a velocity. It vanishes where a band is flat along the chain."""
    tails, count = chain.tails.shape[1], states.shape[1]
    pushed = largest(product(problem.forward, block(states, tails, len(states), 0, count)))
    amplitude = largest(product(problem.lift, states))
    return largest(states[:tails]) * pushed * norm2(eigenvalue) / amplitude**2


@inner
def _change_basis(
    form: np.ndarray, vectors: np.ndarray, start: int, rows: np.ndarray, value: complex, edge: bool
) -> bool:
    """Give a group of equal eigenvalues the basis ``rows``, if the form stays triangular to round-off.

    At a band edge the group's two halves must each become ``value`` times the identity.
    """
    size, count = len(form), len(rows)
    stop, columns = start + count, transposed(rows, 1.0)
    adjoint = transposed(columns, -1.0)
    group = product(adjoint, product(block(form, start, stop, start, stop), columns))
    allowed = (8 * EPSILON * math.sqrt(size) * largest(form)) ** 2
    for i in range(count):
        for j in range(count):
            if i > j or (edge and not i < count // 2 <= j):
                wanted = value if i == j else 0j
                if norm2(group[i, j] - wanted) > allowed:
                    return False
                group[i, j] = wanted
    across = product(adjoint, block(form, start, stop, 0, size))
    down = product(block(form, 0, size, start, stop), columns)
    rotated = product(rows, block(vectors, start, stop, 0, size))
    for i in range(count):
        for j in range(size):
            form[start + i, j], form[j, start + i], vectors[start + i, j] = across[i, j], down[j, i], rotated[i, j]
    for i in range(count):
        for j in range(count):
            form[start + i, start + j] = group[i, j]
    return True


@inner
def _descending(matrix: np.ndarray, sign: float) -> tuple[np.ndarray, np.ndarray]:
    """The Schur form of a matrix with real eigenvalues, by falling ``sign * eigenvalue``."""
    form, vectors = schur(matrix)
    for i in range(len(form)):
        target = i
        while target > 0 and sign * form[target - 1, target - 1].real < sign * form[i, i].real:
            target -= 1
        move_up(form, vectors, i, target)
    return form, vectors


@inner
def _resolve_group(
    chain: Chain, k: np.ndarray, problem: Pencil, start: int, stop: int, direction: float, currents: np.ndarray
) -> int:
    """Fill in the currents of modes with one step. Returns 2 at a band edge, 1 on other success, and else 0."""
    form, vectors, count = problem.form, problem.vectors, stop - start
    nilpotent, mean = block(form, start, stop, start, stop), 0j
    for i in range(count):
        mean += nilpotent[i, i] * (1 / count)
    for i in range(count):
        nilpotent[i, i] -= mean
    if largest(nilpotent) > 1e-5:
        _, rows = _descending(product(transposed(nilpotent, -1.0), nilpotent), -1.0)
        if count % 2 or not _change_basis(form, vectors, start, rows, mean, True):
            return 0
        for i in range(count):
            currents[start + i] = direction if i < count // 2 else -direction
        return 2
    states = _eigenvectors(form, vectors, start, stop)
    flow = _currents(chain, problem, states)
    same_way = True
    for i in range(count):
        margin = abs(flow[i, i].real)
        for j in range(count):
            margin -= math.sqrt(norm2(flow[i, j])) if j != i else 0.0
        same_way &= margin > 0 and flow[i, i].real * flow[0, 0].real > 0
    if not same_way:
        # The infinitesimal +i0 picks the modes of definite velocity, which is the current over the norm.
        amplitudes, three = product(problem.lift, states), blocks(chain, 1 + 0j, 0.0, k)
        metric, step = three[1], problem.shift + reciprocal(mean)
        add_block(metric, 0, 0, step, three[2])
        add_block(metric, 0, 0, reciprocal(step), three[0])
        norms = product(transposed(amplitudes, -1.0), product(metric, amplitudes))
        size = largest(norms)
        flow, rows = _descending(solve(norms, flow), direction)
        if not _change_basis(form, vectors, start, rows, mean, False):
            return 0
        add_block(flow, 0, 0, size - 1 + 0j, flow)
    for i in range(count):
        currents[start + i] = flow[i, i].real
    return 1


@inner
def sort_modes(
    chain: Chain, k: np.ndarray, problem: Pencil, direction: float, searching: bool
) -> tuple[int, float, float]:
    """Reorder the Schur form so that it starts with the modes that decay or move in ``direction``, 1 or -1.

    Returns the number of open channels; the least squared distance between two modes of opposite direction, which is
    linear in the energy near a band edge and 0 only on one; and the factor by which the split between the two
    directions magnifies round-off. When ``searching``, the distance is no more than a slow mode's squared velocity,
    which shows the momenta at which a band is flat along the chain.
    """
    form, vectors, shift = problem.form, problem.vectors, problem.shift
    rank = len(form)
    scores, groups = np.zeros(rank), np.empty(rank, np.int64)
    channels, gap, slowest, start = 0, NO_GAP, 1.0, 0
    while start < rank:
        stop, decay, status, state = start + 1, abs(_decay(form[start, start], shift)), 0, zeros(0, 0)
        if decay < 5 * DEGENERATE:
            for other in range(stop, rank):
                if norm2(form[other, other] - form[start, start]) < DEGENERATE**2:
                    move_up(form, vectors, other, stop)
                    stop += 1
        if stop > start + 1:
            status = _resolve_group(chain, k, problem, start, stop, direction, scores)
        for i in range(start, stop):
            if not status and decay < NEAR_CIRCLE:
                state = _eigenvectors(form, vectors, i, i + 1)
                scores[i] = _currents(chain, problem, state)[0, 0].real
                slowest = min(slowest, 3 / largest(state))  # its condition, which is large where many modes merge
            current, own_decay = scores[i], _decay(form[i, i], shift)
            if status == 2:
                gap = 0.0
            else:
                slowest = min(slowest, max(abs(current), abs(own_decay)))
                if not status and current:
                    current = credited(current, _nearest(form, i))
                channels += direction * current > abs(own_decay)
                if searching and direction * current > abs(own_decay):
                    state = _eigenvectors(form, vectors, start, stop) if status else state
                    gap = min(gap, (scores[i] * _bond_share(chain, problem, state, form[i, i]) / SLOW) ** 2 + 1e-30)
            scores[i], groups[i] = direction * (current + own_decay), start if status else i
        start = stop
    wanted = chain.tails.shape[1] if direction > 0 else chain.heads.shape[1]
    found, closest = 0, slowest * slowest
    for i in range(rank):
        if scores[i] > 0:
            found += 1
            for j in range(rank):
                if not scores[j] > 0 and groups[i] != groups[j]:
                    apart = norm2(form[i, i] - form[j, j])
                    sizes = norm2(form[i, i] * form[j, j] * (1 + shift * form[i, i]) * (1 + shift * form[j, j]))
                    closest, gap = min(closest, apart), min(gap, 0.25 * apart / math.sqrt(sizes + 1e-100) + 1e-30)
    bring_forward(form, vectors, scores, wanted)
    if found != wanted:  # round-off has sent both modes of a band edge the same way
        return channels, 1e-30, 1 / EPSILON
    return channels, gap, 1 / math.sqrt(closest + 1e-32)


@inner
def scalar_chain(chain: Chain, energy: complex, k: np.ndarray) -> tuple[complex, complex, complex, complex]:
    """``back, cell, ahead`` and ``cell**2 - 4 back ahead`` for one orbital a cell, with no allocation."""
    level, weight, hopping, overlap = 0.0, 0.0 if len(chain.overlap) else 1.0, 0j, 0j
    for term in range(len(chain.offsets) // 2, len(chain.offsets)):  # the other half are their conjugates
        angle = k[0] * chain.vectors[term, 0] + k[1] * chain.vectors[term, 1] + k[2] * chain.vectors[term, 2]
        phase = complex(math.cos(angle), math.sin(angle)) if angle else 1 + 0j
        own = chain.hamiltonian[term, 0, 0] * phase
        shared = chain.overlap[term, 0, 0] * phase if len(chain.overlap) else 0j
        if chain.offsets[term]:
            hopping, overlap = hopping + own, overlap + shared
        else:
            copies = 1.0 if term == len(chain.offsets) // 2 else 2.0
            level, weight = level + copies * own.real, weight + copies * shared.real
    cell = energy * weight - level
    both = energy * (energy * norm2(overlap) - 2 * (overlap * hopping.conjugate()).real) + norm2(hopping)
    return energy * overlap.conjugate() - hopping.conjugate(), cell, energy * overlap - hopping, cell * cell - 4 * both
