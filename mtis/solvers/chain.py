"""A system that is infinite or half-infinite along one axis and finite or conserved across it: solved by residues."""

from __future__ import annotations

import copy
import hashlib
from dataclasses import replace
from functools import partial

import numpy as np

from ..services import depth, integration, residue, search
from ..services.context import current
from ..services.decimation import LEAST_BROADENING, WIDE
from ..services.integration import Goal, Integrand, Samples
from ..services.modes import Chain
from ..services.residue import Request
from .assembly import Assembly, Bonds
from .base import NO_SITES, Pairs, Plan, Points, Solver, along, spectral_plan, split_cells, translated
from .cache import Record, Store
from .sectors import Tables


class ChainSolver(Solver):
    """Copies of an assembly of listed cells along ``axis``, from ``start`` or up to ``stop`` if one is given."""

    terminals = (0,)

    def __init__(
        self, section: Assembly, axis: int, store: Store, start: int | None = None, stop: int | None = None
    ) -> None:
        self.section, self.axis, self.store = section, axis, store
        self.line_slots = section.slots * (np.arange(3) == axis)
        self._tables = Tables(section, axis)
        self.scale, self.width = self._tables.scale, int(section.sizes.max())
        self.reach = self._tables.reach
        self._bound(start, stop)

    def _bound(self, start: int | None, stop: int | None) -> None:
        self.start, self.stop, self.half = start, stop, (start, stop) != (None, None)
        self.slots = self.line_slots * (not self.half)
        self.direction, self.origin = (1, start or 0) if stop is None else (-1, stop - 1)
        self.witness = self.sites(self.origin + self.direction * np.arange(self.reach)) if self.half else NO_SITES

    @property
    def seconds(self) -> float:
        return sum(residue.seconds(sector.chain(self.direction)) for sector in self._tables.sectors)

    @property
    def norm(self) -> float:
        return self._tables.elements.norm()

    def cut(self, start: int | None, stop: int | None) -> ChainSolver:
        """The same chain with another end."""
        other = copy.copy(self)
        other._bound(start, stop)
        return other

    def sites(self, positions: np.ndarray) -> np.ndarray:
        """The sites of the sections at these positions."""
        return self._along(self.section.cells, positions)

    def _along(self, sites: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return translated(
            np.tile(sites, (len(positions), 1)), self.line_slots, np.repeat(positions, len(sites))[:, None]
        )

    def stretch(self, start: int, stop: int) -> Assembly:
        """The sections from ``start`` to ``stop`` as listed cells, with their bonds to the rest of the chain."""
        reach, section, bonds = self.reach, self.section, []
        positions = np.arange(start - reach, stop + reach)
        for group in section.bonds:
            back = -split_cells(group.rows, self.line_slots)[1]
            rows, columns = (
                self._along(translated(s, self.line_slots, back), positions) for s in (group.rows, group.columns)
            )
            ends = np.stack([split_cells(s, self.line_slots)[1][:, self.axis] for s in (rows, columns)])
            kept = ((ends >= start) & (ends < stop)).any(axis=0)
            kept &= (self.direction * (ends - self.origin) >= 0).all(axis=0) | (not self.half)
            source = group.take(np.flatnonzero(kept) % max(1, len(group.rows)))
            bonds.append(Bonds(rows[kept], columns[kept], source.hamiltonian, source.overlap))
        inside = np.arange(start, stop)
        return replace(
            section,
            slots=section.slots - self.line_slots,
            cells=self.sites(inside),
            sizes=np.tile(section.sizes, len(inside)),
            bonds=tuple(bonds),
            removed=self._along(section.removed, inside),
        )

    def shallow(self, sites: np.ndarray) -> np.ndarray:
        return (
            np.abs(split_cells(sites, self.line_slots)[1][:, self.axis] - self.origin) < depth.DEEP
            if self.half
            else super().shallow(sites)
        )

    def _requests(self, pairs: Pairs) -> list[tuple[Chain, int, Request]]:
        """For each sector its chain, how many copies of it there are, and what is asked of it."""
        home, cells = split_cells(pairs.sites, self.line_slots)
        positions = self.direction * (cells[:, self.axis] - self.origin)
        orbitals = self.section.orbital_numbers(pairs.width)[self.section.find(home), : pairs.width]
        requests = []
        for sector in self._tables.sectors:
            chain = sector.chain(self.direction)
            merged, within = np.divmod(positions, chain.reach)
            own = sector.places[:, orbitals]
            own = np.where(own >= 0, own + sector.size * within[:, None], -1)
            there = own.max(axis=2) >= 0
            copy, pair = np.nonzero(there[:, pairs.rows] & there[:, pairs.columns])
            rows, columns = pairs.rows[pair], pairs.columns[pair]
            places = np.stack([merged[rows], merged[columns]], axis=1)
            requests.append(
                (chain, len(own), residue.make_request(self.half, places, own[copy, rows], own[copy, columns], pair))
            )
        return requests

    def _solve(
        self, requests: list[tuple[Chain, int, Request]], shape: tuple[int, ...], points: Points, tol: np.ndarray
    ) -> Samples:
        count, energies = len(points.energies), points.energies / self.scale
        values = np.zeros((count, *shape), dtype=complex)
        errors = np.zeros(count)
        channels = np.zeros(count, dtype=np.int64)
        for chain, copies, request in requests:
            own_errors, own_channels = residue.green(chain, request, energies, points.momenta, values)
            errors = np.maximum(errors, own_errors if len(request.cells) else 0)
            channels = channels + copies * own_channels
        self.store.count(count)
        values *= 1 / self.scale
        return Samples(values, errors / self.scale, channels * (energies.imag == 0))

    def plan(self, pairs: Pairs) -> Plan:
        if pairs.flux is not None:
            return spectral_plan(self, pairs)
        return ChainPlan(self, pairs)

    def singular_points(
        self, points: Points, axis: int, *, nested: bool = False, brackets: np.ndarray | None = None
    ) -> list[np.ndarray]:
        results = []
        for sector in self._tables.sectors:
            chain = sector.chain(self.direction)
            # A search costs Schur forms, which the integral of a wide chain does without if it is broadened.
            near = np.flatnonzero(
                points.energies.imag < self.scale * (0.03 if len(chain.tails) <= WIDE else LEAST_BROADENING)
            )
            if not len(near) or not chain.vectors[:, axis].any() or (nested and brackets is not None):
                continue
            energies = points.energies.real[near] / self.scale
            if nested:
                tangents = [sector.bands.tangents(energy, axis) for energy in energies]
                found = np.full((len(near), max(map(len, tangents)), 2), np.nan)
                for line, places in zip(found, tangents):
                    line[: len(places), 0], line[: len(places), 1] = places, 0
            else:
                found, solves = search.branch_points(
                    chain, energies, points.momenta[near], axis, None if brackets is None else brackets[near]
                )
                self.store.count(solves)
            results.append(np.full((len(points.energies), *found.shape[1:]), np.nan))
            results[-1][near] = found
        return results

    def band_edges(self, momenta: np.ndarray, free: tuple[int, ...]) -> list[tuple[float, bool]]:
        return [
            (self.scale * energy, flat)
            for sector in self._tables.sectors
            for energy, flat in sector.bands.edges(momenta, (self.axis, *free))
        ]


class ChainPlan:
    """The plan of a chain's blocks."""

    def __init__(self, solver: ChainSolver, pairs: Pairs) -> None:
        self.solver, self.pairs, self.requests = solver, pairs, solver._requests(pairs)
        self.shape = (len(pairs.rows), pairs.width, pairs.width)
        self.solve = partial(solver._solve, self.requests, self.shape)
        self.depth = max(request.depth for _, _, request in self.requests)

    def __call__(self, points: Points, tol: np.ndarray) -> Samples:
        if current().integrating:  # then the interpolant is what is kept
            return self.solve(points, tol)
        solver, pairs = self.solver, self.pairs
        asked = (
            points.table(),
            pairs.sites,
            pairs.rows,
            pairs.columns,
            np.array([pairs.width, solver.half, solver.direction, solver.origin]),
        )
        digest = np.frombuffer(hashlib.sha1(b"".join(array.tobytes() for array in asked)).digest()[:16], np.int64)[None]
        kind = f"chain along {solver.axis} in {np.flatnonzero(solver.section.slots[0]).tolist()}"
        for record, _, _ in solver.store.find(kind, digest):
            return Samples(*(record.arrays[name].copy() for name in Samples._fields))
        samples = self.solve(points, tol)
        solver.store.add(
            Record(kind, digest, NO_SITES, {name: array.copy() for name, array in samples._asdict().items()}, False)
        )
        return samples

    def integrand(
        self, points: Points, axis: int, cover: tuple[np.ndarray, np.ndarray], goal: Goal, locator: integration.Locator
    ) -> Integrand | None:
        """For a few deep blocks: an integrand along ``axis`` that interpolates the step from cell to cell."""
        solver, asked = self.solver, [entry for entry in self.requests if len(entry[2].cells)]
        if max(len(request.cells) * len(chain.tails) for chain, _, request in asked) > 64:
            return None
        guides = []
        for chain, _, _ in asked:
            size = len(chain.tails)
            every = np.tile(np.arange(size), (3, 1))
            near = [
                (chain, 1, residue.make_request(False, np.array([[0, 0], [1, 0], [0, 1]]), every, every, np.arange(3)))
            ]
            block = np.arange(size**2).reshape(size, size)
            finer = Goal(np.maximum(goal.tol / (30 * self.depth), 3e-14), goal.floor, block.diagonal().copy(), block)
            sample = along(partial(solver._solve, near, (3, size, size)), points, axis)
            guides.append(integration.interpolate(sample, *cover, finer, locator))
        direct = along(self.solve, points, axis)
        sizes = np.max([guide.errors[:, 2] for guide in guides], axis=0)

        def interpolated(lines: np.ndarray, k: np.ndarray, tol: np.ndarray) -> Samples:
            values, errors = np.zeros((len(k), *self.shape), dtype=complex), np.zeros(len(k))
            for (_, _, request), guide in zip(asked, guides):
                depth.green(request, guide, lines, k, values, errors)
            if (unsure := ~(errors < 2 * tol * sizes[lines])).any():  # beside a pole, mostly
                values[unsure], errors[unsure], _ = direct(lines[unsure], k[unsure], tol[unsure])
            return Samples(values, errors, np.zeros(len(k), dtype=np.int64))

        return interpolated
