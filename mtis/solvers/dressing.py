"""Blocks of G from the components' g and the solution of Dyson's equation: ``G = g + g t g``, and its listed cells."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..limits import require_memory
from ..services.dyson.equation import Equation, Solution, contraction
from ..services.integration.samples import Samples
from ..services.kernels import heartbeat
from ..services.kernels.indexing import gather
from ..services.kernels.linalg import EPSILON
from .assembly import Assembly, numbered
from .base import NO_SITES, WIDTH, Pairs, Plan, Points, all_orbitals, finite
from .requests import Requests

BATCH_ELEMENTS = 2_000_000  # what memory comfortably holds at a time


class Unknowns(NamedTuple):
    """Dyson's equation of an assembly. Its unknowns are the sources on the touched orbitals, then the listed waves."""

    assembly: Assembly
    equation: Equation
    touched_sites: np.ndarray
    touched: np.ndarray  # rows of a touched site's place and an orbital
    listed: np.ndarray  # for each listed cell and orbital, its unknown or -1
    scale: float

    def felt(self, error: np.ndarray, g: np.ndarray, size: np.ndarray | float = 0) -> np.ndarray:
        """The part of an error in g that reaches a G of this size.

        A chain's error is that of a slightly different H, so beside a pole that the change removes it mostly cancels.
        """
        if any(component.solver.integrals for component in self.assembly.components):
            return error
        return error * np.fmin(1, np.maximum(size, 1 / self.scale) / np.abs(g).max(axis=(1, 2, 3)))


class _Side(NamedTuple):
    """The distinct sites of the rows, or of the columns."""

    sites: np.ndarray
    owners: np.ndarray  # the component of each, or -1 if it is listed
    orbitals: np.ndarray  # rows of a site's place and an orbital
    unknowns: np.ndarray  # the unknown of each of those, or -1 if it is not listed
    places: np.ndarray  # the place of each pair's site


def dressed_plan(unknowns: Unknowns, pairs: Pairs) -> Plan:
    """The plan of these blocks of G, or of what a terminal injects on them."""
    dressing = _Dressing(unknowns, pairs)
    compute = dressing.green if pairs.flux is None else dressing.injected
    present = _present(unknowns.assembly, pairs)

    def blocks(points: Points, tol: np.ndarray) -> Samples:
        samples = compute(points, tol)
        return samples if present is None else samples._replace(values=samples.values * present)

    return batched(blocks, dressing.footprint + len(pairs.rows) * pairs.width**2)


