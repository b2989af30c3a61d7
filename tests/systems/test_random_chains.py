"""Random chains of verbs against a dense finite piece, at a complex energy."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import Dense, close, random_hermitian, random_matrix, random_model

from mtis import Attach, BulkSystem, Fill, Hopping, Lead, Onsite, Vacancy


class Builder:
    """Applies each random change to the library's system and to the dense piece."""

    def __init__(self, seed, dim, size):
        self.rng, self.dim, self.reach, self.count = np.random.default_rng(seed), dim, size, 0
        self.norbs = self.rng.integers(1, 3) if dim < 3 else 1
        self.model = self.new_model()
        self.system, ranges = BulkSystem(self.model), [range(-size, size + 1)] * dim
        self.cut = self.rng.choice(["none", "start", "stop", "both"])
        if self.cut != "none":
            start, stop = (0 if self.cut != "stop" else None), (3 if self.cut != "start" else None)
            self.system = self.system.slice("x", start, stop)
            ranges[0] = range(-size if start is None else 0, stop or size)
        self.dense, self.watched = Dense.block(self.model, *ranges), [(0,) * dim, (2,) + (1,) * (dim - 1)]

    def new_model(self, dim=None, norbs=None):
        far, overlap = self.rng.random(2) < 0.25
        return random_model(self.rng, dim or self.dim, norbs or self.norbs, far=far, overlap=overlap)

    def site(self):
        while True:
            site = (int(self.rng.integers(0, 3)), *self.rng.integers(-1, 2, self.dim - 1).tolist())
            if any((site, orbital) not in self.dense.absent for orbital in range(self.norbs)):
                return site

    def step(self, axes):
        rng, n, a, b = self.rng, self.norbs, self.site(), self.site()
        shifts = list(
            itertools.product(*(range(-self.reach, self.reach + 1) if i in axes else [0] for i in range(self.dim)))
        )

        def moved(site, shift):
            return tuple(x + s for x, s in zip(site, shift))

        def copy(shift):
            return tuple(shift[axis] for axis in axes) if any(shift) else ()

        kind = rng.choice(["onsite", "hopping", "vacancy", "fill", "deposit", "molecule", "lead", "chain"])
        name = f"part{self.count}"
        self.count += 1
        if kind == "vacancy" and a[0] != 0:
            orbitals = [0] if rng.random() < 0.5 else None
            change = Vacancy([a], orbitals)
            for shift in shifts:
                self.dense.remove(moved(a, shift), orbitals)
        elif kind in ("fill", "deposit"):
            a = (-1, *a[1:]) if kind == "deposit" and self.cut in ("start", "both") else a
            model = self.new_model() if rng.random() < 0.7 else None
            change = Fill([a], model)
            self.dense.fill(
                [site for shift in shifts if np.abs(site := moved(a, shift)).max() <= self.reach], model or self.model
            )
        elif kind == "molecule":
            matrix, coupling = random_hermitian(rng, 3), random_matrix(rng, n, 3)
            change = Attach(matrix, name=name, coupling={(a, (name,)): coupling})
            for shift in shifts:
                self.dense.molecule((name, *copy(shift)), matrix)
                self.dense.add(moved(a, shift), (name, *copy(shift)), coupling)
            self.watched.append((name,))
        elif kind == "lead":
            change = Lead([a], name=name, onsite=0.3, hopping=-0.5, coupling=0.7)
            for shift in shifts:
                rod = [(name, height, *copy(shift)) for height in range(9)]
                for site in rod:
                    self.dense.molecule(site, 0.3 * np.eye(n))
                for lower, upper, value in zip([moved(a, shift), *rod], rod, [0.7] + [-0.5] * 8):
                    self.dense.add(upper, lower, value * np.eye(n))
        elif kind == "chain" and not axes:
            model, coupling, level = self.new_model(1, 2), random_matrix(rng, n, 2), random_hermitian(rng, 2)
            change = Attach(BulkSystem(model).slice().glue({(1,): level}), name=name, coupling={(a, (0,)): coupling})
            self.dense.merge(Dense.block(model, range(30), name=name))
            self.dense.add((name, 1), (name, 1), level)
            self.dense.add(a, (name, 0), coupling)
            self.watched.append((name, 2))
        else:
            b = b if kind == "hopping" else a
            matrix = random_hermitian(rng, n) if a == b else random_matrix(rng, n)
            change = Onsite({a: matrix}) if a == b else Hopping({(a, b): matrix})
            for shift in shifts:
                self.dense.add(moved(a, shift), moved(b, shift), matrix)
        self.watched.append(a)
        verb = (
            self.system.glue
            if not axes
            else self.system.add_layer
            if len(axes) == self.dim - 1
            else self.system.add_wire
        )
        self.system = verb(change)

    def build(self):
        levels = [
            tuple(range(self.dim))[1 + i :] for i in sorted(self.rng.integers(0, self.dim, self.rng.integers(1, 5)))
        ]
        for axes in levels:
            self.step(axes)
        return self

    def check(self, energy, tol):
        expected = self.dense.green(energy, self.watched)
        close(self.system.green(energy, self.watched), expected, tol)
        if not self.dense.matrices()[1].count_nonzero() > len(self.dense.matrices()[2]):
            close(self.system.ldos(energy, self.watched).sum(), -np.trace(expected).imag / np.pi, tol)


@pytest.mark.parametrize("dim", [1, 2])
@given(seed=st.integers(0, 10**6))
def test_one_and_two_dimensions(dim, seed):
    Builder(seed, dim, 18).build().check(0.4 + 3j, 2e-8)


@pytest.mark.parametrize("seed", range(8))
def test_three_dimensions(seed):
    Builder(seed, 3, 8).build().check(0.4 + 6j, 1e-7)


@pytest.mark.parametrize("dim", [1, 2])
@given(seed=st.integers(0, 10**6))
def test_the_poles_that_changes_make_are_found_at_a_real_energy(dim, seed):
    built = Builder(seed, dim, 4).build()
    energy, steps = built.rng.uniform(-4, 4), 1e-6 * np.arange(1, 5)
    limit = np.tensordot([4, -6, 4, -1], built.system.green(energy + 1j * steps, built.watched), axes=1)
    close(built.system.green(energy, built.watched), limit, 3e-7)
