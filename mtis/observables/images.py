"""The density of states between and above the atoms: ``-Im sum_ij w_i(r) G_ij conj(w_j(r)) / pi``.

Each point belongs to its nearest cell, its *home*. The orbitals that count are the same around every home: the
*stencil*. So is the set of their pairs, which leaves out those whose product is below the tolerance everywhere.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..errors import GeometryError, ModelError
from ..execution.blocks import Blocks
from ..execution.call import Call, Options, non_negative
from ..execution.structure import Structure
from ..limits import COORDINATE, require_memory
from ..services.kernels.forms import quadratic_forms
from ..services.kernels.indexing import Numbering, distinct
from ..services.kernels.threads import spread
from ..solvers.base import WIDTH
from ..symbolic.layout import real_array
from ..symbolic.model import definition_of
from ..symbolic.shapes import within
from .tails import Tail, Tails, distances, in_space

SAMPLED = 400  # points, which stand for all in the choice of the stencil
SHARE = 0.05  # of tol, relative to a point's largest term: smaller ones are left out, and there are many of those
FARTHEST = 60  # lattice vectors, within which each point must have an atom
BATCH_ELEMENTS = 200_000  # of the wave functions' values, which then stay in the processor's cache
VALUE_SECONDS = 1e-8  # a rough time for one of those


class _Orbitals(NamedTuple):
    """Orbitals around a home. Each is one of a given model, and counts where the cell is of that."""

    offsets: np.ndarray  # the place of its cell among the `_Stencil`'s
    models: np.ndarray
    numbers: np.ndarray  # in the cell
    channels: np.ndarray
    centres: np.ndarray
    tails: np.ndarray  # the place of its wave function

    def take(self, chosen: np.ndarray) -> _Orbitals:
        return _Orbitals(*(array[chosen] for array in self))


class _Stencil:
    """For points at these ``steps`` from their ``homes``."""

    def __init__(
        self, system: Structure, homes: np.ndarray, steps: np.ndarray, orbital: Any, radius: float | None, share: float
    ) -> None:
        """``homes`` has a row for each step."""
        self.system, self.radius, self.lattice = system, radius, in_space(system.model.lattice)
        self.models = _models_on_lattice(system)
        self.spread = max(np.linalg.norm(model.positions, axis=1).max() for model in self.models)
        self.steps, self.tails = steps, list[Tail]()
        nearest = self._nearest(homes)
        kinds = {model: Tails(definition_of(model), orbital) for model in self.models}
        reach = max(
            (own.tails[number].reach(nearest, share) for own in kinds.values() for number in own.shown), default=0
        )
        if (reach := min(reach, np.inf if radius is None else radius)) == np.inf:
            raise ModelError("The orbital's function does not decay: say how far it counts, with radius=.")
        self.offsets = self._offsets(reach)
        there = self.models_on((homes[:, None] + self.offsets).reshape(-1, WIDTH))[1].reshape(len(homes), -1)
        orbitals = self._orbitals(kinds)
        sizes = np.abs(self.values(orbitals, steps))
        counted = sizes * (orbitals.models[:, None] == there[:, orbitals.offsets].T)
        sizes = sizes / np.where(counted.any(axis=0), counted.max(axis=0, initial=0), np.inf)
        kept = sizes.max(axis=1) > share
        self.orbitals, self.sizes = orbitals.take(kept), sizes[kept]

    def models_on(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites in the parts that lie there, and the number of each one's model, or -1."""
        sites, cells = self.system.occupants(sites)
        numbers = np.full(len(sites), -1)
        for number, model in enumerate(self.models):
            numbers[(cells.sizes > 0) & (cells.models == model)] = number
        return sites, numbers

    def _offsets(self, reach: float) -> np.ndarray:
        """The cells that may have an orbital within this reach of a point."""
        middle = (self.steps.min(axis=0) + self.steps.max(axis=0)) / 2
        farthest = np.linalg.norm(self.steps - middle, axis=1).max() + reach + self.spread
        cells = within(self.lattice, farthest, middle, (), None)
        require_memory(len(cells) * len(self.steps) * WIDTH, "The orbitals around each point", "Give a smaller radius.")
        return np.pad(cells, [(0, 0), (1, WIDTH - 1 - cells.shape[1])])

    def _nearest(self, homes: np.ndarray) -> float:
        """How far a point may be from its nearest orbital."""
        spacing = np.linalg.norm(self.lattice, axis=1).min()
        for reach in spacing * np.geomspace(1, FARTHEST, 8):
            offsets = self._offsets(reach)
            numbers = self.models_on((homes[:, None] + offsets).reshape(-1, WIDTH))[1].reshape(len(homes), -1)
            apart = distances(self.steps, offsets[:, 1 : 1 + len(self.lattice)] @ self.lattice).T
            if (nearest := np.where(numbers >= 0, apart, np.inf).min(axis=1, initial=np.inf).max()) < np.inf:
                return float(nearest + self.spread)
        raise GeometryError(
            f"A point is more than {FARTHEST} cells from any atom. The points are Cartesian: check them."
        )

    def _orbitals(self, kinds: dict[Any, Tails]) -> _Orbitals:
        origins, found = self.offsets[:, 1 : 1 + len(self.lattice)] @ self.lattice, []
        for model, own in kinds.items():
            self.tails += dict.fromkeys(own.tails)
            number, offset = (grid.ravel() for grid in np.meshgrid(own.shown, np.arange(len(origins)), indexing="ij"))
            tails = np.array([self.tails.index(tail) for tail in own.tails])[number]
            models = np.full(len(number), self.models.index(model))
            found.append((offset, models, number, own.channels[number], origins[offset] + own.positions[number], tails))
        return _Orbitals(*map(np.concatenate, zip(*found)))

    def values(self, orbitals: _Orbitals, steps: np.ndarray) -> np.ndarray:
        """Of each orbital at each of these points."""
        order = np.argsort(orbitals.tails, kind="stable")
        pieces = [
            self.tails[own].at(steps, orbitals.centres[orbitals.tails == own]) for own in np.unique(orbitals.tails)
        ]
        values = (
            pieces[0] if len(pieces) == 1 else np.concatenate([np.zeros((0, len(steps))), *pieces])[np.argsort(order)]
        )
        return values if self.radius is None else values * (distances(steps, orbitals.centres) <= self.radius)

    def pairs(self, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The two orbitals of each pair that counts, once."""
        channels, found = self.orbitals.channels, [np.zeros((2, 0), dtype=np.int64)]
        for first, sizes in enumerate(self.sizes):
            large = ((sizes * self.sizes[first:]).max(axis=1) > share) & (channels[first:] == channels[first])
            found.append(np.stack([np.full(large.sum(), first), first + np.flatnonzero(large)]))
        first, second = np.concatenate(found, axis=1)
        return first, second


def _models_on_lattice(system: Structure) -> list[Any]:
    """All but those that only a part off the host's lattice is made of, such as a lead's metal."""
    apart = {part.model for part in system.parts if not part.on_lattice}
    apart -= {part.model for part in system.parts if part.on_lattice}
    return [model for model in system.models() if model.dim == system.model.dim and model not in apart]


class _Forms:
    """The blocks of G around all the homes, and each home's quadratic form in the orbitals' values."""

    def __init__(self, call: Call, stencil: _Stencil, homes: np.ndarray, share: float) -> None:
        self.orbitals, (self.first, self.second) = stencil.orbitals, stencil.pairs(share)
        used, self.cell_of = np.unique(self.orbitals.offsets, return_inverse=True)
        places, offsets = Numbering(WIDTH), stencil.offsets[used]
        self.site_of = places.add_sums(homes, offsets)
        sites, self.models = stencil.models_on(places.rows)
        # A pair is known by its first site and the step to its second.
        first, second = offsets[self.cell_of[self.first]], offsets[self.cell_of[self.second]]
        steps, step_of = distinct(np.concatenate([second - first, first - second]))
        self.ahead, self.back = step_of.reshape(2, -1)
        require_memory(len(sites) * len(steps) * WIDTH, "The pairs of cells under the points", "Ask for fewer points.")
        partners = places.add_sums(places.rows, steps, insert=False)
        site, step = np.nonzero((self.models >= 0)[:, None] & (np.append(self.models, -1)[partners] >= 0))
        self.block_of = np.full(partners.shape, -1, dtype=np.int32)
        self.block_of[site, step] = np.arange(len(site))
        self.empty = not len(site)
        if not self.empty:
            blocks = Blocks(call, max(stencil.models[number].norbs for number in np.unique(self.models[site])))
            self.read, self.query = blocks.among(sites, site, partners[site, step]), blocks.query()

    def coefficients(self, blocks: np.ndarray, homes: slice) -> tuple[np.ndarray, np.ndarray]:
        """For each of these homes and each pair: G from its second orbital to its first, and back."""
        orbitals, sites = self.orbitals, self.site_of[homes][:, self.cell_of]
        counts = self.models[sites] == orbitals.models
        weights = (counts[:, self.first] & counts[:, self.second]) * np.where(self.first == self.second, 0.5, 1)
        i, j = (orbitals.numbers[own].clip(max=blocks.shape[1] - 1) for own in (self.first, self.second))
        forward = blocks[self.block_of[sites[:, self.first], self.ahead], i, j]
        return weights * forward, weights * blocks[self.block_of[sites[:, self.second], self.back], j, i]


def ldos_at(system: Structure, energies: Any, given: Any, orbital: Any, radius: Any, options: Options) -> Any:
    """See `System.ldos_at`."""
    call, points = Call(system, energies, options), real_array(given, "The points", 1)
    if points.shape[-1] != 3 or not points.size:
        raise ModelError(f"The points are Cartesian, of the shape (..., 3) in any dimension, not {points.shape}.")
    lattice, flat = in_space(system.model.lattice), points.reshape(-1, 3)
    cells = np.rint(flat @ np.linalg.pinv(lattice)).clip(-COORDINATE, COORDINATE)
    homes, home_of = distinct(cells.astype(np.int64))
    homes = np.pad(homes, [(0, 0), (1, WIDTH - 1 - homes.shape[1])])
    order = np.argsort(home_of, kind="stable")
    steps, ends = (flat - cells @ lattice)[order], np.append(0, np.cumsum(np.bincount(home_of)))
    some = _sample(np.hstack([steps, cells[order]]))
    radius, share = None if radius is None else non_negative(radius, "radius"), SHARE * call.tol
    stencil = _Stencil(system, homes[home_of[order[some]]], steps[some], orbital, radius, share)
    forms, density = _Forms(call, stencil, homes, share), np.zeros((len(call.points.energies), len(flat)))
    if not forms.empty:
        for own, blocks in zip(density, forms.read(call.run(forms.query)[0], call.points)):
            own[order] = _density(stencil, forms, blocks, steps, ends)
    return call.shaped(density if system.has_overlaps else np.maximum(density, 0), points.shape[:-1])


def _sample(places: np.ndarray) -> np.ndarray:
    """Some of the points, with the outermost along each axis: within a cell, and among the cells."""
    chosen = np.random.default_rng(0).choice(len(places), min(SAMPLED, len(places)), replace=False)
    return np.unique(np.concatenate([chosen, places.argmin(axis=0), places.argmax(axis=0)]))


def _density(stencil: _Stencil, forms: _Forms, blocks: np.ndarray, steps: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """At the points, of which those of each home start at its entry in ``ends``."""
    count, density = len(stencil.orbitals.numbers), np.empty(len(steps))
    starts = np.arange(0, len(steps), max(1, BATCH_ELEMENTS // count))

    def work(part: slice) -> None:
        for start, stop in zip(starts[part], np.append(starts[1:], len(steps))[part]):
            homes = slice(np.searchsorted(ends, start, side="right") - 1, np.searchsorted(ends, stop))
            forward, backward = forms.coefficients(blocks, homes)
            values, rows, columns = stencil.values(stencil.orbitals, steps[start:stop]), forms.first, forms.second
            coefficients = (forward + backward).imag
            if np.iscomplexobj(values):  # the real and the imaginary parts, as twice as many orbitals
                values, odd = np.concatenate([values.real, values.imag]), (forward - backward).real
                rows, columns = np.concatenate([rows, rows + count] * 2), np.concatenate([columns, columns + count])
                columns = np.concatenate([columns, forms.second + count, forms.second])
                coefficients = np.hstack([coefficients, coefficients, -odd, odd])
            limits = ends[homes.start : homes.stop + 1].clip(start, stop) - start
            density[start:stop] = quadratic_forms(rows, columns, np.ascontiguousarray(coefficients), limits, values)

    spread(work, len(starts), BATCH_ELEMENTS * VALUE_SECONDS)
    return -density / np.pi
