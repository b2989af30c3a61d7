"""The Fourier coefficients of fitted panels, at any distance."""

import cmath
import math

import numpy as np
from numpy.polynomial import legendre

from .compiled import borrowed, inner, kernel
from .linalg import add_block, product, real_product, reciprocal, zeros
from .panels import POLES, Rule, fill_interpolation, logarithm, momentum

FINE_ORDER = 64
BLOCK = 16
FINE_NODES, FINE_WEIGHTS = legendre.leggauss(FINE_ORDER)


@inner
def _waves(k: np.ndarray, weights: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """``weights * exp(i k y)`` for each distance y, as a row of real parts and a row of imaginary parts."""
    result, steps = np.empty((2 * len(distances), len(k))), np.empty((2, len(k)))
    for i in range(len(k) if len(distances) > 1 else 0):
        steps[0, i], steps[1, i] = math.cos(k[i]), math.sin(k[i])
    for y in range(len(distances)):
        row = 2 * y
        if y % 256 and distances[y] == distances[y - 1] + 1:
            for i in range(len(k)):
                result[row, i] = result[row - 2, i] * steps[0, i] - result[row - 1, i] * steps[1, i]
                result[row + 1, i] = result[row - 2, i] * steps[1, i] + result[row - 1, i] * steps[0, i]
        else:
            for i in range(len(k)):
                angle = k[i] * distances[y]
                result[row, i] = weights[i] * math.cos(angle) if angle else weights[i]
                result[row + 1, i] = weights[i] * math.sin(angle) if angle else 0.0
    return result


@inner
def _piece(panel: np.ndarray, end: float, farthest: float, t: np.ndarray, k: np.ndarray, weights: np.ndarray) -> float:
    """Fill in a fine rule for as much of the panel below ``end`` as it resolves. Returns where the next piece ends.

    Pieces are taken from the end at which k runs fastest.
    """
    half = min(55 / (farthest * abs(momentum(panel, complex(end))[1].real) + 1e-9), (end + 1) / 2)
    for i in range(FINE_ORDER):
        t[i], weights[i] = end + half * (FINE_NODES[i] - 1), FINE_WEIGHTS[i] * half
        k[i] = momentum(panel, complex(t[i]))[0].real
    return -1.0 if half == (end + 1) / 2 else end - 2 * half


@inner
def _weights(
    rule: Rule, panel: np.ndarray, poles: np.ndarray, distances: np.ndarray, result: np.ndarray, offset: int
) -> None:
    """Add the weights with which a panel's data give the integral against ``exp(i k y)``.

    Where the wave is faster than the nodes resolve, the interpolant is resampled; that takes no new solves.
    """
    order = len(rule.nodes)
    farthest = max(abs(distances[0]), abs(distances[-1]))
    # The rule's own nodes serve while the wave takes up only a few of the degrees that it integrates exactly.
    native = farthest == 0 or farthest * abs(momentum(panel, 1 + 0j)[1].real) < order**2 / 72
    count, end = order if native else FINE_ORDER, 1.0
    t, k, weights, sums = np.empty(count), np.zeros(count), np.empty(count), zeros(1, POLES)[0]
    for i in range(order if native else 0):
        t[i], weights[i] = rule.nodes[i], rule.weights[i]
        k[i] = momentum(panel, complex(t[i]))[0].real if farthest else 0.0
    while end > -1:
        end = -1.0 if native else _piece(panel, end, float(farthest), t, k, weights)
        waves = _waves(k, weights, distances)
        smooth = waves if native else real_product(waves, fill_interpolation(rule, t, np.empty((count, order))))
        for row in range(len(smooth)):
            for i in range(order):
                result[row, offset + i] += smooth[row, i]
        for j in range(POLES):
            for i in range(count if poles[j] != 0 else 0):
                weight = reciprocal(t[i] - poles[j])
                sums[j] += weights[i] * weight
                for y in range(len(distances)):
                    value = weight * complex(waves[2 * y, i], waves[2 * y + 1, i])
                    result[2 * y, offset + order + j] += value.real
                    result[2 * y + 1, offset + order + j] += value.imag
    for j in range(POLES):
        if poles[j] != 0:  # what the rule misses of 1/(t - pole), times the wave there
            missed, place = logarithm(poles[j]) - sums[j], momentum(panel, poles[j])[0]
            for y in range(len(distances) if abs(place.imag) * farthest < 8 or native else 0):
                value = missed * cmath.exp(1j * place * distances[y])
                result[2 * y, offset + order + j] += value.real
                result[2 * y + 1, offset + order + j] += value.imag


@kernel
def transform(
    rule: Rule,
    panels: np.ndarray,
    poles: np.ndarray,
    data: np.ndarray,
    ranges: np.ndarray,
    distances: np.ndarray,
    result: np.ndarray,
) -> None:
    """Fourier coefficients, shape (lines, distances, elements). ``data`` is a real view of all the panels' rows."""
    order = len(rule.nodes)
    rule, panels, poles, data, distances = borrowed((rule, panels, poles, data, distances))
    rows = order + POLES
    for line in range(len(ranges)):
        for first in range(ranges[line, 0], ranges[line, 1], 32):
            last = min(first + 32, ranges[line, 1])
            weights = np.zeros((2 * len(distances), (last - first) * rows))
            for p in range(first, last):
                _weights(rule, panels[p], poles[p], distances, weights, (p - first) * rows)
            parts = real_product(weights, data[first * rows : last * rows])
            for y in range(len(distances)):
                for element in range(result.shape[2]):
                    result[line, y, element] += complex(
                        parts[2 * y, 2 * element] - parts[2 * y + 1, 2 * element + 1],
                        parts[2 * y, 2 * element + 1] + parts[2 * y + 1, 2 * element],
                    )


@kernel
def transform_range(
    rule: Rule,
    panels: np.ndarray,
    poles: np.ndarray,
    data: np.ndarray,
    ranges: np.ndarray,
    first: int,
    result: np.ndarray,
) -> None:
    """The same for few elements at all the distances ``first + BLOCK a + b``; the shape is (lines, b, a * elements).

    Each wave is the product of one for a and one for b, so that a single matrix product does nearly all the work.
    """
    order = len(rule.nodes)
    rule, panels, poles, data, result = borrowed((rule, panels, poles, data, result))
    elements = data.shape[2]
    blocks = result.shape[2] // elements
    farthest = float(max(abs(first), abs(first + BLOCK * blocks)))
    t, k, weights = np.empty(FINE_ORDER), np.empty(FINE_ORDER), np.empty(FINE_ORDER)
    near, far, values = zeros(BLOCK, FINE_ORDER), zeros(FINE_ORDER, result.shape[2]), zeros(1, elements)[0]
    interpolation, sums = np.empty((FINE_ORDER, order)), zeros(1, POLES)[0]
    for line in range(len(ranges)):
        for p in range(ranges[line, 0], ranges[line, 1]):
            end = 1.0
            sums.fill(0)
            while end > -1:
                end = _piece(panels[p], end, farthest, t, k, weights)
                fill_interpolation(rule, t, interpolation)
                for i in range(FINE_ORDER):
                    values.fill(0)
                    for j in range(order + POLES):
                        if j < order or poles[p, j - order] != 0:
                            weight = (
                                complex(interpolation[i, j]) if j < order else reciprocal(t[i] - poles[p, j - order])
                            )
                            if j >= order:
                                sums[j - order] += weights[i] * weight
                            for element in range(elements):
                                values[element] += weight * data[p, j, element]
                    wave, step = 1 + 0j, cmath.rect(1.0, k[i])
                    for b in range(BLOCK):
                        near[b, i], wave = wave, wave * step
                    wave, step = cmath.rect(weights[i], k[i] * first), cmath.rect(1.0, k[i] * BLOCK)
                    for a in range(blocks):
                        for element in range(elements):
                            far[i, a * elements + element] = wave * values[element]
                        wave *= step
                add_block(result[line], 0, 0, 1 + 0j, product(near, far))
            for j in range(POLES):
                place = momentum(panels[p], poles[p, j])[0]
                missed = logarithm(poles[p, j]) - sums[j]
                for y in range(BLOCK * blocks if poles[p, j] != 0 and abs(place.imag) * farthest < 8 else 0):
                    weight = missed * cmath.exp(1j * place * (first + y))
                    for element in range(elements):
                        result[line, y % BLOCK, y // BLOCK * elements + element] += weight * data[p, order + j, element]