class _Dressing:
    """It asks the components for g among the touched sites, from the columns to those, on to the rows, and directly."""

    def __init__(self, unknowns: Unknowns, pairs: Pairs) -> None:
        self.unknowns, self.equation, self.pairs = unknowns, unknowns.equation, pairs
        assembly, touched, equation = unknowns.assembly, unknowns.touched_sites, unknowns.equation
        cell = assembly.find(pairs.sites)
        numbers = np.full((len(cell), max(pairs.width, unknowns.listed.shape[1])), -1)
        numbers[cell >= 0, : unknowns.listed.shape[1]] = unknowns.listed[cell[cell >= 0]]
        owners, touched_owners = np.where(cell >= 0, -1, assembly.owners(pairs.sites)), assembly.owners(touched)
        self.rows, self.columns = (self._side(side, owners, numbers) for side in (pairs.rows, pairs.columns))
        count = len(self.rows.sites) + len(self.columns.sites)
        self.footprint = equation.footprint + count * pairs.width * (2 * equation.size + equation.touched)
        require_memory(
            self.footprint + len(touched) ** 2 / 4,
            f"Solving for {equation.size:,} orbitals and reading {len(cell):,} sites",
            "Ask for fewer sites at a time, or make fewer changes.",
        )
        asked = Requests(assembly, len(touched), numbers.shape[1])
        self.inner = asked.product(touched, touched_owners, touched, touched_owners)
        self.incoming = asked.product(touched, touched_owners, self.columns.sites, self.columns.owners)
        self.outgoing = asked.product(self.rows.sites, self.rows.owners, touched, touched_owners)
        self.direct = asked.zipped(pairs.sites, owners, pairs.rows, pairs.columns)
        self.fetch = asked.plan(None)
        self.fetch_injected = self.fetch if pairs.flux is None else asked.plan(pairs.flux)
        self.contract = contraction(
            len(self.rows.sites), len(self.columns.sites), self.rows.places, self.columns.places, pairs.width
        )

    def _side(self, ends: np.ndarray, owners: np.ndarray, numbers: np.ndarray) -> _Side:
        """What is injected is a wave times its adjoint, so there both sides have all the sites."""
        pairs, width = self.pairs, self.pairs.width
        chosen, places = np.unique(ends, return_inverse=True) if pairs.flux is None else (np.arange(len(owners)), ends)
        orbitals = all_orbitals(len(chosen), width)
        return _Side(pairs.sites[chosen], owners[chosen], orbitals, numbers[chosen, :width].ravel(), places)

    def _solve(self, points: Points, g: np.ndarray) -> Solution:
        touched = self.unknowns.touched
        return self.equation.at(
            points.energies, points.momenta, lambda some: gather(g, self.inner, touched[some], touched)
        )

    def _from_columns(self, blocks: np.ndarray) -> np.ndarray:
        return gather(blocks, self.incoming, self.unknowns.touched, self.columns.orbitals)

    def _to_rows(self, blocks: np.ndarray) -> np.ndarray:
        return gather(blocks, self.outgoing, self.rows.orbitals, self.unknowns.touched)

    def _directly(self, blocks: np.ndarray) -> np.ndarray:
        width = self.pairs.width
        return np.where((self.direct >= 0)[:, None, None], blocks[:, self.direct, :width, :width], 0)

    def green(self, points: Points, tol: np.ndarray) -> Samples:
        """A row in a component gets g and the wave of the sources; a listed row is one of the unknowns."""
        g, error, signatures = self.fetch(points, tol)
        response = self._solve(points, g).respond(self._from_columns(g), self.columns.unknowns)
        values = self.contract(self._to_rows(g), response[:, : self.equation.touched])
        values += self._directly(g)
        if (self.rows.unknowns >= 0).any():
            width = self.pairs.width
            rows = self.rows.unknowns.reshape(-1, width)[self.rows.places, :, None]
            columns = self.columns.places[:, None, None] * width + np.arange(width)
            values += response[:, rows, columns] * (rows >= 0)
        return Samples(values, self._error(error, g, response, values), signatures)

    def injected(self, points: Points, tol: np.ndarray) -> Samples:
        """``(1 + g t) A (1 + g t)^+``, for the terminal's spectral matrix A."""
        g, error, signatures = self.fetch(points, tol)
        a, a_error, _ = self.fetch_injected(points, tol)
        solution, touched = self._solve(points, g), self.unknowns.touched
        t = solution.scattering()
        if self.pairs.flux is not None and self.pairs.flux.outgoing:
            response = solution.respond(self._from_columns(g), self.columns.unknowns)
            wave = response[:, : len(touched)].conj().swapaxes(1, 2)
        else:
            wave, listed = self._to_rows(g) @ t[:, : len(touched)], self.rows.unknowns >= 0
            wave[:, listed] = t[:, self.rows.unknowns[listed]]
        adjoint = wave.conj().swapaxes(1, 2)
        values = self.contract(wave, self._from_columns(a) + gather(a, self.inner, touched, touched) @ adjoint)
        values += self.contract(self._to_rows(a), adjoint) + self._directly(a)
        gain = 1 + (np.abs(wave) ** 2).sum(axis=2).max(axis=1, initial=0)
        feedback = np.abs(t).max(axis=(1, 2), initial=0) * np.abs(a).max(axis=(1, 2, 3))
        g_error = error + EPSILON / self.unknowns.scale
        return Samples(values, finite(gain * (a_error + g_error * (1 + feedback))), signatures)

    @cached_property
    def _coinciding(self) -> np.ndarray:
        """The touched orbital that each column is on, or -1; only if the rows are the same as the columns."""
        columns, touched, sites = self.columns, self.unknowns.touched, self.unknowns.touched_sites
        if not (len(touched) and np.array_equal(self.rows.sites, columns.sites)):
            return np.zeros(0, dtype=int)
        asked = np.column_stack([columns.sites[columns.orbitals[:, 0]], columns.orbitals[:, 1]])
        found = numbered(np.column_stack([sites[touched[:, 0]], touched[:, 1]])).find(asked)
        return np.where(columns.unknowns >= 0, -1, found)

    def _error(self, error: np.ndarray, g: np.ndarray, response: np.ndarray, values: np.ndarray) -> np.ndarray:
        """An error in g, or in the listed H, acts on G from both sides, through the source and the response."""
        touched, size = self.equation.touched, np.abs(values).max(axis=(1, 2, 3))
        weights = response.real**2 + response.imag**2
        gains, listed = 1 + weights[:, :touched].sum(axis=1), weights[:, touched:].sum(axis=1).max(axis=1)
        noise = EPSILON * (np.abs(g).max(axis=(1, 2, 3)) * gains.max(axis=1) + 2 * self.unknowns.scale * listed)
        # On a touched orbital, the response may cancel the source.
        sources = np.flatnonzero(self._coinciding >= 0)
        gains[:, sources] = np.abs(gains[:, sources] + 2 * response[:, self._coinciding[sources], sources].real)
        errors = self.unknowns.felt(error, g, size) * gains.max(axis=1) + noise
        return np.where(np.isnan(size), np.inf, finite(errors))


def _present(assembly: Assembly, pairs: Pairs) -> np.ndarray | None:
    """Which elements of the blocks join orbitals that were not removed; None if all do."""
    holes, sites = assembly.holes, pairs.sites
    places = numbered(sites if len(holes) else NO_SITES).find(holes[:, :WIDTH])
    asked = (places >= 0) & (holes[:, WIDTH] < pairs.width) & (assembly.find(holes[:, :WIDTH]) < 0)
    if not asked.any():
        return None
    present = np.ones((len(sites), pairs.width), dtype=bool)
    present[places[asked], holes[asked, WIDTH]] = False
    return present[pairs.rows][:, :, None] & present[pairs.columns][:, None, :]


def batched(plan: Plan, elements: float) -> Plan:
    """The same plan, on as many points at a time as memory comfortably holds."""
    size = max(1, int(BATCH_ELEMENTS / (elements + 1)))

    def in_pieces(points: Points, tol: np.ndarray) -> Samples:
        pieces = []
        with np.errstate(all="ignore"):  # a divergence shows in the error
            for start in range(0, len(tol), size):
                heartbeat.beat()
                pieces.append(plan(points.take(slice(start, start + size)), tol[start : start + size]))
        return pieces[0] if len(pieces) == 1 else Samples(*map(np.concatenate, zip(*pieces)))

    return in_pieces
