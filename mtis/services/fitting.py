"""Fitting the samples on a panel: its polynomial, its poles and their sides of the axis, and an honest error."""

import cmath
import math

import numpy as np

from .compiled import borrowed, inner, kernel
from .linalg import EPSILON, largest, norm2, real_product, reciprocal, schur, zeros
from .panels import POLES, Rule, logarithm, momentum

PROBES = 3  # random sums of the elements, in which poles are looked for
SLOW_DECAY = 0.6  # Legendre coefficients that fall less than this from each to the next may be those of a pole
LINEAR_FALL = 0.45  # a fall that is not this much steeper than a linear one is not believed
MISPLACED = 1e-3  # a root this far on the wrong side of the axis is no real pole: it mimics a steep flank
CROWDED = 0.1  # roots this close spoil each other's residues
SKEW = 0.03  # a residue with a larger share that is not Hermitian is no state's: 1/|k| mimics a pole from one side
SIGMAS = 5  # times the spread of random round-off, which the rounding of k itself adds to
ON_NODE = 1e-5
LEAST_SHARE = 0.015  # of the last coefficients, which counts as error however fast they fall: they may hide slower ones

# The columns of a panel's report
TAIL, NOISE, SLOPE, RISING, FALLING, SPARED = range(6)
REPORT_COLUMNS = 6


@inner
def _coefficient(rule: Rule, data: np.ndarray, degree: int, weights: np.ndarray, scratch: np.ndarray) -> float:
    """The largest Legendre coefficient of this degree of ``weights * data``, over the elements."""
    order = len(rule.nodes)
    for element in range(len(scratch)):
        scratch[element] = 0
    for i in range(order):
        weight = rule.to_legendre[degree, i] * weights[i]
        for element in range(len(scratch)):
            scratch[element] += weight * data[i, element]
    top = 0.0
    for element in range(len(scratch)):
        top = max(top, norm2(scratch[element]))
    return math.sqrt(top)


