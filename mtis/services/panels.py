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
from .linalg import EPSILON, largest, norm2, real_product, reciprocal, schur, zeros

ORDER, POLES, FINE_ORDER = 24, 4, 64
NODES, WEIGHTS = legendre.leggauss(ORDER)
FINE_NODES, FINE_WEIGHTS = legendre.leggauss(FINE_ORDER)
TO_LEGENDRE = np.ascontiguousarray(np.linalg.inv(legendre.legvander(NODES, ORDER - 1)))
BARYCENTRIC = (-1.0) ** np.arange(ORDER) * np.sqrt((1 - NODES**2) * WEIGHTS)
PROBES = 3


def _smoother(degree: int) -> np.ndarray:
    """The least-squares fit of this degree that trusts a node the less, the closer it is to the panel's first end."""
    basis, trust = legendre.legvander(NODES, degree), np.minimum(1, ((1 + NODES) / 0.8) ** 2)
    return basis @ np.linalg.pinv(trust[:, None] * basis) * trust


SMOOTHERS = np.array([_smoother(degree) for degree in (21, 19, 17, 15, 13, 11, 9)])
SMOOTHED_WEIGHTS = np.abs(WEIGHTS @ SMOOTHERS)

# The columns of a panel's report
TAIL, NOISE, SLOPE, RISING, FALLING = range(5)


@inner
def momentum(panel: np.ndarray, t: complex) -> tuple[complex, complex]:
    """k and dk/dt."""
    half = 0.5 * (panel[4] - panel[3])
    u = panel[3] + half * (1 + t)
    slope = complex(half)
    if panel[5]:
        norm, grown = 1 / math.sinh(panel[5]), math.expm1(panel[5] * u.real)
        sinh = 0.5 * grown * (grown + 2) / (grown + 1)
        cosh, turn = grown + 1 - sinh, cmath.rect(norm, panel[5] * u.imag) if u.imag else complex(norm)
        u, slope = (
            complex(sinh * turn.real, cosh * turn.imag),
            half * panel[5] * complex(cosh * turn.real, sinh * turn.imag),
        )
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
def _coefficient(data: np.ndarray, degree: int, weights: np.ndarray, scratch: np.ndarray) -> float:
    """The largest Legendre coefficient of this degree of ``weights * data``, over the elements."""
    for element in range(len(scratch)):
        scratch[element] = 0
    for i in range(ORDER):
        weight = TO_LEGENDRE[degree, i] * weights[i]
        for element in range(len(scratch)):
            scratch[element] += weight * data[i, element]
    top = 0.0
    for element in range(len(scratch)):
        top = max(top, norm2(scratch[element]))
    return math.sqrt(top)


@inner
def logarithm(pole: complex) -> complex:
    """The integral of ``1/(t - pole)`` over the panel."""
    angle = math.atan2(-pole.imag, 1 - pole.real) - math.atan2(-pole.imag, -1 - pole.real)
    return complex(0.5 * math.log((norm2(1 - pole) + 1e-300) / (norm2(1 + pole) + 1e-300)), angle)


