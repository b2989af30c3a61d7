"""Dyson's equation for a change W, in one form for added terms, removed orbitals and added orbitals.

The unknown x has two parts. On the ``touched`` orbitals of a system whose g is known it is a source, and the wave there
is ``incoming + g x``. On the other, listed, orbitals it is the wave itself. Each orbital gives one equation:

    touched:  x - W wave = 0        removed:  wave = 0        listed:  E wave - W wave = source

No g is ever inverted, and an isolated piece's own poles never appear.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...errors import SizeError
from ..kernels.indexing import distinct
from ..kernels.threads import in_background

BATCHED = 72  # up to this size, all points are solved in one dense call
SPARSE_SHARE = 1 / 3  # with a smaller share of touched orbitals, whose block is dense, a sparse factorisation wins
TERM_ELEMENTS, MOST_FILL = 30, 300  # its memory: for each term, and the most that a row fills in
LONG_SOLVE = 3000  # a larger dense equation takes over a second
BATCH_ELEMENTS = 1_000_000  # of temporary arrays
DENSE_PAIRS = 8  # if at least one in this many blocks of a product is wanted, the whole product is faster
Rows = Callable[[Any], np.ndarray]  # chosen rows of g on the touched orbitals, for all points


class Equation:
    """``W[rows, columns] += (hamiltonian - E overlap) exp(i k.vectors)``; the orbitals ``holes`` are removed."""

    def __init__(
        self,
        touched: int,
        size: int,
        rows: np.ndarray,
        columns: np.ndarray,
        vectors: np.ndarray,
        hamiltonian: np.ndarray,
        overlap: np.ndarray,
        holes: np.ndarray,
        scale: float,
    ) -> None:
        self.touched, self.size, self.holes = touched, size, holes
        # A hole's equation is a term of -W, in the unit of energy so that pivoting treats it like the others.
        self.rows, self.columns = np.concatenate([rows, holes]), np.concatenate([columns, holes])
        self.vectors = np.concatenate([vectors, np.zeros((len(holes), 3))])
        self.hamiltonian = np.concatenate([hamiltonian, np.full(len(holes), -scale)])
        self.overlap = np.concatenate([overlap, np.zeros(len(holes))])
        self.sparse = size > BATCHED and touched < SPARSE_SHARE * size
        self.footprint = (
            touched**2 + TERM_ELEMENTS * len(rows) + size * min(size**0.5, MOST_FILL) if self.sparse else size**2
        )

    @cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        return distinct(self.vectors.astype(np.int64))

    def change(self, energies: np.ndarray, momenta: np.ndarray) -> np.ndarray:
        """The elements of W at each point."""
        vectors, terms = self._terms
        return (self.hamiltonian - energies[:, None] * self.overlap) * np.exp(1j * (momenta @ vectors.T))[:, terms]

    def diagonal(self, energies: np.ndarray) -> np.ndarray:
        """What multiplies each unknown in its own equation, besides W."""
        diagonal = np.where(np.arange(self.size) < self.touched, 1, energies[:, None])
        diagonal[:, self.holes] = 0
        return diagonal

    def hermitian(self, energies: np.ndarray, momenta: np.ndarray, g: np.ndarray, scale: float) -> np.ndarray:
        """At one real energy: the equation for the sources and the wave together, which is Hermitian if g is.

        It is singular at each bound state, where one of its eigenvalues rises through zero.
        """
        touched, size = self.touched, self.size
        matrix, waves = np.zeros((touched + size,) * 2, dtype=complex), touched + np.arange(size)
        np.add.at(matrix, (waves[self.rows], waves[self.columns]), -self.change(energies, momenta)[0] / scale)
        matrix[waves[touched:], waves[touched:]] += energies[0] / scale
        matrix[:touched, :touched] = -scale * g
        matrix[np.arange(touched), waves[:touched]] = matrix[waves[:touched], np.arange(touched)] = 1
        kept = np.delete(np.arange(touched + size), waves[self.holes])  # on a hole the wave is 0
        return matrix[np.ix_(kept, kept)]

    def at(self, energies: np.ndarray, momenta: np.ndarray, g: Rows) -> Solution:
        """The equation at a batch of points."""
        return (Solution if self.size <= BATCHED else _LargeSolution)(self, energies, momenta, g)


class Solution:
    """Small equations, solved for all points at once."""

    def __init__(self, equation: Equation, energies: np.ndarray, momenta: np.ndarray, g: Rows) -> None:
        self.equation, self.energies, self.g = equation, energies, g
        self.elements = equation.change(energies, momenta)

    def respond(self, incoming: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """x for each column of ``incoming`` waves, plus a unit source on the listed orbital in ``sources``, or -1."""
        right = self._drive(incoming)
        right[:, sources[sources >= 0], np.flatnonzero(sources >= 0)] += 1
        return self._solve(right) if right.size else right

    def scattering(self) -> np.ndarray:
        """x for a unit incoming wave on each touched orbital: there it is the T-matrix ``(1 - W g)^-1 W``."""
        size = self.equation.touched
        return self.respond(
            np.broadcast_to(np.eye(size, dtype=complex), (len(self.energies), size, size)), np.full(size, -1)
        )

    @cached_property
    def _change(self) -> Any:
        equation = self.equation
        change = np.zeros((equation.size**2, len(self.energies)), dtype=complex)
        np.add.at(change, equation.rows * equation.size + equation.columns, self.elements.T)
        return change.T.reshape(len(self.energies), equation.size, equation.size)

    def _drive(self, incoming: np.ndarray) -> np.ndarray:
        return self._change[:, :, : self.equation.touched] @ incoming

    def matrix(self) -> np.ndarray:
        """The matrix of the equation. Its determinant is that of ``1 - W g`` where nothing is listed or removed."""
        equation, matrix = self.equation, -self._change
        matrix[:, :, : equation.touched] = -self._drive(self.g(slice(None)))
        matrix[:, np.arange(equation.size), np.arange(equation.size)] += equation.diagonal(self.energies)
        return matrix

    def _solve(self, right: np.ndarray) -> np.ndarray:
        matrix = self.matrix()
        try:
            return np.linalg.solve(matrix, right)
        except np.linalg.LinAlgError:
            singular = ~(np.abs(np.linalg.slogdet(matrix)[0]) > 0)
            matrix[singular], right[singular] = np.eye(self.equation.size), np.nan
            return np.linalg.solve(matrix, right)


class _LargeSolution(Solution):
    """Large equations, one point at a time, with W sparse."""

    @cached_property
    def _change(self) -> Any:
        from scipy.sparse import csr_array

        equation = self.equation
        return [
            csr_array((values, (equation.rows, equation.columns)), (equation.size,) * 2) for values in self.elements
        ]

    def _drive(self, incoming: np.ndarray) -> np.ndarray:
        pieces = [change[:, : self.equation.touched] @ wave for change, wave in zip(self._change, incoming)]
        return pieces[0][None] if len(pieces) == 1 else np.stack(pieces)

    def matrix(self) -> np.ndarray:
        equation, touched = self.equation, self.equation.touched
        matrix = np.empty((len(self.energies), equation.size, equation.size), dtype=complex)
        step = max(1, 2 * BATCH_ELEMENTS // equation.size)
        for start in range(0, equation.size, step):  # so that g is never held whole beside the matrix
            changes = [-change[start : start + step] for change in self._change]
            needed = np.unique(changes[0].indices[changes[0].indices < touched])
            for own, change, g in zip(matrix[:, start : start + step], changes, self.g(needed)):
                own[:, :touched], own[:, touched:] = change[:, needed] @ g, change[:, touched:].toarray()
        matrix[:, np.arange(equation.size), np.arange(equation.size)] += equation.diagonal(self.energies)
        return matrix

    def _solve(self, right: np.ndarray) -> np.ndarray:
        if self.equation.sparse:
            return self._solve_sparse(right)
        for matrix, sources in zip(self.matrix(), right):
            if len(matrix) > LONG_SOLVE:  # so that this thread hears Ctrl-C and the deadline
                sources[:] = in_background(partial(_solve_dense, matrix, sources))
            else:
                sources[:] = _solve_dense(matrix, sources)
        return right

    def _solve_sparse(self, right: np.ndarray) -> np.ndarray:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        equation, size, touched = self.equation, self.equation.size, self.equation.touched
        inner = equation.columns < touched
        # An element of W on a touched column spreads over all of them, through g.
        rows = np.concatenate([equation.rows[~inner], np.repeat(equation.rows[inner], touched), np.arange(size)])
        columns = np.concatenate([equation.columns[~inner], np.tile(np.arange(touched), inner.sum()), np.arange(size)])
        for elements, g, diagonal, sources in zip(
            self.elements, self.g(slice(None)), equation.diagonal(self.energies), right
        ):
            values = np.concatenate(
                [-elements[~inner], -(elements[inner, None] * g[equation.columns[inner]]).ravel(), diagonal]
            )
            matrix = sparse.csc_array((values, (rows.astype(np.intc), columns.astype(np.intc))), (size, size))
            matrix.eliminate_zeros()
            try:
                sources[:] = splu(matrix).solve(sources) if np.isfinite(values).all() else np.nan
            except (RuntimeError, MemoryError) as error:
                if "singular" not in str(error):  # all else that SuperLU reports is a want of memory
                    raise SizeError(
                        f"The sparse solver failed on {size:,} orbitals ({error}). Make the changed region smaller."
                    ) from None
                sources[:] = np.nan
        return right


def _solve_dense(matrix: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Solve in the matrix's own memory: LAPACK sees it transposed."""
    from scipy.linalg.lapack import zgetrf, zgetrs

    factors, pivots, _ = zgetrf(matrix.T, overwrite_a=True)
    return zgetrs(factors, pivots, sources, trans=1)[0]


def contraction(
    rows: int, columns: int, row_of: np.ndarray, column_of: np.ndarray, width: int
) -> Callable[..., np.ndarray]:
    """A function for the blocks ``(row_of[p], column_of[p])`` of ``left @ right``, and no others if they are few."""

    def contract(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        count, shared = len(left), left.shape[2]
        if rows * columns <= DENSE_PAIRS * len(row_of):
            return (
                (left @ right)
                .reshape(count, rows, width, columns, width)
                .transpose(0, 1, 3, 2, 4)[:, row_of, column_of]
            )
        left = left.reshape(count, rows, width, shared)
        right = right.reshape(count, shared, columns, width).swapaxes(1, 2)
        step = max(1, BATCH_ELEMENTS // (count * width * shared + 1))
        pieces = (
            left[:, row_of[i : i + step]] @ right[:, column_of[i : i + step]] for i in range(0, len(row_of), step)
        )
        return np.concatenate(list(pieces), axis=1)

    return contract
