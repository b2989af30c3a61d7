import numpy as np
import pytest
import sympy
from reference import close, random_model, s0, sx, sy, sz

import mtis
from mtis import BulkSystem, GeometryError, Model, ModelError, models

FCC = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2


def zincblende():
    bond = [[0, 0], [1, 0]]
    hoppings = {(0, 0, 0): [[0.5, 1], [1, -0.5]], (1, 0, 0): bond, (0, 1, 0): bond, (0, 0, 1): bond}
    return Model(hoppings, lattice=FCC, positions=[[0, 0, 0], [0.25, 0.25, 0.25]], labels=["Ga", "As"])


def test_missing_directions_are_filled_in():
    t = sympy.Symbol("t")
    model = Model({(0,): "m*sigma_z", (1,): sympy.Matrix([[0, t], [0, 0]]), (2,): 0.5}, params={"t": 2j, "m": 1})
    close(model.hoppings[(-1,)], [[0, 0], [-2j, 0]])
    close(model.with_params(t=3).hoppings[(-1,)], [[0, 0], [3, 0]])
    close(model.hoppings[(-2,)], s0 / 2)


def test_a_model_is_immutable():
    matrix = np.eye(2)
    model = Model({(1,): matrix})
    matrix[0, 0] = 5
    with pytest.raises(ValueError, match="read-only"):
        model.V["x"][0, 0] = 3
    assert model.V["x"][0, 0] == 1


@pytest.mark.parametrize(
    ("hoppings", "options", "message"),
    [
        ({(1,): 1, (-1,): 2}, {}, "leave -R out"),
        ({(0,): 1j}, {}, "not Hermitian"),
        ({(0,): np.eye(2), (1,): np.eye(3)}, {}, "different sizes"),
        ({(0,): 1, (1, 0): 1}, {}, "one length"),
        ({(0.5,): 1}, {}, "integers"),
        ({(1,): np.inf}, {}, "finite"),
        ({(1,): [[1, 2, 3]]}, {}, "square"),
        ({(10**6,): 1}, {}, "limit"),
        ({}, {}, "must be a dict"),
        ({(1, 0): 1}, {"lattice": [[1, 0], [2, 0]]}, "not independent"),
        ({(1,): 1}, {"overlaps": {(1,): 0.5}}, "positive definite"),
        ({(1,): 1}, {"overlaps": {(3,): 0.50001 * np.exp(0.4j)}}, "positive definite"),
    ],
)
def test_bad_models(hoppings, options, message):
    with pytest.raises(ModelError, match=message):
        Model(hoppings, **options)


def test_cartesian_conversions():
    model, sites = models.graphene(), mtis.box(range(-3, 3), range(4))
    assert (model.to_sites(model.to_cartesian(sites, orbital=1) + 0.2, orbital=1) == sites).all()
    assert np.abs(model.bands(model.to_phases([0, 4 * np.pi / 3]))).max() < 1e-14


@pytest.mark.parametrize("vectors", [[[1, 1], [-1, 2]], [3, 1], [[0, -1], [2, 1]]])
def test_supercell_folds_the_bands(vectors):
    model = random_model(np.random.default_rng(1), 2, 2, far=True, overlap=True)
    large, k = model.supercell(vectors), np.array([0.3, -1.1])
    assert large.norbs == 2 * round(abs(np.linalg.det(large.lattice)))
    folded = large.bands(large.to_phases(k))
    assert np.abs(folded[:, None] - model.bands(k)).min(axis=0).max() < 1e-12


@pytest.mark.parametrize("miller", [(1, 1, 0), (1, 1, 1), (-2, 3, 5), (0, 0, -1)])
def test_surface_cell_is_the_same_crystal_with_that_face(miller):
    model, k = zincblende(), np.array([0.3, -1.1, 0.8])
    for termination in model.terminations(miller, conventional=np.eye(3)):
        cell = model.surface_cell(miller, termination, conventional=np.eye(3))
        close(cell.bands(cell.to_phases(k)), model.bands(model.to_phases(k)), 1e-13)
        assert np.abs(cell.lattice[1:] @ miller).max() < 1e-12 and cell.lattice[0] @ miller < 0
        assert cell.labels[np.argmax(cell.positions @ miller)] in termination.planes[0]
        assert str(termination) in repr(BulkSystem(cell).slice())