@inner
def _denominator(probes: np.ndarray, degree: int) -> np.ndarray:
    """The roots of the monic q for which ``q * probes`` has the least Legendre tail; none if no q helps."""
    rows = degree + 3
    columns, triangle = zeros(degree + 1, PROBES * rows), zeros(degree + 1, degree + 1)
    for i in range(ORDER):
        for row in range(rows):
            weight = TO_LEGENDRE[ORDER - 1 - row, i]
            for power in range(degree + 1):
                for probe in range(PROBES):
                    columns[power, row * PROBES + probe] += weight * probes[i, probe]
                weight *= NODES[i]
    for power in range(degree + 1):  # Gram-Schmidt, twice
        for turn in range(2 * power):
            other, overlap = turn % power, 0j
            for row in range(PROBES * rows):
                overlap += columns[other, row].conjugate() * columns[power, row]
            for row in range(PROBES * rows):
                columns[power, row] -= overlap * columns[other, row]
            triangle[other, power] += overlap
        length = 0.0
        for row in range(PROBES * rows):
            length += norm2(columns[power, row])
        triangle[power, power] = math.sqrt(length)
        for row in range(PROBES * rows):
            columns[power, row] *= 1 / math.sqrt(length + 1e-300)
    if not triangle[degree, degree].real < 1e-3 * triangle[0, 0].real:
        return zeros(1, 0)[0]
    companion, roots = zeros(degree, degree), zeros(1, degree)[0]
    for power in range(degree - 1, -1, -1):
        total = triangle[power, degree]
        for higher in range(power + 1, degree):
            total -= triangle[power, higher] * companion[higher, degree - 1]
        companion[power, degree - 1] = total * reciprocal(triangle[power, power])
        if power:
            companion[power, power - 1] = 1
    form, _ = schur(companion)
    for j in range(degree):
        roots[j] = form[j, j]
        if not math.sqrt(norm2(roots[j] - 1)) + math.sqrt(norm2(roots[j] + 1)) < 2.2:  # too far to extrapolate to
            return roots[:0]
    return roots


@inner
def _side(residue: np.ndarray, diagonal: np.ndarray, witness: np.ndarray, slack: float) -> tuple[float, bool]:
    """On which side of the axis +i0 puts a real pole, and whether all the states behind it agree on that.

    Each state adds ``-psi psi^+ / velocity`` to the residue, so they agree if it is semidefinite.
    """
    trace = 0.0
    for element in diagonal:
        trace += residue[element].real
    side = -1.0 if trace > 0 else 1.0
    for element in diagonal:
        if side * residue[element].real > slack:
            return side, False
    size = len(witness)
    factor = zeros(size, size)
    for i in range(size):  # Cholesky's factorisation exists just then
        for j in range(i + 1):
            total = -side * residue[witness[i, j]] + (size * slack if i == j else 0.0)
            for earlier in range(j):
                total -= factor[i, earlier] * factor[j, earlier].conjugate()
            if i == j and not total.real > 0:
                return side, False
            factor[i, j] = complex(math.sqrt(total.real)) if i == j else total * reciprocal(factor[j, j])
    return side, True


