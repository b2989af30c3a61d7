"""A system that is infinite or half-infinite along one axis and finite or conserved across it: solved by residues."""

from __future__ import annotations

import copy
import hashlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..limits import require_memory
from ..services import residue, search
from ..services.bands import Bands
from ..services.integration import Samples
from ..services.modes import Chain
from .assembly import Assembly, Bonds, numbered
from .base import NO_SITES, Pairs, Plan, Points, Solver, spectral_plan, split_cells, translated
from .cache import Record, Store
from ..services.context import current


class ChainSolver(Solver):
    """Copies of an assembly of listed cells along ``axis``, from ``start`` or up to ``stop`` if one is given."""

    terminals = (0,)

    def __init__(self, section: Assembly, axis: int, store: Store, start: int | None = None, stop: int | None = None) -> None:
        self.section, self.axis, self.store = section, axis, store
        self.line_slots = section.slots * (np.arange(3) == axis)
        self._tables = _Tables(section, axis)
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
        return residue.seconds(self._tables.chain(self.direction))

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
        return translated(np.tile(sites, (len(positions), 1)), self.line_slots, np.repeat(positions, len(sites))[:, None])

    def stretch(self, start: int, stop: int) -> Assembly:
        """The sections from ``start`` to ``stop`` as listed cells, with their bonds to the rest of the chain."""
        reach, section, bonds = self.reach, self.section, []
        positions = np.arange(start - reach, stop + reach)
        for group in section.bonds:
            back = -split_cells(group.rows, self.line_slots)[1]
            rows, columns = (self._along(translated(s, self.line_slots, back), positions) for s in (group.rows, group.columns))
            ends = np.stack([split_cells(s, self.line_slots)[1][:, self.axis] for s in (rows, columns)])
            kept = ((ends >= start) & (ends < stop)).any(axis=0)
            kept &= (self.direction * (ends - self.origin) >= 0).all(axis=0) | (not self.half)
            source = group.take(np.flatnonzero(kept) % max(1, len(group.rows)))
            bonds.append(Bonds(rows[kept], columns[kept], source.hamiltonian, source.overlap))
        inside = np.arange(start, stop)
        return replace(
            section, slots=section.slots - self.line_slots, cells=self.sites(inside), sizes=np.tile(section.sizes, len(inside)),
            bonds=tuple(bonds), removed=self._along(section.removed, inside),
        )  # fmt: skip

    def plan(self, pairs: Pairs) -> Plan:
        if pairs.flux is not None:
            return spectral_plan(self, pairs)
        tables = self._tables
        home, cells = split_cells(pairs.sites, self.line_slots)
        merged, within = np.divmod(self.direction * (cells[:, self.axis] - self.origin), tables.reach)
        orbitals = self.section.orbital_numbers(pairs.width)[self.section.find(home), : pairs.width]
        orbitals = np.where(orbitals >= 0, orbitals + tables.size * within[:, None], -1)
        places = np.stack([merged[pairs.rows], merged[pairs.columns]], axis=1)
        request = residue.make_request(self.half, places, orbitals[pairs.rows], orbitals[pairs.columns])
        chain = tables.chain(self.direction)

        def compute(points: Points) -> Samples:
            values, errors, channels = residue.green(chain, request, points.energies / self.scale, points.momenta)
            self.store.count(len(errors))
            values *= 1 / self.scale
            return Samples(values, errors / self.scale, channels * (points.energies.imag == 0))

        def blocks(points: Points, tol: np.ndarray) -> Samples:
            if current().integrating:  # then the interpolant is what is kept
                return compute(points)
            asked = (points.table(), pairs.keys(), np.array([pairs.width, self.half, self.direction, self.origin]))
            digest = np.frombuffer(hashlib.sha1(b"".join(a.tobytes() for a in asked)).digest()[:16], np.int64)[None]
            kind = f"chain along {self.axis} in {np.flatnonzero(self.section.slots[0]).tolist()}"
            for record, _, _ in self.store.find(kind, digest):
                return Samples(*(record.arrays[name].copy() for name in Samples._fields))
            samples = compute(points)
            self.store.add(Record(kind, digest, NO_SITES, {name: a.copy() for name, a in samples._asdict().items()}, False))
            return samples

        return blocks

    def singular_points(self, points: Points, axis: int, *, nested: bool = False, brackets: np.ndarray | None = None) -> list[np.ndarray]:
        near, chain = np.flatnonzero(points.energies.imag < 0.03 * self.scale), self._tables.chain(self.direction)
        if not len(near) or not chain.vectors[:, axis].any() or (nested and brackets is not None):
            return []
        energies = points.energies.real[near] / self.scale
        if nested:
            tangents = [self._tables.bands.tangents(energy, axis) for energy in energies]
            found = np.full((len(near), max(map(len, tangents)), 2), np.nan)
            for line, places in zip(found, tangents):
                line[: len(places), 0], line[: len(places), 1] = places, 0
        else:
            found, solves = search.branch_points(chain, energies, points.momenta[near], axis, None if brackets is None else brackets[near])
            self.store.count(solves)
        result = np.full((len(points.energies), *found.shape[1:]), np.nan)
        result[near] = found
        return [result]

    def band_edges(self, momenta: np.ndarray, free: tuple[int, ...]) -> list[tuple[float, bool]]:
        return [(self.scale * energy, flat) for energy, flat in self._tables.bands.edges(momenta, (self.axis, *free))]


class _Tables:
    """A section's hoppings as the residue service takes them, shared among the cuts of one chain."""

    def __init__(self, section: Assembly, axis: int) -> None:
        numbers = section.orbital_numbers()
        self.axis, self.size = axis, int(numbers.max()) + 1
        self.elements = section.elements(numbered(section.cells), numbers)
        self.scale = 2.0 ** np.round(np.log2(np.abs(self.elements.hamiltonian).max(initial=0) or 1))
        self.reach = max(1, int(self.elements.vectors[self.elements.terms, axis].max(initial=0)))
        self._chains: dict[int, Chain] = {}

    @cached_property
    def _dense(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        elements = self.elements
        used = np.bincount(elements.terms, minlength=len(elements.vectors)) > 0
        used[0] = True
        require_memory(
            (3 * used.sum() + 60 * self.reach**2) * self.size**2,
            f"A cross-section of {self.size * self.reach:,} orbitals",
            "Make it narrower, or shorten the hoppings with truncate.",
        )
        shape = (int(used.sum()), self.size, self.size)
        places = np.ravel_multi_index(((np.cumsum(used) - 1)[elements.terms], elements.rows, elements.columns), shape)

        def summed(values: np.ndarray) -> np.ndarray:
            table = np.zeros(np.prod(shape), dtype=complex)
            np.add.at(table, places, values)
            return table.reshape(shape)

        overlap = summed(elements.overlap) if elements.overlap.any() else None
        if overlap is not None:
            overlap[0] += np.eye(self.size)
        return elements.vectors[used], summed(elements.hamiltonian / self.scale), overlap

    @cached_property
    def bands(self) -> Bands:
        """The band structure."""
        vectors, hamiltonian, overlap = self._dense
        return Bands(vectors, hamiltonian, hamiltonian[:0] if overlap is None else overlap)

    def chain(self, direction: int) -> Chain:
        """The chain as seen when walking in this direction."""
        if direction not in self._chains:
            vectors, hamiltonian, overlap = self._dense
            across = vectors * (np.arange(3) != self.axis)
            self._chains[direction] = residue.make_chain(direction * vectors[:, self.axis], across, hamiltonian, overlap)
        return self._chains[direction]
