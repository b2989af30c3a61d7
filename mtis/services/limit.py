"""The limit of vanishing broadening by extrapolation, for the rare energies at which a step on the way is singular.

That is so where a parent's G diverges and the child's does not, and where counter-propagating states coincide.
"""

import numpy as np

BROADENINGS = 1.6e-2 * 0.25 ** np.arange(12)


def extrapolate(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """From values at BROADENINGS: the best estimate at 0, its error, and whether they grow without a limit."""
    steps = np.abs(np.diff(values.reshape(len(values), -1), axis=0)).max(axis=1)
    reliable = np.flatnonzero(steps > 10 * errors[1:])
    rate = steps[reliable[-1]] / steps[reliable[-2]] if len(reliable) > 1 and reliable[-1] == reliable[-2] + 1 else 0.0
    best, least = values[-1], (steps[-1] + errors[-1]) / (1 - rate) ** 2 if rate < 1 else np.inf
    for ratio in (4.0, 2.0) if rate < 0.6 else ():  # a series in the broadening, or in its root at a band edge
        column, noise = values, errors
        for order in range(1, len(values) - 2):
            weight = ratio**order
            column = (weight * column[1:] - column[:-1]) / (weight - 1)
            noise = (weight * noise[1:] + noise[:-1]) / (weight - 1)
            changes = np.abs(np.diff(column.reshape(len(column), -1), axis=0)).max(axis=1)
            for i, change in enumerate(changes):
                # The estimates from smaller broadenings must agree, or a finer structure is still to come.
                later = np.abs(column[i + 1 :] - column[i + 1]).reshape(len(column) - i - 1, -1).max(axis=1)
                error = max(change / weight, (later - 30 * noise[i + 1 :]).max()) + noise[i + 1]
                if error < least:
                    best, least = column[i + 1], error
    return best, float(least), bool(rate > 0.97)
