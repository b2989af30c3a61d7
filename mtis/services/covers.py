"""The first panels of an integral, which start at its singular points. `panels` says what a panel's row holds."""

import numpy as np

from .search import PERIOD, START

TWINS = 1e-4  # a symmetry that is slightly broken parts a point and the mirror image of its partner by less
MIDDLE = 0.4871  # cuts avoid the points of high symmetry, where poles like to sit


def cover_zone(singular: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """First panels around the zone, and the line of each. ``singular`` is as `search.branch_points` gives it."""
    beside = singular[..., 0] + 0.37 * singular[..., 1]  # a pole may sit right under a dip
    return _cover_zone(np.stack([beside, singular[..., 1]], axis=2), power)


def cover_half_zone(singular: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """The same from 0 to pi, for an integrand whose singular points come in pairs at k and -k."""
    covers = []
    for line, own in enumerate(singular):
        places, widths = own[np.isfinite(own[:, 0])].T
        places = np.append(np.abs((places + np.pi) % PERIOD - np.pi), [0, np.pi])
        widths = np.append(widths, [np.inf, np.inf])
        chosen: list[int] = []
        for point in np.argsort(widths, kind="stable"):  # of twins, the sharper one
            chosen += [point] if all(abs(places[point] - places[other]) > TWINS for other in chosen) else []
        points = np.stack([places, widths], axis=1)[chosen]
        points[points[:, 0] <= TWINS, 0], points[points[:, 0] >= np.pi - TWINS, 0] = 0, np.pi
        panels = _cover_zone(np.concatenate([points, points * [-1, 1]])[None], power)[0]
        panels = panels[np.sin(panels[:, 0] + panels[:, 1] / 2) > 0]
        covers.append((panels, np.full(len(panels), line)))
    return np.concatenate([panels for panels, _ in covers]), np.concatenate([lines for _, lines in covers])


def _cover_zone(singular: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    points = (singular[..., 0] - START) % PERIOD + START
    order = np.argsort(points, axis=1)
    points, widths = np.take_along_axis(points, order, 1), np.take_along_axis(singular[..., 1], order, 1)
    points[:, 1:][np.diff(points, axis=1) < 1e-11] = np.nan
    if (plain := np.isnan(points).all(axis=1)).any():
        points = np.concatenate([points, np.where(plain[:, None], [START, START + 0.3819 * PERIOD], np.nan)], axis=1)
        widths = np.concatenate([widths, np.full((len(points), 2), np.inf)], axis=1)
    there = np.isfinite(points)
    lines, points, widths = np.nonzero(there)[0], points[there], widths[there]
    last, following = np.append(lines[1:] != lines[:-1], True), np.arange(1, len(points) + 1)
    following[last] = np.searchsorted(lines, lines[last])
    lengths = points[following] + PERIOD * last - points
    preceding, soft = np.argsort(following), widths > 1e-7
    powers = np.where(soft, 1.0, power)
    panels = cover(points, points[following], lengths, powers, powers[following])
    own, blur = np.where(soft, widths, np.inf), np.where(soft, widths, 0)
    behind = np.fmin(
        np.append(own, own[following]),
        np.append(lengths[preceding] + blur[preceding], (lengths + blur[following])[following]),
    )
    ratio = np.abs(panels[:, 1]) / behind
    panels[:, 5] = np.arcsinh(ratio ** (1 / panels[:, 2])) * ((ratio > 2) & (panels[:, 2] <= 2))
    return panels, np.concatenate([lines, lines])


def cover(
    left: np.ndarray, right: np.ndarray, length: np.ndarray, left_power: np.ndarray, right_power: np.ndarray
) -> np.ndarray:
    """Two panels for each interval, one anchored at either end: first all the left ones, then all the right ones."""
    panels = np.zeros((2, len(left), 6))
    panels[0, :, 0], panels[0, :, 1], panels[0, :, 2] = left, MIDDLE * length, left_power
    panels[1, :, 0], panels[1, :, 1], panels[1, :, 2] = right, (MIDDLE - 1) * length, right_power
    panels[..., 4] = 1
    return panels.reshape(-1, 6)
