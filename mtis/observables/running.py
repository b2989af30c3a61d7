"""Running a query at many points: in pieces, on threads or an executor, with a progress bar, and until tol holds."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import AccuracyWarning, DivergenceWarning, warn
from ..services import compiled
from ..services.context import changed, current
from ..services.integration import Samples
from ..solvers.base import LEAST_SIZE, Pairs, Plan, Points, size_floor
from . import remote
from .settling import NARROW_MARGIN, Settling

if TYPE_CHECKING:
    from ..systems.system import System

PIECE_SECONDS = 0.4
PIECE_ELEMENTS = 4_000_000
LARGE = 1000  # an equation with more unknowns is best left to BLAS's own threads, one point at a time
BAR_DELAY = 2.0


@dataclass(frozen=True)
class Query:
    """What to compute at each point. It can be pickled."""

    system: System
    axes: frozenset[int]
    planner: Callable[[Any, frozenset[int]], Plan]
    shape: tuple[int, ...]
    onsite: np.ndarray | None = None  # for blocks of G, those that tol refers to
    floor: float = 0.0  # otherwise to the largest value; and at least to this, which for blocks is in inverse hoppings

    def settling(self) -> Settling:
        """The function from points and tolerances to results."""
        return Settling(self.system._solver(self.axes), self.planner(self.system, self.axes), self.judge)

    @np.errstate(all="ignore")
    def judge(self, samples: Samples, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The errors, and the same relative to what tol refers to."""
        errors = samples.errors
        return errors, np.nan_to_num(errors / self.sizes(samples.values, points), nan=np.inf, posinf=np.inf)

    def sizes(self, values: np.ndarray, points: Points) -> np.ndarray:
        """What tol is relative to, at each point."""
        if self.onsite is None:
            return np.fmax(np.abs(values).reshape(len(values), -1).max(axis=1, initial=0), self.floor)
        onsite = values if len(self.onsite) == values.shape[1] else values[:, self.onsite]
        floor = size_floor(self.system._solver(self.axes), points, self.floor or LEAST_SIZE)
        return np.fmax(np.abs(onsite).reshape(len(values), -1).max(axis=1, initial=0), floor)


def run(
    query: Query, points: Points, tol: np.ndarray, executor: Any, progress: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """The values and their errors. A point at which they diverge gives nan; that, and a missed tol, is warned of."""
    count, solver = len(points.energies), query.system._solver(query.axes)
    values, errors, missed = np.empty((count, *query.shape), dtype=complex), np.zeros(count), np.zeros(count)
    if not count:
        return values, errors
    nested = solver.integrals > 1 and count <= 2
    workers = 64 if executor is not None and not nested else compiled.cores() if solver.integrals else 1
    seconds = count * solver.seconds
    if executor is None and solver.shares_work(points, tol * NARROW_MARGIN):
        seconds = 0.0
    pieces = max(seconds / PIECE_SECONDS, count * np.prod(query.shape) / PIECE_ELEMENTS, 1)
    workers = 1 if executor is None and (seconds < 3e-3 or nested or solver.unknowns > LARGE) else workers
    pieces = min(count, workers * int(np.ceil(pieces / workers)))
    # Neighbouring energies cost alike, so each piece takes every n-th.
    parts = [
        slice(i, None, pieces) if solver.integrals else slice(count * i // pieces, count * (i + 1) // pieces)
        for i in range(pieces)
    ]
    with watching(count, progress) as watch:
        if executor is not None and not nested:
            recipe = {name: value for name, value in vars(query).items() if name != "system"}
            tasks = [partial(_settle_alone, recipe, points.take(part), tol[part]) for part in parts]
            results = remote.spread(executor, query.system, tasks, [points.take(part) for part in parts])
        else:
            delegate = None if executor is None else partial(_delegate, executor, query.system)
            work = query.settling()
            results = _local(
                [partial(work, points.take(part), tol[part]) for part in parts], min(workers, pieces), delegate
            )
        for number, (own_values, own_errors, relative) in results:
            if pieces == 1:
                values, errors, missed = own_values, own_errors, relative
            else:
                values[parts[number]], errors[parts[number]], missed[parts[number]] = own_values, own_errors, relative
            watch.advance(len(own_errors))
    _report(query, points, missed, tol)
    return values, errors


def _local(tasks: list[Callable[[], Any]], workers: int, delegate: Any) -> Iterator[tuple[int, Any]]:
    if workers == 1:
        for number, task in enumerate(tasks):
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


def _report(query: Query, points: Points, relative: np.ndarray, tol: np.ndarray) -> None:
    def where(chosen: np.ndarray) -> str:
        places = []
        for i in chosen[:4]:
            energy = points.energies[i]
            momenta = "".join(f", k_{'xyz'[a]} = {points.momenta[i, a]:.8g}" for a in sorted(query.axes))
            places.append(f"E = {energy if energy.imag else energy.real:.12g}{momenta}")
        return "; ".join(places) + f" and {len(chosen) - 4} more points" * (len(chosen) > 4)

    if len(diverging := np.flatnonzero(np.isnan(relative))):
        warn(
            f"G diverges at {where(diverging)}, as it does at a van Hove point, a flat band or a bound state; the "
            "result there is nan. Move the energy a little, or give it an imaginary part.",
            DivergenceWarning,
        )
    if len(missed := np.flatnonzero(relative > tol)):
        warn(
            f"tol = {tol[missed[0]]:g} was not reached at {where(missed)}: the relative error is up to "
            f"{relative[missed].max():.1e}. Round-off limits the accuracy close to a pole or a band edge; raise tol, "
            "or move the energy.",
            AccuracyWarning,
        )


class Watch:
    """A progress bar that appears only once a call has proved to be long."""

    def __init__(self, total: int, progress: bool | None) -> None:
        self.total, self.done, self.started = total, 0, time.monotonic()
        self.delay = BAR_DELAY if progress is None else 0.0 if progress else np.inf
        self.bar: Any = None

    def advance(self, done: int = 0) -> None:
        """Count finished points; with none, just show that the call is alive."""
        self.done += done
        if self.bar is None and time.monotonic() - self.started >= self.delay:
            self.bar = _new_bar(self.total)
            self.bar.start_t -= time.monotonic() - self.started
        if self.bar is not None:
            self.bar.update(self.done - self.bar.n)


def _new_bar(total: int) -> Any:
    import warnings

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets tqdm complains, and then shows a text bar, which will do
        from tqdm.auto import tqdm
    return tqdm(total=total, desc="mtis", unit="point", miniters=0, mininterval=0.25, smoothing=0, leave=False)


@contextmanager
def watching(total: int, progress: bool | None) -> Iterator[Watch]:
    """Show one bar for the block; calls within it only keep that bar alive."""
    outer = current()
    watch = Watch(total, False if outer.watched else progress)
    try:
        with changed(watched=True, heartbeat=outer.heartbeat if outer.watched else watch.advance):
            yield watch
    finally:
        if watch.bar is not None:
            watch.bar.close()
