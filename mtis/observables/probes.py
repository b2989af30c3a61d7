"""The sources with which G is probed around a bound state. They lie on the witness, where every state has weight."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..execution.call import Sites
from ..services.bound_states.residues import Mirror
from ..services.kernels.indexing import gather
from ..solvers.base import Collector, Plan, Solver
from ..solvers.levels import MIXTURES, mixtures
from ..solvers.stage import StageSolver
from ..solvers.waves import wave_plan

GROWTH = 4  # of the number of mixtures, if a level has more states than they have room for


class Probed(NamedTuple):
    """A plan, and how to read G from its values."""

    plan: Plan
    mirror: Mirror


class EachOrbital:
    """A source on each orbital."""

    def __init__(self, solver: Solver, witness: Sites) -> None:
        self.solver, self.witness = solver, witness
        self.room = len(witness.orbitals())  # for so many states

    def among_themselves(self) -> Probed:
        """G between the sources."""
        return self.on(self.witness)

    def on(self, rows: Sites) -> Probed:
        """G from the sources to the orbitals of these sites."""
        collector, left, right = Collector(self.solver), rows.orbitals(), self.witness.orbitals()
        forward = collector.product(rows.rows, self.witness.rows)
        backward = collector.product(self.witness.rows, rows.rows)

        def mirror(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return gather(values, forward, left, right), gather(values, backward, right, left).conj().swapaxes(1, 2)

        return Probed(self.solver.plan(collector.pairs(int(max(rows.sizes.max(), self.witness.sizes.max())))), mirror)


class Mixtures:
    """A few random sources, each on all the orbitals. They take a few solves, however large the witness is."""

    def __init__(self, solver: StageSolver, witness: Sites, sources: np.ndarray) -> None:
        self.solver, self.witness, self.sources = solver, witness, sources
        self.room = sources.shape[2] // 2  # with more states than this, a mixture of them might be nearly missed

    def among_themselves(self) -> Probed:
        """G between the sources."""

        def mirror(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            between = np.einsum("soi,psoj->pij", self.sources, values, optimize=True)
            return between, between.conj().swapaxes(1, 2)

        return Probed(self._waves(self.witness), mirror)

    def on(self, rows: Sites) -> Probed:
        """G from the sources to the orbitals of these sites. The way back would take a solve for each of those."""
        site, orbital = rows.orbitals().T
        return Probed(self._waves(rows), lambda values: (values[:, site, orbital], None))

    def _waves(self, rows: Sites) -> Plan:
        return wave_plan(self.solver, rows.rows, self.witness.rows, self.sources)


Probes = EachOrbital | Mixtures


def candidates(solver: Solver, witness: Sites) -> Iterator[Probes]:
    """With more and more room. The last has enough for any number of states."""
    count = MIXTURES
    while isinstance(solver, StageSolver) and (sources := mixtures(solver, count)) is not None:
        yield Mixtures(solver, witness, sources)
        count *= GROWTH
    yield EachOrbital(solver, witness)
