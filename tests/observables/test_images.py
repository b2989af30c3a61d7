"""The density at a tip against a plain sum over G; regions, named operators, and Cartesian interference patterns."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import close, random_hermitian, random_model

from mtis import (
    BulkSystem,
    Fill,
    GeometryError,
    Hopping,
    Lead,
    Model,
    ModelError,
    Onsite,
    Vacancy,
    box,
    discretize,
    load,
    models,
)


def plain_sum(system, energy, points, cells, tails, model, **options):
    """``tails`` has a function for each orbital."""
    centres = (cells @ model.lattice)[:, None] + model.positions
    steps = points[:, None, None] - np.pad(centres, [(0, 0), (0, 0), (0, 3 - model.dim)])
    waves = np.stack([tail(steps[:, :, i]) for i, tail in enumerate(tails)], axis=-1).reshape(len(points), -1)
    return -np.einsum("pi,ij,pj->p", waves, system.green(energy, cells, **options), waves.conj()).imag / np.pi


def s_orbital(r):
    return np.exp(-np.linalg.norm(r, axis=-1) / 0.15)


def p_orbital(r):
    return (r[..., 0] + 1j * r[..., 1]) * s_orbital(r)


@given(st.integers(0, 10**6), st.sampled_from([1, 2]))
def test_complex_orbitals_on_a_random_model(seed, dim):
    rng = np.random.default_rng(seed)
    model = Model(random_model(rng, dim, 2).hoppings, positions=rng.uniform(0, 0.5, (2, dim)))
    system = BulkSystem(model).glue({(0,) * dim: random_hermitian(rng, 2)}, Vacancy((1,) * dim, orbitals=1))
    points, cells = rng.uniform(-1, 1, (5, 3)), box(*[range(-5, 6)] * dim).reshape(-1, dim)
    expected = plain_sum(system, 0.3 + 1j, points, cells, [s_orbital, p_orbital], model)
    close(system.ldos_at(0.3 + 1j, points, orbital=[0.15, p_orbital], tol=1e-7), expected, 1e-6)


def test_above_a_face_with_an_adatom():
    model = models.cubic()
    system = BulkSystem(model).slice().glue(Fill((-1, 0, 0)))
    cells = np.vstack([box(range(3), range(-4, 5), range(-4, 5)).reshape(-1, 3), [(-1, 0, 0)]])
    points = np.array([[-1.7, 0.2, 0.1], [-0.8, 0.9, -0.4]])
    expected = plain_sum(system, 1.0, points, cells, [s_orbital], model, tol=1e-5)
    close(system.ldos_at(1.0, points, orbital=0.15, tol=1e-5), expected, 1e-4)


def test_one_point_high_above_many_low_ones():
    face, rng = BulkSystem(models.square()).slice(), np.random.default_rng(0)
    points = np.column_stack([np.full(3000, -0.8), rng.uniform(-9, 9, 3000), np.zeros(3000)])
    points[1234, 0] -= 6
    among, alone = face.ldos_at(1.0, points, orbital=0.15)[1234], face.ldos_at(1.0, points[1234], orbital=0.15)
    assert alone > 0 and among / alone == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(("side", "orbitals"), [(0, None), (1, None), (0, [0]), (0, [1])])
def test_over_vacancies(side, orbitals):
    """Alone, and as one of very many points, of which no other is near the hole."""
    model, hole = models.graphene(), box(*[range(-side, side + 1)] * 2).reshape(-1, 2)
    sheet = BulkSystem(model).glue(*(Vacancy(tuple(cell), orbitals) for cell in hole))
    others = np.random.default_rng(0).uniform([-9, 5, 0.3], [9, 6, 0.3], (3000, 3))
    points = np.vstack([[*model.positions[(orbitals or [0])[0]], 0.3], others, -others * [1, 1, -1]])
    cells = model.sites_within(6)
    expected = plain_sum(sheet, 0.7, points[:1], cells, [s_orbital] * 2, model)[0]
    for some in (points[:1], points):
        assert sheet.ldos_at(0.7, some, orbital=0.15, tol=1e-6)[0] / expected == pytest.approx(1, abs=1e-5)


def test_a_layer_of_vacancies_is_a_deeper_face():
    bulk, point = BulkSystem(models.cubic()), [-0.7, 0, 0]
    faces = bulk.slice().add_layer(Vacancy((0, 0, 0))), bulk.slice(start=1)
    peeled, deeper = (face.ldos_at(1.0, point, orbital=0.1, tol=1e-4) for face in faces)
    assert peeled / deeper == pytest.approx(1, abs=1e-3)


def test_spins_do_not_interfere():
    model, points = models.graphene(), np.array([[0.3, 0.1, 0.5]])
    tilted = BulkSystem(model.with_spin()).glue({(0, 0): np.kron(np.eye(2), [[0, 1], [1, 0]])})
    each = [BulkSystem(model).glue({(0, 0): sign}).ldos_at(0.4, points, orbital=0.2) for sign in (1, -1)]
    close(tilted.ldos_at(0.4, points, orbital=0.2), sum(each), 1e-7)


@pytest.mark.parametrize(
    ("points", "orbital", "words"),
    [
        ([0, 0], 0.2, "shape"),
        ([0, 0, 1], -1, "decay length"),
        ([0, 0, 1], [0.2] * 3, "2 orbitals"),
        ([0, 0, 1], lambda r: r, "one finite number"),
        ([0, 0, 1], lambda r: 1 + 0 * r[..., 0], "radius="),
    ],
)
def test_bad_tips(points, orbital, words):
    with pytest.raises(ModelError, match=words):
        BulkSystem(models.graphene()).ldos_at(0.4, points, orbital=orbital)


def test_regions():
    model, every = models.graphene(), box(range(-20, 21), range(-20, 21)).reshape(-1, 2)
    x, y = (every @ model.lattice).T
    assert (
        model.sites_between((-3.1, 0.1), (5.1, 4.2)).tolist()
        == every[(abs(x - 1) < 4.1) & (y > 0.1) & (y < 4.2)].tolist()
    )
    ring = model.sites_within(6.1, where=lambda x, y: np.hypot(x, y) > 3.1)
    assert ring.tolist() == every[(np.hypot(x, y) > 3.1) & (np.hypot(x, y) < 6.1)].tolist()
    with pytest.raises(ModelError, match="True or False"):
        model.sites_within(3, where=lambda x, y: x)
    with pytest.raises(GeometryError, match="z="):
        model.sites_within(3, z=0)


def test_operators_by_name():
    edge = (
        BulkSystem(models.kane_mele(lambda_r=0.05))
        .slice()
        .glue({(0, 0): random_hermitian(np.random.default_rng(0), 4)})
    )
    pairs = [
        ("B", np.diag([0, 0, 1, 1])),
        ([0, 3], np.diag([1, 0, 0, 1])),
        ("down", np.diag([0, 1, 0, 1])),
        (["A", "sigma_y"], np.kron(np.diag([1, 0]), [[0, -1j], [1j, 0]])),
    ]
    for name, matrix in pairs:
        close(edge.ldos(0.5, (0, 1), operator=name), edge.ldos(0.5, (0, 1), operator=matrix))
    close(edge.ldos(0.5, (0, 1), by_orbital=True), -edge.green(0.5, (0, 1)).diagonal().imag / np.pi)
    with pytest.raises(ModelError, match="no name of an operator"):
        edge.ldos(0.5, (0, 1), operator="C")
    with pytest.raises(ModelError, match="pairs of up and down"):
        BulkSystem(models.graphene()).ldos(0.5, (0, 0), operator="up")


def test_a_cartesian_pattern_is_a_fourier_sum():
    model, q = models.graphene(), np.linspace(-5, 5, 7)
    clean, disc = BulkSystem(model), model.sites_within(6)
    doped = clean.glue({(0, 0): np.diag([1.0, 0])})
    change = doped.ldos(0.6, disc, by_orbital=True) - clean.ldos(0.6, disc, by_orbital=True)
    x, y = np.moveaxis((disc @ model.lattice)[:, None] + model.positions, -1, 0)
    phases = np.exp(-1j * (q[:, None, None, None] * x + q[:, None, None] * y))
    close(doped.interference(0.6, disc, q=q).amplitude, np.sum(phases * change, axis=(2, 3)), 1e-7)


def test_nothing_in_reach_of_the_tip():
    sheet = BulkSystem(models.graphene())
    assert sheet.ldos_at(0.4, [0, 0, 1], orbital=None) == 0 == sheet.ldos_at(0.4, [0, 0, 3], orbital=0.2, radius=1)


def test_the_vacuum_above_a_face_takes_no_pairs(monkeypatch):
    from mtis.observables import stencil

    depths, pairs = [], stencil.Stencil.pairs
    monkeypatch.setattr(stencil.Stencil, "pairs", lambda own: (depths.extend(own.offsets[:, 0]), pairs(own))[1])
    assert BulkSystem(models.square()).slice().ldos_at(1.0, [[-0.8, 0, 0], [-0.8, 7.5, 0]], orbital=0.2).min() > 0
    assert min(depths) == 1  # the points' home is the empty cell at -1


FIRST_FACTOR = discretize("0.4*kron(sigma_z, tau_0) + 0.3*kron(sigma_x, tau_z) + cos(k_x)*kron(sigma_0, tau_x)")


@pytest.mark.parametrize(
    ("model", "copies"),
    [
        (FIRST_FACTOR.reordered("interleaved"), 1),
        (FIRST_FACTOR.reordered([3, 0, 1, 2]), 1),
        (FIRST_FACTOR.bdg(0), 1),
        (FIRST_FACTOR.supercell([2]), 2),
    ],
)
def test_the_spin_follows_its_orbitals(model, copies, tmp_path):
    BulkSystem(model).save(tmp_path / "model.h5")
    for name, matrix in (("sigma_z", np.diag([1, -1])), (["up", "electron"], np.diag([1, 0]))):
        expected = copies * BulkSystem(FIRST_FACTOR).ldos(0.5, (0,), operator=np.kron(matrix, np.eye(2)))
        close(load(tmp_path / "model.h5").ldos(0.5, (0,), operator=name), expected)


def test_the_spin_of_a_lead_and_of_a_doubled_model():
    probed = BulkSystem(FIRST_FACTOR).glue(Lead((0,), name="tip", onsite=np.eye(4) + np.eye(4, k=1) * 1e-17))
    site, spin = ("tip", -1), np.diag([1, 1, -1, -1])
    close(probed.ldos(0.5, site, operator="sigma_z"), probed.ldos(0.5, site, operator=spin))
    assert abs(BulkSystem(FIRST_FACTOR.with_spin()).ldos(0.5, (0,), operator="sigma_z")) < 1e-12


def test_names_that_would_mislead():
    with pytest.warns(UserWarning, match="all up spins first"):
        BulkSystem(models.bhz()).ldos(1.5, (0, 0), operator="up")
    for names in (["up", "down"], "hole"):
        with pytest.raises(ModelError, match="selects nothing"):
            BulkSystem(models.rashba()).ldos(1.5, (0, 0), operator=names)


def test_an_array_that_could_be_one_matrix():
    sheet, sites = BulkSystem(models.rashba()), box(range(2), range(2))
    for change in (Onsite(np.eye(2), sites=sites), Hopping(np.eye(2), bonds=np.stack([sites, sites + 3], axis=-2))):
        with pytest.raises(ModelError, match="one matrix for all"):
            sheet.glue(change)
