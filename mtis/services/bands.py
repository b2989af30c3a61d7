"""The extrema of a band structure, at which the continuum of an infinite system starts and ends."""

import itertools

import numpy as np


def edges(vectors: np.ndarray, hamiltonian: np.ndarray, overlap: np.ndarray, momenta: np.ndarray, axes: tuple[int, ...]) -> list[tuple[float, bool]]:
    """The local extrema of each band over ``axes``, at fixed other momenta. Each comes with whether the band is flat.

    ``overlap`` has length 0 in an orthonormal basis.
    """

    def energies(k: np.ndarray) -> np.ndarray:
        pieces = []
        for some in np.array_split(k.reshape(-1, 3), 1 + k.size * hamiltonian.shape[1] ** 2 // 6_000_000):
            phases = np.exp(1j * (some @ vectors.T))
            matrices = np.tensordot(phases, hamiltonian, axes=1)
            if len(overlap):
                inverse = np.linalg.inv(np.linalg.cholesky(np.tensordot(phases, overlap, axes=1)))
                matrices = inverse @ matrices @ inverse.conj().swapaxes(1, 2)
            pieces.append(np.linalg.eigvalsh(matrices))
        return np.concatenate(pieces).reshape(*k.shape[:-1], -1)

    count = (48, 24, 12)[len(axes) - 1]
    directions = np.eye(3)[list(axes)]
    grid = np.stack(np.meshgrid(*[np.arange(count)] * len(axes), indexing="ij"), axis=-1) @ directions * (2 * np.pi / count)
    grid += momenta * (1 - directions.sum(axis=0))
    values = energies(grid)
    flat = np.ptp(values.reshape(-1, values.shape[-1]), axis=0) < 1e-12
    found = [(float(energy), True) for energy in values.reshape(-1, values.shape[-1])[0, flat]]
    steps = np.array(list(itertools.product((0, -1, 1), repeat=len(axes))))
    for sign in (1, -1):
        lowest = np.all([sign * values <= np.roll(sign * values, step, range(len(axes))) for step in steps], axis=0) & ~flat
        candidates = np.argwhere(lowest)
        _, first = np.unique(np.round(values[lowest], 11), return_index=True)
        k, band, rows = grid[tuple(candidates[first, :-1].T)], candidates[first, -1], np.arange(len(first))
        for level in range(27 if len(first) else 0):  # a pattern search, which also copes with cones
            trials = k[:, None] + steps @ directions * (2 * np.pi / count * 0.55**level)
            seen = sign * energies(trials)[rows, :, band]
            k = trials[rows, seen.argmin(axis=1)]
        found += [(float(sign * energy), False) for energy in seen.min(axis=1)] if len(first) else []
    return found
