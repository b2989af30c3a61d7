"""Dyson's equation of an assembly, and which orbital each of its unknowns belongs to."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..services.dyson.equation import Change, Equation
from ..services.dyson.factors import BATCHED
from ..services.dyson.solutions import LargeSolution, Rows, Solution
from ..services.dyson.sparse import Layout, SparseSolution
from .assembly import Assembly, numbered
from .base import WIDTH, Points


class Unknowns:
    """They are the sources on the touched orbitals, then the waves on the listed ones."""

    touched: np.ndarray  # rows of a touched site's place and an orbital
    listed: np.ndarray  # for each listed cell and orbital, its unknown or -1

    def __init__(self, assembly: Assembly, touched_sites: np.ndarray, width: int, scale: float) -> None:
        self.assembly, self.touched_sites, self.scale = assembly, touched_sites, scale
        sites, count = numbered(np.concatenate([touched_sites, assembly.cells])), len(touched_sites)
        holes = np.zeros((count, width), dtype=bool)
        holes[sites.find(assembly.holes[:, :WIDTH]), assembly.holes[:, WIDTH]] = True
        listed = assembly.orbital_numbers(width)
        # Number every orbital at first, and then keep only those that an element touches.
        numbers = np.full((len(sites.rows), width), -1)
        numbers[:count] = np.where(holes, -1, np.arange(count * width).reshape(count, width))
        cuts = replace(assembly, bonds=assembly.cuts).elements(sites, numbers)  # they reach what the listed cells hide
        numbers[sites.find(assembly.cells)] = np.where(listed >= 0, listed + count * width, -1)
        groups = assembly.elements(sites, numbers), cuts
        used = np.concatenate([holes.ravel(), np.ones(listed.max(initial=-1) + 1, dtype=bool)])
        used[np.concatenate([groups[0].rows, cuts.rows, cuts.columns])] = True
        places = np.cumsum(used) - 1
        changes = [
            Change(places[own.rows], places[own.columns], own.vectors[own.terms], own.hamiltonian, own.overlap)
            for own in groups
        ]
        self.touched = np.ascontiguousarray(np.argwhere(used[: count * width].reshape(count, width)))
        self.listed = np.where(listed >= 0, listed + len(self.touched), -1)
        self.equation = Equation(
            Change(*map(np.concatenate, zip(*changes))),
            touched=len(self.touched),
            coordinates=assembly.cells[np.nonzero(listed >= 0)[0]],
            holes=places[np.flatnonzero(holes)],
            ghosts=np.unique(places[cuts.columns]),
            scale=scale,
        )

    @cached_property
    def layout(self) -> Layout:
        """Of a sparse equation."""
        return Layout(self.equation)

    @property
    def footprint(self) -> float:
        """The numbers that a solution holds, for one point."""
        return self.layout.footprint if self.equation.sparse else self.equation.size**2

    @property
    def touched_footprint(self) -> float:
        """The same with the T-matrix, and what is made of it."""
        touched, size = self.equation.touched, self.equation.size
        return self.footprint + 4 * touched * (touched if self.equation.sparse else size)

    def solution(self, points: Points, g: Rows) -> Solution:
        """The equation at a batch of points."""
        if self.equation.sparse:
            return SparseSolution(self.layout, points.energies, points.momenta, g)
        kind = Solution if self.equation.size <= BATCHED else LargeSolution
        return kind(self.equation, points.energies, points.momenta, g)

    def of_sites(self, sites: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The component of each site, or -1 if it is listed; and the unknown of each of its orbitals, or -1."""
        cell = self.assembly.find(sites)
        numbers = np.full((len(cell), max(width, self.listed.shape[1])), -1)
        numbers[cell >= 0, : self.listed.shape[1]] = self.listed[cell[cell >= 0]]
        return np.where(cell >= 0, -1, self.assembly.owners(sites)), numbers[:, :width]

    def felt(self, error: np.ndarray, g: np.ndarray, size: np.ndarray | float = 0) -> np.ndarray:
        """The part of an error in g that reaches a G of this size.

        A chain's error is that of a slightly different H, so beside a pole that the change removes it mostly cancels.
        """
        if any(component.solver.integrals for component in self.assembly.components):
            return error
        return error * np.fmin(1, np.maximum(size, 1 / self.scale) / np.abs(g).max(axis=(1, 2, 3)))
