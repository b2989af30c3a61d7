"""Maps in real space, at true Cartesian positions, and interference patterns."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import CenteredNorm
from numpy.typing import ArrayLike

from ..errors import GeometryError, ModelError
from ..execution.call import Options, operator_matrix, resolve, with_one_deadline
from ..services.kernels.linalg import TINY
from ..systems.link import link_of
from ..systems.system import System
from .common import atoms, axes, colour_bar, in_space, origins, plain, plane

SAME_HEIGHT = 1e-3  # atoms that are farther out of the plane would hide each other
NEGLIGIBLE = 1e-6  # relative
LONGEST_ARROW = 1.1  # spacings


def _one(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(values) != shape:
        raise ModelError("A map shows one energy and one value of each resolved momentum: loop over them, with ax=.")
    return values


def _finish(ax: Any, artist: Any, names: list[str], label: str) -> Any:
    ax.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    colour_bar(artist, ax, label)
    return artist


def ldos_map(
    system: System,
    E: complex,
    sites: Any,
    *,
    operator: ArrayLike | None = None,
    source: str | None = None,
    reference: System | None = None,
    ax: Any = None,
    **options: Unpack[Options],
) -> Any:
    """The LDOS on a plane of sites; where a cell has several atoms, on each atom.

    ``reference`` is a system whose LDOS is subtracted, such as the clean one. The rest is as in `System.ldos`.
    """
    resolved, model = resolve(link_of(system), sites), system.model
    cells = origins(link_of(system), resolved.rows)
    directions, names = plane(cells)
    offsets, owner = atoms(model)
    if (resolved.sizes != model.norbs).any() or np.ptp(offsets @ np.cross(*directions)) > SAME_HEIGHT:
        offsets, owner = np.zeros((1, 3)), np.zeros(resolved.sizes.max(), dtype=int)
    values, options = [], with_one_deadline(options)
    for atom in range(len(offsets)):
        own: Any = operator
        if len(offsets) > 1:
            matrix = operator_matrix(operator, resolved.sizes)
            own = (matrix * (owner == atom) + (owner == atom)[:, None] * matrix) / 2
        value = system.ldos(E, sites, operator=own, source=source, **options)
        value = value if reference is None else value - reference.ldos(E, sites, operator=own, source=source, **options)
        values.append(_one(value, resolved.shape).ravel())
    points, shown = ((offsets[:, None] + cells) @ directions.T).reshape(-1, 2), np.concatenate(values)
    signed = reference is not None or np.nanmin(shown) < -NEGLIGIBLE * np.nanmax(np.abs(shown))
    artist = PolyCollection(
        _tiles(points, in_space(model.lattice) @ directions.T, len(offsets)),
        array=shown,
        antialiased=False,
        linewidths=0,
    )
    artist.set(cmap="RdBu_r" if signed else "magma", **({"norm": CenteredNorm()} if signed else {}))
    ax = axes(ax)
    ax.add_collection(artist)
    ax.margins(0)
    ax.autoscale_view()
    label = "LDOS" if reference is None else "change of the LDOS"
    return _finish(ax, artist, names, label if source is None else f"{label} from {plain(source)}")


def _tiles(points: np.ndarray, lattice: np.ndarray, kinds: int) -> list[np.ndarray]:
    """The area that is nearest to each point. The points are ``kinds`` equal blocks, each of one atom of the cell."""
    from scipy.spatial import Voronoi

    cells = points[: len(points) // kinds]
    steps = (cells - cells[len(cells) // 2])[np.argsort(np.linalg.norm(cells - cells[len(cells) // 2], axis=1))]
    first = next((step for step in [*steps, *lattice] if step.any()), np.array([1.0, 0]))
    second = next(
        (s for s in steps if abs(first[0] * s[1] - first[1] * s[0]) > NEGLIGIBLE * first @ first), first[::-1] * [-1, 1]
    )
    around = np.array(
        [i * first + j * second for i in sorted(range(-3, 4), key=abs) for j in sorted(range(-3, 4), key=abs)]
    )
    diagram = Voronoi((around[:, None] + points[:: len(cells)]).reshape(-1, 2))
    shapes = [
        diagram.vertices[diagram.regions[diagram.point_region[kind]]] - diagram.points[kind] for kind in range(kinds)
    ]
    return [point + shapes[index // len(cells)] for index, point in enumerate(points)]


def current_map(
    system: System,
    E: float,
    sites: Any,
    *,
    source: str,
    operator: ArrayLike | None = None,
    ax: Any = None,
    **options: Unpack[Options],
) -> Any:
    """Arrows for the current that comes in from ``source``, on a plane of sites: at each, the mean over its bonds."""
    resolved, bonds = resolve(link_of(system), sites), system.bonds(sites)
    if not bonds:
        raise GeometryError("No hopping joins any two of these sites: give a block of neighbours, with mtis.box.")
    currents = _one(system.bond_currents(E, bonds, source=source, operator=operator, **options), (len(bonds),))
    cells, number = (
        origins(link_of(system), resolved.rows),
        {link_of(system).site(row): i for i, row in enumerate(resolved.rows)},
    )
    directions, names = plane(cells)
    points = (cells + atoms(system.model)[0].mean(axis=0)) @ directions.T
    ends = np.array([[number[a], number[b]] for a, b in bonds])
    flows, steps = np.zeros_like(points), points[ends[:, 1]] - points[ends[:, 0]]
    spacing = np.linalg.norm(steps, axis=1).min() or 1.0
    for side in range(2):
        np.add.at(flows, ends[:, side], currents[:, None] * steps / (2 * spacing))
    sizes, ax = np.linalg.norm(flows, axis=1), axes(ax)
    # by the root, so that weak currents show too
    lengths = LONGEST_ARROW * spacing / (np.sqrt(sizes * np.nanmax(sizes)) + TINY)
    artist = ax.quiver(
        *points.T,
        *(flows.T * lengths),
        sizes,
        cmap="plasma_r",
        pivot="middle",
        units="xy",
        scale=1,
        width=0.16 * spacing,
        minlength=0.3,
    )
    return _finish(ax, artist, names, f"current from {plain(source)}")


def interference(
    system: System,
    E: complex,
    sites: Any,
    *,
    operator: ArrayLike | None = None,
    taper: float = 0.5,
    ax: Any = None,
    **options: Unpack[Options],
) -> Any:
    """The modulus of `System.interference` on a plane of sites, against Cartesian momentum."""
    resolved = resolve(link_of(system), sites)
    if len(resolved.shape) != 2:
        raise GeometryError(
            f"An interference map needs a box with two axes, and this one has the shape {resolved.shape}."
        )
    found = system.interference(E, sites, operator=operator, taper=taper, **options)
    directions, names = plane(origins(link_of(system), resolved.rows))
    lattice = in_space(system.model.lattice)[["xyz".index(axis) for axis in found.axes]] @ directions.T
    momenta = np.stack(np.meshgrid(*found.q, indexing="ij"), axis=-1) @ np.linalg.inv(lattice).T
    ax = axes(ax)
    artist = ax.pcolormesh(
        momenta[..., 0], momenta[..., 1], np.abs(_one(found.amplitude, resolved.shape)), shading="gouraud", cmap="magma"
    )
    return _finish(
        ax, artist, [f"$q_{name}$" if len(name) == 1 else f"q {name}" for name in names], r"$|\delta\rho(q)|$"
    )
