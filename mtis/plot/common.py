"""What the figures share: axes, colour bars, and where sites are in space."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from ..solvers.base import split_cells
from ..symbolic.model import definition_of
from ..systems.changed import ChangeLink
from ..systems.link import Link
from ..systems.repeats import Run
from ..systems.stepped import SteppedLink

FLAT = 1e-6  # a smaller share of their extent is the rounding of a file's positions


def axes(ax: Any, **options: Any) -> Any:
    """The user's axes, or those of a new figure."""
    return ax if ax is not None else plt.figure(layout="constrained").add_subplot(**options)


def colour_bar(artist: Any, ax: Any, label: str) -> None:
    """A bar as tall as the axes."""
    ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def plain(text: str) -> str:
    """A user's name, safe from matplotlib's mathematics."""
    return text.replace("$", r"\$")


def in_space(vectors: np.ndarray) -> np.ndarray:
    """With three Cartesian components."""
    return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, 3 - vectors.shape[-1])])


def outward(system: Link) -> np.ndarray:
    """The direction in which a part that has no place of its own is drawn: off the surface, or out of the plane."""
    lattice, axis = in_space(system.model.lattice), system.surface_axis
    length = np.linalg.norm(lattice, axis=1).min()
    if axis is None and len(lattice) < 3:
        return length * np.linalg.svd(lattice)[2][len(lattice)] * np.sign(np.linalg.svd(lattice)[2][len(lattice)].sum())
    normal = np.linalg.pinv(lattice)[:, axis or 0] * (
        1 if system.bounds[axis or 0][0] is None and axis is not None else -1
    )
    return length * normal / np.linalg.norm(normal)


def runs_of(system: Link) -> list[Run]:
    """The verbs of its chain that made changes, from the first on. One with no bounds is a run without an end."""
    return [
        link.run if isinstance(link, SteppedLink) else Run(link.verb, link.changes, link.edit, 0, -np.inf, np.inf)
        for link in reversed(list(system.chain()))
        if isinstance(link, ChangeLink | SteppedLink)
    ]


def origins(system: Link, sites: np.ndarray) -> np.ndarray:
    """The Cartesian origin of each site's cell. A part that is not on the host's lattice starts from its contact."""
    lattice, places = in_space(system.model.lattice), np.zeros((len(sites), 3))
    for number in np.unique(sites[:, 0]):
        own = sites[:, 0] == number
        if system.parts[number].on_lattice:
            places[own] = sites[own, 1 : 1 + len(lattice)] @ lattice
            continue
        edit = next(run.edit for run in runs_of(system) if len(run.edit.parts) > number)
        ends = [
            (b.rows[chosen], b.columns[chosen])
            for b in edit.bonds
            if (chosen := (b.rows[:, 0] < number) & (b.columns[:, 0] == number)).any()
        ]
        feet, tips = (np.concatenate(side) for side in zip(*ends)) if ends else (0 * sites[:1], sites[own][:1])
        (home, cells), (tips, tip_cells) = split_cells(sites[own], edit.slots), split_cells(tips, edit.slots)
        steps = np.abs(home[:, None, 1:4] - tips[:, 1:4]).sum(axis=2)
        nearest, height = steps.argmin(axis=1), 1 + steps.min(axis=1)
        places[own] = (
            origins(system, feet)[nearest]
            + (cells - tip_cells[nearest])[:, : len(lattice)] @ lattice
            + height[:, None] * outward(system)
        )
    return places


def atoms(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """The distinct positions in a cell, and which of them each orbital is on."""
    places, owner = np.unique(np.round(in_space(definition_of(model).layout.atoms), 6), axis=0, return_inverse=True)
    return places, owner.ravel()


def plane(points: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Two directions, as rows, that span the plane of the points, and their names."""
    spread = np.ptp(points, axis=0)
    if spread.min() <= FLAT * spread.max() or len(points) < 4:
        kept = np.sort(np.argsort(-spread, kind="stable")[:2])
        return np.eye(3)[kept], ["xyz"[axis] for axis in kept]
    normal = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][2]
    first = np.eye(3)[np.abs(normal).round(6).argmin()]
    first = first - normal * (first @ normal)
    directions = np.array([first / np.linalg.norm(first), np.cross(normal, first) / np.linalg.norm(first)])
    return directions, [
        "along (" + ", ".join(f"{round(c, 2) + 0.0:g}" for c in direction) + ")" for direction in directions
    ]
