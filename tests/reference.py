"""Independent references: closed forms, and dense matrices of finite pieces. None of it uses the library's numerics."""

import itertools

import numpy as np
from scipy.special import ellipkm1

from mtis import Model

s0, sx, sy, sz = np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def close(got, expected, tol=1e-8):
    """Agreement within tol of the largest expected element; nan never agrees."""
    expected = np.asarray(expected)
    assert np.shape(got) == expected.shape
    error = np.abs(got - expected).max() / np.abs(expected).max()
    assert error <= tol, f"relative error {error:.1e}"


def chain_end(energy, t=1.0):
    """G on the end of a half-infinite chain."""
    z = np.asarray(energy) + 0j
    return (z - np.sqrt(z - 2 * t) * np.sqrt(z + 2 * t)) / (2 * t * t)


def square_onsite(energy):
    """G on one site of the square lattice, by elliptic integrals."""
    size = abs(energy)
    if size > 4:
        return 2 / (np.pi * energy) * ellipkm1((size - 4) * (size + 4) / size**2) + 0j
    return (np.sign(energy) * ellipkm1((4 - size) * (4 + size) / 16) - 1j * ellipkm1(size**2 / 16)) / (2 * np.pi)


def random_matrix(rng, rows, columns=None):
    shape = (rows, rows if columns is None else columns)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2 * rows)


def random_hermitian(rng, size):
    matrix = random_matrix(rng, size)
    return matrix + matrix.conj().T


def random_model(rng, dim, norbs, *, far=False, singular=False, overlap=False):
    """A complex model with no symmetry; with diagonal and second-neighbour hoppings, or of rank one, on request."""
    vectors = [tuple(row) for row in np.eye(dim, dtype=int).tolist()]
    if far:
        vectors += [(2,) + (0,) * (dim - 1)] + [(1, -1) + (0,) * (dim - 2)] * (dim > 1)
    hoppings = {(0,) * dim: random_hermitian(rng, norbs) / 2}
    for vector in vectors:
        matrix = (
            random_matrix(rng, norbs, 1) @ random_matrix(rng, norbs, 1).T if singular else random_matrix(rng, norbs)
        )
        hoppings[vector] = matrix / np.abs(vector).sum()
    overlaps = {vector: 0.04 * random_matrix(rng, norbs) for vector in vectors} if overlap else None
    return Model(hoppings, overlaps=overlaps)


class Dense:
    """A finite piece, written out site by site. At a complex energy its middle is that of the infinite system."""

    def __init__(self):
        self.cells, self.terms, self.absent = {}, {}, set()

    @classmethod
    def block(cls, model, *ranges, name=None):
        piece = cls()
        piece.fill([(name,) * bool(name) + site for site in itertools.product(*ranges)], model)
        return piece

    def fill(self, sites, model):
        """Make the sites of this model, with the mean of two models on a bond between them."""
        sites = set(sites)
        self.terms = {
            pair: term
            for pair, term in self.terms.items()
            if not sites.intersection(pair) or any(isinstance(site[0], str) and site not in sites for site in pair)
        }
        self.absent = {(site, orbital) for site, orbital in self.absent if site not in sites}
        self.cells.update(dict.fromkeys(sorted(sites), model))
        tables = {other: self._table(other) for other in set(self.cells.values()) if other is not None}
        vectors = {vector for other, table in tables.items() for vector in table if other.dim == model.dim}
        for a in sites:
            for vector in vectors:
                b = a[: -model.dim] + tuple(x + v for x, v in zip(a[-model.dim :], vector))
                shares = [
                    tables[m][vector] / 2 for m in (model, self.cells.get(b)) if b in self.cells and vector in tables[m]
                ]
                if shares:
                    self.terms[a, b] = sum(shares)
                    self.terms[b, a] = sum(shares).conj().swapaxes(1, 2)

    @staticmethod
    def _table(model):
        zero = np.zeros((model.norbs,) * 2)
        hoppings, overlaps = model.hoppings, model.overlaps or {(0,) * model.dim: np.eye(model.norbs)}
        return {
            v: np.array([hoppings.get(v, zero), overlaps.get(v, zero)], dtype=complex) for v in {*hoppings, *overlaps}
        }

    def molecule(self, site, matrix):
        self.cells[site] = None
        self.terms[site, site] = np.array([matrix, np.eye(len(matrix))], dtype=complex)

    def merge(self, other):
        self.cells.update(other.cells)
        self.terms.update(other.terms)
        self.absent |= other.absent

    def add(self, a, b, matrix):
        if a in self.cells and b in self.cells:
            for pair, value in [((a, b), matrix)] + [((b, a), matrix.conj().T)] * (a != b):
                self.terms[pair] = self.terms.get(pair, 0) + np.array([value, 0 * value], dtype=complex)

    def remove(self, site, orbitals=None):
        if site in self.cells:
            self.absent |= {(site, orbital) for orbital in (range(self.size(site)) if orbitals is None else orbitals)}

    def size(self, site):
        return self.terms[site, site].shape[1]

    def matrices(self):
        """Sparse H and S, and the number of each orbital that is there."""
        from scipy import sparse

        orbitals = ((site, orbital) for site in self.cells for orbital in range(self.size(site)))
        index = {key: number for number, key in enumerate(key for key in orbitals if key not in self.absent)}
        entries = [
            (index[a, i], index[b, j], *term[:, i, j])
            for (a, b), term in self.terms.items()
            for i in range(term.shape[1])
            for j in range(term.shape[2])
            if (a, i) in index and (b, j) in index
        ]
        rows, columns, hamiltonian, overlap = zip(*entries)
        places = (np.array(rows, dtype=np.intc), np.array(columns, dtype=np.intc))
        return sparse.csc_array((hamiltonian, places)), sparse.csc_array((overlap, places)), index

    def selection(self, sites, index):
        keys = [(tuple(site), orbital) for site in sites for orbital in range(self.size(tuple(site)))]
        matrix = np.zeros((len(index), len(keys)), dtype=complex)
        for column, key in enumerate(keys):
            if key in index:
                matrix[index[key], column] = 1
        return matrix

    def green(self, energy, sites):
        from scipy.sparse.linalg import splu

        hamiltonian, overlap, index = self.matrices()
        chosen = self.selection(sites, index)
        return chosen.T @ splu(energy * overlap - hamiltonian).solve(chosen)


