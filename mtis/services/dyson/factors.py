"""Dense linear equations at a batch of points. A singular one gives values that are not finite, and spares the rest."""

from functools import partial

import numpy as np

from ..kernels.threads import in_background

BATCHED = 72  # up to this size, all points are solved in one call
LONG_SOLVE = 3000  # a larger equation takes over a second


def solve_or_nan(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``inv(matrices) @ right``."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        singular = ~(np.abs(np.linalg.slogdet(matrices)[0]) > 0)[:, None, None]
        regular = np.where(singular, np.eye(matrices.shape[1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(regular, right))


class Factors:
    """Solves for one right-hand side after another. Large matrices are factorised once, in their own memory."""

    def __init__(self, matrices: np.ndarray) -> None:
        from scipy.linalg.lapack import zgetrf

        self.matrices, self.factors = matrices, []
        for matrix in matrices if matrices.shape[1] > BATCHED else ():
            factorise = partial(zgetrf, matrix.T, overwrite_a=True)  # LAPACK sees it transposed
            # In the background, so that this thread hears Ctrl-C and the deadline
            self.factors.append(in_background(factorise) if len(matrix) > LONG_SOLVE else factorise())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """``inv(matrices) @ right``. That argument is used up."""
        from scipy.linalg.lapack import zgetrs

        if not right.size:
            return right
        if not self.factors:
            return solve_or_nan(self.matrices, right)
        for (factors, pivots, _), sources in zip(self.factors, right):
            sources[:] = zgetrs(factors, pivots, sources, trans=1)[0]
        return right
