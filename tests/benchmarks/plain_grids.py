"""The peers for real materials: even grids of momenta in plain NumPy, as a user would write them."""

import numpy as np
from scipy.special import erfc, wofz


def _table(model):
    """The hoppings in one array, and the cells along each axis."""
    vectors = np.array(list(model.hoppings))
    reach = np.abs(vectors).max(axis=0)
    table = np.zeros((*(2 * reach + 1), model.norbs, model.norbs), dtype=complex)
    table[tuple((vectors + reach).T)] = list(model.hoppings.values())
    return table, [np.arange(-r, r + 1) for r in reach]


def _waves(count, offset, cells):
    return np.exp(2j * np.pi * np.outer(np.arange(count) + offset, cells) / count)


def smeared(model, energy, count, widths):
    """G and the density matrix on one cell, with Gaussians of these widths, extrapolated to none."""
    table, cells = _table(model)
    along_x, along_y, along_z = (_waves(count, offset, own) for offset, own in zip((0.5, 0.31, 0.17), cells))
    widths, sums = np.array(widths), 0
    for wave in along_x:
        plane = np.tensordot(along_z, np.tensordot(along_y, np.tensordot(wave, table, 1), 1), (1, 1))
        levels, states = np.linalg.eigh(plane.reshape(-1, model.norbs, model.norbs))
        x = (energy - levels.ravel()) / widths[:, None]
        weights = np.concatenate([np.sqrt(np.pi) * wofz(x) / (1j * widths[:, None]), erfc(-x) / 2])
        columns = states.swapaxes(1, 2).reshape(-1, model.norbs)
        sums = sums + (columns.T * weights[:, None]) @ columns.conj()
    at_zero = np.linalg.inv(np.vander(widths**2, increasing=True))[0]
    return tuple(np.tensordot(at_zero, half, 1) / count**3 for half in np.split(sums, 2))


def decimated(model, energy, count):
    """G on the face x = 0 of a model whose hoppings along x go to neighbours."""
    table, cells = _table(model)
    along_y, along_z, total = _waves(count, 0.31, cells[1]), _waves(count, 0.17, cells[2]), 0
    for wave in along_y:
        back, cell, ahead = np.tensordot(along_z, np.tensordot(wave, table, (0, 1)), (1, 1)).swapaxes(0, 1)
        outer = cell = energy * np.eye(model.norbs) - cell
        while np.abs(back).max() * np.abs(ahead).max() > 1e-12:
            from_back, from_ahead = np.split(np.linalg.solve(cell, np.concatenate([back, ahead], axis=2)), 2, axis=2)
            right = ahead @ from_back
            outer, cell = outer - right, cell - right - back @ from_ahead
            back, ahead = back @ from_back, ahead @ from_ahead
        total = total + np.linalg.inv(outer).sum(axis=0)
    return total / count**2