def decimated(model, energy, k=(), *, half):
    """G on cell 0 along x by decimation, which is reliable at a complex energy. The hopping must be to neighbours."""
    blocks = {-1: 0, 0: 0, 1: 0}
    for vector, matrix in model.hoppings.items():
        blocks[vector[0]] = blocks[vector[0]] + matrix * np.exp(1j * np.dot(vector[1:], k))
    back, ahead, surface = blocks[-1], blocks[1], energy * np.eye(model.norbs) - blocks[0]
    cell = surface
    while np.abs(ahead).max() * np.abs(back).max() > 1e-30:
        g = np.linalg.inv(cell)
        surface, cell = surface - ahead @ g @ back, cell - ahead @ g @ back - back @ g @ ahead
        ahead, back = ahead @ g @ ahead, back @ g @ back
    return np.linalg.inv(surface if half else cell)


def residual(system, energy, source, sites, **options):
    """The largest element of (E S - H) G - 1 on these sites of a crystal, or of its half x >= 0, relative to G."""
    model, half = system.model, "x" not in system.periodic
    overlaps = model.overlaps or {(0,) * model.dim: np.eye(model.norbs)}
    terms = [(v, -m) for v, m in model.hoppings.items()] + [(v, energy * m) for v, m in overlaps.items()]
    around = {tuple(np.add(site, vector).tolist()) for site in sites for vector, _ in terms}
    around = sorted(site for site in around if site[0] >= 0 or not half)
    values = system.green(energy, around, source, **options).reshape(len(around), model.norbs, -1)
    g = dict(zip(around, values))
    worst = 0
    for site in sites:
        total = sum(m @ g[near] for vector, m in terms if (near := tuple(np.add(site, vector).tolist())) in g)
        worst = max(worst, np.abs(total - np.eye(model.norbs) * (site == source)).max())
    return worst / max(1, np.abs(values).max())


def on_a_grid(model, energy, sites, count, *, half):
    """G among sites of a 3D crystal, or of its half x >= 0, from an even grid and a thick slab. It must decay fast."""
    sites, n = np.array(sites), model.norbs
    layers = np.arange(0 if half else -count // 2, count // 2)
    k = (np.array(list(itertools.product(range(count), repeat=2))) + 0.3) * 2 * np.pi / count
    slab = np.zeros((len(k), len(layers) * n, len(layers) * n), dtype=complex)
    for vector, matrix in model.hoppings.items():
        slab += np.exp(1j * k @ vector[1:])[:, None, None] * np.kron(np.eye(len(layers), k=vector[0]), matrix)
    orbitals = ((sites[:, :1] - layers[0]) * n + np.arange(n)).ravel()
    identity, phases = np.eye(slab.shape[1]), np.repeat(np.exp(1j * k @ sites[:, 1:].T), n, axis=1)
    g = np.linalg.solve(energy * identity - slab, identity[None, :, orbitals])[:, orbitals]
    return (phases[:, :, None] * g * phases[:, None].conj()).mean(axis=0)
