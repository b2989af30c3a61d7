"""Adaptive interpolation of many integrands at once, each along its own line, through branch points and real poles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import panels as kernels
from . import seams
from .compiled import spread
from .covers import MIDDLE, cover
from .fitting import FALLING, NOISE, REPORT_COLUMNS, RISING, SLOPE, SPARED, TAIL, analyse
from .panels import HIGHEST_ORDER, POLES, Rule, gauss_rule
from .search import PERIOD
from .transform import BLOCK, transform, transform_range

INNER_SHARE = 0.35  # of tol, for the inner integrals at the nodes that weigh most
LOOSEST = 1e-2  # the tolerance for those that weigh least
MOST_ROUNDS = 70
MOST_PANELS = 3000
MOST_SEARCHES = 60
ILLUSION = 10  # times the least error so far
BELOW_NOISE = 0.1  # of a line's round-off: a fit need be no better
SLIVER = 1e-3  # an error that stays in so little of the zone, however it is cut, is round-off; waves would fill more
PATIENCE = 100  # panels that may be added without gain before that is believed
STUBBORN = 7  # generations: a panel that was cut so often holds a cusp or a jump
CUSP_FACTOR = 3.0  # by which the last coefficients can then understate the error
SKIN = 8.0  # over the depth: the first cut beside a branch point; one panel resolves a decay by e^-16
SKIN_GROWTH = 12.0  # from each such cut to the next
GENERATION, STRIKES, PARENT_ERROR = range(3)  # a panel's history; a strike is a forebear that met noise
# A line's error at distance 0, its growth per cell, the integral's size, and what is added beyond the goal's reach
ERROR, GROWTH, SIZE, BEYOND = range(4)


class Samples(NamedTuple):
    """Values at a batch of points, with their absolute errors and a signature that changes at singular points."""

    values: np.ndarray
    errors: np.ndarray
    signatures: np.ndarray


Integrand = Callable[[np.ndarray, np.ndarray, np.ndarray], Samples]  # of the line, the momentum and the tolerance
Locator = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of lines and brackets: a singular point in each, or nan


@dataclass(frozen=True)
class Goal:
    """What to resolve. The indices are those of the integrand's elements."""

    tol: np.ndarray  # for each line, relative to the largest integral of an element that is `measured`
    floor: np.ndarray  # the least size that tol refers to
    diagonal: np.ndarray
    witness: np.ndarray  # a square block on which the states behind a pole are independent
    power: int = 2  # of the map at a singular point: 2 undoes a square root, 4 also tames a logarithm
    reach: float = 0.0  # the largest distance at which tol must hold
    patience: int = 0  # generations of panels before poles are looked for
    order: int = HIGHEST_ORDER  # the nodes of a panel
    nested: bool = False  # whether each sample is itself an integral
    pointwise: bool = True  # whether to resolve the integrand itself, and not only its integrals within the reach

    @cached_property
    def measured(self) -> np.ndarray:
        """The diagonal may vanish by symmetry, so the witness counts too."""
        return np.union1d(self.diagonal, self.witness)


