"""Crystals, whole or cut."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import GeometryError, ModelError, brief
from ..limits import require_memory
from ..solvers.assembly import Assembly, Bonds, Component
from ..solvers.chain import ChainSolver
from ..symbolic.model import Model
from .geometry import model_bonds, neighbours, padded
from .sites import HOST, Cells, Part, box
from .system import System


class BulkSystem(System):
    """The infinite crystal of a model, in one, two or three dimensions: where every chain of verbs starts.

    Examples
    --------
    >>> chain = mtis.BulkSystem(mtis.models.chain())
    >>> print(round(chain.ldos(0.0, (0,)) * 2 * np.pi, 9))
    1.0
    """

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise ModelError(
                f"BulkSystem takes a Model, such as mtis.discretize(formula) gives, not {brief(repr(model))}."
            )
        slots = tuple((axis + 1) * (axis < model.dim) for axis in range(3))
        host = Part(HOST, model, model.dim, slots, (((-np.inf, np.inf),) * model.dim,), terminal=True)
        super().__init__(None, model, (host,), ((None, None),) * model.dim)

    def __reduce__(self) -> tuple[Any, ...]:
        return BulkSystem, (self._model,)

    def _lookup(self, sites: np.ndarray) -> Cells:
        return Cells.filled(np.ones(len(sites), dtype=bool), self._model)

    def _bonds_from(self, sites: np.ndarray) -> list[Bonds]:
        site, vector, targets = neighbours(sites, self._model._bonds[0])
        return [model_bonds(self._model, sites[site], targets, vector)]

    @cached_property
    def _assembly(self) -> Assembly:
        return _section(self, self._bounds)

    def _cut(self, axis: int, start: int | None, stop: int | None) -> System:
        return SlicedSystem(self, axis, start, stop)

    def _describe(self) -> str:
        return f"BulkSystem({self._model!r})"


class SlicedSystem(System):
    """A crystal with surfaces, made by `System.slice`."""

    _parent: System

    def __init__(self, parent: System, axis: int, start: int | None, stop: int | None) -> None:
        old = parent._bounds[axis]
        starts, stops = ([value for value in pair if value is not None] for pair in zip(old, (start, stop)))
        new = (max(starts, default=None), min(stops, default=None))
        if starts and stops and max(starts) >= min(stops):
            raise GeometryError(f"No cell has {new[0]} <= {'xyz'[axis]} < {new[1]}: choose a start below the stop.")
        bounds = (*parent._bounds[:axis], new, *parent._bounds[axis + 1 :])
        if sum(pair.count(None) == 1 for pair in bounds) > 1:
            raise GeometryError(
                f"A cut across {'xyz'[axis]} would make a corner, which is not mostly invariant: only one axis may be "
                "half-infinite. Give the others both a start and a stop."
            )
        self._arguments = (axis, start, stop)
        self._uncut: System = parent._uncut if isinstance(parent, SlicedSystem) else parent
        low, high = (limit * np.inf if value is None else value for limit, value in zip((-1, 1), new))
        host = parent._parts[0]
        boxes = tuple(
            (*own[:axis], (max(own[axis][0], low), min(own[axis][1], high)), *own[axis + 1 :]) for own in host.boxes
        )
        parts = (replace(host, boxes=boxes, terminal=bool(np.isinf(boxes).any())), *parent._parts[1:])
        parts = tuple(replace(part, slots=tuple(s * (i != axis) for i, s in enumerate(part.slots))) for part in parts)
        super().__init__(parent, parent._model, parts, bounds)

    def __reduce__(self) -> tuple[Any, ...]:
        return SlicedSystem, (self._parent, *self._arguments)

    def _inside(self, sites: np.ndarray) -> np.ndarray:
        inside = np.ones(len(sites), dtype=bool)
        for axis in self._uncut._periodic - self._periodic:
            (start, stop) = self._bounds[axis]
            cells = sites[np.arange(len(sites)), self._uncut._slots[sites[:, 0], axis]]
            inside &= (start is None or cells >= start) & (stop is None or cells < stop)
        return inside

    def _lookup(self, sites: np.ndarray) -> Cells:
        cells = self._uncut._lookup(sites)
        cells.sizes[~self._inside(sites)] = 0
        return cells

    def _bonds_from(self, sites: np.ndarray) -> list[Bonds]:
        return [
            bonds.take(self._inside(bonds.columns)) for bonds in self._uncut._bonds_from(sites[self._inside(sites)])
        ]

    @cached_property
    def _assembly(self) -> Assembly:
        axis = self._surface_axis
        if axis is None:
            return _section(self._uncut, self._bounds)
        section = _section(self._uncut, self._bounds) if isinstance(self._uncut, BulkSystem) else self._uncut._assembly
        chain = ChainSolver(section, axis, self._store, *self._bounds[axis])
        return Assembly(self._slots, (Component(chain, self._own_axes(self._periodic)),))

    def _cut(self, axis: int, start: int | None, stop: int | None) -> System:
        cut = SlicedSystem(self, axis, start, stop)
        if isinstance(self._uncut, BulkSystem):
            return cut
        own = self._arguments[0]  # a changed section is cut only once, and last
        first = self._uncut if axis == own else self._uncut._cut(axis, start, stop)
        return first._cut(own, *cut._bounds[own])

    def _describe(self) -> str:
        axis, start, stop = self._arguments
        limits = [f"{name}={value}" for name, value in (("start", start), ("stop", stop)) if value is not None]
        return f".slice({'xyz'[axis]!r}, {', '.join(limits)})"


def _section(crystal: System, bounds: tuple[tuple[int | None, int | None], ...]) -> Assembly:
    """The cells across the finite axes, with all the other axes periodic."""
    model, finite = crystal._model, np.array([None not in pair for pair in bounds])
    limits = np.array([pair if None not in pair else (0, 1) for pair in bounds], dtype=np.int64)
    count = np.prod(np.diff(limits).astype(float))
    require_memory(
        count * len(model._bonds[0]) * (4 * model.norbs**2 + 20), f"A section of {count:,.0f} cells", "Make it smaller."
    )
    cells = padded(box(*(range(*pair) for pair in limits)).reshape(-1, model.dim))
    (bonds,) = crystal._bonds_from(cells)
    ends = bonds.columns[:, 1 : 1 + model.dim]
    inside = (~finite | ((ends >= limits[:, 0]) & (ends < limits[:, 1]))).all(axis=1)
    slots = crystal._slots.copy()
    slots[0, : model.dim] *= ~finite
    return Assembly(
        slots, (), cells, np.full(len(cells), model.norbs), (bonds if inside.all() else bonds.take(inside),)
    )
