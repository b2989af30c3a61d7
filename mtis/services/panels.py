"""One panel of a momentum integral: a polynomial plus a few poles, in a variable that smooths a singular end.

A panel is a row ``anchor, span, power, low, high, grading``: ``k = anchor + span * s(u)**power`` for u from ``low`` to
``high``, which is t from -1 to 1. s(u) is u, or ``sinh(grading u)/sinh(grading)``, which also undoes a second singular
point just behind the anchor.
Its data are the integrand times ``|dk/dt| / 2 pi`` at the Gauss nodes, less the poles'
parts, followed by the poles' residues.
"""

import cmath
import math

import numpy as np
from numpy.polynomial import legendre

from .compiled import borrowed, inner, kernel
from .linalg import norm2

ORDER, POLES = 24, 4
NODES, WEIGHTS = legendre.leggauss(ORDER)
TO_LEGENDRE = np.ascontiguousarray(np.linalg.inv(legendre.legvander(NODES, ORDER - 1)))
BARYCENTRIC = (-1.0) ** np.arange(ORDER) * np.sqrt((1 - NODES**2) * WEIGHTS)


@inner
def momentum(panel: np.ndarray, t: complex) -> tuple[complex, complex]:
    """k and dk/dt."""
    half = 0.5 * (panel[4] - panel[3])
    u = panel[3] + half * (1 + t)
    slope = complex(half)
    if panel[5]:
        whole, grown = math.exp(panel[5]), math.exp(panel[5] * u.real)
        norm, small = 2 * whole / (whole * whole - 1), (panel[5] * u.real) ** 2
        cosh = 0.5 * (grown + 1 / grown)
        sinh = (
            grown - cosh if small > 1e-3 else panel[5] * u.real * (1 + small / 6 * (1 + small / 20 * (1 + small / 42)))
        )
        turn = cmath.rect(norm, panel[5] * u.imag) if u.imag else complex(norm)
        u = complex(sinh * turn.real, cosh * turn.imag)
        slope = half * panel[5] * complex(cosh * turn.real, sinh * turn.imag)
    lower = 1 + 0j if panel[2] == 1 else u if panel[2] == 2 else u * u * u
    return panel[0] + panel[1] * lower * u, panel[1] * panel[2] * slope * lower


@kernel
def places(panels: np.ndarray, t: np.ndarray) -> np.ndarray:
    """k at one complex t in each panel."""
    k = np.empty(len(panels), np.complex128)
    for panel in range(len(panels)):
        k[panel] = momentum(panels[panel], t[panel])[0]
    return k


@kernel
def nodes(panels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The momenta at the nodes, and ``|dk/dt| / 2 pi`` there."""
    panels = borrowed(panels)
    k, jacobian = np.empty((len(panels), ORDER)), np.empty((len(panels), ORDER))
    for panel in range(len(panels)):
        for i in range(ORDER):
            place, slope = momentum(panels[panel], complex(NODES[i]))
            k[panel, i], jacobian[panel, i] = place.real, abs(slope.real) / (2 * math.pi)
    return k, jacobian


@inner
def logarithm(pole: complex) -> complex:
    """The integral of ``1/(t - pole)`` over the panel."""
    angle = math.atan2(-pole.imag, 1 - pole.real) - math.atan2(-pole.imag, -1 - pole.real)
    return complex(0.5 * math.log((norm2(1 - pole) + 1e-300) / (norm2(1 + pole) + 1e-300)), angle)


@inner
def fill_interpolation(t: np.ndarray, result: np.ndarray) -> np.ndarray:
    """Write the matrix that takes values at the nodes to values at ``t``."""
    for i in range(len(t)):
        for j in range(ORDER):
            result[i, j] = BARYCENTRIC[j] / (t[i] - NODES[j] + 1e-100)
        total = 0.0
        for j in range(ORDER):
            total += result[i, j]
        for j in range(ORDER):
            result[i, j] *= 1 / total
    return result
