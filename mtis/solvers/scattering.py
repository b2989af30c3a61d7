"""What a stage yields besides G: its T-matrix, its determinant, and the transmissions between its terminals."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ..errors import ModelError
from ..services import dyson
from ..services.indexing import gather
from ..services.integration import Samples
from ..services.linalg import EPSILON
from .assembly import numbered
from .base import Flux, Plan, Points
from .stage import StageSolver, batched, finite


class Touched:
    """Dyson's equation of a stage, with nothing asked of its components but g where they are touched."""

    def __init__(self, stage: StageSolver) -> None:
        self.stage, self.equation = stage, stage.equation
        self.requests, self.index, self.orbitals = stage.touched_blocks()
        self.fetch = self.requests.plan(None)
        self.footprint = self.equation.footprint + 4 * self.equation.size * self.equation.touched

    def square(self, blocks: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The matrix among the touched orbitals, or some of its rows."""
        return gather(blocks, self.index, self.orbitals[rows], self.orbitals)

    def solve(self, points: Points, tol: np.ndarray) -> tuple[dyson.Solution, Samples]:
        """The equation at these points, and the blocks of g."""
        g, error, signatures = self.fetch(points, tol)
        solution = self.equation.at(*points, partial(self.square, g))
        return solution, Samples(g, self.stage.felt(error, g) + EPSILON * np.abs(g).max(axis=(1, 2, 3)), signatures)


def t_matrix_plan(stage: StageSolver, orbitals: np.ndarray) -> Plan:
    """The T-matrix between these orbitals, each a row of a site and an orbital."""
    touched = Touched(stage)
    places = numbered(np.column_stack([stage.touched[touched.orbitals[:, 0]], touched.orbitals[:, 1]])).find(orbitals)

    def t_matrix(points: Points, tol: np.ndarray) -> Samples:
        solution, (_, error, signatures) = touched.solve(points, tol)
        t = np.pad(solution.scattering()[:, : touched.equation.touched], ((0, 0), (0, 1), (0, 1)))
        return Samples(
            t[:, places[:, None], places], finite(error * (np.abs(t) ** 2).sum(axis=1).max(axis=1)), signatures
        )

    return batched(t_matrix, touched.footprint)


def determinant_plan(stage: StageSolver) -> Plan:
    """``log det(E - H)`` less that of the components, up to a constant; its imaginary part is modulo 2 pi."""
    touched = Touched(stage)

    def logarithm(points: Points, tol: np.ndarray) -> Samples:
        solution, (_, error, signatures) = touched.solve(points, tol)
        phase, size = np.linalg.slogdet(solution.matrix())
        gain = np.linalg.norm(solution.scattering()[:, : touched.equation.touched], axis=(1, 2))
        return Samples(size + 1j * np.angle(phase), finite(error * gain + 0 * size), signatures)

    return batched(logarithm, touched.footprint + touched.equation.size**2)


def transmission_plan(stage: StageSolver, terminals: list[int], sectors: Mapping[int, np.ndarray]) -> Plan:
    """See `dyson.transmissions`. A terminal that has projectors in ``sectors`` counts as one terminal for each.

    Between two terminals of one component the transmission is infinite; it is left at zero.
    """
    touched = Touched(stage)
    owners = stage.owners(stage.touched)[touched.orbitals[:, 0]]
    holders = {t: [n for n, c in enumerate(stage.components) if t - c.first in c.solver.terminals] for t in terminals}
    fluxes = {
        t: [touched.requests.plan(Flux(t, outgoing)) for outgoing in (True, False)]
        for t in terminals
        if any(len(stage.components[n].solver.terminals) > 1 for n in holders[t])
    }
    listed = [(t, projector) for t in terminals for projector in sectors.get(t, [None])]
    members = [np.flatnonzero(np.isin(owners, holders[t])) for t, _ in listed]
    apart = np.array([[a == b or holders[a] != holders[b] for a, _ in listed] for b, _ in listed])

    def spectrum(blocks: np.ndarray, own: np.ndarray, projector: np.ndarray | None, whole: bool) -> np.ndarray:
        orbitals = touched.orbitals[own]
        if projector is not None:
            projector = np.pad(projector, (0, stage.width - len(projector)))
            used = blocks[:, np.unique(touched.index[np.ix_(orbitals[:, 0], orbitals[:, 0])].clip(0))]
            if len(own) and np.abs(used @ projector - projector @ used).max() > 1e-7 * np.abs(used).max():
                raise ModelError("The quantity to resolve is not conserved in that terminal: its modes mix the values.")
            blocks = projector @ blocks
        square = gather(blocks, touched.index, orbitals, orbitals)
        return 1j * (square - square.conj().swapaxes(1, 2)) if whole else square

    def transmissions(points: Points, tol: np.ndarray) -> Samples:
        solution, (g, error, signatures) = touched.solve(points, tol)
        drains, sources = [], []
        for (terminal, projector), own in zip(listed, members):
            shares = [plan(points, tol) for plan in fluxes.get(terminal, ())]
            spectra = [spectrum(share.values, own, projector, False) for share in shares] or [
                spectrum(g, own, projector, True)
            ]
            drains.append(spectra[0])
            sources.append(spectra[-1])
            error = np.max([error, *(share.errors for share in shares)], axis=0)
        values, gain = dyson.transmissions(solution.scattering(), members, drains, sources)
        return Samples(values * apart, finite(gain * error), signatures)

    return batched(transmissions, touched.footprint)
