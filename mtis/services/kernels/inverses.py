"""Inverting many small matrices in step, so that vector instructions run across them.

For 9 x 9 that is about four times faster than one call of LAPACK for each.
"""

import numpy as np

from .compiled import inner

POOR_PIVOT = 0.1  # rows are swapped, one matrix at a time, only if a squared pivot is this far below the best


@inner
def _swap_rows(parts: np.ndarray, step: int, swaps: np.ndarray, best: np.ndarray) -> None:
    size, count = len(parts), parts.shape[3]
    for lane in range(count):
        best[lane], swaps[step, lane] = 0.0, step
    for i in range(step + 1, size):
        for lane in range(count):
            best[lane] = max(best[lane], parts[i, step, 0, lane] ** 2 + parts[i, step, 1, lane] ** 2)
    for lane in range(count):
        if parts[step, step, 0, lane] ** 2 + parts[step, step, 1, lane] ** 2 < POOR_PIVOT * best[lane]:
            row = step + 1
            while row < size - 1 and parts[row, step, 0, lane] ** 2 + parts[row, step, 1, lane] ** 2 < best[lane] / 2:
                row += 1
            swaps[step, lane] = row
            for j in range(size):
                for part in range(2):
                    upper, lower = parts[step, j, part, lane], parts[row, j, part, lane]
                    parts[step, j, part, lane], parts[row, j, part, lane] = lower, upper


@inner
def _eliminate(parts: np.ndarray, step: int, real: np.ndarray, imaginary: np.ndarray) -> None:
    size, count = len(parts), parts.shape[3]
    for lane in range(count):
        weight = 1 / (parts[step, step, 0, lane] ** 2 + parts[step, step, 1, lane] ** 2)
        real[lane], imaginary[lane] = parts[step, step, 0, lane] * weight, -parts[step, step, 1, lane] * weight
        parts[step, step, 0, lane], parts[step, step, 1, lane] = 1.0, 0.0
    pivot = np.empty((size, 2, count))
    for j in range(size):
        for lane in range(count):
            a, b = parts[step, j, 0, lane], parts[step, j, 1, lane]
            pivot[j, 0, lane] = a * real[lane] - b * imaginary[lane]
            pivot[j, 1, lane] = a * imaginary[lane] + b * real[lane]
        for lane in range(count):
            parts[step, j, 0, lane], parts[step, j, 1, lane] = pivot[j, 0, lane], pivot[j, 1, lane]
    for i in range(size):
        if i == step:
            continue
        for lane in range(count):
            real[lane], imaginary[lane] = parts[i, step, 0, lane], parts[i, step, 1, lane]
            parts[i, step, 0, lane], parts[i, step, 1, lane] = 0.0, 0.0
        for j in range(size):
            for lane in range(count):
                a, b = pivot[j, 0, lane], pivot[j, 1, lane]
                parts[i, j, 0, lane] += b * imaginary[lane] - a * real[lane]
                parts[i, j, 1, lane] -= a * imaginary[lane] + b * real[lane]


@inner
def invert_all(parts: np.ndarray) -> None:
    """In place, by Gauss and Jordan's elimination. The indices are row, column, real or imaginary, and matrix."""
    size, count = len(parts), parts.shape[3]
    swaps, real, imaginary = np.empty((size, count), np.int64), np.zeros(count), np.zeros(count)
    for step in range(size):
        _swap_rows(parts, step, swaps, real)
        _eliminate(parts, step, real, imaginary)
    for step in range(size - 1, -1, -1):
        for lane in range(count):
            column = swaps[step, lane]
            for i in range(size if column != step else 0):
                for part in range(2):
                    left, right = parts[i, step, part, lane], parts[i, column, part, lane]
                    parts[i, step, part, lane], parts[i, column, part, lane] = right, left
