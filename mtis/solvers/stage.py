"""Dyson's equation for an assembly. Layers, wires, impurities and electrodes are all this one step."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from ..limits import require_memory
from ..services import dyson
from ..services.context import current
from ..services.indexing import Numbering, distinct, gather
from ..services.integration import Samples
from ..services.linalg import EPSILON
from .assembly import Assembly, Component, numbered, part_offset
from .base import NO_SITES, WIDTH, Extents, Pairs, Plan, Points, Solver
from .chain import ChainSolver
from .opening import thick_parts_listed, touched_sites, with_absorbing_ends
from .requests import Requests

BATCH_ELEMENTS = 2_000_000
LEAST_ERROR = 1e-12  # a smaller relative error is the ordinary round-off, which no second attempt would improve


class StageSolver(Solver):
    """The unknowns are the sources on the components' touched orbitals, then the amplitudes on the listed ones."""

    def __init__(self, assembly: Assembly, *, opened: bool = True) -> None:
        self.assembly = assembly = thick_parts_listed(assembly) if opened else assembly
        self.components = assembly.components
        self.slots = np.zeros_like(assembly.slots)
        self.terminals = tuple(sorted({c.first + t for c in self.components for t in c.solver.terminals}))
        self.integrals = max((c.solver.integrals for c in self.components), default=0)
        self.touched = touched_sites(assembly)
        witnesses = [c.solver.witness + part_offset(c.first) for c in self.components]
        self.witness = distinct(np.concatenate([assembly.rim, self.touched, assembly.cells, *witnesses]))[0]
        self.width = int(max([assembly.sizes.max(initial=1), *(c.solver.width for c in self.components)]))
        listed = max((np.abs(bonds.hamiltonian).max(initial=0) for bonds in assembly.bonds), default=0)
        self.scale = max((c.solver.scale for c in self.components), default=float(listed) or 1.0)

    @cached_property
    def _unknowns(self) -> tuple[np.ndarray, np.ndarray, dyson.Equation]:
        """The touched orbitals as (touched site, orbital), the numbers of the listed cells' orbitals, the equation."""
        assembly, width, count = self.assembly, self.width, len(self.touched)
        sites = Numbering(WIDTH)
        sites.add(np.concatenate([self.touched, assembly.cells]))
        hidden = assembly.find(self.touched) >= 0
        holes = np.zeros((count, width), dtype=bool)
        holes[sites.find(assembly.holes[:, :WIDTH]), assembly.holes[:, WIDTH]] = True
        listed = assembly.orbital_numbers(width)
        # Number every orbital at first, and then keep only those that an element touches.
        numbers = np.full((len(sites.rows), width), -1)
        numbers[:count] = np.where(holes | hidden[:, None], -1, np.arange(count * width).reshape(count, width))
        numbers[sites.find(assembly.cells)] = np.where(listed >= 0, listed + count * width, -1)
        elements = assembly.elements(sites, numbers)
        used = np.concatenate([holes.ravel(), np.ones(listed.max(initial=-1) + 1, dtype=bool)])
        used[elements.rows] = True
        places = np.cumsum(used) - 1
        touched = np.argwhere(used[: count * width].reshape(count, width))
        equation = dyson.Equation(
            len(touched),
            int(used.sum()),
            places[elements.rows],
            places[elements.columns],
            elements.vectors[elements.terms],
            elements.hamiltonian,
            elements.overlap,
            places[np.flatnonzero(holes)],
            self.scale,
        )
        return np.ascontiguousarray(touched), np.where(listed >= 0, listed + len(touched), -1), equation

    @property
    def equation(self) -> dyson.Equation:
        """Dyson's equation of this stage."""
        return self._unknowns[2]

    @property
    def unknowns(self) -> int:
        return self.equation.size

    @property
    def seconds(self) -> float:
        size = self.equation.size
        own = 1e-6 * size if self.equation.sparse else 1e-6 + 3e-8 * size**2 + 3e-10 * size**3
        return own + sum(component.solver.seconds for component in self.components)

    @property
    def norm(self) -> float:
        own = np.bincount(self.equation.rows, np.abs(self.equation.hamiltonian)).max(initial=0)
        return float(own) + max((component.solver.norm for component in self.components), default=0.0)

    @property
    def extents(self) -> Extents:
        return self.assembly.extents

    @property
    def continues(self) -> bool:
        return all(component.solver.continues for component in self.components)

    def gap_rates(self, points: Points) -> np.ndarray:
        rates = [c.solver.gap_rates(Points(points.energies, c.momenta(points.momenta))) for c in self.components]
        return np.min(rates, axis=0) if rates else super().gap_rates(points)

    def shares_work(self, points: Points, tol: np.ndarray) -> bool:
        return any(component.solver.shares_work(points, tol) for component in self.components)

    def owners(self, sites: np.ndarray) -> np.ndarray:
        """The number of the component that each site's coordinates lie in."""
        owners = np.full(len(sites), -1)
        for number, component in enumerate(self.components):
            owners[component.holds(sites)] = number
        return owners

    def plan(self, pairs: Pairs) -> Plan:
        return self.steadied(
            lambda stage: stage._blocks(pairs), pairs.sites, floor=1 / self.scale, poles=pairs.flux is None
        )

    def steadied(
        self, planner: Callable[[StageSolver], Plan], asked: np.ndarray = NO_SITES, *, floor: float, poles: bool = False
    ) -> Plan:
        """The planner's plan of this stage; where that misses its tolerance, of the same with absorbing ends.

        The tolerance refers to the largest value, or to ``floor``. If the values have ``poles``, an integral is
        bound to meet large errors, and is left to cope with them.
        """
        plain = planner(self)
        if not any(isinstance(component.solver, ChainSolver) for component in self.components):
            return plain
        second = cache(lambda: planner(StageSolver(with_absorbing_ends(self.assembly, asked), opened=False)))

        def plan(points: Points, tol: np.ndarray) -> Samples:
            samples = plain(points, tol)
            if not poles:  # a flux depends on where the chains begin, if it is broadened on the way to a limit
                samples.errors[points.energies.imag > 0] = np.inf
            doubtful = np.flatnonzero(~(samples.errors <= tol * floor))
            if not len(doubtful) or (poles and current().integrating):
                return samples
            sizes = np.abs(samples.values[doubtful]).reshape(len(doubtful), -1).max(axis=1)
            again = doubtful[~(samples.errors[doubtful] < np.maximum(tol[doubtful], LEAST_ERROR) * sizes)]
            if len(again):
                values, errors, _ = second()(points.take(again), tol[again])
                better = errors < samples.errors[again]
                samples.values[again[better]], samples.errors[again[better]] = values[better], errors[better]
            return samples

        return plan

    def _blocks(self, pairs: Pairs) -> Plan:
        touched, listed, equation = self._unknowns
        width, sites, cell = pairs.width, pairs.sites, self.assembly.find(pairs.sites)
        unknown = np.full((len(sites), max(width, self.width)), -1)
        unknown[cell >= 0, : listed.shape[1]] = listed[cell[cell >= 0]]
        owners, touched_owners = np.where(cell >= 0, -1, self.owners(sites)), self.owners(self.touched)
        absent = np.zeros(unknown.shape, dtype=bool)
        holes = numbered(sites if len(self.assembly.holes) else NO_SITES).find(self.assembly.holes[:, :WIDTH])
        absent[holes[holes >= 0], self.assembly.holes[holes >= 0, WIDTH]] = True
        absent = (absent & (cell < 0)[:, None])[:, :width]
        (rows, row_of), (columns, column_of) = (
            np.unique(side, return_inverse=True) for side in (pairs.rows, pairs.columns)
        )
        if pairs.flux is not None:
            rows = columns = np.arange(len(sites))
            row_of, column_of = pairs.rows, pairs.columns
        footprint = equation.footprint + (len(rows) + len(columns)) * width * (2 * equation.size + equation.touched)
        require_memory(
            footprint + 0.25 * len(self.touched) ** 2,
            f"Solving for {equation.size:,} orbitals and reading {len(sites):,} sites",
            "Ask for fewer sites at a time, or make fewer changes.",
        )
        asked = Requests(self.assembly, len(self.touched), max(width, self.width))
        inner = asked.product(self.touched, touched_owners, self.touched, touched_owners)
        incoming = asked.product(self.touched, touched_owners, sites[columns], owners[columns])
        outgoing = asked.product(sites[rows], owners[rows], self.touched, touched_owners)
        direct = asked.zipped(sites, owners, pairs.rows, pairs.columns)
        fetch = asked.plan(None)
        fetch_injected = None if pairs.flux is None else asked.plan(pairs.flux)
        row_orbitals, column_orbitals = _orbitals(len(rows), width), _orbitals(len(columns), width)
        row_unknowns, column_unknowns = unknown[rows, :width].ravel(), unknown[columns, :width].ravel()
        contract = dyson.contraction(len(rows), len(columns), row_of, column_of, width)
        kept = ~(absent[pairs.rows][:, :, None] | absent[pairs.columns][:, None, :]) if absent.any() else None

        coinciding = None
        if np.array_equal(rows, columns) and len(touched):
            asked_orbitals = np.column_stack([sites[columns][column_orbitals[:, 0]], column_orbitals[:, 1]])
            coinciding = numbered(np.column_stack([self.touched[touched[:, 0]], touched[:, 1]])).find(asked_orbitals)
            coinciding[column_unknowns >= 0] = -1

        def green(points: Points, tol: np.ndarray) -> Samples:
            g, error, signatures = fetch(points, tol)
            solution = equation.at(
                points.energies, points.momenta, lambda some: gather(g, inner, touched[some], touched)
            )
            x = solution.respond(gather(g, incoming, touched, column_orbitals), column_unknowns)
            values = contract(gather(g, outgoing, row_orbitals, touched), x[:, : equation.touched])
            values += _zipped(g, direct, width)
            if (row_unknowns >= 0).any():
                places = unknown[pairs.rows, :width, None]
                values += x[:, places, column_of[:, None, None] * width + np.arange(width)] * (places >= 0)
            return Samples(values, self._error(error, g, x, values, coinciding), signatures)

        def injected(points: Points, tol: np.ndarray) -> Samples:
            assert fetch_injected is not None and pairs.flux is not None
            (g, error, signatures), (a, other_error, _) = fetch(points, tol), fetch_injected(points, tol)
            solution = equation.at(
                points.energies, points.momenta, lambda some: gather(g, inner, touched[some], touched)
            )
            t = solution.scattering()
            if pairs.flux.outgoing:
                x = solution.respond(gather(g, incoming, touched, column_orbitals), column_unknowns)
                wave = x[:, : equation.touched].conj().swapaxes(1, 2)
            else:
                wave = gather(g, outgoing, row_orbitals, touched) @ t[:, : equation.touched]
                wave[:, row_unknowns >= 0] = t[:, row_unknowns[row_unknowns >= 0]]
            adjoint = wave.conj().swapaxes(1, 2)
            values = contract(
                wave, gather(a, incoming, touched, column_orbitals) + gather(a, inner, touched, touched) @ adjoint
            )
            values += contract(gather(a, outgoing, row_orbitals, touched), adjoint) + _zipped(a, direct, width)
            gain = 1 + (np.abs(wave) ** 2).sum(axis=2).max(axis=1, initial=0)
            feedback = np.abs(t).max(axis=(1, 2), initial=0) * np.abs(a).max(axis=(1, 2, 3))
            return Samples(
                values, finite(gain * (other_error + (error + EPSILON / self.scale) * (1 + feedback))), signatures
            )

        def blocks(points: Points, tol: np.ndarray) -> Samples:
            samples = (green if pairs.flux is None else injected)(points, tol)
            return samples if kept is None else samples._replace(values=samples.values * kept)

        return batched(blocks, footprint + len(pairs.rows) * width**2)

    def felt(self, error: np.ndarray, g: np.ndarray, size: np.ndarray | float = 0) -> np.ndarray:
        """The part of an error in g that reaches a G of this size.

        A chain's error is that of a slightly different H, so beside a pole that the change removes it mostly cancels.
        """
        return (
            error
            if self.integrals
            else error * np.fmin(1, np.maximum(size, 1 / self.scale) / np.abs(g).max(axis=(1, 2, 3)))
        )

    def _error(
        self, error: np.ndarray, g: np.ndarray, x: np.ndarray, values: np.ndarray, coinciding: np.ndarray | None
    ) -> np.ndarray:
        """An error in g, or in the listed H, acts on G from both sides through the source and the response x.

        ``coinciding`` holds the touched orbital that each source is on, or -1. There the response may cancel it.
        """
        touched, size = self.equation.touched, np.abs(values).max(axis=(1, 2, 3))
        weights = x.real**2 + x.imag**2
        gains, listed = 1 + weights[:, :touched].sum(axis=1), weights[:, touched:].sum(axis=1).max(axis=1)
        noise = EPSILON * (np.abs(g).max(axis=(1, 2, 3)) * gains.max(axis=1) + 2 * self.scale * listed)
        if coinciding is not None:
            sources = np.flatnonzero(coinciding >= 0)
            gains[:, sources] = np.abs(gains[:, sources] + 2 * x[:, coinciding[sources], sources].real)
        errors = self.felt(error, g, size) * gains.max(axis=1) + noise
        return np.where(np.isnan(size), np.inf, finite(errors))

    def touched_blocks(self) -> tuple[Requests, np.ndarray, np.ndarray]:
        """A request for g among all the touched sites, the numbers of its blocks, and the touched orbitals."""
        equation = self.equation
        owners = self.owners(self.touched)
        asked = Requests(self.assembly, len(self.touched), self.width)
        needed = equation.footprint + 4 * equation.size * equation.touched
        require_memory(needed, f"The T-matrix of {equation.size:,} orbitals", "Make fewer changes.")
        return asked, asked.product(self.touched, owners, self.touched, owners), self._unknowns[0]

    def singular_points(
        self, points: Points, axis: int, tol: np.ndarray, brackets: np.ndarray | None = None
    ) -> list[np.ndarray]:
        found = []
        for c in self._distinct_components():
            if axis in c.axes:
                own = Points(points.energies, c.momenta(points.momenta))
                found += c.solver.singular_points(own, c.axes.index(axis), tol, brackets)
        return found

    def kinks(self, points: Points, axis: int, tol: np.ndarray) -> list[np.ndarray]:
        found = []
        for c in self._distinct_components():
            if axis in c.axes:
                # A part that repeats along the other axis does not feel that momentum, so its branch points stay.
                find = c.solver.kinks if c.axes.count(-1) == 1 else c.solver.singular_points
                found += find(Points(points.energies, c.momenta(points.momenta)), c.axes.index(axis), tol)
        return found

    def continua(self, momenta: np.ndarray, free: tuple[int, ...]) -> list[np.ndarray]:
        return [
            extrema
            for c in self._distinct_components()
            for extrema in c.solver.continua(c.momenta(momenta), tuple(c.axes.index(a) for a in free if a in c.axes))
        ]

    def _distinct_components(self) -> list[Component]:
        """One of the two ends of an opened chain stands for both."""
        return list({c.first: c for c in self.components}.values())


def batched(plan: Callable[[Points, np.ndarray], Samples], elements: float) -> Plan:
    """The same plan, on as many points at a time as memory comfortably holds."""
    size = max(1, int(BATCH_ELEMENTS / (elements + 1)))

    def in_pieces(points: Points, tol: np.ndarray) -> Samples:
        pieces = []
        with np.errstate(all="ignore"):  # a divergence shows in the error
            for start in range(0, len(tol), size):
                current().heartbeat()
                pieces.append(plan(points.take(slice(start, start + size)), tol[start : start + size]))
        return pieces[0] if len(pieces) == 1 else Samples(*map(np.concatenate, zip(*pieces)))

    return in_pieces


def finite(errors: np.ndarray) -> np.ndarray:
    """An error that is nan is infinite."""
    return np.where(np.isnan(errors), np.inf, errors)


def _orbitals(sites: int, width: int) -> np.ndarray:
    return np.stack(np.divmod(np.arange(sites * width), width), axis=1)


def _zipped(blocks: np.ndarray, index: np.ndarray, width: int) -> np.ndarray:
    return np.where((index >= 0)[:, None, None], blocks[:, index, :width, :width], 0)
