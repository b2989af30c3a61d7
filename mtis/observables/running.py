"""Running a query at many points: in pieces, on threads or an executor, with a progress bar, and until tol holds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import AccuracyWarning, DivergenceWarning, warn
from ..services import compiled
from ..services.context import changed, current
from ..services.integration import Samples
from ..solvers.base import Pairs, Plan, Points
from . import remote
from .deadline import Deadline
from .progress import watching
from .quantities import Quantity
from .settling import NARROW_MARGIN, Settled, Settling

if TYPE_CHECKING:
    from ..systems.system import System

PIECE_SECONDS = 0.4
PIECE_ELEMENTS = 4_000_000
LARGE = 1000  # an equation with more unknowns is best left to BLAS's own threads, one point at a time
HURRIED_SECONDS = (0.05, 1e-4)  # for a piece without integrals, and with them, which may take far longer than it seems
REMOTE_TASKS = 64
SHOWN = 4  # points in a warning


@dataclass(frozen=True)
class Query:
    """What to compute at each point. It can be pickled."""

    system: System
    axes: frozenset[int]
    planner: Callable[[Any, frozenset[int]], Plan]
    shape: tuple[int, ...]
    quantity: Quantity

    def settling(self) -> Settling:
        """The function from points and tolerances to results."""
        return Settling(self.system._solver(self.axes), self.planner(self.system, self.axes), self.quantity)


def run(
    query: Query,
    points: Points,
    tol: np.ndarray,
    executor: Any,
    progress: bool | None,
    deadline: Deadline | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and their errors. A point at which they diverge gives nan; that, and a missed tol, is warned of.

    With a ``deadline``, so does one that was not reached in time.
    """
    count, solver, deadline = len(points.energies), query.system._solver(query.axes), deadline or Deadline()
    if not count:
        return np.empty((0, *query.shape), dtype=complex), np.zeros(0)
    passes = deadline.tolerances(tol.max()) if solver.integrals > 1 else [tol.max()]
    result, finished = None, np.zeros(count, dtype=bool)
    with watching(count, progress) as watch, deadline.stopping():
        for rough in [*passes[:-1], 0.0]:
            for part, own in _pieces(query, points, np.maximum(tol, rough), executor, deadline.seconds < np.inf):
                if len(own.errors) == count:
                    result = own
                else:
                    result = result or _unknown(count, query.shape)
                    for whole, piece in zip(result, own):
                        whole[part] = piece
                finished[part] = not rough
                watch.advance(0 if rough else len(own.errors))
    result = result or _unknown(count, query.shape)
    _report(query, points, result.relative, tol, finished, deadline)
    return result.values, result.errors


def _unknown(count: int, shape: tuple[int, ...]) -> Settled:
    return Settled(np.full((count, *shape), complex(np.nan, np.nan)), np.full(count, np.inf), np.full(count, np.inf))


