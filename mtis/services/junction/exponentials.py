"""A function of the distance as a sum of powers, ``f(d) = sum_j weight_j step_j**d``, from its `laplace` sums.

Those are rational, ``sum_j weight_j / (1 - step_j z)``. A propagating mode is one term. A continuum takes a few terms
for each level of the probes. All the elements share their steps, which come from Loewner's matrices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .laplace import Probes

MIXTURES = 3  # random sums of the elements, which stand for all in the search for the steps
TINY_STEP = 1e-30  # in place of 0, which has no logarithm
FAST, RING = 0.2, 0.25  # steps below the first may give way to a ring of steps at the second
CANCELLING = 300  # times its size: a function with larger weights is a polynomial, which coinciding steps only mimic


class Basis(NamedTuple):
    """The steps, and the matrix that takes the sums at the probes to the weights."""

    steps: np.ndarray
    to_weights: np.ndarray
    to_sums: np.ndarray

    def weights(self, sums: np.ndarray) -> np.ndarray:
        """With the steps as the first axis, in place of the probes."""
        return np.tensordot(self.to_weights, sums, 1)


class Pencil:
    """Loewner's matrices for the sums at these ``z``, with a column for each element. Errors count times the depth."""

    def __init__(self, probes: Probes, z: np.ndarray, sums: np.ndarray) -> None:
        self.z, self.scales = z, -np.expm1(-probes.depths)
        rng, first, second = np.random.default_rng(0), probes.first, ~probes.first
        # The sum over many elements would bury one that is alone with its step, so its size is not divided out.
        self.mixed = sums @ np.exp(2j * np.pi * rng.random((sums.shape[1], MIXTURES))) / np.sqrt(MIXTURES)
        kernel = np.outer(self.scales[first], self.scales[second]) / (z[first, None] - z[second])
        self.stepped, plain = (
            ((values[:, first, None] - values[:, None, second]) * kernel).reshape(-1, second.sum())
            for values in (self.mixed.T, self.mixed.T * z)
        )
        self.left, self.sizes, self.right = np.linalg.svd(plain, full_matrices=False)

    def rank(self, threshold: float) -> int:
        """How many terms are larger than this."""
        return int((self.sizes > threshold).sum())

    def basis(self, threshold: float, shallowest: float) -> Basis:
        """For those terms. A step that grows within the distances that the probes see is an artefact of noise."""
        rank = self.rank(threshold)
        reduced = self.left[:, :rank].conj().T @ self.stepped @ self.right[:rank].conj().T
        steps = np.linalg.eigvals(reduced / self.sizes[:rank, None])
        steps = steps[np.abs(steps) < 1 + shallowest / 4]
        basis = self._fitted(np.where(np.abs(steps) < TINY_STEP, TINY_STEP, steps))
        fast, size = np.abs(steps) < FAST, np.abs(self.mixed.T * self.scales).max()
        if np.abs(basis.weights(self.mixed)[fast]).max(initial=0) <= CANCELLING * size:
            return basis
        count = int(np.log(threshold / size) / np.log(FAST)) + fast.sum()
        return self._fitted(np.append(steps[~fast], RING * np.exp(2j * np.pi * (np.arange(count) + 0.3) / count)))

    def _fitted(self, steps: np.ndarray) -> Basis:
        from scipy.linalg import solve_triangular

        to_sums = 1 / (1 - np.outer(self.z, steps))
        if not len(steps):
            return Basis(steps, to_sums.T, to_sums)
        orthonormal, triangle = np.linalg.qr(self.scales[:, None] * to_sums)
        return Basis(steps, solve_triangular(triangle, orthonormal.conj().T * self.scales, check_finite=False), to_sums)


def powers(steps: np.ndarray, exponents: np.ndarray | float) -> np.ndarray:
    """With the steps as the first axis. At an infinite distance every wave is 0, by the +i0 of the energy."""
    exponents = np.asarray(exponents, dtype=float)
    own, places = np.unique(exponents, return_inverse=True)
    table = np.exp(np.outer(np.log(steps), np.where(np.isinf(own), 0, own))) * np.isfinite(own)
    return table[:, places.reshape(exponents.shape)]
