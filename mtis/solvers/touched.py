"""What a stage yields besides G: its T-matrix and its determinant."""

from functools import partial
from typing import Any

import numpy as np

from ..limits import require_memory
from ..services.dyson.solutions import Solution
from ..services.integration.samples import Samples
from ..services.kernels.indexing import gather
from ..services.kernels.linalg import EPSILON
from .assembly import numbered
from .base import Plan, Points, finite
from .dressing import batched
from .requests import Requests
from .stage import StageSolver


class Touched:
    """Dyson's equation of a stage, with nothing asked of its components but g where they are touched."""

    def __init__(self, stage: StageSolver) -> None:
        self.stage, self.equation = stage, stage.equation
        self.orbitals, self.footprint = stage.unknowns_by_kind.touched, stage.unknowns_by_kind.touched_footprint
        require_memory(self.footprint, f"The T-matrix of {stage.unknowns:,} orbitals", "Make fewer changes.")
        sites, owners = stage.touched, stage.assembly.owners(stage.touched)
        self.requests = Requests(stage.assembly, len(sites), stage.width)
        self.index = self.requests.product(sites, owners, sites, owners)
        self.fetch = self.requests.plan(None)

    def square(self, blocks: np.ndarray, rows: Any = slice(None), columns: Any = slice(None)) -> np.ndarray:
        """The matrix among the touched orbitals, or a part of it."""
        return gather(blocks, self.index, self.orbitals[rows], self.orbitals[columns])

    def solve(self, points: Points, tol: np.ndarray) -> tuple[Solution, Samples]:
        """The equation at these points, and the blocks of g."""
        g, error, signatures = self.fetch(points, tol)
        solution = self.stage.unknowns_by_kind.solution(points, partial(self.square, g))
        return solution, Samples(
            g, self.stage.unknowns_by_kind.felt(error, g) + EPSILON * np.abs(g).max(axis=(1, 2, 3)), signatures
        )


def t_matrix_plan(stage: StageSolver, orbitals: np.ndarray) -> Plan:
    """The T-matrix between these orbitals, each a row of a site and an orbital."""
    touched = Touched(stage)
    places = numbered(np.column_stack([stage.touched[touched.orbitals[:, 0]], touched.orbitals[:, 1]])).find(orbitals)

    def t_matrix(points: Points, tol: np.ndarray) -> Samples:
        solution, (_, error, signatures) = touched.solve(points, tol)
        t = np.pad(solution.scattering(), ((0, 0), (0, 1), (0, 1)))
        return Samples(
            t[:, places[:, None], places], finite(error * (np.abs(t) ** 2).sum(axis=1).max(axis=1)), signatures
        )

    return batched(t_matrix, touched.footprint)


def determinant_plan(stage: StageSolver) -> Plan:
    """``log det(E - H)`` less that of the components, up to a constant; its imaginary part is modulo 2 pi."""
    touched = Touched(stage)
    footprint = touched.footprint + touched.equation.size**2  # dense, even if the equation is sparse
    require_memory(footprint, f"The determinant of {stage.unknowns:,} orbitals", "Make fewer changes.")

    def logarithm(points: Points, tol: np.ndarray) -> Samples:
        solution, (_, error, signatures) = touched.solve(points, tol)
        phase, size = np.linalg.slogdet(solution.matrix())
        gain = np.linalg.norm(solution.scattering(), axis=(1, 2))
        return Samples(
            size + 1j * np.angle(phase), np.where(np.isfinite(size), finite(error * gain), np.inf), signatures
        )

    return batched(logarithm, footprint)