def _pieces(
    query: Query, points: Points, tol: np.ndarray, executor: Any, hurried: bool
) -> Iterator[tuple[slice, Settled]]:
    """The results for some of the points at a time. In a ``hurried`` call, no slow point holds many others back."""
    count, solver = len(tol), query.system._solver(query.axes)
    nested = solver.integrals > 1 and count <= 2
    workers = REMOTE_TASKS if executor is not None and not nested else compiled.cores() if solver.integrals else 1
    seconds = count * solver.seconds
    if executor is None and solver.shares_work(points, tol * NARROW_MARGIN):
        seconds = 0.0
    piece_seconds = HURRIED_SECONDS[solver.integrals > 0] if hurried else PIECE_SECONDS
    pieces = max(seconds / piece_seconds, count * np.prod(query.shape) / PIECE_ELEMENTS, 1)
    workers = 1 if executor is None and (seconds < 3e-3 or nested or solver.unknowns > LARGE) else workers
    pieces = min(count, workers * int(np.ceil(pieces / workers)))
    # Neighbouring energies cost alike, so each piece takes every n-th.
    parts = [
        slice(i, None, pieces) if solver.integrals else slice(count * i // pieces, count * (i + 1) // pieces)
        for i in range(pieces)
    ]
    if executor is not None and not nested:
        recipe = {name: value for name, value in vars(query).items() if name != "system"}
        tasks = [partial(_settle_alone, recipe, points.take(part), tol[part]) for part in parts]
        results = remote.spread(executor, query.system, tasks, [points.take(part) for part in parts])
    else:
        delegate, work = None if executor is None else partial(_delegate, executor, query.system), query.settling()
        results = _local(
            [partial(work, points.take(part), tol[part]) for part in parts], min(workers, pieces), delegate
        )
    for number, result in results:
        yield parts[number], result


def _local(tasks: list[Callable[[], Any]], workers: int, delegate: Any) -> Iterator[tuple[int, Any]]:
    if workers == 1:
        for number, task in enumerate(tasks):
            current().heartbeat()
            with changed(delegate=delegate):
                result = task()
            yield number, result
        return
    yield from compiled.side_by_side(tasks)


def _settle_alone(recipe: dict[str, Any], points: Points, tol: np.ndarray, system: System) -> Any:
    """`Settling` on a worker, which has its own copy of the system."""
    query = Query(system, **recipe)
    return query.settling()(points, tol)


def _delegate(executor: Any, root: System, store: Any, axes: frozenset[int], pairs: Pairs) -> Plan:
    """A plan that has the executor do the inner integrals of the system that owns ``store``."""
    system = next(system for system in root._graph() if system._store is store)

    def plan(points: Points, tol: np.ndarray) -> Samples:
        parts = np.array_split(np.arange(len(tol)), min(16, -(-len(tol) // 24)))
        tasks = [partial(_inner_integrals, axes, pairs, points.take(part), tol[part]) for part in parts]
        results = dict(remote.spread(executor, system, tasks, [points.take(part) for part in parts]))
        return Samples(*map(np.concatenate, zip(*(results[number] for number in range(len(parts))))))

    return plan


def _inner_integrals(axes: frozenset[int], pairs: Pairs, points: Points, tol: np.ndarray, system: Any) -> Samples:
    with changed(integrating=True):
        return system._solver(axes).plan(pairs)(points, tol)


def _report(
    query: Query, points: Points, relative: np.ndarray, tol: np.ndarray, finished: np.ndarray, deadline: Deadline
) -> None:
    def where(chosen: np.ndarray) -> str:
        places = []
        for i in chosen[:SHOWN]:
            energy = points.energies[i]
            momenta = "".join(f", k_{'xyz'[a]} = {points.momenta[i, a]:.8g}" for a in sorted(query.axes))
            places.append(f"E = {energy if energy.imag else energy.real:.12g}{momenta}")
        return "; ".join(places) + (f" and {len(chosen) - SHOWN} more points" if len(chosen) > SHOWN else "")

    def doubt(chosen: np.ndarray) -> str:
        worst = relative[chosen].max()
        amount = f"by up to {worst:.1e} of its size" if worst < 1 else "by as much as its size"
        return f"{query.quantity.name} at {where(chosen)} is uncertain {amount}"

    if len(diverging := np.flatnonzero(np.isnan(relative))):
        warn(
            f"{query.quantity.name} diverges at {where(diverging)}, as it does on a van Hove point, a flat band or a "
            "bound state; the result there is nan. Move the energy a little, or give it an imaginary part.",
            DivergenceWarning,
        )
    if len(missed := np.flatnonzero((relative > tol) & finished)):
        warn(f"{doubt(missed)}, so tol = {tol[missed[0]]:g} was not reached. {query.quantity.cause}", AccuracyWarning)
    rough, absent = (
        np.flatnonzero(~finished & which) for which in ((relative > tol) & (relative < np.inf), np.isinf(relative))
    )
    consequences = [f"{doubt(rough)}."] if len(rough) else []
    consequences += [f"There is no result yet at {where(absent)}, which reads nan."] if len(absent) else []
    deadline.warn(" ".join(consequences) or "The results so far meet tol.")
