"""Integrating out all the momenta that a call leaves open, by whichever way costs least.

The ways are the panels of `fourier`, with any axis outermost, and the even grids of `grid`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from ..services.context import current
from ..services.integration import Samples
from ..services.point_group import EXACT, Symmetry
from .base import Pairs, Plan, Points, Solver, split_cells
from .cache import Store
from .fourier import Answer, FourierPlan, FourierSolver
from .grid import Grid, SolvedGrid, SpectralGrid

FAR = 64  # cells by which a distance must exceed twice that along the outermost axis to take its place
WEAK = 0.02  # an axis with less than this share of the greatest speed hardly matters
PANEL_SECONDS = 3e-3  # the bookkeeping for one level of panels
MANY_ENERGIES = 8


class ZoneSolver(FourierSolver):
    """A system that conserves ``axes``. ``other`` gives its solver for more axes; ``open_axes`` may be integrated last."""

    def __init__(
        self,
        other: Callable[[frozenset[int]], Solver],
        open_axes: list[int],
        columns: np.ndarray,
        store: Store,
        axes: frozenset[int],
    ) -> None:
        super().__init__(other(axes | {open_axes[-1]}), open_axes[-1], columns, store, axes)
        self.open_axes = open_axes

        @cache
        def turned(axis: int) -> FourierSolver:
            return self if axis == self.axis else FourierSolver(other(axes | {axis}), axis, columns, store, axes)

        self._turned = turned

    def plan(self, pairs: Pairs) -> Plan:
        if pairs.flux is not None and pairs.flux.terminal == 0:
            return self.remainder(pairs, pairs.flux)
        return _ZonePlan(self, pairs)

    def outermost(self, pairs: Pairs) -> int:
        """The axis to integrate last. Distance is free along it."""
        cells = split_cells(pairs.sites, self.slots)[1]
        spread = np.abs(cells[pairs.rows] - cells[pairs.columns]).max(axis=0) * np.isin(range(3), self.open_axes)
        return int(spread.argmax()) if spread.max() > FAR + 2 * spread[self.axis] else self.axis

    def shares_work(self, points: Points) -> bool:
        if self.whole is None or np.count_nonzero(points.energies.imag) < MANY_ENERGIES:
            return False
        home = np.zeros((1, self.slots.shape[1] + 4), dtype=np.int64)
        plan = _ZonePlan(self, Pairs(home, home[0, :1], home[0, :1], self.width))
        return any(isinstance(grid, SpectralGrid) for grid, *_ in plan.smooth_routes(points, np.full(len(points.energies), 1e-4)))

    @cached_property
    def innermost(self) -> tuple[Solver, tuple[int, ...]]:
        """The system at all the momenta that are integrated here, and their axes."""
        solver: Solver = self
        axes = []
        while isinstance(solver, FourierSolver) and solver.store is self.store:
            axes.append(solver.axis)
            solver = solver.child
        return solver, tuple(sorted(axes))

    @property
    def whole(self):  # type: ignore[no-untyped-def]
        """The bands, if this is an uncut crystal with no momentum resolved."""
        crystal = self.point_group
        return crystal.bands if crystal is not None and crystal.normal is None and not self.axes else None

    def symmetries(self, defect: float) -> list[Symmetry]:
        """Those that hold to ``defect``."""
        return [] if self.point_group is None or self.axes else self.point_group.operations(defect)


class _ZonePlan:
    """Takes what the cache has, then what suits a grid, and leaves the rest to panels."""

    def __init__(self, solver: ZoneSolver, pairs: Pairs) -> None:
        self.solver, self.pairs, self.axis = solver, pairs, solver.outermost(pairs)
        self._panels = cache(lambda axis: FourierPlan(solver._turned(axis), pairs))
        self._grids = cache(self._new_grids)

    def __call__(self, points: Points, tol: np.ndarray) -> Samples:
        solver, panels = self.solver, self._panels(self.axis)
        answer = Answer(len(tol), self.pairs)
        panels.recall(points, tol, answer)
        for axis in solver.open_axes:
            if axis != self.axis and answer.missing.any() and solver.store.holds(panels.kind_along(axis)):
                self._panels(axis).recall(points, tol, answer)
        pending = np.flatnonzero(answer.missing.any(axis=1))
        if len(pending) and self.pairs.flux is None and not current().integrating:
            for grid, chosen, levels, budgets in self.smooth_routes(points.take(pending), tol[pending]):
                places = pending[chosen]
                answer.fill(places, grid.integrate(points.take(places), tol[places], levels, budgets))
        panels.compute(points, tol, answer)
        return answer.samples

    def smooth_routes(self, points: Points, tol: np.ndarray) -> list[tuple[Grid, np.ndarray, np.ndarray, np.ndarray]]:
        """The grids that should beat the panels: each with its points, their likely levels, and the panels' time."""
        solver, broadening = self.solver, points.energies.imag
        base, axes = solver.innermost
        weak = len(axes) > 1 and solver.extents.speeds[solver.axis] < WEAK * solver.extents.speeds.max()
        nodes = 22 * np.log(1 / tol)  # on a line, with its search
        budgets = len(axes) * PANEL_SECONDS * 3 ** (len(axes) - 1) + nodes ** len(axes) * (base.seconds + 3e-7) / 2
        if budgets.max() < 3 * PANEL_SECONDS:
            return []
        rates = np.maximum(broadening, solver.gap_rates(points) if solver.integrals > 1 else 0)
        if not (weak or rates.any()):
            return []
        # A symmetry that is slightly broken moves G by up to its defect over the broadening.
        defect = max(EXACT, 0.02 * (tol * broadening).min() / solver.scale)
        options = []
        for grid in self._grids(float(10 ** np.floor(np.log10(defect) + 1e-9)), weak):
            # The other axes' panels get along with anything, and a weak axis changes little unless that is singular.
            levels = np.full(len(tol), 2) if len(grid.axes) < len(axes) else grid.level_for(rates, tol)
            options.append((grid, levels, grid.seconds(levels, np.count_nonzero(rates) or 1)))
        times = np.array([budgets, *(seconds for _, _, seconds in options)])
        best = times.argmin(axis=0) - 1
        return [
            (grid, np.flatnonzero(best == number), levels[best == number], budgets[best == number])
            for number, (grid, levels, _) in enumerate(options)
            if (best == number).any()
        ]

    def _new_grids(self, defect: float, weak: bool) -> list[Grid]:
        solver, (base, axes) = self.solver, self.solver.innermost
        common = solver, self.pairs
        symmetries = solver.symmetries(defect)
        found: list[Grid] = [SolvedGrid(*common, axes, symmetries, solver.store, base)]
        if weak:
            found.append(SolvedGrid(*common, (solver.axis,), symmetries, solver.store, solver.child))
        if solver.whole is not None:
            every = tuple(np.flatnonzero(solver.slots[0]).tolist())
            found.append(SpectralGrid(*common, every, symmetries, solver.store, solver.whole))
        return found
