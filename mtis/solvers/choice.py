"""Which solver answers for an assembly when only some of its momenta are conserved."""

from collections.abc import Callable
from functools import cache

import numpy as np

from .assembly import Assembly
from .base import Solver, split_cells
from .cache import Store
from .chain import ChainSolver
from .fourier import FourierSolver
from .stage import StageSolver


def solver_for(
    assembly: Assembly, axes: frozenset[int], store: Store, other: Callable[[frozenset[int]], Solver]
) -> Solver:
    """``other`` gives the same system's solver for more conserved axes."""
    missing = [axis for axis in range(3) if assembly.slots[0, axis] and axis not in axes]
    if not missing:
        plain = len(assembly.components) == 1 and not (len(assembly.cells) or assembly.bonds or len(assembly.holes))
        return assembly.components[0].solver if plain else StageSolver(assembly)
    if not assembly.components:
        if len(missing) == 1:
            return ChainSolver(assembly, missing[0], store)
        # Along an axis with no hopping there are no modes, and residues would leave the next integral only poles.
        hops = sum(
            (split_cells(bonds.columns, assembly.slots)[1] != split_cells(bonds.rows, assembly.slots)[1]).sum(axis=0)
            for bonds in assembly.bonds
        ) + np.zeros(3)
        missing.sort(key=lambda axis: hops[axis] == 0)

    @cache
    def integrating(axis: int) -> FourierSolver:
        return FourierSolver(other(axes | {axis}), axis, assembly.slots, store, axes)

    solver = integrating(missing[-1])
    solver.turned = None if assembly.components else integrating
    return solver
