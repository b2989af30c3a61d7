"""The momenta at which a bound state has a given energy: the real poles of G along one momentum."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import AccuracyWarning, GeometryError, warn
from ..execution.call import Call, Options
from ..execution.progress import watching
from ..execution.structure import Structure, axis_letters
from ..services.integration.closeups import FAILED, PERSISTENCE, Poles, poles_of, resolved
from ..solvers.base import Points, along
from ..solvers.fourier import SampledBlocks
from ..solvers.kept import PanelSolver
from .bound import padded

MOST_POINTS, MOST_BLOCKS = 64, 4000  # at a time: for the progress bar, and for the memory
SHARE, LOOSEST = 1e-2, 1e-7  # of tol for the first look, and its bound: at fewer digits a weak pole could be missed
WIDEST_PANEL = 3e-3  # in a wider one, several poles that are SAME_MOMENTUM apart could pass for one
REAL = 1e-9  # a narrower resonance counts as a state
SAME_MOMENTUM = 1e-7


def contour(system: Structure, energies: Any, options: Options) -> np.ndarray:
    """See `System.contour`."""
    call = Call(system, energies, options, real="A contour")
    if len(system.periodic - call.axes) != 1:
        raise GeometryError(
            f"contour solves for one momentum: give all but one of those along {axis_letters(system.periodic)}."
        )
    (axis,), solver, count = system.periodic - call.axes, system.solver(system.periodic), len(call.points.energies)
    if not len(solver.witness) or not count:
        return call.shaped(np.zeros((count, 0)))
    blocks = PanelSolver(solver, axis, system.slots, system.store, call.axes).on_sites(solver.witness)
    batch, rows = min(MOST_POINTS, 1 + MOST_BLOCKS // len(solver.witness)), []
    with watching(count, call.progress) as watch, call.deadline.stopping():
        for start in range(0, count, batch):
            points = call.points.take(slice(start, start + batch))
            poles = _poles(blocks, points.as_nodes(False), min(SHARE * call.tol, LOOSEST))
            rows += [_distinct(poles.near_axis(line, REAL).places.real) for line in range(len(points.energies))]
            watch.advance(len(points.energies))
    return padded(call, [*rows, *[None] * (count - len(rows))])


def _poles(blocks: SampledBlocks, points: Points, effort: float) -> Poles:
    """On the line through each point."""
    fourier, tol = blocks.solver, np.full(len(points.energies), effort)
    goal = replace(fourier.goal(points, tol, blocks.diagonal, blocks.witness, 0.0), persistence=PERSISTENCE)
    kept = fourier.interpolate(blocks.plan, points, goal)
    poles, blurred = resolved(poles_of(kept), along(blocks.plan, points, fourier.axis), goal, WIDEST_PANEL)
    if blurred or not (kept.errors.base < FAILED * np.maximum(kept.errors.size, 1 / fourier.scale)).all():
        warn(
            "Points of the contour may be missing: a line meets a singular point, or states that are too close to tell "
            "apart. Move it a little, or ask bound_states at each momentum.",
            AccuracyWarning,
        )
    return poles.take(~poles.faint)


def _distinct(momenta: np.ndarray) -> list[float]:
    """In the zone, and rising."""
    k = np.sort((momenta + np.pi) % (2 * np.pi) - np.pi)
    return k[np.diff(k, append=k[:1] + 2 * np.pi) > SAME_MOMENTUM].tolist()
