"""Each ready model against a property that the literature gives for it."""

import numpy as np
import pytest
from reference import close, s0, sz

from mtis import BulkSystem, DivergenceWarning, models

DIRAC = [-2 * np.pi / 3, 2 * np.pi / 3]


def chern(model, filled):
    k = np.stack(np.meshgrid(*[np.linspace(0, 2 * np.pi, 31)] * 2, indexing="ij"), axis=-1)
    u = np.linalg.eigh(model.hamiltonian(k))[1][..., :filled]
    corners = [u[:-1, :-1], u[1:, :-1], u[1:, 1:], u[:-1, 1:]]
    loop = np.prod(
        [np.linalg.det(a.conj().swapaxes(2, 3) @ b) for a, b in zip(corners, corners[1:] + corners[:1])], axis=0
    )
    return round(np.angle(loop).sum() / (2 * np.pi))


def test_ssh_end_state():
    assert [len(BulkSystem(models.ssh(t, 1)).slice().bound_states(-0.1, 0.1)) for t in (0.5, 1.5)] == [1, 0]


def test_haldane_phase_boundary():
    critical = 3 * np.sqrt(3) * 0.2 * np.sin(1.0)
    assert [abs(chern(models.haldane(phi=1.0, M=m * critical), 1)) for m in (0.9, 1.1)] == [1, 0]


def test_kane_mele_gap_and_helical_edge():
    close(np.diff(models.kane_mele().bands(DIRAC))[1], 6 * np.sqrt(3) * 0.06)
    close(models.kane_mele(lambda_so=0, lambda_r=0.1).bands(DIRAC), [-0.3, 0, 0, 0.3])
    model = models.kane_mele(lambda_r=0.05, M=0.1)
    close(model.bands([0.3, 0.9]), model.bands([0.6, -0.3]))  # the threefold axis
    first, second = BulkSystem(model).slice().contour(0.02)
    close(first, -second)


def test_rashba_splitting():
    close(np.diff(models.rashba(alpha=0.3).bands([0.4, 0])), [0.6 * np.sin(0.4)])


def test_topological_insulator_has_one_dirac_cone():
    surface = BulkSystem(models.topological_insulator()).slice()
    close(surface.dispersion(-0.5, 0.5, k_y=0.1, k_z=0.2), np.hypot(np.sin(0.1), np.sin(0.2)) * np.array([-1, 1]))
    assert not surface.bound_states(-0.5, 0.5, k_y=np.pi, k_z=0)


def test_lieb_flat_band():
    assert np.abs(models.lieb().bands(np.random.default_rng(0).normal(size=(9, 2)))[:, 1]).max() < 1e-14
    with pytest.warns(DivergenceWarning):
        assert np.isnan(BulkSystem(models.lieb()).ldos(0.0, (0, 0)))


def test_s_wave_gap():
    rho = BulkSystem(models.s_wave()).ldos([0.199, 0.201], (0, 0))
    assert abs(rho[0]) < 1e-9 and rho[1] > 4


def test_p_wave_majorana_modes():
    assert abs(chern(models.p_wave(), 1)) == 1
    (state,) = BulkSystem(models.p_wave()).slice().bound_states(-0.2, 0.2, k_y=0.1)
    close(abs(state.energy), 0.5 * np.sin(0.1))
    assert [len(BulkSystem(models.p_wave(mu=mu, dim=1)).slice().bound_states(-0.1, 0.1)) for mu in (-1, -3)] == [1, 0]


def test_d_wave_flat_edge_band():
    edges = [BulkSystem(models.d_wave().surface_cell(miller)).slice() for miller in ((1, 1), (1, 0))]
    assert [len(edge.bound_states(-0.01, 0.01, k_y=1.0)) for edge in edges] == [2, 0]


def test_bhz_edge_is_helical():
    edge = BulkSystem(models.bhz()).slice()
    assert abs(edge.ldos(0.3, (0, 0), operator=np.kron(sz, s0))) < 1e-9
    close(edge.contour(0.3), np.arcsin([-0.3, 0.3]))
