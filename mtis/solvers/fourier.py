"""Integrating one conserved momentum out. The interpolant is kept, so that any other distance costs no new solve."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import fields

import numpy as np

from ..services import integration
from ..services.context import current
from ..services.depth import DEEP
from ..services.indexing import Numbering, distinct
from ..services.integration import Goal, Interpolants, Samples
from .base import WIDTH, Flux, Pairs, Plan, Points, Solver, along, spectral_plan, split_cells, translated
from .cache import Record, Store
from .chain import ChainPlan

GROUP_ELEMENTS = 8000  # more elements than this are integrated in groups, to bound the memory
BATCH_ELEMENTS = 30_000  # and so are more elements times lines
WITNESS_SITES, WITNESS_ORBITALS = 4, 32
FAR = 64


class FourierSolver(Solver):
    """``G(y, y') = int dk/2pi exp(i k (y - y')) G(k)``, where ``child`` gives G(k) and conserves the axes ``axes``."""

    def __init__(self, child: Solver, axis: int, columns: np.ndarray, store: Store, axes: frozenset[int]) -> None:
        self.child, self.axis, self.store, self.axes = child, axis, store, axes
        self.own_slots = columns * (np.arange(3) == axis)
        self.slots, self.scale, self.width = child.slots + self.own_slots, child.scale, child.width
        self.terminals = tuple(sorted({0, *child.terminals}))
        self.integrals = child.integrals + 1
        self.turned: Callable[[int], FourierSolver] | None = None  # in a whole crystal: the same, along another axis
        count = min(len(child.witness), WITNESS_SITES, max(1, WITNESS_ORBITALS // child.width))
        self._sample = child.witness[np.linspace(0, len(child.witness) - 1, count).astype(int)]

    @property
    def seconds(self) -> float:
        return 300 * (self.child.seconds + 2e-7)

    @property
    def norm(self) -> float:
        return self.child.norm

    def shallow(self, sites: np.ndarray) -> np.ndarray:
        return self.child.shallow(sites)

    def plan(self, pairs: Pairs) -> Plan:
        if pairs.flux is not None and pairs.flux.terminal == 0:
            return self._remainder(pairs, pairs.flux)
        if self.turned is not None:  # distance is free along the axis that is integrated last
            cells = split_cells(pairs.sites, self.slots)[1]
            spread = np.abs(cells[pairs.rows] - cells[pairs.columns]).max(axis=0)
            if spread.max() > FAR + 2 * spread[self.axis]:
                return self.turned(int(spread.argmax())).plan(pairs)
        home, cells = split_cells(pairs.sites, self.own_slots)
        homes, home_of = distinct(home)
        ends, key_of = distinct(np.stack([home_of[pairs.rows], home_of[pairs.columns]], axis=1))
        keys = homes[ends].reshape(len(ends), 2 * WIDTH)
        distances, distance_of = np.unique(
            cells[pairs.rows, self.axis] - cells[pairs.columns, self.axis], return_inverse=True
        )
        width, farthest = max(pairs.width, self.width), float(np.abs(distances).max())
        kind = f"integral over {self.axis} in {sorted(self.axes)} of {list(pairs.flux or ())} on {width}"
        integrands: dict[bytes, _Integrand] = {}

        def blocks(points: Points, tol: np.ndarray) -> Samples:
            count, table = len(tol), points.table()
            values = np.zeros((count, len(key_of), pairs.width, pairs.width), dtype=complex)
            errors, signatures = np.zeros(count), np.zeros(count, dtype=np.int64)
            missing = np.ones((count, len(keys)), dtype=bool)

            def use(record: Record, places: np.ndarray, lines: np.ndarray) -> None:
                found, kept = record.numbering.find(keys), _interpolants(record)
                error = kept.errors[lines, 0] + farthest * kept.errors[lines, 1]
                tried = (record.arrays["tol"][lines] <= tol[places] * (1 + 1e-9)) & (farthest <= record.arrays["reach"])
                good = (tried | (error <= tol[places] * kept.errors[lines, 2])) & missing[places][:, found >= 0].any(
                    axis=1
                )
                if good.any():
                    places, lines, served = places[good], lines[good], np.flatnonzero(found[key_of] >= 0)
                    _resample(
                        kept,
                        lines,
                        distances,
                        found[key_of[served]],
                        distance_of[served],
                        width,
                        values,
                        places,
                        served,
                    )
                    errors[places], signatures[places] = np.maximum(errors[places], error[good]), kept.signatures[lines]
                    missing[np.ix_(places, found >= 0)] = False

            for entry in self.store.find(kind, table):
                use(*entry)
            while missing.any():
                wanted = keys[missing.any(axis=0)]
                wanted = wanted[np.lexsort(split_keys(wanted, self.child.slots).T)][
                    : max(1, GROUP_ELEMENTS // width**2)
                ]
                if (name := wanted.tobytes()) not in integrands:
                    integrands[name] = _Integrand(self, wanted, width, pairs.flux, pairs.roomy)
                integrand = integrands[name]
                todo = np.flatnonzero(missing[:, integrand.numbering.find(keys) >= 0].any(axis=1))
                size = 2 if self.integrals > 1 else max(1, BATCH_ELEMENTS // (len(integrand.keys) * width**2 + 30))
                for start in range(0, len(todo), size):
                    places, reach = todo[start : start + size], 2 * farthest + 16
                    kept = integrand.interpolate(points.take(places), tol[places], reach)
                    arrays = {f.name: getattr(kept, f.name) for f in fields(kept)} | {
                        "tol": tol[places],
                        "reach": np.array(reach),
                    }
                    record = Record(kind, table[places], integrand.keys, arrays, current().integrating)
                    self.store.add(record)
                    use(record, places, np.arange(len(places)))
            return Samples(values, errors, signatures)

        return blocks

    def _remainder(self, pairs: Pairs, flux: Flux) -> Plan:
        """What comes in from the host: all but that of the other terminals, and so also the modes that run along."""
        total = spectral_plan(self, pairs)
        others = [self.plan(pairs._replace(flux=flux._replace(terminal=t))) for t in self.terminals[1:]]

        def remainder(points: Points, tol: np.ndarray) -> Samples:
            values, errors, signatures = total(points, tol)
            for other in (plan(points, tol) for plan in others):
                values, errors = values - other.values, errors + other.errors
            return Samples(values, errors, signatures)

        return remainder

    def interpolate(
        self, plan: Plan, points: Points, goal: Goal, resonances: list[np.ndarray] | None = None
    ) -> Interpolants:
        """The interpolants of ``plan`` along this axis."""
        known = self.child.singular_points(points, self.axis) + (resonances or [])
        singular = np.concatenate([np.full((len(goal.tol), 1, 2), np.nan), *known], axis=1)

        def locator(lines: np.ndarray, brackets: np.ndarray) -> np.ndarray:
            found = self.child.singular_points(points.take(lines), self.axis, brackets=brackets)
            return np.fmin.reduce(
                np.concatenate([np.full((len(lines), 1), np.nan), *(some[..., 0] for some in found)], axis=1), axis=1
            )

        cover = integration.cover_zone(singular, goal.power)
        if goal.power > 2 and goal.patience and goal.tol.max() < 1e-7:  # a whole crystal's kinks are logarithms
            cover = integration.cut_towards_anchors(*cover)
        integrand = along(plan, points, self.axis)
        if isinstance(plan, ChainPlan) and plan.depth >= DEEP:
            integrand = plan.integrand(points, self.axis, cover, goal, locator) or integrand
            cover = integration.cut_to_waves(integrand, *cover, goal, plan.depth)
        kept = integration.interpolate(integrand, *cover, goal, locator)
        kept.signatures[points.energies.imag > 0] = 0
        return kept

    def goal(self, points: Points, tol: np.ndarray, diagonal: np.ndarray, witness: np.ndarray, reach: float) -> Goal:
        """The goal for an integral of G."""
        floor = 1e-3 / (self.scale + np.abs(points.energies))
        # poles are rare where nothing binds a state
        patience = 0 if len(self.child.witness) else 3 if self.integrals == 1 else 1
        return Goal(tol, floor, diagonal, witness, 2 if self.integrals == 1 else 4, reach, patience)

    def surface_poles(self, points: Points, tol: np.ndarray, width: float) -> list[np.ndarray]:
        """For each point, the complex momenta of the poles of G that are within ``width`` of the real axis."""
        if not len(self.child.witness):
            return [np.zeros(0, dtype=complex)] * len(tol)
        witness = self.child.witness[:: 1 + len(self.child.witness) // 64]
        integrand = _Integrand(self, np.concatenate([witness, witness], axis=1), self.width, None, False)
        kept = integrand.interpolate(points, tol, 0.0)
        return [kept.poles_near(line, width)[0] for line in range(len(tol))]

    def resonances(self, points: Points, tol: np.ndarray) -> list[np.ndarray]:
        """Narrow resonances, as singular points. A product of two G's peaks there with tails too weak to be noticed."""
        poles = [found[np.abs(found.imag) > 1e-12] for found in self.surface_poles(points, tol, 3e-3)]
        result = np.full((len(tol), max(map(len, poles)), 2), np.nan)
        for line, places in enumerate(poles):
            result[line, : len(places)] = np.stack([places.real, np.abs(places.imag)], axis=1)
        return [result]

    def average(self, plan: Plan) -> Plan:
        """The mean over this axis of a bounded quantity of order one."""

        def averaged(points: Points, tol: np.ndarray) -> Samples:
            first = plan(points.take(slice(1)), tol[:1] + 1e-3).values
            goal = Goal(
                tol,
                np.full(len(tol), 1e-6),
                np.arange(first.size),
                np.zeros((0, 0), dtype=np.int64),
                2 if self.integrals == 1 else 4,
            )
            kept = self.interpolate(plan, points, goal, self.resonances(points, tol))
            values = kept.fourier(np.arange(len(tol)), np.zeros(1, dtype=np.int64))
            return Samples(values.reshape(len(tol), *first.shape[1:]), kept.errors[:, 0], kept.signatures)

        return averaged

    def singular_points(
        self, points: Points, axis: int, *, nested: bool = False, brackets: np.ndarray | None = None
    ) -> list[np.ndarray]:
        return [] if nested else self.child.singular_points(points, axis, nested=True, brackets=brackets)

    def band_edges(self, momenta: np.ndarray, free: tuple[int, ...]) -> list[tuple[float, bool]]:
        return self.child.band_edges(momenta, (*free, self.axis))


