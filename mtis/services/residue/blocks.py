"""What is asked of a chain, and what every way of solving it reports."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.compiled import inner
from ..kernels.linalg import EPSILON

FULL_PRECISION = 2e-13  # a method may err as if H were off by this, where the Schur form is off by some 1e-15


class Distinct(NamedTuple):
    """The rising distinct values of a number that each block has, and the place of each block's among them."""

    values: np.ndarray
    places: np.ndarray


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
    by_row: Distinct  # of the row's cell
    by_column: Distinct
    by_distance: Distinct  # of the row's cell less the column's


class Demand(NamedTuple):
    """For each point, what a result should meet to be accepted from a method that is faster than the Schur form.

    Where that form is very dear, `sampling` and `decimation` settle for a little less, and state their true error.
    """

    precision: np.ndarray  # it is that of an H which is right to this
    error: np.ndarray  # and its relative error is no larger than this

    def take(self, part: slice) -> "Demand":
        """A view of some of the points."""
        return Demand(self.precision[part], self.error[part])


class Sorting(NamedTuple):
    """What sorting the modes into right-movers and left-movers has shown."""

    channels: int  # the open ones
    gap: float  # the least squared distance between two opposite modes: linear in E near a band edge, and 0 only on one
    magnification: float  # of round-off, by the split between the two directions; inf if the method cannot tell them


class Outcome(NamedTuple):
    """For each point of a batch. A method leaves the error nan at the points that a later one must take."""

    errors: np.ndarray  # the round-off in G; inf where G diverges
    channels: np.ndarray  # the open ones
    # See `Sorting`. Each method has its own cap, and a factor of order one. `decimation` gives none.
    gaps: np.ndarray

    def take(self, part: slice) -> "Outcome":
        """A view of some of the points."""
        return Outcome(self.errors[part], self.channels[part], self.gaps[part])


def make_request(half: bool, cells: np.ndarray, rows: np.ndarray, columns: np.ndarray, targets: np.ndarray) -> Request:
    """Index the cells of a request once, for all the momenta that it will be asked at."""
    cells, rows, columns, targets = (np.ascontiguousarray(array, np.int64) for array in (cells, rows, columns, targets))
    row, column = cells.T
    by_row, by_column, by_distance = (
        Distinct(*np.unique(values, return_inverse=True)) for values in (row, column, row - column)
    )
    depth = int(np.abs(row + column if half else row - column).max(initial=0))  # an end reflects the wave
    return Request(half, cells, rows, columns, targets, depth, by_row, by_column, by_distance)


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
    factor = magnification * size * (2 * max(size, 1.0) + depth)
    return factor if factor < math.inf else math.inf  # nan becomes inf, since an error of nan means not yet solved


@inner
def backward_magnification(size: float, magnification: float, gap: float) -> float:
    """The magnification for a method that errs only as if H were off.

    `sensitivity` multiplies it by the size of G, which holds a slow mode's 1/velocity already, so that is divided out.
    Two opposite modes that are close still move by the error of H over their distance, whatever the size.
    """
    return max(1.0, 1 / math.sqrt(gap), magnification / max(size, 1.0))


@inner
def round_off(size: float, magnification: float, depth: int, energy: complex) -> float:
    """The error of a G whose hoppings and energy are each off in their last digit."""
    return EPSILON * (sensitivity(size, magnification, depth) + abs(energy.real) / 2 * magnification * size * size)
