"""Figures against energy and momentum."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, Unpack

import numpy as np
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from ..errors import DivergenceWarning, GeometryError, ModelError, collecting_warnings, warn
from ..execution.call import Call, Options, resolve, with_one_deadline
from ..observables.poles import features
from ..services.kernels.linalg import TINY
from ..symbolic.layout import real_array
from ..symbolic.model import Model
from ..systems.link import link_of
from ..systems.system import System
from .common import axes, colour_bar, plain

Path = Mapping[str, ArrayLike] | Sequence[Any]
BRIGHTEST = 99.5  # the percentile at which the colours saturate, so that a few peaks do not darken the rest
CURVE_TOL = 1e-5  # finer than a figure shows
BESIDE_EDGES = np.array([-3e-4, 2.3e-4])  # in shares of the window
ACROSS_RESONANCES = [0, -1, 1, -0.4, 0.4, -2, 2, -4, 4, -8, 8, -16, 16]  # in its widths
SKEW = 1.003  # takes a grid off the round numbers, where G may diverge
FAINTEST = 1e-12  # of the peak: the least background that a curve is scaled by
SMOOTH = 1e-7  # an interval that bends the curve less needs no further point


def _path(path: Path, lattice: np.ndarray, count: int, ax: Any) -> tuple[np.ndarray, np.ndarray]:
    """Distances along a path and the phases there; it also labels the horizontal axis."""
    items: list[Any] = list(path.items()) if isinstance(path, Mapping) else list(path)
    items = [item if isinstance(item, tuple | list) and isinstance(item[0], str) else ("", item) for item in items]
    corners = real_array([np.ravel(corner) for _, corner in items], "The path")
    if len(corners) < 2 or corners.shape[1] != len(lattice):
        raise GeometryError(
            f"A path is two or more corners, each with {len(lattice)} phase(s) and, if you like, a label: [('G', k0), "
            "('X', k1)]."
        )
    if len(corners) == 2 and len(lattice) == 1 and not any(name for name, _ in items):
        ax.set(xlabel="k (phase per cell)", xlim=corners.ravel())
        k = np.linspace(corners[0], corners[1], count)
        return k[:, 0], k
    ticks = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0) @ np.linalg.pinv(lattice).T, axis=1)))
    distances = np.concatenate(
        [
            np.linspace(a, b, max(2, round(count * (b - a) / ticks[-1])), endpoint=False)
            for a, b in pairwise(ticks)
            if b > a
        ]
        + [ticks[-1:]]
    )
    ax.set_xticks(
        ticks, [name or "(" + ", ".join(f"{k:.3g}" for k in corner) + ")" for (name, _), corner in zip(items, corners)]
    )
    ax.set(xlabel="k", xlim=(0, ticks[-1]))
    for tick in ticks[1:-1]:
        ax.axvline(tick, color="0.6", linewidth=0.5)
    return distances, np.stack([np.interp(distances, ticks, component) for component in corners.T], axis=1)


def bands(model: Model, path: Path, *, points: int = 300, ax: Any = None) -> LineCollection:
    """The bands along a path through corners, given as phases per cell: ``[("G", (0, 0)), ("X", (np.pi, 0))]``."""
    ax = axes(ax)
    distances, k = _path(path, model.lattice, points, ax)
    artist = LineCollection(
        [np.column_stack([distances, band]) for band in model.bands(k).T], colors=f"C{len(ax.collections) % 10}"
    )
    ax.add_collection(artist)
    ax.autoscale_view(scalex=False)
    ax.set_ylabel("energy")
    return artist


def surface_spectrum(
    system: System,
    energies: ArrayLike,
    path: Path,
    *,
    sites: Any = None,
    operator: ArrayLike | None = None,
    states: bool = True,
    points: int = 120,
    ax: Any = None,
    **options: Unpack[Options],
) -> Any:
    """The LDOS against momentum and energy, with the exact curves of the bound states on top.

    At a real energy a bound state is a delta peak that no grid hits, so the colours show the continuum alone.

    Parameters
    ----------
    energies
        The energies of the grid; they may have an imaginary part.
    path
        As in `bands`, with one phase for each periodic axis.
    sites
        Those whose LDOS is summed; by default the outermost cell.
    states
        Whether to find and draw the bound states.
    """
    energies, periodic = np.atleast_1d(energies), sorted(link_of(system).periodic)
    if not periodic or energies.ndim != 1 or len(energies) < 2:
        raise GeometryError("A spectrum needs a system with a periodic axis, and a list of at least two energies.")
    ax = axes(ax)
    distances, k = _path(path, system.model.lattice[periodic], points, ax)
    momenta: Any = {
        **with_one_deadline(options),
        **{f"k_{'xyz'[axis]}": component for axis, component in zip(periodic, k.T)},
    }
    sites = (
        tuple(start if start is not None else 0 if stop is None else stop - 1 for start, stop in link_of(system).bounds)
        if sites is None
        else sites
    )
    with collecting_warnings() as caught:
        values = (
            system.ldos(energies[:, None], sites, operator=operator, **momenta)
            .reshape(len(energies), len(k), -1)
            .sum(axis=2)
        )
    _pass_on(caught)
    top = np.nanpercentile(np.abs(values), BRIGHTEST) or 1.0
    style = {"cmap": "Greys", "vmin": 0} if operator is None else {"cmap": "RdBu_r", "vmin": -top}
    artist = ax.pcolormesh(distances, energies.real, values, shading="nearest", vmax=top, **style)
    if states:
        levels = system.dispersion(energies.real.min(), energies.real.max(), **momenta)
        segments = _curves(distances, levels, np.ptp(energies.real) / 10)
        ax.add_collection(
            LineCollection(segments, colors="C3" if operator is None else "k", linewidths=1.8, label="bound states")
        )
    ax.set(ylabel="energy", ylim=(energies.real.min(), energies.real.max()))
    colour_bar(artist, ax, "LDOS")
    return artist


def _curves(distances: np.ndarray, levels: np.ndarray, jump: float) -> list[np.ndarray]:
    """Join the levels of neighbouring momenta one to one, the nearest first."""
    from scipy.optimize import linear_sum_assignment

    segments = []
    for i in range(len(distances) - 1):
        here, there = (row[np.isfinite(row)] for row in levels[i : i + 2])
        for a, b in zip(*linear_sum_assignment((here[:, None] - there) ** 2)):
            if abs(here[a] - there[b]) < jump:
                segments.append(np.array([[distances[i], here[a]], [distances[i + 1], there[b]]]))
    return segments


def _pass_on(caught: list[Warning]) -> None:
    """A grid that hits a divergence leaves a gap in the figure, which says enough."""
    for message in caught:
        if not isinstance(message, DivergenceWarning):
            warn(str(message), type(message))


def spectrum(
    system: System,
    energies: ArrayLike,
    sites: Any,
    *,
    operator: ArrayLike | None = None,
    label: str | None = None,
    points: int = 250,
    ax: Any = None,
    **options: Unpack[Options],
) -> Any:
    """The LDOS, summed over ``sites``, against energy. Returns the line.

    ``energies`` is an array, or a window ``(emin, emax)``. In a window it picks up to ``points`` energies itself, most
    of them at band edges and peaks.
    """
    energies, count = np.array(energies, ndmin=1), len(resolve(link_of(system), sites).rows)
    options = with_one_deadline({"tol": CURVE_TOL, **options})

    def ldos(chosen: np.ndarray) -> np.ndarray:
        values = system.ldos(chosen, sites, operator=operator, **options)
        if values.size != len(chosen) * count:
            raise ModelError("spectrum takes one value of each resolved momentum; for many, use surface_spectrum.")
        return values.reshape(len(chosen), -1).sum(axis=1)

    with collecting_warnings() as caught:
        if energies.shape == (2,):
            energies, values = _adaptive(ldos, _first_energies(system, energies, points, options), points)
        else:
            values = ldos(energies)
    _pass_on(caught)
    ax = axes(ax)
    (artist,) = ax.plot(energies.real, values, label=label and plain(label))
    ax.set(xlabel="energy", ylabel="LDOS")
    return artist


def _first_energies(system: System, window: np.ndarray, points: int, options: Any) -> np.ndarray:
    """An even grid, and both sides of each band edge and narrow resonance, which no grid would notice."""
    (low, high), width = window.real, np.ptp(window.real)
    if not low < high:
        raise ModelError(f"The window must be (emin, emax) with emin < emax, not {tuple(window.tolist())}.")
    call, edges, resonances = Call(link_of(system), 0, options), np.zeros(0), np.zeros(0, dtype=complex)
    with call.deadline.stopping():
        edges, resonances = features(call, low, high)
    special = np.concatenate(
        [
            np.add.outer(edges, BESIDE_EDGES * width).ravel(),
            (resonances.real + np.outer(ACROSS_RESONANCES, resonances.imag)).T.ravel(),
        ]
    )
    special = special[(special > low) & (special < high)]
    grid = low + width * np.linspace(0, 1, max(5, points // 5)) ** SKEW
    return np.unique(np.concatenate([grid, special[: points // 2]])) + 1j * window.imag.max()


def _adaptive(function: Any, energies: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Halve the intervals beside which the drawn curve bends most."""
    values = function(energies)
    while len(energies) < points:
        x, y = energies.real / np.ptp(energies.real), np.nan_to_num(values)
        y /= np.abs(y) @ np.gradient(x) + FAINTEST * np.abs(y).max() + TINY
        y += np.arcsinh(y)  # a peak's weight counts, and so does the shape of the background beside it
        areas = np.abs(np.diff(x)[:-1] * np.diff(y)[1:] - np.diff(x)[1:] * np.diff(y)[:-1])
        losses = np.append(areas, 0) + np.append(0, areas)
        chosen = np.argsort(-losses)[: min(points - len(energies), 1 + len(energies) // 5)]
        if not len(chosen := chosen[losses[chosen] > SMOOTH]):
            break
        new = (energies[chosen] + energies[chosen + 1]) / 2
        order = np.argsort(np.append(energies, new).real)
        energies, values = np.append(energies, new)[order], np.append(values, function(new))[order]
    return energies, values