@inner
def _residues(data: np.ndarray, roots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of ``p/q``, where p interpolates ``weights * data`` and q has these roots."""
    result = zeros(len(roots), data.shape[1])
    for j in range(len(roots)):
        total = 0j
        for i in range(ORDER):
            total += BARYCENTRIC[i] * reciprocal(roots[j] - NODES[i])
        for other in range(len(roots)):
            total *= roots[j] - roots[other] if other != j else 1 + 0j
        for i in range(ORDER):
            weight = BARYCENTRIC[i] * weights[i] * reciprocal((roots[j] - NODES[i]) * total)
            for element in range(data.shape[1]):
                result[j, element] += weight * data[i, element]
    return result


@inner
def _try_poles(
    panel: np.ndarray, data: np.ndarray, noise: np.ndarray, roots: np.ndarray, diagonal: np.ndarray, witness: np.ndarray,
    report: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Report on the fit with these poles. Returns the residues, and the side that each pole belongs on."""
    degree, weights, scratch = len(roots), zeros(1, ORDER)[0], zeros(1, data.shape[1])[0]
    floor = tail = 0.0
    for i in range(ORDER):
        weights[i] = 1
        for j in range(degree):
            weights[i] *= NODES[i] - roots[j]
        floor += WEIGHTS[i] * noise[i] * math.sqrt(norm2(weights[i]))
    for row in range(degree + 3):
        tail = max(tail, _coefficient(data, ORDER - 1 - row, weights, scratch))
    residues = _residues(data, roots, weights)
    sizes, doubts, sides = np.zeros(degree), np.zeros(degree), np.zeros(degree)
    for j in range(degree):
        sizes[j] = largest(residues[j : j + 1]) + 1e-300
        doubts[j] = tail / sizes[j]
        for other in range(degree):
            doubts[j] /= norm2(roots[j] - roots[other]) + 1e-300 if other != j else 1.0
        doubts[j] = 30 * doubts[j] + 1e-14 / math.sqrt(norm2(momentum(panel, roots[j])[1]) + 1e-300)
    report.fill(0)
    for j in range(degree):
        sides[j] = math.copysign(1.0, roots[j].imag)
        if abs(roots[j].imag) < doubts[j] and abs(roots[j].real) < 1:
            scratch.fill(0)
            members = 0
            for other in range(degree):  # poles that cannot be told apart count as one
                if math.sqrt(norm2(roots[j] - roots[other])) < min(doubts[j] + doubts[other], 1e-3):
                    members += 1
                    for element in range(len(scratch)):
                        scratch[element] += residues[other, element]
            slack = 1e-11 * sizes[j] + 30 * (tail + floor) * (
                1.0 if members > 1 else math.sqrt(doubts[j] * sizes[j] / (tail + 1e-300))
            )
            sides[j], agreed = _side(scratch, diagonal, witness, min(slack, 1e-3 * sizes[j]))
            if not agreed:  # a finer panel may part the states, unless they coincide to round-off
                report[TAIL if members > 1 or tail > floor + 1e-12 * sizes[j] else NOISE] += 2 * math.pi * sizes[j]
    for j in range(degree):
        nearest = 1e-2
        gain, distance = 1.0, math.sqrt(min(norm2(roots[j] - 1), norm2(roots[j] + 1), 1.0))
        for other in range(degree):
            apart = math.sqrt(norm2(roots[j] - roots[other])) + 1e-100
            nearest = min(nearest, apart) if other != j else nearest
            if other != j and sides[other] != sides[j]:
                gain, distance = gain / apart, min(distance, apart)
            elif other != j:
                gain /= max(apart, 0.3)
        if abs(roots[j].imag) < min(doubts[j], 0.1 * nearest) and abs(roots[j].real) < 1 and sizes[j] > 1e3 * tail:
            report[RISING if _side(residues[j], diagonal, witness, 0.0)[0] * panel[1] > 0 else FALLING] += 1
        misplaced = gain * gain / (distance + 1e-100)  # a pole's position matters near an end or an opposite pole
        report[TAIL] += 2 * tail * gain + min(tail * misplaced, 4 * sizes[j]) + 8 * EPSILON * sizes[j]
        report[NOISE] += floor + min(0.1 * floor / (distance * gain + 1e-100), sizes[j])
        if gain > 4:  # what a close pair adds to the noise goes away once a cut parts them
            report[TAIL] += floor * gain + min(0.1 * floor * misplaced, sizes[j])
        if (
            panel[3] == 0 and (panel[2] > 1 or panel[5]) and norm2(roots[j] + 1) < 1e-3
        ):  # no node has seen what lies this close to a branch point
            report[TAIL] += 4 * sizes[j]
        place = momentum(panel, roots[j])[0]
        for end in (-1.0, 1.0):  # on the very end, the last bit of k decides how much of the pole is inside
            report[NOISE] += sizes[j] * min(
                4.0, 1e-15 / math.sqrt(norm2(place - momentum(panel, complex(end))[0]) + 1e-300)
            )
        report[SLOPE] += tail * gain * gain * math.sqrt(norm2(momentum(panel, roots[j])[1]))
    return residues, sides


@inner
def _smooth(data: np.ndarray, noise: np.ndarray, report: np.ndarray) -> None:
    """Round-off grows as 1/u^2 towards a branch point. Where a lower degree fits, it bridges the worst nodes."""
    values = data[:ORDER].view(np.float64)
    best = previous = values
    for level in range(len(SMOOTHERS)):
        fitted, change, floor = real_product(SMOOTHERS[level], values), 0.0, 0.0
        for i in range(ORDER):
            top = 0.0
            for element in range(values.shape[1]):
                top = max(top, abs(fitted[i, element] - previous[i, element]))
            change, floor = change + WEIGHTS[i] * top, floor + (SMOOTHED_WEIGHTS[level, i] * noise[i]) ** 2
        if level and change + 2 * math.sqrt(floor) < report[TAIL] + report[NOISE]:
            best, report[TAIL], report[NOISE] = previous, 0.0, change + 2 * math.sqrt(floor)
        previous = fitted
    for i in range(ORDER):
        for element in range(values.shape[1]):
            values[i, element] = best[i, element]


@kernel
def analyse(
    panels: np.ndarray, values: np.ndarray, errors: np.ndarray, jacobian: np.ndarray, allowed: np.ndarray,
    eager: np.ndarray, floors: np.ndarray, reach: float,
    diagonal: np.ndarray, witness: np.ndarray, data: np.ndarray, poles: np.ndarray, reports: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Fill in each panel's data, poles and report, and the integrals of its ``diagonal`` elements.

    A report holds the error of the fit, the error inherited from the samples, the growth of the error with the distance
    (the Fourier index), and the numbers of real poles of either velocity. Poles are looked for where the polynomial's
    error exceeds ``allowed`` times the panel's own size, and its coefficients fall slowly.
    """
    panels, data, reports, diagonal, witness = borrowed((panels, data, reports, diagonal, witness))
    elements = values.shape[2]
    ones, scratch, noise, trial = zeros(1, ORDER)[0], zeros(1, elements)[0], np.zeros(ORDER), np.zeros(5)
    ones.fill(1)
    for p in range(len(panels)):
        own, report, top, missing = data[p], reports[p], 0.0, 0
        for i in range(ORDER):
            missing += not errors[p, i] < math.inf
            for element in range(elements if errors[p, i] < math.inf else 0):
                own[i, element] = values[p, i, element] * jacobian[p, i]
                top = max(top, norm2(own[i, element]))
        top = math.sqrt(top)
        for i in range(ORDER):  # a node that hit a singular point stands for a large value
            lost = 1e10 * floors[p] * jacobian[p, i] if missing == ORDER else 10 * top
            noise[i] = errors[p, i] * jacobian[p, i] if errors[p, i] < math.inf else lost
            report[NOISE] += WEIGHTS[i] * noise[i]
        last = _coefficient(own, ORDER - 1, ones, scratch) + _coefficient(own, ORDER - 2, ones, scratch)
        report[TAIL] = 0.5 * last + 0.05 * _coefficient(own, ORDER - 3, ones, scratch)
        if (
            eager[p]
            and report[TAIL] > max(allowed[p] * top, report[NOISE])
            and last > 0.02 * _coefficient(own, ORDER - 9, ones, scratch)
        ):
            probes, best = zeros(ORDER, PROBES), zeros(0, elements)
            for element in range(elements):
                for probe in range(PROBES):
                    phase = cmath.rect(1.0, (1.7 + probe) * ((element * element + 3 * element) % 1009))
                    for i in range(ORDER):
                        probes[i, probe] += phase * own[i, element] * (1 / top)
            chosen, sides, cost = scratch[:0], noise[:0], report[TAIL] + report[NOISE]
            for degree in range(1, POLES + 1):
                roots = _denominator(probes, degree)
                if len(roots):
                    residues, new_sides = _try_poles(panels[p], own, noise, roots, diagonal, witness, trial)
                    new_cost = trial[TAIL] + trial[NOISE] + reach * trial[SLOPE]
                    if new_cost < cost or (not len(chosen) and trial[TAIL] < 1e-6 * cost):
                        chosen, sides, best, cost = roots, new_sides, residues, new_cost
                        for column in range(5):
                            report[column] = trial[column]
                    if trial[TAIL] + reach * trial[SLOPE] < allowed[p] * top * 1e-2:
                        break
            for j in range(len(chosen)):
                poles[p, j] = complex(chosen[j].real, sides[j] * max(abs(chosen[j].imag), 1e-150))
                for i in range(ORDER):
                    weight = reciprocal(NODES[i] - chosen[j])
                    for element in range(elements):
                        own[i, element] -= weight * best[j, element]
                for element in range(elements):
                    own[ORDER + j, element] = best[j, element]
        if panels[p, 3] == 0 and poles[p, 0] == 0 and report[NOISE] > max(10 * allowed[p] * top, 0.3 * report[TAIL]):
            _smooth(own, noise, report)
        for i in range(ORDER + POLES):
            if i < ORDER or poles[p, i - ORDER] != 0:
                weight = complex(WEIGHTS[i]) if i < ORDER else logarithm(poles[p, i - ORDER])
                for j in range(len(diagonal)):
                    sums[p, j] += weight * own[i, diagonal[j]]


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


@inner
def _weights(panel: np.ndarray, poles: np.ndarray, distances: np.ndarray, result: np.ndarray, offset: int) -> None:
    """Add the weights with which a panel's data give the integral against ``exp(i k y)``.

    Where the wave is faster than the nodes resolve, the interpolant is resampled; that takes no new solves.
    """
    farthest = max(abs(distances[0]), abs(distances[-1]))
    phase = farthest * abs(momentum(panel, 1 + 0j)[1].real)
    pieces, native = int(phase / 55) + 1, phase < 8
    order = ORDER if native else FINE_ORDER
    t, k, weights, sums = np.empty(order), np.empty(order), np.empty(order), zeros(1, POLES)[0]
    for piece in range(pieces):
        for i in range(order):
            t[i] = NODES[i] if native else (FINE_NODES[i] + 2 * piece + 1) / pieces - 1
            k[i], weights[i] = (
                momentum(panel, complex(t[i]))[0].real,
                WEIGHTS[i] if native else FINE_WEIGHTS[i] / pieces,
            )
        waves = _waves(k, weights, distances)
        smooth = waves if native else real_product(waves, fill_interpolation(t, np.empty((order, ORDER))))
        for row in range(len(smooth)):
            for i in range(ORDER):
                result[row, offset + i] += smooth[row, i]
        for j in range(POLES):
            for i in range(order if poles[j] != 0 else 0):
                weight = reciprocal(t[i] - poles[j])
                sums[j] += weights[i] * weight
                for y in range(len(distances)):
                    value = weight * complex(waves[2 * y, i], waves[2 * y + 1, i])
                    result[2 * y, offset + ORDER + j] += value.real
                    result[2 * y + 1, offset + ORDER + j] += value.imag
    for j in range(POLES):
        if poles[j] != 0:  # what the rule misses of 1/(t - pole), times the wave there
            missed, place = logarithm(poles[j]) - sums[j], momentum(panel, poles[j])[0]
            for y in range(len(distances) if abs(place.imag) * farthest < 8 or native else 0):
                value = missed * cmath.exp(1j * place * distances[y])
                result[2 * y, offset + ORDER + j] += value.real
                result[2 * y + 1, offset + ORDER + j] += value.imag


@kernel
def transform(
    panels: np.ndarray,
    poles: np.ndarray,
    data: np.ndarray,
    ranges: np.ndarray,
    distances: np.ndarray,
    result: np.ndarray,
) -> None:
    """Fourier coefficients, shape (lines, distances, elements). ``data`` is a real view of all the panels' rows."""
    panels, poles, data, distances = borrowed((panels, poles, data, distances))
    rows = ORDER + POLES
    for line in range(len(ranges)):
        for first in range(ranges[line, 0], ranges[line, 1], 32):
            last = min(first + 32, ranges[line, 1])
            weights = np.zeros((2 * len(distances), (last - first) * rows))
            for p in range(first, last):
                _weights(panels[p], poles[p], distances, weights, (p - first) * rows)
            parts = real_product(weights, data[first * rows : last * rows])
            for y in range(len(distances)):
                for element in range(result.shape[2]):
                    result[line, y, element] += complex(
                        parts[2 * y, 2 * element] - parts[2 * y + 1, 2 * element + 1],
                        parts[2 * y, 2 * element + 1] + parts[2 * y + 1, 2 * element],
                    )