@inner
def _tail(rule: Rule, data: np.ndarray, ones: np.ndarray, scratch: np.ndarray) -> tuple[float, float]:
    """The error of the polynomial through the data, and the factor by which its last coefficients fall, each."""
    order = len(rule.nodes)
    span = max(4, order // 3)
    last = _coefficient(rule, data, order - 1, ones, scratch) + _coefficient(rule, data, order - 2, ones, scratch)
    third = _coefficient(rule, data, order - 3, ones, scratch)
    near = third + _coefficient(rule, data, order - 4, ones, scratch)
    far = _coefficient(rule, data, order - 1 - span, ones, scratch)
    far += _coefficient(rule, data, order - 2 - span, ones, scratch)
    decay = max(math.sqrt(last / (near + 1e-300)), (last / (far + 1e-300)) ** (1 / span))
    tail = 0.5 * last + 0.05 * third
    # A peak half way between two nodes has aliases that cancel the last coefficients, which then fall only linearly.
    if last > LINEAR_FALL * far * 3 / (2 * span + 3):
        return max(tail, 0.25 * far), 1.0
    return tail, min(decay, 1.0)


@inner
def _quadrature_share(order: int, decay: float, turn: float) -> float:
    """How much of the polynomial's error is left in its integral against a wave that turns by up to ``2 turn``.

    A Gauss rule is exact up to twice its order, less the degree that the wave takes up. Coefficients that fall as a
    power gain from there as they would from ln 2 times as many steps at their last rate.
    """
    spare = order - (1.3 * turn + 2 * math.sqrt(turn))
    return max(LEAST_SHARE, decay ** (math.log(2) * max(spare, 0.0)))


@inner
def _denominator(rule: Rule, probes: np.ndarray, degree: int) -> np.ndarray:
    """The roots of the monic q for which ``q * probes`` has the least Legendre tail; none if no q helps."""
    order = len(rule.nodes)
    rows = degree + 3
    columns, triangle = zeros(degree + 1, PROBES * rows), zeros(degree + 1, degree + 1)
    for i in range(order):
        for row in range(rows):
            weight = rule.to_legendre[order - 1 - row, i]
            for power in range(degree + 1):
                for probe in range(PROBES):
                    columns[power, row * PROBES + probe] += weight * probes[i, probe]
                weight *= rule.nodes[i]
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
def _on_a_node(rule: Rule, roots: np.ndarray) -> bool:
    """Such a root only blots out a sample that does not fit, as beyond a jump."""
    for root in roots:
        for node in rule.nodes:
            if norm2(root - node) < ON_NODE**2:
                return True
    return False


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
        if side * residue[element].real > slack or abs(residue[element].imag) > slack + SKEW * abs(trace):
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
def _residues(rule: Rule, data: np.ndarray, roots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of ``p/q``, where p interpolates ``weights * data`` and q has these roots."""
    order = len(rule.nodes)
    result = zeros(len(roots), data.shape[1])
    for j in range(len(roots)):
        total = 0j
        for i in range(order):
            total += rule.barycentric[i] * reciprocal(roots[j] - rule.nodes[i])
        for other in range(len(roots)):
            total *= roots[j] - roots[other] if other != j else 1 + 0j
        for i in range(order):
            weight = rule.barycentric[i] * weights[i] * reciprocal((roots[j] - rule.nodes[i]) * total)
            for element in range(data.shape[1]):
                result[j, element] += weight * data[i, element]
    return result


@inner
def _try_poles(
    rule: Rule,
    panel: np.ndarray,
    data: np.ndarray,
    noise: np.ndarray,
    roots: np.ndarray,
    diagonal: np.ndarray,
    witness: np.ndarray,
    report: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Report on the fit with these poles. Returns the residues, and the side that each pole belongs on."""
    order = len(rule.nodes)
    degree, weights, scratch = len(roots), zeros(1, order)[0], zeros(1, data.shape[1])[0]
    floor = tail = 0.0
    for i in range(order):
        weights[i] = 1
        for j in range(degree):
            weights[i] *= rule.nodes[i] - roots[j]
        floor += rule.weights[i] * noise[i] * math.sqrt(norm2(weights[i]))
    for row in range(degree + 3):
        tail = max(tail, _coefficient(rule, data, order - 1 - row, weights, scratch))
    residues = _residues(rule, data, roots, weights)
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
            members, spread = 0, 0.0
            for other in range(degree):  # poles that cannot be told apart count as one
                if math.sqrt(norm2(roots[j] - roots[other])) < min(doubts[j] + doubts[other], 1e-3):
                    members, spread = members + 1, max(spread, math.sqrt(norm2(roots[j] - roots[other])))
                    for element in range(len(scratch)):
                        scratch[element] += residues[other, element]
            slack = 1e-11 * sizes[j] + 30 * (tail + floor) * (
                1.0 if members > 1 else math.sqrt(doubts[j] * sizes[j] / (tail + 1e-300))
            )
            sides[j], agreed = _side(scratch, diagonal, witness, min(slack, 1e-3 * sizes[j]))
            agreed &= sides[j] * roots[j].imag > -MISPLACED
            # At the top of a band, two states of opposite velocity make a double pole, and their residues cancel.
            if not agreed or sizes[j] * spread > 1e-4 * largest(
                scratch.reshape(1, -1)
            ):  # a finer panel may part the states, unless they coincide to round-off
                crowded = abs(roots[j].real) > rule.nodes[-2]  # few nodes have seen its other side
                for other in range(degree):
                    crowded |= other != j and norm2(roots[j] - roots[other]) < CROWDED**2
                report[TAIL if crowded or tail > floor + 1e-12 * sizes[j] else NOISE] += 2 * math.pi * sizes[j]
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
        report[TAIL] += 4 * tail * gain + min(2 * tail * misplaced, 4 * sizes[j]) + 8 * EPSILON * sizes[j]
        report[NOISE] += floor + min(0.1 * floor / (distance * gain + 1e-100), sizes[j])
        if gain > 4:  # what a close pair adds to the noise goes away once a cut parts them
            report[TAIL] += floor * gain + min(0.1 * floor * misplaced, sizes[j])
        if (
            panel[3] == 0 and (panel[2] > 1 or panel[5]) and norm2(roots[j] + 1) < 1e-2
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
def _smooth(rule: Rule, data: np.ndarray, noise: np.ndarray, report: np.ndarray) -> None:
    """Round-off grows as 1/u^2 towards a branch point. Where a lower degree fits, it bridges the worst nodes."""
    order = len(rule.nodes)
    values = data[:order].view(np.float64)
    best = previous = values
    for level in range(len(rule.smoothers)):
        fitted, change, floor = real_product(rule.smoothers[level], values), 0.0, 0.0
        for i in range(order):
            top = 0.0
            for element in range(values.shape[1]):
                top = max(top, abs(fitted[i, element] - previous[i, element]))
            change, floor = change + rule.weights[i] * top, floor + (rule.smoothed_weights[level, i] * noise[i]) ** 2
        if level and change + SIGMAS * math.sqrt(floor) < report[TAIL] + report[NOISE]:
            best, report[TAIL], report[NOISE] = previous, 0.0, change + SIGMAS * math.sqrt(floor)
        previous = fitted
    for i in range(order):
        for element in range(values.shape[1]):
            values[i, element] = best[i, element]


@kernel
def analyse(
    rule: Rule,
    panels: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    jacobian: np.ndarray,
    allowed: np.ndarray,
    eager: np.ndarray,
    floors: np.ndarray,
    reach: float,
    pointwise: bool,
    measured: np.ndarray,
    diagonal: np.ndarray,
    witness: np.ndarray,
    data: np.ndarray,
    poles: np.ndarray,
    reports: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill in each panel's data, poles and report, and the integrals of its ``measured`` elements.

    A report holds the error of the fit, the error inherited from the samples, the growth of the error with the distance
    (the Fourier index), the numbers of real poles of either velocity, and the further error beyond ``reach``. Poles
    are looked for where the polynomial's
    error exceeds ``allowed`` times the panel's own size, and its coefficients fall slowly.
    """
    order = len(rule.nodes)
    rule, panels, data, reports, diagonal, witness = borrowed((rule, panels, data, reports, diagonal, witness))
    elements = values.shape[2]
    ones, scratch, noise, trial = zeros(1, order)[0], zeros(1, elements)[0], np.zeros(order), np.zeros(REPORT_COLUMNS)
    ones.fill(1)
    for p in range(len(panels)):
        own, report, top, missing = data[p], reports[p], 0.0, 0
        for i in range(order):
            missing += not errors[p, i] < math.inf
            for element in range(elements if errors[p, i] < math.inf else 0):
                own[i, element] = values[p, i, element] * jacobian[p, i]
                top = max(top, norm2(own[i, element]))
        top = math.sqrt(top)
        for i in range(order):  # a node that hit a singular point stands for a large value
            lost = 1e10 * floors[p] * jacobian[p, i] if missing == order else 10 * top
            noise[i] = errors[p, i] * jacobian[p, i] if errors[p, i] < math.inf else lost
            report[NOISE] += rule.weights[i] * noise[i]
        report[TAIL], decay = _tail(rule, own, ones, scratch)
        if eager[p] and report[TAIL] > max(allowed[p] * top, report[NOISE]) and decay > SLOW_DECAY:
            probes, best = zeros(order, PROBES), zeros(0, elements)
            for element in range(elements):
                for probe in range(PROBES):
                    phase = cmath.rect(1.0, (1.7 + probe) * ((element * element + 3 * element) % 1009))
                    for i in range(order):
                        probes[i, probe] += phase * own[i, element] * (1 / top)
            chosen, sides, cost = scratch[:0], noise[:0], report[TAIL] + report[NOISE]
            for degree in range(1, min(POLES, order // 4 - 1) + 1):
                roots = _denominator(rule, probes, degree)
                if len(roots) and not _on_a_node(rule, roots):
                    residues, new_sides = _try_poles(rule, panels[p], own, noise, roots, diagonal, witness, trial)
                    new_cost = trial[TAIL] + trial[NOISE] + reach * trial[SLOPE]
                    if new_cost < cost or (not len(chosen) and trial[TAIL] < 1e-6 * cost):
                        chosen, sides, best, cost = roots, new_sides, residues, new_cost
                        for column in range(REPORT_COLUMNS):
                            report[column] = trial[column]
                    if trial[TAIL] + reach * trial[SLOPE] < allowed[p] * top * 1e-2:
                        break
            for j in range(len(chosen)):
                poles[p, j] = complex(chosen[j].real, sides[j] * max(abs(chosen[j].imag), 1e-150))
                for i in range(order):
                    weight = reciprocal(rule.nodes[i] - chosen[j])
                    for element in range(elements):
                        own[i, element] -= weight * best[j, element]
                for element in range(elements):
                    own[order + j, element] = best[j, element]
        if panels[p, 3] == 0 and poles[p, 0] == 0 and report[NOISE] > max(10 * allowed[p] * top, 0.3 * report[TAIL]):
            _smooth(rule, own, noise, report)
        if poles[p, 0] == 0 and not pointwise:
            share = _quadrature_share(order, decay, reach * abs(momentum(panels[p], 1 + 0j)[1].real))
            report[TAIL], report[SPARED] = share * report[TAIL], (1 - share) * report[TAIL]
        for i in range(order + POLES):
            if i < order or poles[p, i - order] != 0:
                weight = complex(rule.weights[i]) if i < order else logarithm(poles[p, i - order])
                for j in range(len(measured)):
                    sums[p, j] += weight * own[i, measured[j]]