def test_terminations_of_the_polar_face():
    model = zincblende()
    assert [str(t) for t in model.terminations((1, 1, 1), conventional=np.eye(3))] == ["Ga | As", "As | Ga"]
    assert [str(t) for t in model.terminations((1, 1, 0), conventional=np.eye(3))] == ["Ga As"]
    for name, broken in (("Ga", 1), ("As", 3)):
        cell = model.surface_cell((1, 1, 1), name, conventional=np.eye(3))
        assert sum(np.count_nonzero(matrix) for vector, matrix in cell.hoppings.items() if vector[0] < 0) == broken
    with pytest.raises(GeometryError, match="0: Ga"):
        model.surface_cell((1, 1, 1), "Se")


def test_zigzag_and_bearded_edges_have_complementary_states():
    graphene = models.graphene()
    edges = [BulkSystem(graphene.surface_cell((-1, 0), index)).slice() for index in (0, 1)]
    assert [[len(edge.bound_states(-0.1, 0.1, k_y=k)) for k in (0.5, 3.0)] for edge in edges] == [[0, 1], [1, 0]]


def test_truncate_reports_the_change():
    model = Model({(1,): 1, (2,): 0.01j, (5,): 0.1})
    short, change = model.truncate(threshold=0.05)
    assert sorted(short.hoppings) == [(-5,), (-1,), (0,), (1,), (5,)]
    close(change, 0.02, 1e-6)
    close(model.truncate(max_range=2)[1], 0.2, 1e-6)


def test_bdg_matrix():
    normal, k = random_model(np.random.default_rng(2), 2, 2), np.array([0.4, 1.3])
    model = normal.bdg("d*I*sigma_y + sin(k_x)*sigma_z", mu=0.3, params={"d": 0.2}).with_params(d=0.5j)
    gap = -0.5 * sy + np.sin(0.4) * sz
    expected = np.block(
        [[normal.hamiltonian(k) - 0.3 * s0, gap], [gap.conj().T, 0.3 * s0 - normal.hamiltonian(-k).conj()]]
    )
    close(model.hamiltonian(k), expected, 1e-14)
    close(models.chain().bdg({(1,): 0.5}).hamiltonian([0.4])[0, 1], 1j * np.sin(0.4))


@pytest.mark.parametrize("pairing", [sx, "cos(k_x)*sigma_0", "sin(k_x)*sigma_y", {(1, 0): s0, (-1, 0): s0}])
def test_pairing_must_be_antisymmetric(pairing):
    with pytest.raises(ModelError, match="antisymmetry"):
        models.rashba().bdg(pairing)


def test_symmetries_are_found():
    discrete, continuous = models.graphene().symmetries()
    assert len(discrete) == 48 and not continuous
    discrete, (spin,) = models.bhz(D=0.1).symmetries()
    assert any(s.conjugate and not s.antisymmetry and np.allclose(s.R, np.eye(2)) for s in discrete)
    close(np.abs(spin.U) / np.abs(spin.U).max(), np.abs(np.kron(sz, s0)))
    assert not any(
        s.conjugate and not s.antisymmetry and np.allclose(s.R, np.eye(2)) for s in models.haldane().symmetries()[0]
    )


def test_symmetric_models():
    import qsymm

    rotation = qsymm.rotation(1 / 4, U=np.diag(np.exp([-0.25j * np.pi, 0.25j * np.pi])))
    group = [rotation, qsymm.time_reversal(2, U=1j * sy), qsymm.mirror([1, 0], U=1j * sx)]
    for model in (mtis.symmetric_model(group), mtis.symmetric_model(group, degree=2)):
        assert list(model.params) == ["c0", "c1", "c2"]
        model = model.with_params(c1=0.3, c2=-0.8)
        close(model.bands([0.3, 0.9]), model.bands([-0.9, 0.3]))
        assert np.ptp(model.bands([0, 0])) < 1e-12 < np.ptp(model.bands([0.3, 0.9]))
    graphene = models.graphene()
    group = [s for s in graphene.symmetries()[0]]
    model = mtis.symmetric_model(group, [(0, 1, (0, 0))], lattice=graphene.lattice, positions=graphene.positions)
    close(np.abs(model.hamiltonian([0.3, 0.9]) / model.H0[0, 1]), np.abs(graphene.hamiltonian([0.3, 0.9])))
