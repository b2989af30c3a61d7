"""An empty list of bound states means that there is none."""

import numpy as np
import pytest
from reference import close, sz
from scipy.special import ellipkm1

from mtis import AccuracyWarning, BulkSystem, Model, models

WATSON = 1.516386059151978


def strength_for(depth):
    return np.pi * (4 + depth) / 2 / ellipkm1(depth * (8 + depth) / (4 + depth) ** 2)


@pytest.mark.parametrize("window", [(4, 8), (-50, 50), (3.9, 4.2)])
@pytest.mark.parametrize("depth", [1e-2, 1e-6, 3e-9, 1e-10, 1e-12])
def test_the_square_lattice(depth, window):
    (state,) = BulkSystem(models.square()).glue({(0, 0): strength_for(depth)}).bound_states(*window)
    assert abs(state.energy - 4 - depth) < 1e-3 * depth + 2e-15


@pytest.mark.parametrize("strength", [0.2, -1e-6])
@pytest.mark.parametrize("dim", [1, 2])
def test_any_attraction_binds_a_state_below_three_dimensions(dim, strength):
    strength *= 1e-8 if dim == 1 else 1
    system = BulkSystem((models.chain, models.square)[dim - 1]()).glue({(0,) * dim: strength})
    edge = 2 * dim * np.sign(strength)
    (state,) = system.bound_states(*sorted([edge, 3 * edge]))
    assert abs(state.energy - edge) < 1e-14 and not system.bound_states(*sorted([-edge, -3 * edge]))
    with pytest.warns(AccuracyWarning, match="within round-off of a band edge"):
        assert not state.wavefunction((0,) * dim).any()


def test_a_dipole_binds_on_both_sides():
    states = BulkSystem(models.square()).glue({(0, 0): 0.3, (1, 0): -0.3}).bound_states(-9, 9)
    close([state.energy for state in states], [-4.0, 4.0], 1e-14)


def test_a_weak_moment_in_a_superconductor():
    moment = np.kron(sz, sz) * 1e-7
    states = BulkSystem(models.s_wave(dim=1)).glue({(0,): moment}).bound_states(-0.9, 0.9)
    assert len(states) == 2 and abs(states[0].energy + states[1].energy) < 1e-12


def test_the_threshold_in_three_dimensions():
    cubic = BulkSystem(models.cubic())
    assert not cubic.glue({(0, 0, 0): 0.999 * 6 / WATSON}).bound_states(6, 8)
    (state,) = cubic.glue({(0, 0, 0): 1.001 * 6 / WATSON}).bound_states(6, 8)
    close(state.energy - 6, 1.0056545e-5, 1e-3)
    with pytest.warns(AccuracyWarning, match="very threshold"):
        assert not cubic.glue({(0, 0, 0): (1 + 2e-8) * 6 / WATSON}).bound_states(6, 8)


@pytest.mark.parametrize("depth", [1e-4, 1e-8])
def test_a_shallow_state_of_one_spin_in_the_continuum_of_the_other(depth):
    split = BulkSystem(Model({(0, 0): np.diag([0, 1.5]), (1, 0): 1, (0, 1): 1}))
    (state,) = split.glue({(0, 0): np.diag([strength_for(depth), 0])}).bound_states(3.5, 4.5, tol=1e-6)
    close(state.energy - 4, depth, 1e-3)


@pytest.mark.parametrize("strength", [1e-3, 1e-9])
def test_a_state_that_splits_off_an_edge_band(strength):
    """A potential U on the edge binds the band U + 1/U + 2 cos k, with the weight 1 - 1/U^2 there."""
    edge, top, weight = BulkSystem(models.square()).slice().add_layer({(0, 0): 8.0}), 10.125, 1 - 1 / 64
    (state,) = edge.glue({(0, 0): strength}).bound_states(4, 20)
    assert abs(state.energy - top - (strength * weight) ** 2 / 4) < 1e-3 * strength**2 + 1e-12
    assert not edge.glue({(0, 0): strength}).bound_states(4, 6.125)
