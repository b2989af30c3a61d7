"""Telling the user where a result diverges, missed its tolerance, or was not reached in time."""

from typing import NamedTuple

import numpy as np

from ..errors import AccuracyWarning, DivergenceWarning, warn
from ..solvers.base import Points
from .deadline import Deadline
from .quantities import Quantity

SHOWN = 4  # points in a warning


class Verdict(NamedTuple):
    """How a quantity came out at each point."""

    quantity: Quantity
    points: Points
    axes: frozenset[int]  # of the resolved momenta
    relative: np.ndarray  # the errors: nan where it diverges, and inf where there is no value
    tol: np.ndarray
    finished: np.ndarray

    def warn(self, deadline: Deadline) -> None:
        """Issue one warning for each kind of trouble."""
        missed = self.relative > self.tol
        if len(diverging := np.flatnonzero(np.isnan(self.relative))):
            warn(
                f"{self.quantity.name} diverges at {self._where(diverging)}, as it does on a van Hove point, a flat "
                "band or a bound state; the result there is nan. Move the energy a little, or give it an imaginary "
                "part.",
                DivergenceWarning,
            )
        if len(final := np.flatnonzero(missed & self.finished)):
            message = f"{self._doubt(final)}, so tol = {self.tol[final[0]]:g} was not reached. {self.quantity.cause}"
            warn(message, AccuracyWarning)
        consequences = []
        if len(rough := np.flatnonzero(~self.finished & missed & np.isfinite(self.relative))):
            consequences.append(f"{self._doubt(rough)}.")
        if len(absent := np.flatnonzero(~self.finished & np.isinf(self.relative))):
            consequences.append(f"There is no result yet at {self._where(absent)}, which reads nan.")
        deadline.warn(" ".join(consequences) or "The results so far meet tol.")

    def _where(self, chosen: np.ndarray) -> str:
        places = []
        for i in chosen[:SHOWN]:
            energy = self.points.energies[i]
            momenta = "".join(f", k_{'xyz'[a]} = {self.points.momenta[i, a]:.8g}" for a in sorted(self.axes))
            places.append(f"E = {energy if energy.imag else energy.real:.12g}{momenta}")
        return "; ".join(places) + (f" and {len(chosen) - SHOWN} more points" if len(chosen) > SHOWN else "")

    def _doubt(self, chosen: np.ndarray) -> str:
        worst = self.relative[chosen].max()
        amount = f"by up to {worst:.1e} of its size" if worst < 1 else "by as much as its size"
        return f"{self.quantity.name} at {self._where(chosen)} is uncertain {amount}"
