"""One call of the user's: its energies, momenta and options, checked, and the blocks of G that it asks for."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..errors import GeometryError, ModelError, brief, suggestion
from ..limits import require_memory
from ..services.indexing import gather
from ..solvers.base import Collector, Flux, Pairs, Plan, Points, Solver, split_cells
from ..symbolic.hoppings import HERMITIAN_TOLERANCE
from ..symbolic.layout import real_array
from . import remote, running
from .deadline import Deadline
from .progress import watching
from .quantities import GreenBlocks
from .running import Query

if TYPE_CHECKING:
    from ..systems.system import System

DEFAULT_TOL = 1e-8


class Options(TypedDict, total=False):
    """The keywords that every result takes."""

    k_x: ArrayLike | None
    k_y: ArrayLike | None
    k_z: ArrayLike | None
    tol: float
    executor: Any
    progress: bool | None
    max_seconds: Any


def with_one_deadline(options: Options) -> Options:
    """The options for several calls that make up one result."""
    return options | Options(max_seconds=Deadline.of(options.get("max_seconds")))


class Sites(NamedTuple):
    """A user's sites, resolved."""

    rows: np.ndarray
    shape: tuple[int, ...]
    sizes: np.ndarray

    def orbitals(self) -> np.ndarray:
        """Rows of (site, orbital), in the order of a matrix's rows."""
        return np.ascontiguousarray(np.argwhere(np.arange(self.sizes.max(initial=1)) < self.sizes[:, None]))


def resolve(system: System, given: Any) -> Sites:
    """Check a user's sites."""
    rows, shape, cells = system._resolve(given)
    if not len(rows):
        raise GeometryError("There are no sites in this request: give at least one.")
    return Sites(rows, shape, cells.sizes)


def terminal_number(system: System, name: Any) -> int:
    """The number of the part that is this terminal."""
    if not isinstance(name, str) or name not in system.terminals:
        raise GeometryError(
            f"There is no terminal {name!r}; the terminals are {list(system.terminals)}. Only infinite parts are "
            "terminals." + suggestion(name, system.terminals)
        )
    return [part.name for part in system._parts].index(name)


def operator_matrix(operator: Any, sizes: np.ndarray, what: str = "operator") -> np.ndarray:
    """A Hermitian operator on the orbitals of a site; the identity for None."""
    if operator is None:
        return np.eye(sizes.max())
    try:
        matrix = np.array(operator, dtype=complex)
    except (TypeError, ValueError):
        matrix = np.array(np.nan)
    if isinstance(operator, str):
        raise ModelError(f"The {what} must be a matrix; mtis.discretize({operator!r}).H0 makes one from a formula.")
    if any(matrix.shape != (size, size) for size in np.unique(sizes).tolist()):
        raise ModelError(
            f"The {what} has the shape {matrix.shape}, but these sites have {np.unique(sizes).tolist()} orbitals: "
            "match them."
        )
    if not np.abs(matrix - matrix.conj().T).max() <= HERMITIAN_TOLERANCE * np.abs(matrix).max():
        raise ModelError(f"The {what} must be a finite Hermitian matrix, not {brief(matrix.tolist())}.")
    return matrix


def non_negative(value: Any, what: str) -> float:
    """One finite number that is not negative."""
    array = real_array(value, what)
    if array.ndim or array < 0:
        raise ModelError(f"The {what} must be one number, 0 or more, not {brief(value)}.")
    return float(array)


