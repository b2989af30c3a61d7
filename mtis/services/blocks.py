"""What is asked of a chain, and what every way of solving it reports."""

import math
from typing import NamedTuple

import numpy as np

from .compiled import inner
from .linalg import EPSILON

FULL_PRECISION = 2e-13  # a method may err as if H were off by this, where the Schur form is off by some 1e-15


class Request(NamedTuple):
    """Blocks of G. Block p joins the orbitals ``rows[p]`` of the cell ``cells[p, 0]`` to the orbitals
    ``columns[p]`` of ``cells[p, 1]``; the orbital -1 stands for an absent one.
    """

    half: bool  # whether only the cells from 0 upwards exist
    cells: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    targets: np.ndarray  # the block of the result that each is added to
    depth: int  # the longest way that a wave takes between the cells of a block
    distinct: np.ndarray  # the sorted distinct values of the row cell, the column cell and their difference,
    counts: np.ndarray  # how many there are of each,
    places: np.ndarray  # and for each block their places in these three lists


class Demand(NamedTuple):
    """For each point, what a result must meet to be accepted from a method that is faster than the Schur form."""

    precision: np.ndarray  # it is that of an H which is right to this
    error: np.ndarray  # and its relative error is no larger than this

    def take(self, part: slice) -> "Demand":
        """A view of some of the points."""
        return Demand(self.precision[part], self.error[part])


class Outcome(NamedTuple):
    """For each point of a batch. Each method takes the points whose error is still nan, and may leave some."""

    errors: np.ndarray  # the round-off in G; inf where G diverges
    channels: np.ndarray  # the open ones
    gaps: np.ndarray  # the least squared distance between two modes of opposite direction

    def take(self, part: slice) -> "Outcome":
        """A view of some of the points."""
        return Outcome(self.errors[part], self.channels[part], self.gaps[part])


def make_request(half: bool, cells: np.ndarray, rows: np.ndarray, columns: np.ndarray, targets: np.ndarray) -> Request:
    """Index the cells of a request once, for all the momenta that it will be asked at."""
    distinct = np.zeros((3, len(cells)), np.int64)
    counts = np.zeros(3, np.int64)
    places = np.zeros((3, len(cells)), np.int64)
    for which, values in enumerate((cells[:, 0], cells[:, 1], cells[:, 0] - cells[:, 1])):
        found, places[which] = np.unique(values, return_inverse=True)
        counts[which], distinct[which, : len(found)] = len(found), found
    depth = int(np.abs(cells[:, 0] + (1 if half else -1) * cells[:, 1]).max(initial=0))
    cells, rows, columns, targets = (
        np.ascontiguousarray(array, dtype=np.int64) for array in (cells, rows, columns, targets)
    )
    return Request(half, cells, rows, columns, targets, depth, distinct, counts, places)


@inner
def add_pair(request: Request, pair: int, weight: float, matrix: np.ndarray, values: np.ndarray) -> None:
    """Add a pair's part of a matrix between two cells."""
    for i in range(request.rows.shape[1]):
        for j in range(request.rows.shape[1]):
            if request.rows[pair, i] >= 0 and request.columns[pair, j] >= 0:
                values[request.targets[pair], i, j] += weight * matrix[request.rows[pair, i], request.columns[pair, j]]


@inner
def sensitivity(size: float, magnification: float, depth: int) -> float:
    """How far G moves for a unit change of H: near a pole as G**2, near a band edge as 1/velocity."""
    factor = magnification * size * (max(size, 1.0) + 0.5 * depth) * 2
    return factor if factor < math.inf else math.inf


@inner
def steady_magnification(size: float, magnification: float, gap: float) -> float:
    """For a method that errs only as if H were off: a slow mode that makes G large is counted in its size already."""
    return max(1.0, 1 / math.sqrt(gap), magnification / max(size, 1.0))


@inner
def round_off(size: float, magnification: float, depth: int, energy: complex) -> float:
    """The error of a G whose hoppings and energy are each off in their last digit."""
    return EPSILON * (sensitivity(size, magnification, depth) + 0.5 * abs(energy.real) * magnification * size * size)
