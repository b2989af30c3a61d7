"""Many sparse quadratic forms, each at many vectors."""

import numpy as np

from .compiled import kernel


@kernel
def quadratic_forms(
    rows: np.ndarray, columns: np.ndarray, coefficients: np.ndarray, ends: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """``sum_p coefficients[g, p] v[rows[p]] v[columns[p]]``, for the columns v from ``ends[g]`` to ``ends[g + 1]``."""
    result = np.zeros(vectors.shape[1])
    for group in range(len(coefficients)):
        start, stop = ends[group], ends[group + 1]
        own = result[start:stop]
        for pair in range(len(rows)):
            coefficient = coefficients[group, pair]
            first, second = vectors[rows[pair], start:stop], vectors[columns[pair], start:stop]
            for point in range(len(own)):
                own[point] += coefficient * first[point] * second[point]
    return result