@dataclass(frozen=True)
class Interpolants:
    """The panels of several lines; those of line i start at ``starts[i]``. See `panels` for their meaning."""

    starts: np.ndarray
    panels: np.ndarray
    poles: np.ndarray
    data: np.ndarray
    errors: np.ndarray  # for each line, with the columns ERROR, GROWTH, SIZE and BEYOND
    signatures: np.ndarray

    @property
    def rule(self) -> Rule:
        """The rule at whose nodes the data lie."""
        return gauss_rule(self.data.shape[1] - POLES)

    def fourier(self, lines: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """``int dk/2pi exp(i k y) f(k)`` for the rising ``distances`` y: shape (lines, distances, elements)."""
        ranges = np.stack([self.starts[lines], self.starts[lines + 1]], axis=1)
        elements, blocks = self.data.shape[2], int(distances[-1] - distances[0]) // BLOCK + 1
        if elements <= 16 and len(distances) >= 2 * BLOCK and blocks * BLOCK < 4 * len(distances):
            return self._fourier_range(ranges, distances, blocks)
        result = np.zeros((len(lines), len(distances), elements), dtype=complex)
        data = self.data.view(float).reshape(-1, 2 * self.data.shape[2])

        def work(part: slice) -> None:
            transform(self.rule, self.panels, self.poles, data, ranges[part], distances, result[part])

        rows = len(self.panels) / len(self.errors) * self.data.shape[1] + 5 * np.abs(distances).max()
        spread(work, len(result), rows * (3e-8 + len(distances) * (3e-9 + 3e-10 * result.shape[2])))
        return result

    def _fourier_range(self, ranges: np.ndarray, distances: np.ndarray, blocks: int) -> np.ndarray:
        first, elements = int(distances[0]), self.data.shape[2]
        result = np.zeros((len(ranges), BLOCK, blocks * elements), dtype=complex)

        def work(part: slice) -> None:
            transform_range(self.rule, self.panels, self.poles, self.data, ranges[part], first, result[part])

        spread(work, len(ranges), 1e-4 + 2e-8 * np.abs(distances).max() * elements * (10 + blocks))
        block, within = np.divmod(distances - first, BLOCK)
        return result.reshape(len(ranges), BLOCK, blocks, elements)[:, within, block]

    def asymmetry(self, integrand: Integrand, tol: np.ndarray) -> np.ndarray:
        """Before `unfolded`: each line's error from taking the values at -k for granted, by a sample in each panel."""
        lines = np.repeat(np.arange(len(self.errors)), np.diff(self.starts))
        k, jacobian = kernels.nodes(self.panels, self.rule.nodes)
        middle = k.shape[1] // 2
        here, there = (integrand(lines, sign * k[:, middle], tol[lines] / 4).values for sign in (1, -1))
        differences = np.abs(here[:, 1] - there[:, 0]).reshape(len(lines), -1).max(axis=1)
        return np.bincount(lines, 2 * (jacobian @ self.rule.weights) * differences)

    def unfolded(self) -> Interpolants:
        """The whole zone, from half of it on which the second half of the elements are those at -k."""
        lines = np.repeat(np.arange(len(self.errors)), np.diff(self.starts))
        order = np.argsort(np.append(lines, lines), kind="stable")
        return Interpolants(
            2 * self.starts,
            np.concatenate([self.panels, self.panels * [-1, -1, 1, 1, 1, 1]])[order],
            np.concatenate([self.poles, self.poles])[order],
            np.concatenate(np.split(self.data, 2, axis=2))[order],
            2 * self.errors,
            self.signatures,
        )

    def poles_near(self, line: int, width: float) -> tuple[np.ndarray, np.ndarray]:
        """The places and residues, in k, of the poles within ``width`` of the real axis."""
        own = slice(self.starts[line], self.starts[line + 1])
        panel, index = np.nonzero((self.poles[own] != 0) & (np.abs(self.poles[own].real) < 1))
        panels = self.panels[own][panel]
        places = kernels.places(panels, self.poles[own][panel, index])
        residues = self.data[own][panel, index - POLES] * (PERIOD * np.sign(panels[:, 1:2]))
        order = np.argsort(places.real)
        order = order[np.abs(places.imag[order]) <= width]
        return places[order], residues[order]


def _ends(panels: np.ndarray) -> list[np.ndarray]:
    return [kernels.places(panels, np.full(len(panels), t + 0j)).real for t in (-1, 1)]


def cut_to_waves(
    integrand: Integrand, panels: np.ndarray, lines: np.ndarray, goal: Goal, depth: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cut panels to the pace at which the integrand turns, which spares the many rounds that bisection would take."""
    moved = panels + np.outer(panels[:, 4] - panels[:, 3], [0, 0, 0, 1, 1, 0]) * (step := 0.02 / depth) / 2
    rule, order = gauss_rule(goal.order), goal.order
    k, beside = kernels.nodes(panels, rule.nodes)[0], kernels.nodes(moved, rule.nodes)[0]
    samples = integrand(
        np.tile(np.repeat(lines, order), 2), np.append(k, beside), np.tile(np.repeat(goal.tol[lines], order), 2)
    )
    here, there = np.nan_to_num(samples.values.reshape(2, len(panels), order, -1), posinf=0, neginf=0)
    # Each element is measured against its own size nearby: a faint wave needs almost as many nodes as a strong one.
    sizes = np.abs(here)
    sizes = (
        np.maximum(sizes, np.maximum(np.roll(sizes, 1, axis=1), np.roll(sizes, -1, axis=1)) * 0.7) + 1e-3 * sizes.max()
    )
    pace = np.minimum((np.abs(there - here) / (sizes + 1e-300)).max(axis=2) / step, 20 * depth)
    turns = np.cumsum(pace * rule.weights, axis=1) / np.clip(30 + 2.1 * np.log10(goal.tol[lines, None]), 3, 24)
    ends, pieces = np.append(0, np.cumsum(rule.weights) / 2), []
    # Where a channel has just closed, its wave still reaches the depth. That sliver would slip between the nodes.
    skin = SKIN / depth * SKIN_GROWTH ** np.arange(np.log(depth) / np.log(SKIN_GROWTH))
    for panel, line, total in zip(panels, lines, turns + 0.5 * (1 + rule.nodes) / 2):
        cuts = np.interp(np.linspace(0, total[-1], min(int(total[-1]) + 2, 4 * MOST_PANELS)), np.append(0, total), ends)
        if panel[3] == 0 and panel[2] > 1:
            cuts = np.concatenate([[0], skin[skin < cuts[1] / 2], cuts[1:]])
        own = np.tile(np.append(panel, line), (len(cuts) - 1, 1))
        own[:, 3], own[:, 4] = (
            panel[3] + (panel[4] - panel[3]) * side for side in (cuts[:-1], np.append(cuts[1:-1], 1))
        )
        pieces.append(own)
    result = np.concatenate(pieces)
    return np.ascontiguousarray(result[:, :-1]), result[:, -1].astype(np.int64)


def interpolate(
    integrand: Integrand, panels: np.ndarray, lines: np.ndarray, goal: Goal, locator: Locator | None = None
) -> Interpolants:
    """Split the panels until each line meets its goal, or until round-off makes that futile."""
    state = _Refinement(integrand, goal, locator)
    history = np.tile([0, 0, np.inf], (len(panels), 1))
    while len(panels) and state.round < MOST_ROUNDS:
        state.add(panels, lines, history)
        panels, lines, history = state.refine()
    return state.best()


class _Refinement:
    """All the panels that were ever evaluated, with the rounds in which each was born and replaced."""

    def __init__(self, integrand: Integrand, goal: Goal, locator: Locator | None) -> None:
        self.integrand, self.goal, self.locator = integrand, goal, locator
        self.count, self.round = len(goal.tol), 0
        self.nested, self.rule = goal.nested, gauss_rule(goal.order)
        self.blur = max(3e-13, 1e-3 * goal.tol.min()) if self.nested else 2e-15  # how sharply a signature can change
        self.data: list[np.ndarray] = []
        self.columns: dict[str, np.ndarray] = {}
        # For each line: its least relative error and the round of that,
        self.best_error, self.best_round = np.full(self.count, np.inf), np.zeros(self.count, dtype=np.int64)
        # its error and its number of panels when it last gained much,
        self.mark, self.useful = np.full(self.count, np.inf), np.zeros(self.count)
        # the panels that it started with, and the singular points that it had to search for.
        self.first, self.searches = np.zeros((2, self.count), dtype=np.int64)

    def add(self, panels: np.ndarray, lines: np.ndarray, history: np.ndarray) -> None:
        """Evaluate new panels."""
        goal, count, order = self.goal, len(panels), self.goal.order
        k, jacobian = kernels.nodes(panels, self.rule.nodes)
        # A node of little weight needs less accuracy; most so beside a logarithm, where the integrand stays small.
        slack = (
            np.maximum(INNER_SHARE, (64 * jacobian + 1e-300) ** (-0.2 - 0.17 * panels[:, 2:3])) if self.nested else 1.0
        )
        tolerances = np.broadcast_to(np.minimum(goal.tol[lines, None] * slack, LOOSEST), k.shape)
        samples = self.integrand(np.repeat(lines, order), k.ravel(), tolerances.ravel())
        values = np.ascontiguousarray(samples.values, complex).reshape(count, order, -1)
        data = np.zeros((count, order + POLES, values.shape[2]), dtype=complex)
        poles = np.zeros((count, POLES), dtype=complex)
        reports, sums = np.zeros((count, REPORT_COLUMNS)), np.zeros((count, len(goal.measured)), dtype=complex)
        inputs = panels, values, samples.errors.reshape(count, order), jacobian
        wishes = 1e-2 * goal.tol[lines], history[:, GENERATION] >= goal.patience, goal.floor[lines]

        def work(part: slice) -> None:
            given, results = ([array[part] for array in own] for own in (inputs + wishes, (data, poles, reports, sums)))
            analyse(self.rule, *given, goal.reach, goal.pointwise, goal.measured, goal.diagonal, goal.witness, *results)

        spread(work, count, 1e-6 + 2e-7 * values.shape[2])
        reports[history[:, GENERATION] >= STUBBORN, TAIL] *= CUSP_FACTOR
        self.data.append(data)
        new = {
            "panels": panels,
            "lines": lines,
            "history": history,
            "poles": poles,
            "reports": reports,
            "sums": sums,
            "signatures": samples.signatures.reshape(count, order),
            **dict(zip(("ends", "jacobians", "end values"), seams.end_values(self.rule, panels, poles, data))),
            "hidden": np.zeros(count),
            "born": np.full(count, self.round),
            "replaced": np.full(count, MOST_ROUNDS + 1),
        }
        self.columns = {name: np.concatenate([self.columns[name], new[name]]) for name in new} if self.columns else new

    def totals(self, chosen: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum for each line over the chosen panels."""
        return np.bincount(self.columns["lines"][chosen], weights, self.count)

    def sizes(self, chosen: np.ndarray) -> np.ndarray:
        """What each line's tolerance is relative to."""
        sums = np.zeros((self.count, len(self.goal.measured)), dtype=complex)
        np.add.at(sums, self.columns["lines"][chosen], self.columns["sums"][chosen])
        return np.maximum(np.abs(sums).max(axis=1, initial=0), self.goal.floor)

    def worthwhile(self, errors: np.ndarray, counts: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """Note this round's relative errors, and tell which lines may still gain from more panels."""
        self.first = counts if self.round == 0 else self.first
        # Near a pole, finer panels can only gather more round-off, so each line keeps its best round.
        self.best_round[(errors <= 2 * self.best_error) | (self.best_error > 1e-2)] = self.round
        self.best_error = np.fmin(self.best_error, errors)
        gained = errors < 0.3 * self.mark
        self.mark[gained], self.useful[gained] = errors[gained], counts[gained]
        futile = (counts > 3 * self.useful + 40) & (self.best_error < 1e-7)
        futile |= (counts > 3 * self.useful + PATIENCE) & (spans < SLIVER)
        return ~futile & (counts < MOST_PANELS + 4 * self.first)

    def choose(self) -> tuple[np.ndarray, np.ndarray]:
        """The panels that keep a line from its goal, and the history that their successors get."""
        columns, goal = self.columns, self.goal
        live = np.flatnonzero(columns["replaced"] > self.round)
        lines, reports, history = columns["lines"][live], columns["reports"][live], columns["history"][live]
        ends, jacobians, end_values = (columns[name][live] for name in ("ends", "jacobians", "end values"))
        known = reports[:, TAIL] + reports[:, NOISE] + reports[:, SPARED]
        hidden = columns["hidden"][live] = seams.hidden_errors(self.rule, lines, ends, jacobians, end_values, known)
        fit, noise = reports[:, TAIL] + hidden + goal.reach * reports[:, SLOPE], reports[:, NOISE]
        # Where poles are rare, a fit with poles and much noise is more likely a sharp peak, which cuts will resolve.
        suspect = (
            columns["poles"][live].any(axis=1) & (history[:, GENERATION] < 5 * goal.patience) & (noise > 1e3 * fit)
        )
        fit, noise = np.where(suspect, fit + noise, fit), np.where(suspect, 0, noise)
        line_fit, line_noise, sizes = self.totals(live, fit), self.totals(live, noise), self.sizes(live)
        target, counts = goal.tol * sizes, np.bincount(lines, minlength=self.count)
        target = np.maximum(target, BELOW_NOISE * line_noise)
        large, widths = fit > (0.5 * target / counts)[lines], np.abs(ends[:, 1] - ends[:, 0])
        # The typical width of a panel that holds the error, times their number
        spans = self.totals(live, large) * np.exp(
            self.totals(live, fit * np.log(widths + 1e-300)) / (line_fit + 1e-300)
        )
        # A fit that finer panels contradict, and not through round-off, was good only by chance.
        self.best_error[line_fit > ILLUSION * np.maximum(line_noise, self.best_error * sizes)] = np.inf
        unfinished = self.worthwhile((line_fit + line_noise) / sizes, counts, spans)
        unfinished &= line_fit > np.maximum(0.5 * target, goal.tol * sizes - line_noise)
        stalled = (fit <= (10 if self.nested else 300) * noise) & (fit > 0.2 * history[:, PARENT_ERROR])
        noisy = (fit <= noise) | stalled
        # Noise earns one more cut, since a node may just have been unlucky.
        split = unfinished[lines] & large & (widths > 1e-13) & ~(noisy & (history[:, STRIKES] > 0))
        return live[split], np.stack([history[:, GENERATION] + 1, history[:, STRIKES] + noisy, fit], axis=1)[split]

    def refine(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """End the round. Returns the panels that replace the chosen ones, with their lines and histories."""
        chosen, history = self.choose()
        self.round += 1
        self.columns["replaced"][chosen] = self.round
        panels, lines = self.columns["panels"][chosen], self.columns["lines"][chosen]
        found, places = self.locate(chosen)
        first, second = panels[~found], panels[~found]
        _, _, power, low, high, grading = first.T
        fraction = np.where((low == 0) & (power > 1) & (history[~found, GENERATION] > 1), 0.35, MIDDLE)
        fraction[grading * (high - low) > 3] = 0.6629  # a graded panel's far end is its widest
        first[:, 4] = second[:, 3] = low + fraction * (high - low)
        successors, parents = [first, second], [np.flatnonzero(~found)] * 2
        if len(places):
            successors.append(self.around(panels[found], places))
            parents += [np.flatnonzero(found)] * 4
        origin = np.concatenate(parents)
        return np.concatenate(successors), lines[origin], history[origin]

    def locate(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In which of these panels the signature shows a singular point that the first search missed, and where."""
        signatures, lines = self.columns["signatures"][chosen], self.columns["lines"][chosen]
        changes = signatures[:, 1:] != signatures[:, :-1]
        found = changes.any(axis=1) & (self.searches[lines] < MOST_SEARCHES)
        if found.any():
            panels = self.columns["panels"][chosen]
            k = kernels.nodes(panels, self.rule.nodes)[0]
            changes &= np.abs(k[:, :-1] - panels[:, :1]) > self.blur**0.6  # beside a known one it is round-off
            found &= changes.any(axis=1)
        if not found.any():
            return found, np.zeros(0)
        rows, node, lines = np.flatnonzero(found), changes[found].argmax(axis=1), lines[found]
        brackets = np.stack([k[rows, node], k[rows, node + 1]], axis=1)
        places = np.full(len(lines), np.nan) if self.locator is None else self.locator(lines, brackets)
        # Among integrals, narrowing down is dear, and the change may be harmless.
        young = self.nested & (self.columns["history"][chosen[rows], GENERATION] <= 1)
        unknown = np.isnan(places) & ~young
        places[unknown] = self.narrow(lines[unknown], brackets[unknown], signatures[rows, node][unknown])
        known = ~np.isnan(places)
        found[rows] = known
        np.add.at(self.searches, lines[known], 1)
        return found, places[known]

    def narrow(self, lines: np.ndarray, brackets: np.ndarray, signatures: np.ndarray) -> np.ndarray:
        """Where in each bracket the signature of its first end stops, by cutting it in five again and again."""
        (low, high), rows = brackets.T, np.arange(len(lines))
        tolerances = np.repeat(np.maximum(self.goal.tol[lines], 1e-7), 4)
        while (np.abs(high - low) > self.blur * np.maximum(1, np.abs(low))).any():
            probes = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, 6)
            seen = self.integrand(np.repeat(lines, 4), probes[:, 1:-1].ravel(), tolerances).signatures.reshape(-1, 4)
            step = np.cumprod(seen == signatures[:, None], axis=1).sum(axis=1)
            low, high = probes[rows, step], probes[rows, step + 1]
        return (low + high) / 2

    def around(self, panels: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Panels on both sides of new singular points. These are mostly square roots, so their power is 2."""
        power, low = panels[:, 2], panels[:, 3]
        ends, twos = _ends(panels), np.full(len(panels), 2.0)
        return np.concatenate(
            [
                cover(ends[0], places, places - ends[0], np.where(low == 0, power, 1), twos),
                cover(places, ends[1], ends[1] - places, twos, twos - 1),
            ]
        )

    def best(self) -> Interpolants:
        """The panels of each line's best round."""
        columns = self.columns
        rounds = self.best_round[columns["lines"]]
        chosen = np.flatnonzero((columns["born"] <= rounds) & (columns["replaced"] > rounds))
        chosen = chosen[np.argsort(columns["lines"][chosen], kind="stable")]
        data, start = np.empty((len(chosen), *self.data[0].shape[1:]), dtype=complex), 0
        while self.data:
            batch = self.data.pop(0)
            places = np.flatnonzero((chosen >= start) & (chosen < start + len(batch)))
            data[places], start = batch[chosen[places] - start], start + len(batch)
        reports = columns["reports"][chosen]
        errors = [
            self.totals(chosen, reports[:, TAIL] + reports[:, NOISE] + columns["hidden"][chosen]),
            self.totals(chosen, reports[:, SLOPE]),
        ]
        # Real poles are born in pairs of opposite velocity; a single one comes out of a branch point, smoothly.
        pairs = np.minimum(self.totals(chosen, reports[:, RISING]), self.totals(chosen, reports[:, FALLING]))
        starts = np.searchsorted(columns["lines"][chosen], np.arange(self.count + 1))
        return Interpolants(
            starts,
            columns["panels"][chosen],
            columns["poles"][chosen],
            data,
            np.stack([*errors, self.sizes(chosen), self.totals(chosen, reports[:, SPARED])], axis=1),
            pairs.astype(np.int64),
        )
