"""Results that know their labels, and so can show themselves as tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..hooks import Displayed


class ConductanceMatrix(np.ndarray, Displayed):
    """An array of dI_a/dV_b that knows its ``terminals``. Whatever is computed from it is a plain array."""

    terminals: tuple[str, ...] = ()

    @classmethod
    def labelled(cls, values: np.ndarray, terminals: tuple[str, ...]) -> ConductanceMatrix:
        """The values, with names for their last two axes."""
        matrix = values.view(cls)
        matrix.terminals = terminals
        return matrix

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __repr__(self) -> str:
        if self.ndim != 2 or not self.terminals:
            return repr(np.asarray(self))
        rows = [["dI/dV (e^2/h)", *self.terminals]] + [
            [name, *(f"{x:.6g}" for x in row)] for name, row in zip(self.terminals, self[:])
        ]
        width = max(len(entry) for row in rows for entry in row)
        return "\n".join("  ".join(entry.rjust(width) for entry in row) for row in rows)
