"""Integrals on even grids, for energies at which the integrand is smooth: with a broadening, or in a gap.

The grid grows until the result settles. If that would cost more than the panels of `fourier`, it is left to them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..services import grids
from ..services.bands import Bands
from ..services.compiled import spread
from ..services.context import changed, current
from ..services.grids import Wedge
from ..services.indexing import distinct
from ..services.integration import Samples
from ..services.point_group import EXACT, Symmetry
from .base import NO_SITES, WIDTH, Collector, Pairs, Points, Solver, on_all_cores, size_floor, split_cells
from .cache import Record, Store
from .images import Image

LEVEL_SECONDS = 1e-3  # the bookkeeping for one grid
MOST_LEVELS = 24
MOST_ELEMENTS = 20_000_000  # on one grid
WASTED = 0.1  # of the panels' time may be spent on grids that show no sign of settling soon enough
SAMPLE_SHARE = 0.3  # of tol, for the errors of the samples themselves


class Grid(ABC):
    """The blocks ``pairs`` of ``solver``, by a sum over the momenta along ``axes``."""

    def __init__(
        self, solver: Solver, pairs: Pairs, axes: tuple[int, ...], symmetries: list[Symmetry], store: Store
    ) -> None:
        self.solver, self.pairs, self.axes, self.store = solver, pairs, axes, store
        self.summed = np.isin(range(3), axes)
        # An operation serves if it moves the summed momenta regardless of the others.
        moves = {}
        for symmetry in symmetries:
            move = symmetry.on_momenta
            if not move[np.ix_(self.summed, ~self.summed)].any():
                moves.setdefault((move * np.outer(self.summed, self.summed) + np.diag(~self.summed)).tobytes(), symmetry)
        self.symmetries = list(moves.values())
        self.moves = np.array([np.frombuffer(move, np.int64).reshape(3, 3) for move in moves] or [np.eye(3, dtype=int)])
        self.speeds = solver.extents.speeds * self.summed
        cells = split_cells(pairs.sites, solver.slots)[1]
        farthest = np.abs(cells[pairs.rows] - cells[pairs.columns]).max(axis=0)
        # Nearby distances share a grid. It must be longer than each of them, and than any hopping, or it would alias.
        room = np.where(farthest > 2, 8 * np.ceil(farthest / 6), farthest)
        self.least = np.where(self.summed, room + solver.extents.ranges + 1, 1)

    def counts(self, level: int) -> np.ndarray:
        """The size of the grid at one level."""
        return grids.counts_at(level, self.least, self.speeds, self.moves)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.array([self.counts(level) for level in range(MOST_LEVELS)])

    def level_for(self, rates: np.ndarray, tol: np.ndarray) -> np.ndarray:
        """The level that meets ``tol``, if waves are damped at these ``rates``."""
        decay = np.arcsinh(rates / (self.solver.extents.speeds.max() or 1)) + 1e-100
        needed = 0.85 * np.log(np.minimum(decay, 1) / tol + 10) / decay  # G also falls with the distance as a power
        fastest = self.speeds.argmax()
        return np.searchsorted(self._sizes[:, fastest] - self.least[fastest], needed).clip(2) * self.speeds.any()

    def seconds(self, levels: np.ndarray, count: int) -> np.ndarray:
        """For one of ``count`` energies, a rough time for all the grids up to these levels."""
        nodes = self._sizes.prod(axis=1, dtype=float) / len(self.moves)
        each = np.where(nodes * self._elements() < MOST_ELEMENTS, nodes * self._node_seconds(count), np.inf)
        return np.append(np.cumsum(each) + 3 * LEVEL_SECONDS, np.inf)[np.minimum(levels, MOST_LEVELS)]

    @abstractmethod
    def _node_seconds(self, count: int) -> float:
        """For one node and one of ``count`` energies."""

    @abstractmethod
    def _elements(self) -> float:
        """What one node takes in memory."""

    @abstractmethod
    def _sums(self, grid: Wedge, points: Points, tol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums over the wedge for the blocks `_asked`, and the errors that they inherit."""

    @cached_property
    def _asked(self) -> tuple[Pairs, np.ndarray, list[Image], np.ndarray]:
        """The blocks to sum; the places of the wanted ones among them, or else their images; and the on-site ones."""
        pairs, collector = self.pairs, Collector(self.solver)
        homes = distinct(split_cells(pairs.sites, self.solver.slots)[0])[0]
        onsite = collector.zipped(homes, homes)
        direct = collector.zipped(pairs.sites[pairs.rows], pairs.sites[pairs.columns])
        nowhere = np.zeros_like(self.solver.slots)
        images = [Image(symmetry, pairs, collector, nowhere) for symmetry in self.symmetries[1:]]
        return collector.pairs(max(pairs.width, self.solver.width)), direct, images, onsite

    def _on_level(self, level: int, points: Points, tol: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, the errors that they inherit, and the size that tol refers to."""
        (_, direct, images, onsite), width = self._asked, self.pairs.width
        with np.errstate(all="ignore"):  # a node may hit a pole
            sums, errors = self._sums(grids.wedge(self.counts(level), self.moves), points, SAMPLE_SHARE * tol)
            values = (sums[:, direct] + sum(image.read(sums, points.momenta) for image in images)) / (1 + len(images))
        sizes = np.abs(np.einsum("bpii->bp", sums[:, onsite])).max(axis=1) / self.solver.width  # no symmetry alters it
        sizes = np.fmax(sizes, np.abs(values).max(axis=(1, 2, 3)))
        return values[..., :width, :width], errors, np.fmax(sizes, size_floor(self.solver, points))

    def integrate(self, points: Points, tol: np.ndarray, expected: np.ndarray, budgets: np.ndarray) -> Samples:
        """The blocks. Their error is inf where they did not settle within ``budgets`` seconds."""
        count, width = len(tol), self.pairs.width
        values = np.zeros((count, len(self.pairs.rows), width, width), dtype=complex)
        errors, changes, pending = np.full(count, np.inf), np.full(count, np.inf), np.ones(count, dtype=bool)
        first = np.maximum(expected - 5, 0)
        defect = max((symmetry.defect for symmetry in self.symmetries), default=0.0)
        asymmetry = defect * (self.solver.scale / points.energies.imag if defect > 100 * EXACT else np.ones(count))
        for level in range(first.min(), MOST_LEVELS):
            active = np.flatnonzero(pending & (first <= level))
            if not len(active):
                continue
            new, inherited, sizes = self._on_level(level, points.take(active), tol[active])
            with np.errstate(all="ignore"):
                change = np.abs(new - values[active]).max(axis=(1, 2, 3)) / sizes
                change[level == first[active]] = np.inf
                error = grids.remaining_error(change, changes[active]) + inherited / sizes + asymmetry[active]
                # The logarithm of the error is about proportional to the size of the grid.
                more = np.log(np.log(tol[active]) / np.log(np.minimum(change, 0.3))) / np.log(grids.GROWTH)
            values[active], changes[active] = new, change
            settled = error <= tol[active]
            errors[active[settled]] = (error * sizes)[settled]
            last = level + np.nan_to_num(np.ceil(more), posinf=0, neginf=0).clip(1).astype(int)
            spent = self.seconds(np.array(level + 1), len(active))
            hopeless = (self.seconds(last, len(active)) > spent + budgets[active]) & (spent > WASTED * budgets[active])
            pending[active[settled | hopeless | ~(inherited < tol[active] * sizes)]] = False
        return Samples(values, errors, np.zeros(count, dtype=np.int64))


class SolvedGrid(Grid):
    """A grid of the solutions of ``child``, which conserves the momenta along ``axes``. They are kept."""

    def __init__(
        self, solver: Solver, pairs: Pairs, axes: tuple[int, ...], symmetries: list[Symmetry], store: Store, child: Solver
    ) -> None:
        super().__init__(solver, pairs, axes, symmetries, store)
        self.child = child

    @cached_property
    def _keys(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The child's blocks, and for each block that is asked its place among those, and its distance."""
        asked = self._asked[0]
        homes, cells = split_cells(asked.sites, self.solver.slots - self.child.slots)
        homes, home_of = distinct(homes)
        ends, key_of = distinct(np.stack([home_of[asked.rows], home_of[asked.columns]], axis=1))
        return homes[ends].reshape(len(ends), 2 * WIDTH), key_of, cells[asked.rows] - cells[asked.columns]

    def _elements(self) -> float:
        homes = distinct(split_cells(self.pairs.sites, self.solver.slots - self.child.slots)[0])[0]
        return min(len(self.pairs.rows), len(homes) ** 2) * self.solver.width**2

    def _node_seconds(self, count: int) -> float:
        return self.child.seconds + 1e-7 + 3e-8 * self._elements()

    def _sums(self, grid: Wedge, points: Points, tol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (keys, key_of, distances), width = self._keys, self._asked[0].width
        sums, errors = [], []
        for point in range(len(tol)):
            record = self._samples(grid, points.take(slice(point, point + 1)), tol[point], width)
            places = record.numbering.find(keys)
            sums.append(grids.transform(grid, record.arrays["values"], places[key_of], distances))
            errors.append(grid.weights @ record.arrays["errors"])
        return np.array(sums), np.array(errors)

    def _samples(self, grid: Wedge, point: Points, tol: float, width: int) -> Record:
        keys, shape = self._keys[0], " ".join(map(str, grid.counts))
        kind = f"grid {shape} over {list(self.axes)} in {_conserved(self.solver)} on {width}"
        for record, _, _ in self.store.find(kind, point.table()):
            fine = record.arrays["tol"] <= tol * (1 + 1e-9) and np.array_equal(record.arrays["nodes"], grid.nodes)
            if fine and (record.numbering.find(keys) >= 0).all():
                return record
        nodes = point.take(np.zeros(len(grid.nodes), dtype=np.int64))
        nodes.momenta[:] += grid.momenta
        with changed(integrating=True):
            values, errors, _ = self._plan(nodes, np.full(len(grid.nodes), tol))
        arrays = {"values": values, "errors": errors, "nodes": grid.nodes, "tol": np.array(tol)}
        self.store.add(record := Record(kind, point.table(), keys, arrays, False))
        return record

    @cached_property
    def _plan(self):  # type: ignore[no-untyped-def]
        plan = self.child.plan(Pairs.from_keys(self._keys[0], self._asked[0].width))
        return on_all_cores(plan) if self.child.integrals else plan


class SpectralGrid(Grid):
    """A grid of a whole crystal's eigenstates. They are kept, and serve every energy."""

    def __init__(
        self, solver: Solver, pairs: Pairs, axes: tuple[int, ...], symmetries: list[Symmetry], store: Store, bands: Bands
    ) -> None:
        super().__init__(solver, pairs, axes, symmetries, store)
        self.bands = bands

    def _elements(self) -> float:
        return self.solver.width * (self.solver.width + 1) + 3

    def _node_seconds(self, count: int) -> float:
        size, distances = self.solver.width, 1 + (len(self.pairs.rows) - 1) * len(self.moves) ** 0.5
        shared = self.bands.seconds + 1e-8 * len(self.moves) + 4e-9 * distances * size**3
        return shared / count + size * (2e-9 + 2e-10 * distances * size**2)

    def _sums(self, grid: Wedge, points: Points, tol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        asked, scale, size = self._asked[0], self.solver.scale, self.solver.width
        record = self._eigenstates(grid)
        distances = (asked.sites[asked.rows] - asked.sites[asked.columns])[:, 1:4]
        levels, states = record.arrays["levels"], record.arrays["states"]
        sums = np.zeros((len(tol), len(distances), asked.width, asked.width), dtype=complex)
        sums[..., :size, :size] = grids.spectral_sums(grid, levels, states, points.energies / scale, distances) / scale
        largest = np.abs(sums).max(axis=(1, 2, 3))
        return sums, 1e-14 * largest * (1 + scale * largest)

    def _eigenstates(self, grid: Wedge) -> Record:
        for record, _, _ in self.store.find("eigenstates", grid.counts[None]):
            if np.array_equal(record.arrays["nodes"], grid.nodes):
                return record
        size, momenta = self.solver.width, grid.momenta
        levels, states = np.empty((len(momenta), size)), np.empty((len(momenta), size, size), dtype=complex)

        def work(part: slice) -> None:
            for start in range(part.start, part.stop, self.bands.batch):
                own = slice(start, min(start + self.bands.batch, part.stop))
                levels[own], states[own] = self.bands.eigenstates(momenta[own])

        spread(work, len(momenta), self.bands.seconds)
        self.store.count(len(momenta))
        arrays = {"levels": levels, "states": states, "nodes": grid.nodes}
        self.store.add(record := Record("eigenstates", grid.counts[None], NO_SITES, arrays, False))
        return record


def _conserved(solver: Solver) -> list[int]:
    """The columns that a solver has integrated out tell which one it is."""
    return np.flatnonzero(solver.slots[0]).tolist()
