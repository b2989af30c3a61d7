"""Lattices whose on-site G has a closed form, in 60 digits, and the same lattices in disguise."""

from collections.abc import Callable
from typing import NamedTuple

import mpmath
import numpy as np

from mtis import Model, models

mp = mpmath.mp.clone()
mp.dps = 60


def retarded(energy):
    return mp.mpc(energy) + mp.mpc(0, "1e-45")


def inverse_mean(a, b):
    return 1 / (a * mp.agm(1, b / a))


def continued(function):
    """From the upper half plane to the lower one, where a squared energy may lie."""
    return lambda z: function(z) if z.imag > 0 else function(z.conjugate()).conjugate()


@continued
def square(z):
    return inverse_mean(z, mp.sqrt(z - 4) * mp.sqrt(z + 4))


@continued
def triangular(z):
    r = mp.sqrt(z + 3)
    a, b = mp.root(r - 1, 4) ** 3 * mp.root(r + 3, 4), mp.root(r + 1, 4) ** 3 * mp.root(r - 3, 4)
    return inverse_mean((a * a + b * b) / 2, a * b)  # the first step of the mean is where its branch is chosen


def honeycomb(z):
    return z * triangular(z * z - 3)


def kagome(z):
    return (1 / (z + 2) + 2 * honeycomb(z - 1)) / 3


def lieb_corner(z):
    return z * square(z * z - 4)


def lieb_side(z):
    return (1 / z + lieb_corner(z)) / 2


class Lattice(NamedTuple):
    model: Model
    onsite: list[Callable]  # G on each orbital
    singular: list[float]  # the energies


KAGOME = {
    (0, 0): [[0, 1, 1], [1, 0, 1], [1, 1, 0]],
    (1, 0): [[0, 0, 0], [1, 0, 0], [0, 0, 0]],
    (0, 1): [[0, 0, 0], [0, 0, 0], [1, 0, 0]],
    (1, -1): [[0, 0, 0], [0, 0, 1], [0, 0, 0]],
}
LATTICES = {
    "square": Lattice(models.square(), [square], [-4, 0, 4]),
    "triangular": Lattice(Model({(1, 0): 1, (0, 1): 1, (1, -1): 1}), [triangular], [-3, -2, 6]),
    "honeycomb": Lattice(models.graphene(), [honeycomb] * 2, [-3, -1, 0, 1, 3]),
    "kagome": Lattice(Model(KAGOME), [kagome] * 3, [-2, 0, 1, 2, 4]),
    "lieb": Lattice(models.lieb(), [lieb_corner, lieb_side, lieb_side], [-(8**0.5), -2, 0, 2, 8**0.5]),
}
CELLS = [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 1], [0, 1]], [[1, 0], [1, 1]], [[1, 0], [-1, 1]]]


def disguised(model, rng):
    """The model with other lattice vectors, in a shifted gauge and a rotated basis, each by chance; and that basis."""
    model, size = model.supercell(CELLS[rng.integers(len(CELLS))] if rng.random() < 0.4 else CELLS[0]), model.norbs
    shift = rng.uniform(-np.pi, np.pi, 2) * rng.integers(2)
    basis = np.linalg.qr(rng.normal(size=(size, size, 2)) @ [1, 1j])[0] if rng.integers(2) else np.eye(size)
    hoppings = {r: np.exp(1j * shift @ r) * basis @ m @ basis.conj().T for r, m in model.hoppings.items()}
    return Model(hoppings), basis
