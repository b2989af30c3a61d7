"""Bounds on input, far above real use, so that a mistake is refused at once. docs/accuracy.md lists them."""

import os
from functools import cache
from pathlib import Path

from .errors import SizeError

FORMULA_LENGTH = 50_000
FORMULA_NESTING = 50
FORMULA_DEGREE = 32
FORMULA_PRODUCTS = 40_000
FORMULA_MATRIX = 256
HOPPING_RANGE = 1000
COORDINATE = 10**9
ORBITALS = 5000
MATRIX_ELEMENTS = 20_000_000  # in a file
TABLE_ELEMENTS = 3 * MATRIX_ELEMENTS  # in a model, which keeps a table for each product of parameters
ARCHIVE_MEMBERS = 2000
MILLER_INDEX = 100
FILE_BYTES = 256 * 2**20
FILE_LINES = 10_000_000
LINE_LENGTH = 1_000_000
CACHE_BYTES = 512 * 2**20


@cache
def machine_memory() -> float:
    """Bytes of memory of this machine, or of its container."""
    try:
        memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:
        return min(memory, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return memory


def require_memory(elements: float, what: str, way_out: str) -> None:
    """Refuse ``what`` if that many complex numbers do not fit."""
    if 16 * elements > machine_memory():
        raise SizeError(
            f"{what} would need {16 * elements / 1e9:,.1f} GB of memory, and this machine has "
            f"{machine_memory() / 1e9:,.1f} GB. {way_out}"
        )
