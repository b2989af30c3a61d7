"""Dyson's equation for a change W, in one form for added terms, removed orbitals and added orbitals.

The unknown x has two parts. On the ``touched`` orbitals of a system whose g is known it is a source, and the wave there
is ``incoming + g x``. On the other, listed, orbitals it is the wave itself. Each orbital gives one equation:

    touched:  x - W wave = 0        removed:  wave = 0        listed:  E wave - W wave = source

No g is ever inverted, and an isolated piece's own poles never appear.

A listed region may stand for a part of the known system. That part is then cut off, by terms of W that lead to its
outermost orbitals, the *ghosts*. Left alone it would have levels, so the ghosts get the sources ``-i W^+ x / scale`` in
place of an equation. That makes them absorb, and changes nothing outside.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.indexing import distinct
from .factors import BATCHED

SPARSE_SHARE = 1 / 3  # with a smaller share of touched orbitals, whose block is dense, the sparse way wins


class Change(NamedTuple):
    """``W[rows, columns] += (hamiltonian - E overlap) exp(i k.vectors)``."""

    rows: np.ndarray
    columns: np.ndarray
    vectors: np.ndarray
    hamiltonian: np.ndarray
    overlap: np.ndarray


class Equation:
    """The ``holes`` are removed. ``coordinates`` has a row for each listed orbital, and says which lie close."""

    def __init__(
        self, change: Change, touched: int, coordinates: np.ndarray, holes: np.ndarray, ghosts: np.ndarray, scale: float
    ) -> None:
        self.touched, self.size, self.coordinates = touched, touched + len(coordinates), coordinates
        self.holes, self.ghosts, self.scale = holes, ghosts, scale
        # A hole's equation is a term of -W, in the unit of energy so that pivoting treats it like the others.
        self.rows, self.columns = np.concatenate([change.rows, holes]), np.concatenate([change.columns, holes])
        self.vectors = np.concatenate([change.vectors, np.zeros((len(holes), 3))])
        self.hamiltonian = np.concatenate([change.hamiltonian, np.full(len(holes), -scale)])
        self.overlap = np.concatenate([change.overlap, np.zeros(len(holes))])
        self.sparse = bool(len(ghosts)) or (self.size > BATCHED and touched < SPARSE_SHARE * self.size)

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
