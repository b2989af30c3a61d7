"""Finding the distinct ones among many sites, or many pairs of sites, and gathering matrices from them."""

import numpy as np

from .compiled import inner, kernel

MIXER, SHIFT = 0x2545F4914F6CDD1D, 29  # of a multiplicative hash: they spread neighbouring sites over the table
BATCH = 10_000_000  # sums in one call of the kernel, between which Ctrl-C is heard


@inner
def _slot(table: np.ndarray, rows: np.ndarray, row: np.ndarray) -> int:
    """The slot of an open hash table that holds the index of ``row``, or the empty one where it belongs."""
    code = 0
    for column in range(len(row)):
        code = (code + row[column]) * MIXER
        code ^= code >> SHIFT
    slot = code & (len(table) - 1)
    while table[slot] >= 0:
        same = True
        for column in range(len(row)):
            same &= rows[table[slot], column] == row[column]
        if same:
            break
        slot = (slot + 1) & (len(table) - 1)
    return slot


@kernel
def _grow(rows: np.ndarray, count: int, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    table, larger = np.empty(2 * capacity, np.int32), np.empty((capacity, rows.shape[1]), np.int64)
    table.fill(-1)
    for i in range(count):
        for column in range(rows.shape[1]):
            larger[i, column] = rows[i, column]
        table[_slot(table, larger, larger[i])] = i
    return table, larger


@kernel
def _number(
    table: np.ndarray,
    rows: np.ndarray,
    count: int,
    left: np.ndarray,
    right: np.ndarray,
    insert: bool,
    result: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int]:
    row = np.empty(rows.shape[1], np.int64)
    for i in range(len(left)):
        j = 0
        while j < len(right):
            while j < len(right) and count < len(rows):  # no array is rebound in here, which keeps it fast
                for column in range(len(row)):
                    row[column] = left[i, column] + right[j, column]
                slot = _slot(table, rows, row)
                if insert and table[slot] < 0:
                    for column in range(len(row)):
                        rows[count, column] = row[column]
                    table[slot], count = count, count + 1
                result[i, j], j = table[slot], j + 1
            if count == len(rows):
                table, rows = _grow(rows, count, 4 * count)
    return table, rows, count


class Numbering:
    """Numbers rows of integers in the order in which they first appear."""

    def __init__(self, width: int) -> None:
        self._table, self._rows = np.full(128, -1, dtype=np.int32), np.empty((64, width), dtype=np.int64)
        self._count = 0

    @property
    def rows(self) -> np.ndarray:
        """The distinct rows so far."""
        return self._rows[: self._count]

    def add(self, rows: np.ndarray) -> np.ndarray:
        """The number of each row."""
        return self.add_sums(rows, np.zeros((1, self._rows.shape[1]), dtype=np.int64))[:, 0]

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The number of each row, or -1."""
        return self.add_sums(rows, np.zeros((1, self._rows.shape[1]), dtype=np.int64), insert=False)[:, 0]

    def add_sums(self, left: np.ndarray, right: np.ndarray, *, insert: bool = True) -> np.ndarray:
        """The number of each ``left[i] + right[j]``, without forming all these sums."""
        result = np.empty((len(left), len(right)), dtype=np.int32)
        left, right = (np.require(side, np.int64, ["C", "W"]) for side in (left, right))
        if insert and self._count + len(left) > len(self._rows):
            self._table, self._rows = _grow(self._rows, self._count, 1 << (self._count + len(left)).bit_length())
        step = max(1, BATCH // max(1, len(right)))
        for start in range(0, len(left), step):
            self._table, self._rows, self._count = _number(
                self._table,
                self._rows,
                self._count,
                left[start : start + step],
                right,
                insert,
                result[start : start + step],
            )
        return result


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and the place of each row among them."""
    numbering = Numbering(rows.shape[1])
    places = numbering.add(rows)
    return numbering.rows, places


@kernel
def gather(blocks: np.ndarray, index: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Matrices between orbitals, each given as (site, orbital), from the blocks ``index[site, site]``; -1 is zero."""
    result = np.empty((len(blocks), len(rows), len(columns)), np.complex128)
    for point in range(len(blocks)):
        for i in range(len(rows)):
            for j in range(len(columns)):
                pair = index[rows[i, 0], columns[j, 0]]
                result[point, i, j] = blocks[point, pair, rows[i, 1], columns[j, 1]] if pair >= 0 else 0
    return result
