"""What every system is: a geometry, the verbs that extend it, and a solver for each set of conserved momenta."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import hooks, limits
from ..solvers.assembly import Assembly, Component
from ..solvers.base import Solver
from ..solvers.cache import CacheInfo, Store
from ..solvers.choice import solver_for
from ..symbolic.model import Model
from .geometry import Geometry
from .results import Results
from .sites import Part, axis_number, bound

if TYPE_CHECKING:
    from .edit import Edit

Bounds = tuple[tuple[int | None, int | None], ...]


class System(Geometry, Results, hooks.Displayed):
    """A crystal with a finite number of changes. Immutable and lazy: building one computes nothing.

    Start from `BulkSystem`, and chain `slice`, `add_layer`, `add_wire` and `glue`.

    Energies may be arrays, and lead the result's shape. The ``**options`` of every result are:

    ``k_x``, ``k_y``, ``k_z``
        Keep this momentum, a phase per cell, resolved. It broadcasts with the energies.
    ``tol``
        The error allowed in G, relative to its largest on-site element on the sites asked for. Default ``1e-8``.
    ``executor``
        A ``concurrent.futures`` executor or a Dask client to spread the work over.
    ``progress``
        True or False to show or hide the bar, which by default appears after two seconds in a terminal or notebook.
    ``max_seconds``
        Stop by then, with the best values so far, ``nan`` where there is none, and an `AccuracyWarning`.
    """

    _verb = ""  # add_layer, add_wire or glue, if one of them made this system
    _changes: tuple[Any, ...] = ()
    _edit: Edit

    def __init__(self, parent: System | None, model: Model, parts: tuple[Part, ...], bounds: Bounds) -> None:
        self._parent, self._model, self._parts, self._bounds = parent, model, parts, bounds
        self._periodic = frozenset(axis for axis, slot in enumerate(parts[0].slots) if slot)
        self._surface_axis = next((axis for axis, pair in enumerate(bounds) if pair.count(None) == 1), None)
        self._sources = [] if parent is None else [parent]
        self._store = Store()
        self._solvers: dict[frozenset[int], Solver] = {}

    @property
    def model(self) -> Model:
        """The host's model."""
        return self._model

    @property
    def periodic(self) -> tuple[str, ...]:
        """The axes along which the system is still invariant, whose momenta may be resolved."""
        return tuple("xyz"[axis] for axis in sorted(self._periodic))

    @property
    def terminals(self) -> tuple[str, ...]:
        """The names of the infinite parts; an infinite host is ``"bulk"`` and comes first."""
        return tuple(part.name for part in self._parts if part.terminal)

    def slice(self, axis: str = "x", start: int | None = None, stop: int | None = None) -> System:
        """Keep the cells with ``start <= axis < stop``; with neither bound, ``start=0``.

        With both the system is finite along that axis, so slabs, ribbons, rods and flakes are chained slices. At most
        one axis may be half-infinite.
        """
        start, stop = bound(start, "start"), bound(stop, "stop")
        return self._cut(axis_number(axis, self._model.dim), 0 if start is None and stop is None else start, stop)

    def add_layer(self, *changes: Any, normal: str | None = None) -> System:
        """Repeat the changes along every periodic axis but the ``normal``: the sliced axis, else x.

        With no changes, deposit one more layer of the crystal on the surface.
        """
        from . import modified

        return modified.add_layer(self, changes, normal)

    def add_wire(self, *changes: Any, along: str | None = None) -> System:
        """Repeat the changes along one axis, by default the last periodic one.

        With no changes, lay one row of the crystal's cells on the surface.
        """
        from . import modified

        return modified.add_wire(self, changes, along)

    def glue(self, *changes: Any) -> System:
        """Make the changes once: impurities, vacancies, molecules, electrodes.

        Examples
        --------
        >>> device = mtis.BulkSystem(mtis.models.square()).slice().glue({(0, 2): 0.5}, mtis.Lead((0, 0), name="tip"))
        >>> device.terminals
        ('bulk', 'tip')
        """
        from . import modified

        return modified.extend(self, "glue", frozenset(), changes)

    def cache_info(self) -> CacheInfo:
        """The one-dimensional problems solved by this system and those it was built from, and the memory kept."""
        stores = [system._store for system in self._graph()]
        nbytes = sum(record.nbytes for store in stores for record in store.snapshot())
        return CacheInfo(sum(store.solves for store in stores), nbytes, limits.CACHE_BYTES)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the chain, with all that it has computed, to one HDF5 file for `mtis.load`."""
        hooks.call("io.saved", "save", self, path)

    @cached_property
    @abstractmethod
    def _assembly(self) -> Assembly:
        """The normal form at the momenta along all the periodic axes."""

    @abstractmethod
    def _cut(self, axis: int, start: int | None, stop: int | None) -> System:
        """`slice`, with checked arguments."""

    @abstractmethod
    def _describe(self) -> str:
        """The last link of the chain, as it is typed."""

    def _models(self) -> list[Model]:
        return [self._model] if self._parent is None else self._parent._models()

    @cached_property
    def _has_overlaps(self) -> bool:
        return self._model._overlap is not None if self._parent is None else self._parent._has_overlaps

    def _with_bonds(self, bonds: list[Any]) -> System:
        from . import modified

        return modified.extend(self, "add_layer", self._periodic, [modified.RawBonds(bonds)])

    def _solver(self, axes: frozenset[int]) -> Solver:
        """The solver that conserves the momenta along ``axes``."""
        if axes not in self._solvers:
            bulk = list(self._chain())[-1]
            self._solvers[axes] = solver_for(self._assembly, axes, self._store, self._solver, bulk._solver)
        return self._solvers[axes]

    def _assembly_at(self, axes: frozenset[int]) -> Assembly:
        """The normal form at fewer momenta: one component, in which the others are integrated out."""
        if axes == self._periodic:
            return self._assembly
        return Assembly(
            self._slots * np.isin(range(3), list(axes)), (Component(self._solver(axes), self._own_axes(axes)),)
        )

    @staticmethod
    def _own_axes(axes: frozenset[int]) -> tuple[int, ...]:
        return tuple(axis if axis in axes else -1 for axis in range(3))

    def _chain(self) -> Iterator[System]:
        """This system, its parent, and so on down to the bulk."""
        system: System | None = self
        while system is not None:
            yield system
            system = system._parent

    def _graph(self) -> list[System]:
        """This system and all that it was built from, each once and after its own sources."""
        found: dict[System, None] = {}
        for system in reversed(list(self._chain())):
            for part in system._sources[1:]:
                found.update(dict.fromkeys(part._graph()))
            found[system] = None
        return list(found)

    def __repr__(self) -> str:
        return "\n    ".join(system._describe() for system in reversed(list(self._chain())))