class Call:
    """The points of a call, flat; `shaped` gives a result their shape back."""

    def __init__(self, system: System, energies: ArrayLike, options: Options, *, real: str = "") -> None:
        """``real`` names the quantity if it exists only at real energies."""
        for name in set(options) - set(Options.__annotations__):
            hint = " For a broadening, give the energy an imaginary part." * (name in ("eta", "broadening"))
            raise TypeError(f"There is no option {name!r}.{hint or suggestion(name, Options.__annotations__)}")
        self.system, self.executor, self.progress = system, options.get("executor"), options.get("progress")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise ModelError(
                f"executor must be a concurrent.futures executor or a Dask client, not {brief(repr(self.executor))}."
            )
        self.tol = non_negative(options.get("tol", DEFAULT_TOL), "tolerance tol")
        self.deadline = Deadline.of(options.get("max_seconds"))
        if not 0 < self.tol < 1:
            raise ModelError(f"tol is a relative error between 0 and 1, such as 1e-8, not {self.tol:g}.")
        given: dict[int, Any] = {axis: options.get(f"k_{name}") for axis, name in enumerate("xyz")}
        momenta = {axis: real_array(k, f"k_{'xyz'[axis]}") for axis, k in given.items() if k is not None}
        for axis in momenta.keys() - system._periodic:
            raise GeometryError(
                f"k_{'xyz'[axis]} is not conserved here; the periodic axes are {list(system.periodic)}. Leave it out, "
                "or ask the system before the cut or change that breaks it."
            )
        self.axes = frozenset(momenta)
        try:
            arrays = np.broadcast_arrays(_energies(energies, real), *momenta.values())
        except ValueError as error:
            if isinstance(error, ModelError):
                raise
            shapes = [np.shape(energies), *(k.shape for k in momenta.values())]
            raise ModelError(
                f"The energies and momenta have the shapes {shapes}, which do not broadcast: add axes with None."
            ) from None
        self.shape = arrays[0].shape
        require_memory(3.0 * arrays[0].size, f"A call at {arrays[0].size:,} points", "Ask for fewer at a time.")
        self.points = Points(arrays[0].flatten(), np.zeros((arrays[0].size, 3)))
        for axis, k in zip(momenta, arrays[1:]):
            self.points.momenta[:, axis] = k.ravel()
        self.slots = system._slots * np.array([axis in self.axes for axis in range(3)])

    @property
    def solver(self) -> Solver:
        """The system's solver at these momenta."""
        return self.system._solver(self.axes)

    def require_all_momenta(self, what: str) -> None:
        """Refuse a call that leaves a conserved momentum out."""
        if missing := [f"k_{'xyz'[axis]}=" for axis in sorted(self.system._periodic - self.axes)]:
            raise GeometryError(f"{what} of a periodic system depend on momentum: give {' and '.join(missing)}.")

    def shaped(self, values: np.ndarray, shape: tuple[int, ...] | None = None) -> Any:
        """With the points' shape in front; a single number comes as a scalar."""
        return values.reshape(self.shape + (values.shape[1:] if shape is None else shape))[()]

    def run(self, query: Query, points: Points | None = None, tol: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Values and errors of a query, at the call's points or at others.

        Other points are part of a larger sum, whose caller keeps to the deadline.
        """
        deadline = self.deadline if points is None else None
        points = self.points if points is None else points
        require_memory(
            2.0 * len(points.energies) * np.prod(query.shape),
            "The result",
            "Ask for fewer sites or energies at a time.",
        )
        return running.run(
            query,
            points,
            np.full(len(points.energies), self.tol if tol is None else tol),
            self.executor,
            self.progress,
            deadline,
        )

    def each(self, tasks: list[Callable[[System], Any]]) -> list[Any]:
        """The results of functions of the system, one for each point; None for those that the deadline cut off."""
        results = {}
        with watching(len(tasks), self.progress) as watch, self.deadline.stopping():
            own = ((number, task(self.system)) for number, task in enumerate(tasks))
            for number, result in own if self.executor is None else remote.spread(self.executor, self.system, tasks):
                results[number] = result
                watch.advance(1)
        return [results.get(number) for number in range(len(tasks))]

    def blocks(self, width: int, flux: Flux | None = None) -> Blocks:
        """An empty request for blocks."""
        return Blocks(self, int(width), flux)


class Blocks:
    """Blocks of G between a user's sites. Each request returns a function that reads its answer from the values."""

    def __init__(self, call: Call, width: int, flux: Flux | None) -> None:
        self.call, self.width, self.flux, self.collector = call, width, flux, Collector(call.solver)
        self.samples: list[np.ndarray] = []

    def _home(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        home, cells = split_cells(sites, self.call.slots)
        self.samples.append(home[np.unique(np.linspace(0, len(home) - 1, 3).astype(int))])
        return home, cells

    def matrix(self, rows: Sites, columns: Sites) -> Callable[[np.ndarray, Points], np.ndarray]:
        """The matrix between all these orbitals."""
        count = float(rows.sizes.sum()) * float(columns.sizes.sum())
        require_memory(
            count * (1.25 + len(self.call.points.energies)),
            f"G between {len(rows.rows):,} and {len(columns.rows):,} sites",
            "Ask for fewer; ldos needs no such matrix.",
        )
        (row_home, row_cells), (column_home, column_cells) = self._home(rows.rows), self._home(columns.rows)
        index, left, right = self.collector.product(row_home, column_home), rows.orbitals(), columns.orbitals()

        def read(values: np.ndarray, points: Points) -> np.ndarray:
            matrix = gather(values, index, left, right)
            if row_cells.any() or column_cells.any():
                matrix *= np.exp(1j * points.momenta @ row_cells[left[:, 0]].T)[:, :, None]
                matrix *= np.exp(-1j * points.momenta @ column_cells[right[:, 0]].T)[:, None, :]
            return matrix

        return read

    def zipped(self, rows: np.ndarray, columns: np.ndarray) -> Callable[[np.ndarray, Points], np.ndarray]:
        """The padded block between each row and its column."""
        require_memory(
            len(rows) * self.width**2.0 * len(self.call.points.energies), "The result", "Ask for fewer sites at a time."
        )
        (row_home, row_cells), (column_home, column_cells) = self._home(rows), self._home(columns)
        index, cells = self.collector.zipped(row_home, column_home), row_cells - column_cells

        def read(values: np.ndarray, points: Points) -> np.ndarray:
            return (
                values[:, index] * np.exp(1j * points.momenta @ cells.T)[:, :, None, None]
                if cells.any()
                else values[:, index]
            )

        return read

    def query(self) -> Query:
        """All that was asked for, and a few on-site blocks, which bound from below the size that tol refers to."""
        sample = np.concatenate(self.samples)
        shallow = self.call.solver.shallow(sample)
        shown = slice(len(self.collector))
        self.collector.zipped(*[sample[shallow] if shallow.any() else sample[:1]] * 2)
        pairs = self.collector.pairs(self.width, self.flux)
        quantity = GreenBlocks(np.flatnonzero(pairs.rows == pairs.columns), self.flux is not None, shown)
        shape = (len(pairs.rows), pairs.width, pairs.width)
        return Query(self.call.system, self.call.axes, partial(_blocks_plan, pairs), shape, quantity)


def _blocks_plan(pairs: Pairs, system: System, axes: frozenset[int]) -> Plan:
    return system._solver(axes).plan(pairs)


def _energies(given: Any, real: str) -> np.ndarray:
    try:
        energies = np.array(given, dtype=complex) + 0.0
    except (TypeError, ValueError, OverflowError):
        energies = np.array(np.nan)
    if isinstance(given, str) or not np.isfinite(energies).all():
        raise ModelError(f"An energy must be a finite number, not {brief(repr(given))}.")
    if (energies.imag < 0).any():
        raise ModelError(
            "An energy has Im E < 0. G is the retarded function; the advanced one is its adjoint at conj(E)."
        )
    if real and energies.imag.any():
        raise ModelError(f"{real} exists only at real energies: leave the broadening out; none is needed.")
    return energies
