"""Smooth windows around the few momenta that an oscillating integral gets its value from.

Averaged over a Gaussian, an integrand is small wherever its phase is not stationary. Integrating that average over an
interval is the same as integrating the integrand itself under a window with smooth flanks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .integration import Interpolants
from .panels import places

PIECE = 2.0  # the length of a first panel, in widths of the flanks


class Window(NamedTuple):
    """``inside`` marks cells of an even grid over the zone; this is its average over a Gaussian of ``width``."""

    inside: np.ndarray
    width: float

    def __call__(self, k: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        if self.inside.all():
            return np.ones(k.shape)
        rises = np.diff(self.inside.astype(int), prepend=self.inside[-1])
        ends, spacing = np.flatnonzero(rises), 2 * np.pi / len(self.inside)
        apart = (k[..., None] - (ends - 0.5) * spacing + np.pi) % (2 * np.pi) - np.pi
        sharp = self.inside[np.floor(k / spacing + 0.5).astype(int) % len(self.inside)]
        return sharp + (ndtr(apart / self.width) - (apart >= 0)) @ rises[ends]

    def cut(self, panels: np.ndarray, negligible: float) -> np.ndarray:
        """Panels that cover as much of these as the window leaves."""
        counts = np.ceil(np.abs(panels[:, 1]) / (PIECE * self.width)).astype(int)
        pieces = np.repeat(panels, counts, axis=0)
        number = np.arange(len(pieces)) - np.repeat(np.cumsum(counts) - counts, counts)
        pieces[:, 3:5] = (np.stack([number, number + 1], axis=1) / np.repeat(counts, counts)[:, None]) ** (
            1 / pieces[:, 2:3]
        )
        pieces[:, 5] = 0
        k = np.stack([places(pieces, np.full(len(pieces), t + 0j)).real for t in (-1, 0, 1)])
        return pieces[self(k).max(axis=0) > negligible]

    def flanks(self, count: int) -> np.ndarray:
        """Which of ``count`` even momenta lie where the window falls."""
        return np.abs(self(np.arange(count) * 2 * np.pi / count) - 0.5) < 0.3


def longest_distance(width: float, tol: float) -> int:
    """The Fourier coefficients that count in an average over this width."""
    return int(np.sqrt(2 * np.log(1 / tol)) / width) + 1


def averaged(kept: Interpolants, width: float, tol: float) -> np.ndarray:
    """The largest element of one line's integrand, after averaging over a Gaussian, at even momenta."""
    reach = longest_distance(width, tol)
    distances = np.arange(-reach, reach + 1)
    coefficients = kept.fourier(np.zeros(1, dtype=np.int64), distances)[0]
    padded = np.zeros((4 * reach, coefficients.shape[1]), dtype=complex)
    padded[distances] = coefficients * np.exp(-0.5 * (width * distances[:, None]) ** 2)
    return np.abs(np.fft.fft(padded, axis=0)).max(axis=1)
