"""Stationary points of a band structure: where continua start and end, and where an outer integrand has its kinks."""

import itertools
from functools import cached_property

import numpy as np

from .context import current


class Bands:
    """The bands of ``sum hamiltonian[i] exp(i k.vectors[i])``; ``overlap`` has length 0 in an orthonormal basis."""

    def __init__(self, vectors: np.ndarray, hamiltonian: np.ndarray, overlap: np.ndarray) -> None:
        self.vectors, self.hamiltonian, self.overlap = vectors, hamiltonian, overlap

    def at(self, k: np.ndarray, axes: tuple[int, ...] = ()) -> np.ndarray:
        """For k of shape (..., 3), the energies and then their slopes along ``axes``: shape (..., bands, 1 + axes)."""
        size, pieces = self.hamiltonian.shape[1], []
        factors = np.concatenate([np.ones((1, len(self.vectors))), 1j * self.vectors.T[list(axes)]])
        for some in np.array_split(k.reshape(-1, 3), 1 + k.size * (size**2 + len(self.vectors)) // 3_000_000):
            current().heartbeat()
            phases = np.exp(1j * (some @ self.vectors.T))[:, None] * factors
            h, s = (
                np.tensordot(phases, stack, axes=1) if len(stack) else None
                for stack in (self.hamiltonian, self.overlap)
            )
            assert h is not None
            if size == 1 and s is None:
                pieces.append(h.real.reshape(len(some), 1, -1))
                continue
            if s is not None:
                inverse = np.linalg.inv(np.linalg.cholesky(s[:, :1]))
                h, s = (inverse @ matrices @ inverse.conj().swapaxes(2, 3) for matrices in (h, s))
            if not axes:
                pieces.append(np.linalg.eigvalsh(h[:, 0])[..., None])
                continue
            energies, states = np.linalg.eigh(h[:, 0])
            pushed = h[:, 1:] @ states[:, None] - (0 if s is None else s[:, 1:] @ (states * energies[:, None])[:, None])
            slopes = (states.conj()[:, None] * pushed).sum(axis=2).real  # Hellmann and Feynman
            pieces.append(np.concatenate([energies[:, None], slopes], axis=1).swapaxes(1, 2))
        return np.concatenate(pieces).reshape(*k.shape[:-1], size, -1)

    def edges(self, momenta: np.ndarray, axes: tuple[int, ...]) -> list[tuple[float, bool]]:
        """The local extrema of each band over ``axes``, at fixed other momenta, each with whether the band is flat."""
        count, directions = (48, 24, 12)[len(axes) - 1], np.eye(3)[list(axes)]
        grid = _grid(count, len(axes)) @ directions + momenta * (1 - directions.sum(axis=0))
        values = self.at(grid)[..., 0]
        flat = np.ptp(values.reshape(-1, values.shape[-1]), axis=0) < 1e-12
        found = [(float(energy), True) for energy in values.reshape(-1, values.shape[-1])[0, flat]]
        steps = np.array(list(itertools.product((0, -1, 1), repeat=len(axes))))
        for sign in (1, -1):
            lowest = (
                np.all([sign * values <= np.roll(sign * values, step, range(len(axes))) for step in steps], axis=0)
                & ~flat
            )
            candidates = np.argwhere(lowest)[np.unique(np.round(values[lowest], 11), return_index=True)[1]]
            k, band, rows = grid[tuple(candidates[:, :-1].T)], candidates[:, -1], np.arange(len(candidates))
            for level in range(27 if len(rows) else 0):  # a pattern search, which also copes with cones
                trials = k[:, None] + steps @ directions * (2 * np.pi / count * 0.55**level)
                seen = sign * self.at(trials)[rows, :, band, 0]
                k = trials[rows, seen.argmin(axis=1)]
            found += [(float(sign * energy), False) for energy in seen.min(axis=1)] if len(rows) else []
        return found

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A grid's cells: their centres, and the least and the greatest energy and slopes on their corners."""
        count = 10 if self.hamiltonian.shape[1] == 1 and np.abs(self.vectors).sum(axis=1).max() == 1 else 16
        grid = _grid(count, 3) + np.array([0.13, 0.17, 0.07])
        low = high = self.at(grid, (0, 1, 2))
        for axis in range(3):
            low, high = np.minimum(low, np.roll(low, -1, axis)), np.maximum(high, np.roll(high, -1, axis))
        return (grid + np.pi / count).reshape(-1, 3), low.reshape(count**3, -1, 4), high.reshape(count**3, -1, 4)

    def tangents(self, energy: float, axis: int) -> np.ndarray:
        """The momenta along ``axis`` at which a plane across it touches the Fermi surface, by Newton's method."""
        across = tuple(other for other in range(3) if other != axis)
        centres, low, high = (self._cells[0], *(bound[..., [0, *np.add(across, 1)]] for bound in self._cells[1:]))
        target, margin = np.array([energy, 0, 0]), 0.05 * (high - low) + 1e-12
        # Within a cell, a band can go beyond its values on the corners by this much, as it does at the tip of a cone.
        steepest = np.maximum(-self._cells[1], self._cells[2])[..., 1:].sum(axis=2)
        margin[..., 0] = steepest * np.pi / len(centres) ** (1 / 3) + 1e-12
        cell, band = np.nonzero(((low - margin <= target) & (target <= high + margin)).all(axis=2))
        stride = 1 + len(cell) // 2000
        k, band, limit, found = centres[cell[::stride]], band[::stride], np.full(len(cell[::stride]), 0.3), []
        previous, probes = np.full(len(k), np.inf), 1e-7 * np.eye(4, 3, -1)
        for _step in range(45):
            if not len(k):
                break
            every = self.at(k[:, None] + probes, across)
            values = every[np.arange(len(k)), :, band]
            # Times the gap to the next band, a slope is linear in k even beside a cone, where Newton would overshoot.
            gaps = np.abs(every[..., 0] - values[..., :1])
            values[..., 1:] *= np.where(gaps > 1e-9, gaps, 1).min(axis=2, keepdims=True, initial=1)
            values -= target
            jacobian, miss = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) * 1e7, np.abs(values[:, 0]).max(axis=1)
            normal = jacobian.swapaxes(1, 2) @ jacobian
            normal += np.eye(3) * (1e-15 * np.abs(normal).max(axis=(1, 2), keepdims=True) + 1e-30)
            step = np.linalg.solve(normal, jacobian.swapaxes(1, 2) @ values[:, 0, :, None])[..., 0]
            length = np.abs(step).max(axis=1)
            limit, previous = np.where(miss < previous, limit, limit / 2.5), miss
            k = k - step * np.minimum(1, limit / (length + 1e-300))[:, None]
            done = (miss < 1e-14) | ((length < 1e-9) & (miss < 1e-7))
            found += k[done, axis].tolist()
            k, band, limit, previous = (array[~done & (limit > 1e-5)] for array in (k, band, limit, previous))
        places = np.sort((np.array(found) + 1) % (2 * np.pi) - 1)
        return places[np.diff(places, prepend=-np.inf) > 1e-6]


def _grid(count: int, dim: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.arange(count)] * dim, indexing="ij"), axis=-1) * (2 * np.pi / count)