def split_keys(keys: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """The keys with their row sites in the home cell."""
    return np.concatenate([split_cells(keys[:, :WIDTH], slots)[0], keys[:, WIDTH:]], axis=1)


class _Integrand:
    """The blocks that are wanted, and those that tell their size and the nature of their poles."""

    def __init__(self, solver: FourierSolver, wanted: np.ndarray, width: int, flux: Flux | None, roomy: bool) -> None:
        self.solver, self.flux, self.numbering = solver, flux, Numbering(2 * WIDTH)
        slots, sample, block = solver.child.slots, solver._sample, np.arange(width**2).reshape(width, width)
        self.numbering.add(wanted)
        if roomy and slots.any():
            self.numbering.add(_surroundings(wanted, slots, GROUP_ELEMENTS // width**2))
        homes = distinct(np.concatenate([split_keys(wanted, slots).reshape(-1, WIDTH), sample]))[0]
        homes = homes[solver.shallow(homes)]
        self.diagonal = (
            self.numbering.add(np.concatenate([homes, homes], axis=1))[:, None] * width**2 + block.diagonal()
        ).ravel()
        sample = sample if len(sample) else homes[:1]
        square = np.concatenate([np.repeat(sample, len(sample), axis=0), np.tile(sample, (len(sample), 1))], axis=1)
        places = (
            self.numbering.add(square).reshape(len(sample), 1, len(sample), 1) * np.int64(width**2) + block[:, None, :]
        )
        self.witness = np.ascontiguousarray(places.reshape(len(sample) * width, -1))
        self.keys = self.numbering.rows.copy()
        self.pairs = Pairs.from_keys(self.keys, width, flux)
        self.plan = solver.child.plan(self.pairs)

    def interpolate(self, points: Points, tol: np.ndarray, reach: float) -> Interpolants:
        solver, delegate = self.solver, current().delegate
        plan: Callable[..., Samples] = self.plan
        if delegate is not None and solver.integrals > 1:
            plan = delegate(solver.store, solver.axes | {solver.axis}, self.pairs)
        goal = solver.goal(points, tol, self.diagonal.astype(np.int64), self.witness, reach)
        return solver.interpolate(plan, points, goal, None if self.flux is None else solver.resonances(points, tol))


def _surroundings(keys: np.ndarray, slots: np.ndarray, most: int) -> np.ndarray:
    """The same pairs at every distance in a box somewhat larger than theirs, unless those are too many."""
    reach = np.abs(split_cells(keys[:, :WIDTH], slots)[1]).max(axis=0)
    reach = np.where((reach > 1) & (reach <= 100), 2 ** np.ceil(np.log2(1.25 * reach + 1e-9)), reach).astype(np.int64)
    homes = distinct(split_keys(keys, slots))[0]
    if len(homes) * np.prod(2.0 * reach + 1) > min(most, 300 + 1.2 * len(keys)):
        return keys
    cells = np.array(list(itertools.product(*(range(-r, r + 1) for r in reach))))
    homes = np.repeat(homes, len(cells), axis=0)
    return np.concatenate(
        [translated(homes[:, :WIDTH], slots, np.tile(cells, (len(homes) // len(cells), 1))), homes[:, WIDTH:]], axis=1
    )


def _interpolants(record: Record) -> Interpolants:
    return Interpolants(*(record.arrays[f.name] for f in fields(Interpolants)))


def _resample(
    kept: Interpolants,
    lines: np.ndarray,
    distances: np.ndarray,
    keys: np.ndarray,
    distance_of: np.ndarray,
    width: int,
    values: np.ndarray,
    places: np.ndarray,
    served: np.ndarray,
) -> None:
    """Write the blocks ``keys`` at ``distances[distance_of]`` to ``values[places, served]``, in pieces."""
    elements, own = kept.data.shape[2], values.shape[2]
    step = max(1, 4_000_000 // elements)
    for first in range(0, len(distances), step):
        chosen = np.flatnonzero((distance_of >= first) & (distance_of < first + step))
        some = distances[first : first + step]
        batch = max(1, step // len(some))
        for start in range(0, len(lines), batch):
            table = kept.fourier(lines[start : start + batch], some).reshape(
                -1, len(some), elements // width**2, width, width
            )
            values[places[start : start + batch, None], served[chosen]] = table[
                :, distance_of[chosen] - first, keys[chosen], :own, :own
            ]
