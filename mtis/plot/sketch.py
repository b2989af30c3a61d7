"""A drawing of a system's geometry."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from ..errors import GeometryError
from ..solvers.assembly import numbered
from ..solvers.base import NO_SITES, WIDTH
from ..systems.system import System
from .common import atoms, axes, origins, plain

KINDS = {"add_layer": ("layer", "tab:green"), "add_wire": ("wire", "tab:red"), "glue": ("impurity", "tab:purple")}
PART_COLOURS = ("tab:orange", "tab:blue", "tab:brown", "tab:pink", "tab:olive", "tab:cyan")
MOST_SITES = 60_000


def geometry(system: System, *, margin: int = 4, ax: Any = None) -> Any:
    """The atoms and bonds around all the changes, in 2D or 3D. Infinite directions fade out over ``margin`` cells.

    Layers, wires, impurities and each attached part have their own colour, a vacancy is a ring, and the shades of the
    host tell its kinds of atom apart. Returns the atoms' artist.
    """
    if not isinstance(margin, int) or margin < 1:
        raise GeometryError(f"margin must be a positive number of cells, not {margin!r}.")
    edits = [(member._verb, member._edit) for member in reversed(list(system._chain())) if member._verb]
    changed = [
        np.concatenate([NO_SITES, edit._changed.rows, *(_added(edit, bonds) for bonds in edit.bonds)])
        for _, edit in edits
    ]
    contacts = [bonds.rows for _, edit in edits for bonds in edit.bonds]
    sites, fading = _window(system, np.concatenate([NO_SITES, *changed, *contacts]), edits, margin)
    cells, places = system._lookup(sites), origins(system, sites)
    kinds = np.array(
        [
            ("", "0.45") if number == 0 else (system._parts[number].name, PART_COLOURS[(number - 1) % 6])
            for number in sites[:, 0]
        ],
        dtype=object,
    )
    for (verb, edit), own in zip(edits, changed):
        known = np.flatnonzero(sites[:, 0] < len(edit._parts))
        kinds[known[numbered(edit.home(own)).find(edit.home(sites[known])) >= 0]] = KINDS[verb]
        if verb == "glue":
            kinds[known[numbered(edit.filled).find(sites[known]) >= 0]] = ("filled", "tab:cyan")
    legend, species = {}, list(dict.fromkeys(label for label in system.model.labels if not label.isdigit()))
    points, faces, edges, spots = [], [], [], np.zeros((len(sites), max(cells.sizes), 3))
    for site, (present, model, (name, colour)) in enumerate(zip(cells.present(), cells.models, kinds)):
        offsets, owner = (
            atoms(model)
            if system._parts[sites[site, 0]].on_lattice
            else (np.zeros((1, 3)), np.zeros(model.norbs, dtype=int))
        )
        spots[site, : len(owner)] = places[site] + offsets[owner]
        for atom, offset in enumerate(offsets):
            label = model.labels[int(np.argmax(owner == atom))]
            shade = (
                str(0.2 + 0.5 * species.index(label) / max(1, len(species) - 1))
                if label in species and not name
                else colour
            )
            there = present[: len(owner)][owner == atom].any()
            legend[(name or (label if label in species else "crystal")) if there else "vacancy"] = (
                shade if there else "w",
                shade,
            )
            points.append(places[site] + offset)
            edges.append(to_rgba_array(shade, fading[site])[0])
            faces.append(edges[-1] if there else (1, 1, 1, 1))
    dim = 3 if np.ptp(points, axis=0)[2] > 1e-9 else 2
    ax = axes(ax, **({"projection": "3d"} if dim == 3 else {}))
    if dim == 3 and ax.name != "3d":
        raise GeometryError("This system is drawn in 3D: make its axes with fig.add_subplot(projection='3d').")
    segments, shades = _bonds(system, sites, spots, cells.present(), fading)
    lines = (Line3DCollection if dim == 3 else LineCollection)(
        list(segments[..., :dim]), colors=shades, linewidths=0.7, zorder=1
    )
    ax.add_collection(lines)
    size = float(
        np.clip(
            480 * ax.bbox.width * ax.bbox.height / ax.figure.dpi**2 / len(points) ** (2 / dim) / (dim - 1) ** 2, 4, 70
        )
    )
    artist = ax.scatter(
        *np.array(points).T[:dim],
        s=size,
        facecolors=faces,
        edgecolors=edges,
        zorder=2,
        **({"depthshade": False} if dim == 3 else {}),
    )
    ax.set(**{f"{axis}label": axis for axis in "xyz"[:dim]}, aspect="equal", title=plain(system.model._layout.face))
    handles = [
        Line2D([], [], marker="o", linestyle="", markerfacecolor=face, markeredgecolor=edge)
        for face, edge in legend.values()
    ]
    ax.legend(
        handles, list(map(plain, legend)), loc="upper left", bbox_to_anchor=(1.12 if dim == 3 else 1, 1), frameon=False
    )
    if dim == 3:
        ax.grid(False)
        ax.locator_params(nbins=4, integer=True)
        ax.view_init(18, -128)
    return artist


def _added(edit: Any, bonds: Any) -> np.ndarray:
    """The sites that a bond changes, unless it only ties a new cell or a part to them."""
    filled = numbered(edit.filled)
    own = (filled.find(edit.home(bonds.rows)) < 0) & (filled.find(edit.home(bonds.columns)) < 0)
    return bonds.rows[own & (bonds.rows[:, 0] == bonds.columns[:, 0])]


def _window(system: System, marked: np.ndarray, edits: list[Any], margin: int) -> tuple[np.ndarray, np.ndarray]:
    """The sites to draw, and how opaque each is."""
    sites, fading, host = [], [], [(0.0, 0.0)]
    for number, part in enumerate(system._parts):
        own = marked[
            np.isin(
                marked[:, 0],
                [n for n, p in enumerate(system._parts) if n == number or (p.on_lattice and part.on_lattice)],
            )
        ]
        ranges = []
        for column, (start, stop) in enumerate(part.extent, start=1):
            seen = [*own[:, column], *(end for end in (start, stop - 1) if np.isfinite(end))] or [0]
            ranges.append((max(start, min(seen) - margin), min(stop - 1, max(seen) + margin)))
        host = host if number else ranges
        slots = next(
            (edit._slots[number] for _, edit in edits if number < len(edit._parts) and number), np.zeros(3, dtype=int)
        )
        columns = dict(enumerate(ranges, start=1)) | {column: host[axis] for axis, column in enumerate(slots) if column}
        limits = [*part.extent, *[(-np.inf, np.inf)] * WIDTH]
        if np.prod([high - low + 1 for low, high in columns.values()]) > MOST_SITES:
            raise GeometryError(
                f"The changes span more than {MOST_SITES:,} cells, too many to draw: draw a smaller version."
            )
        grid = np.array(list(itertools.product(*(range(int(low), int(high) + 1) for low, high in columns.values()))))
        block, opacity = np.zeros((len(grid), WIDTH), dtype=np.int64), np.ones(len(grid))
        block[:, 0], block[:, list(columns)] = number, grid
        for column, (low, high) in columns.items():
            for end, limit in zip((low, high), limits[column - 1]):
                opacity *= np.minimum(1, (np.abs(block[:, column] - end) + 0.5) / margin) if np.isinf(limit) else 1
        there = system._lookup(block).sizes > 0
        sites.append(block[there])
        fading.append(opacity[there])
    return np.concatenate(sites), np.concatenate(fading)


def _bonds(
    system: System, sites: np.ndarray, spots: np.ndarray, present: np.ndarray, fading: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shortest bonds of the crystal, and all that lead from one part to another."""
    number = numbered(sites)
    segments = [np.zeros((0, 2, 3))]
    opacity = [np.zeros(0)]
    between = [np.zeros(0, dtype=bool)]
    on_lattice = np.array([part.on_lattice for part in system._parts])[sites[:, 0]]
    for bonds in system._bonds_from(sites):
        rows, columns, sizes = number.find(bonds.rows), number.find(bonds.columns), np.abs(bonds.hamiltonian)
        bond, i, j = np.nonzero(
            (sizes > 0.1 * np.median(sizes.max(axis=(1, 2))) if len(sizes) else sizes > 0)
            & (rows <= columns)[:, None, None]
        )
        kept = present[rows[bond], i] & present[columns[bond], j]
        a, b, i, j = rows[bond][kept], columns[bond][kept], i[kept], j[kept]
        segments.append(np.stack([spots[a, i], spots[b, j]], axis=1))
        opacity.append(np.minimum(fading[a], fading[b]))
        between.append(~(on_lattice[a] & on_lattice[b]))
    lines, opacities = np.concatenate(segments), np.concatenate(opacity)
    lengths = np.linalg.norm(lines[:, 1] - lines[:, 0], axis=1)
    kept = (lengths > 1e-6) & ((lengths < 1.25 * lengths[lengths > 1e-6].min(initial=np.inf)) | np.concatenate(between))
    first = np.unique(np.round(lines[kept].reshape(-1, 6), 6), axis=0, return_index=True)[1]
    return lines[kept][first], np.column_stack([np.full((len(first), 3), 0.55), opacities[kept][first] * 0.7])
