"""What must hold for any model, on random complex ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import Dense, close, random_matrix, random_model, residual

from mtis import BulkSystem, Model

seeds = st.integers(0, 10**6)


def draw(seed, dim, most=3):
    rng = np.random.default_rng(seed)
    far, singular, overlap, half = rng.random(4) < (0.4, 0.3, 0.25, 0.6)
    model = random_model(rng, dim, rng.integers(1, most + 1), far=far, singular=singular, overlap=overlap)
    energy = rng.choice(model.bands(rng.uniform(-3, 3, dim))) + rng.choice([0, 0.4]) * rng.normal()
    return model, BulkSystem(model).slice() if half else BulkSystem(model), energy


def some_sites(dim):
    return [site[:dim] for site in [(0, 0, 0), (1, 0, 1), (2, -3, 0), (5, 7, -2)]]


@pytest.mark.parametrize("dim", [1, 2])
@given(seed=seeds)
def test_green_inverts_the_hamiltonian(dim, seed):
    _, system, energy = draw(seed, dim, 4)
    assert residual(system, energy, some_sites(dim)[1], some_sites(dim)) < 1e-8


@pytest.mark.parametrize("dim", [1, 2])
@given(seed=seeds)
def test_spectral_function_is_positive(dim, seed):
    _, system, energy = draw(seed, dim, 4)
    g = system.green(energy, some_sites(dim))
    assert np.linalg.eigvalsh(1j * (g - g.conj().T)).min() > -1e-8 * np.abs(g).max()


@pytest.mark.parametrize("dim", [1, 2])
@given(seed=seeds)
def test_dense_piece_at_a_complex_energy(dim, seed):
    model, system, energy = draw(seed, dim)
    ranges = [range(0 if axis not in system.periodic else -22, 24) for axis in "xy"[:dim]]
    sites = some_sites(dim)[:3]
    close(system.green(energy + 2.5j, sites), Dense.block(model, *ranges).green(energy + 2.5j, sites))


@pytest.mark.parametrize("dim", [1, 2])
@given(seed=seeds)
def test_real_energy_is_the_limit_from_above(dim, seed):
    _, system, energy = draw(seed, dim)
    sites, steps = some_sites(dim), 1e-6 * np.arange(1, 4)
    near = system.green(energy + 1j * steps, sites)
    close(system.green(energy, sites), 3 * near[0] - 3 * near[1] + near[2], 2e-6)


@pytest.mark.parametrize("dim", [1, 2])
@given(seed=seeds)
def test_a_supercell_changes_nothing(dim, seed):
    model, system, energy = draw(seed, dim, 2)
    large = BulkSystem(model.supercell([2] * dim))
    large = large if "x" in system.periodic else large.slice()
    n = model.norbs
    close(
        large.green(energy, [(0,) * dim, (1,) * dim])[::1][:n, -n:],
        system.green(energy, [(0,) * dim, (3,) * dim])[:n, n:],
        1e-6,
    )


@given(seed=seeds)
def test_the_axis_of_the_residues_changes_nothing(seed):
    model, _, energy = draw(seed, 2)
    swapped = model.supercell([[0, 1], [1, 0]])
    sites = np.array(some_sites(2))
    close(BulkSystem(swapped).green(energy, sites[:, ::-1]), BulkSystem(model).green(energy, sites), 2e-8)
    close(
        BulkSystem(swapped).slice("y").green(energy, sites[:, ::-1]),
        BulkSystem(model).slice().green(energy, sites),
        2e-8,
    )


@given(seed=seeds, tol=st.sampled_from([1e-3, 1e-5, 1e-7, 1e-9]))
@pytest.mark.filterwarnings("ignore:tol = 1e-11")
def test_true_error_is_below_the_estimate_and_that_below_tol(seed, tol):
    exact = draw(seed, 2)[1].green(draw(seed, 2)[2], some_sites(2), tol=1e-11)
    _, system, energy = draw(seed, 2)
    g, error = system.green(energy, some_sites(2), tol=tol, return_error=True)
    assert np.abs(g - exact).max() <= error + 1e-11 * np.abs(exact).max()
    assert error <= tol * np.abs(exact).max()


def draw_in_three_dimensions(seed):
    """A model with diagonal bonds, as a crystal or a face; and the same with y and z swapped."""
    rng = np.random.default_rng(seed)
    singular, overlap, half = rng.random(3) < (0.2, 0.2, 0.5)
    plain = random_model(rng, 3, rng.integers(1, 4), singular=singular, overlap=overlap)
    diagonal = {vector: 0.3 * random_matrix(rng, plain.norbs) for vector in [(1, 1, 0), (0, 1, -1)]}
    model = Model(plain.hoppings | diagonal, overlaps=plain.overlaps or None)
    systems = [BulkSystem(m) for m in (model, model.supercell([[1, 0, 0], [0, 0, 1], [0, 1, 0]]))]
    energy = rng.choice(model.bands(rng.uniform(-3, 3, 3)))
    return *(system.slice() if half else system for system in systems), energy


@pytest.mark.parametrize("seed", range(6))
def test_three_dimensions_reach_the_default_tolerance(seed):
    first, second, energy = draw_in_three_dimensions(seed)
    close(second.green(energy, (0, 0, 0)), first.green(energy, (0, 0, 0)), 2e-8)


def test_a_surface_state_that_turns_around_beside_the_continuum():
    """The grid of seeds misses its turning point, and the integral's own poles must lead there."""
    rng = np.random.default_rng(2)
    onsite, *hoppings = (rng.normal(size=(3, 6)).view(complex) / np.sqrt(6) for _ in range(4))
    steps = dict(zip([(1, 0, 0), (0, 1, 0), (0, 0, 1)], hoppings))
    model = Model({(0, 0, 0): (onsite + onsite.conj().T) / 2, **steps})
    faces = [BulkSystem(m).slice() for m in (model, model.supercell([[1, 0, 0], [0, 0, 1], [0, 1, 0]]))]
    close(faces[0].green(1.377221248355056, (0, 0, 0)), faces[1].green(1.377221248355056, (0, 0, 0), tol=1e-6), 1e-6)


@given(seed=seeds, tol=st.sampled_from([1e-2, 1e-3, 1e-4]), broadening=st.sampled_from([0, 0, 1e-3, 0.2]))
def test_three_dimensions_with_an_honest_error(seed, tol, broadening):
    first, second, energy = draw_in_three_dimensions(seed)
    energy, sites = energy + 1j * broadening, np.array([(0, 0, 0), (1, -1, 2)])
    g, error = first.green(energy, sites, tol=tol, return_error=True)
    exact, own_error = second.green(energy, sites[:, [0, 2, 1]], tol=tol / 30, return_error=True)
    assert np.abs(g - exact).max() <= error + own_error and error <= tol * np.abs(g).max()
    assert np.linalg.eigvalsh(1j * (exact - exact.conj().T)).min() > -12 * own_error
    assert residual(first, energy, (0, 0, 0), [(0, 0, 0)], tol=tol) < 10 * tol
