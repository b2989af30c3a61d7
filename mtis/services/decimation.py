"""G on one cell of a wide chain at a broadened energy, where doubling the cell is much cheaper than a Schur form.

After a doubling or two, only the few slowest modes still join one cell to the next. The coupling then has a low rank,
and the remaining doublings work on matrices of that size.
"""

import numpy as np

WIDE = 24  # orbitals in a merged cell from which this pays
LEAST_BROADENING = 1e-5  # the doubling loses digits as its inverse square
NEGLIGIBLE = 1e-14


def green(back: np.ndarray, cell: np.ndarray, ahead: np.ndarray, half: bool) -> tuple[np.ndarray, float]:
    """G on cell 0 for the blocks of E S - H, and its error as the defining equation shows it."""
    right, left = _self_energies(back, cell, ahead)
    surface = np.linalg.inv(cell - right)
    probes = _probes(len(cell), 2)
    error = np.abs(ahead @ (surface @ (back @ probes)) - right @ probes).max()
    g = surface if half else np.linalg.inv(cell - right - left)
    return g, float(10 * (error + NEGLIGIBLE) * max(np.abs(g).max(), 1) * np.abs(g).max())


def _probes(size: int, count: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(size, count)) / np.sqrt(size) + 0j


def _self_energies(back: np.ndarray, cell: np.ndarray, ahead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the half chains on the right and on the left."""
    right, left = np.zeros_like(cell), np.zeros_like(cell)
    for _doubling in range(60):
        g = np.linalg.inv(cell - right - left)
        from_back, from_ahead = g @ back, g @ ahead
        right, left = right + ahead @ from_back, left + back @ from_ahead
        back, ahead = back @ from_back, ahead @ from_ahead
        if not np.abs(back).max() * np.abs(ahead).max() > NEGLIGIBLE**2 * 1e8:
            return right, left
        if (first := _factors(back)) and (second := _factors(ahead)):
            columns, rows = np.hstack([first[0], second[0]]), np.vstack([first[1], second[1]])
            rank = first[0].shape[1]
            more_right, more_left = _in_subspace(rows @ np.linalg.solve(cell - right - left, columns), rank)
            return right + second[0] @ more_right @ first[1], left + first[0] @ more_left @ second[1]
    return right * np.nan, left * np.nan


def _factors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """``matrix = columns @ rows`` with a third of the size between them, if that holds to round-off."""
    sketch = matrix @ _probes(len(matrix), len(matrix) // 3)
    basis, triangle = np.linalg.qr(sketch)
    steps = np.abs(triangle.diagonal())
    if steps[-2:].max() > NEGLIGIBLE / 10:
        return None
    basis = basis[:, : np.flatnonzero(np.append(1, steps) > NEGLIGIBLE / 10)[-1] + 2]
    return basis, basis.conj().T @ matrix


def _in_subspace(g: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Go on doubling, with ``back`` and ``ahead`` as the identity on g's first ``rank`` states and on the rest."""
    one, other = slice(rank), slice(rank, None)
    back, ahead = np.eye(rank, dtype=complex), np.eye(len(g) - rank, dtype=complex)
    sigma, bare = np.zeros_like(g), g
    for _doubling in range(60):
        to_right, to_left = ahead @ g[other, one] @ back, back @ g[one, other] @ ahead
        sigma[other, one] += to_right
        sigma[one, other] += to_left
        if (
            not max(
                np.abs(to_right).max() * np.abs(g[one, other]).max(),
                np.abs(to_left).max() * np.abs(g[other, one]).max(),
            )
            > 1e-18
        ):
            return sigma[other, one], sigma[one, other]
        back, ahead = back @ g[one, one] @ back, ahead @ g[other, other] @ ahead
        g = np.linalg.solve(np.eye(len(g)) - bare @ sigma, bare)
    return sigma[other, one] * np.nan, sigma[one, other] * np.nan
