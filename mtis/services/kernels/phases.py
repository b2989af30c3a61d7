"""The Bloch phases of many hoppings at many momenta. For a real material, an exponential for each costs more than H."""

import cmath

import numpy as np

from .compiled import kernel


@kernel
def plane_waves(momenta: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """``exp(i k.vector)``, from a table of the powers along each axis."""
    reach = 0
    for term in range(len(vectors)):
        for axis in range(3):
            reach = max(reach, abs(vectors[term, axis]))
    result = np.empty((len(momenta), len(vectors)), np.complex128)
    powers = np.empty((3, 2 * reach + 1), np.complex128)
    for point in range(len(momenta)):
        for axis in range(3):
            for step in range(reach + 1):
                powers[axis, reach + step] = cmath.rect(1.0, step * momenta[point, axis])
                powers[axis, reach - step] = powers[axis, reach + step].conjugate()
        for term in range(len(vectors)):
            x, y, z = reach + vectors[term, 0], reach + vectors[term, 1], reach + vectors[term, 2]
            result[point, term] = powers[0, x] * powers[1, y] * powers[2, z]
    return result
