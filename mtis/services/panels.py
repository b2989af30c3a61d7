"""One panel of a momentum integral: a polynomial plus a few poles, in a variable that smooths a singular end.

A panel is a row ``anchor, span, power, low, high, grading``: ``k = anchor + span * s(u)**power`` for u from ``low`` to
``high``, which is t from -1 to 1. s(u) is u, or ``sinh(grading u)/sinh(grading)``, which also undoes a second singular
point just behind the anchor.
Its data are the integrand times ``|dk/dt| / 2 pi`` at the Gauss nodes, less the poles'
parts, followed by the poles' residues.
"""

import cmath
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .compiled import borrowed, inner, kernel
from .linalg import norm2

POLES = 4  # the most in one panel
ORDERS = {4e-5: 8, 1e-6: 12, 2e-8: 16, 0.0: 24}  # the nodes of a panel, for a tolerance of at least this
HIGHEST_ORDER = 24


class Rule(NamedTuple):
    """A Gauss rule on [-1, 1], and the matrices that act on values at its nodes."""

    nodes: np.ndarray
    weights: np.ndarray
    to_legendre: np.ndarray
    barycentric: np.ndarray
    smoothers: np.ndarray  # least-squares fits of falling degree, which trust a node the less, the closer it is to -1
    smoothed_weights: np.ndarray  # the modulus of each node's weight in the integral of such a fit


@cache
def gauss_rule(order: int) -> Rule:
    """The rule with this many nodes."""
    nodes, weights = legendre.leggauss(order)
    trust = np.minimum(1, ((1 + nodes) / 0.8) ** 2)
    bases = [legendre.legvander(nodes, degree) for degree in range(order - 3, order // 3, -2)]
    smoothers = np.array([basis @ np.linalg.pinv(trust[:, None] * basis) * trust for basis in bases])
    to_legendre = np.ascontiguousarray(np.linalg.inv(legendre.legvander(nodes, order - 1)))
    barycentric = (-1.0) ** np.arange(order) * np.sqrt((1 - nodes**2) * weights)
    return Rule(nodes, weights, to_legendre, barycentric, smoothers, np.abs(weights @ smoothers))


def order_for(tol: float) -> int:
    """The nodes of a panel with which an integral to ``tol`` takes the fewest in all."""
    return next(order for least, order in ORDERS.items() if tol >= least)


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
def nodes(panels: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The momenta at the nodes ``t``, and ``|dk/dt| / 2 pi`` there."""
    panels = borrowed(panels)
    k, jacobian = np.empty((len(panels), len(t))), np.empty((len(panels), len(t)))
    for panel in range(len(panels)):
        for i in range(len(t)):
            place, slope = momentum(panels[panel], complex(t[i]))
            k[panel, i], jacobian[panel, i] = place.real, abs(slope.real) / (2 * math.pi)
    return k, jacobian


@inner
def logarithm(pole: complex) -> complex:
    """The integral of ``1/(t - pole)`` over the panel."""
    angle = math.atan2(-pole.imag, 1 - pole.real) - math.atan2(-pole.imag, -1 - pole.real)
    return complex(0.5 * math.log((norm2(1 - pole) + 1e-300) / (norm2(1 + pole) + 1e-300)), angle)


@inner
def fill_interpolation(rule: Rule, t: np.ndarray, result: np.ndarray) -> np.ndarray:
    """Write the matrix that takes values at the nodes to values at ``t``."""
    order = len(rule.nodes)
    for i in range(len(t)):
        for j in range(order):
            result[i, j] = rule.barycentric[j] / (t[i] - rule.nodes[j] + 1e-100)
        total = 0.0
        for j in range(order):
            total += result[i, j]
        for j in range(order):
            result[i, j] *= 1 / total
    return result
