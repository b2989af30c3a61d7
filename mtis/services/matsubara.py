"""Sums over occupied states, from a function of the energy on the vertical line through the chemical potential.

For ``F(z) = c + sum r/(z - E)`` with real residues, ``sum r f(E) = sum r/2 + 2 T sum_n Re(F(mu + i w_n) - c)``, and at
T = 0 the sum is the integral over w/pi. F is analytic within pi/2 of the real axis of log w, whatever the spectrum, so
rules in log w converge geometrically, with bound states and van Hove points too.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

DISCRETE = 100_000  # beyond this many frequencies the sum is its integral, to 1e-11
FIRST_LOOK = 3e-3  # of the bandwidth: the sum goes at least this far down
FAR = 1e6  # in units of the bandwidth: there F has its asymptotic form

Function = Callable[[np.ndarray], np.ndarray]  # from frequencies w to F(mu + i w), along the first axis


def occupied(function: Function, temperature: float, width: float, tol: float, *, relative: bool = False) -> np.ndarray:
    """``sum r f(E)``. ``width`` bounds ``|E - mu|``. With ``relative``, tol holds for each leading entry on its own."""
    far = function(np.array([FAR * max(width, temperature)]))[0]
    constant, total = far.real, -FAR * max(width, temperature) * far.imag
    return total / 2 + frequency_sum(lambda w: function(w) - constant, temperature, width, tol, relative=relative)


def frequency_sum(
    function: Function, temperature: float, width: float, tol: float, *, relative: bool = False
) -> np.ndarray:
    """``2 T sum_n Re function(w_n)`` over the positive fermionic frequencies, for a real part that falls as 1/w^2."""
    if temperature > 1e-13 * width:
        frequencies, weights = thermal_rule(temperature, width, tol)
        return np.tensordot(weights, function(frequencies).real, axes=1)
    step = np.pi**2 / np.log(20 / tol)
    ratio, top = np.exp(-step), width * tol ** (-1 / 3)
    frequencies = top * ratio ** np.arange(int(np.log(top / (FIRST_LOOK * width)) / step) + 1)
    # The low frequencies cost most, so they come last, when the size of F tells how few digits they need.
    batches = np.split(frequencies, [np.count_nonzero(frequencies > 10 * FIRST_LOOK * width)])
    terms = np.concatenate([_weighted(function, batch) for batch in batches if len(batch)]) * step / np.pi
    while True:
        # Below the last node F is taken as a parabola in w; how far it is from that tells what is still missing.
        deviation = np.tensordot(np.poly(ratio ** np.arange(1, 4)), terms[:-5:-1], axes=1)
        sizes = np.abs(terms.real).sum(axis=0)
        sizes = sizes.max(axis=(-1, -2), keepdims=True) if relative else np.ones_like(sizes)
        allowed = 0.1 * tol * np.fmax(sizes, 1e-7 * np.fmax.reduce(sizes, axis=None))
        # A level at mu itself leaves the imaginary part unsettled for ever, and is half occupied.
        missing = np.abs(deviation.real if frequencies[-1] < 1e-7 * width else deviation)
        if not (missing > allowed).any() or frequencies[-1] < 1e-12 * width:
            break
        more = frequencies[-1] * ratio ** np.arange(1, 2 if missing.max() < 100 * allowed.min() else 3)
        frequencies = np.append(frequencies, more)
        terms = np.concatenate([terms, _weighted(function, more) * step / np.pi])
    powers = np.arange(1, 4)  # of w in the terms, each of which sums to a geometric series
    weights = np.linalg.solve(ratio ** -np.outer(powers, np.arange(3.0)), ratio**powers / (1 - ratio**powers))
    below = np.tensordot(weights, terms[:-4:-1], axes=1)
    return (terms.sum(axis=0) + terms[0] * ratio / (1 - ratio) + below).real


def _weighted(function: Function, frequencies: np.ndarray) -> np.ndarray:
    return (function(frequencies).T * frequencies).T


def thermal_rule(temperature: float, width: float, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss rules for the sum over frequencies itself, on panels of log w and on the tail in 1/w^2."""
    points, masses = np.pi * temperature * (2 * np.arange(DISCRETE) + 1.0), np.full(DISCRETE, 2 * temperature)
    first, top = points[0], max(3 * width, 2 * points[0])
    count = int(np.ceil(np.log(top / first) / 3))
    cuts = np.geomspace(first / 1.01, top, count + 1)
    start, (nodes, weights) = 2 * np.pi * temperature * DISCRETE, np.polynomial.legendre.leggauss(40)
    limits = np.log(np.concatenate([[start], cuts[cuts > start]]))
    for low, high in pairwise(limits):
        frequencies = np.exp(low + (high - low) * (1 + nodes) / 2)
        points = np.append(points, frequencies)
        masses = np.append(masses, weights * (high - low) * frequencies / (2 * np.pi))
    end = np.exp(limits[-1])
    points = np.append(points, 2 * end / (1 + nodes))
    masses = np.append(masses, 2 * end * weights / (1 + nodes) ** 2 / np.pi)
    digits, rules = np.log(10 / tol), []
    for low, high in pairwise(cuts):
        own, strip = (points >= low) & (points < high), np.pi / np.log(high / low)
        x, w = _gauss(np.log(points[own]), masses[own] / points[own], int(np.ceil(digits / (2 * np.arcsinh(strip)))))
        rules.append((np.exp(x), w * np.exp(x)))
    own = points >= top
    x, w = _gauss((top / points[own]) ** 2, masses[own] * (top / points[own]) ** 2, int(np.ceil(digits / 7)))
    return tuple(np.concatenate(column) for column in zip(*rules, (top / np.sqrt(x), w / x)))  # type: ignore[return-value]


def _gauss(points: np.ndarray, masses: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule of a discrete measure, by Lanczos's recursion."""
    if len(points) <= order:
        return points, masses
    basis = np.sqrt(masses / masses.sum())[None]
    for _ in range(order - 1):
        vector = points * basis[-1]
        for _twice in range(2):
            vector -= (basis @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    nodes, vectors = np.linalg.eigh((basis * points) @ basis.T)
    return nodes, masses.sum() * vectors[0] ** 2
