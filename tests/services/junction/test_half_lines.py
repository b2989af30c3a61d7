"""Half a wire at a real energy, against closed forms and conservation laws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import chain_end, close, random_hermitian, random_model, sx, sz
from scipy.special import binom

from mtis import AccuracyWarning, BulkSystem, DivergenceWarning, Hopping, Lead, Model, Vacancy, box, discretize, models

SHEET = BulkSystem(models.square())


def behind_a_screen(energy, count):
    """G on the line of the square lattice that continues a half-line of vacancies, from the last site backwards.

    The line's g is one over the root of four linear factors in exp(i k), two of which belong to each direction.
    """
    steps, n = [z.real - 1j * abs(z.imag) for z in chain_end(energy + np.array([2, -2]))], np.arange(count)
    series = np.convolve(*(binom(-0.5, n) * (-z) ** n for z in steps))[:count]
    factor = np.tril(series[n[:, None] - n])
    return np.prod(np.sqrt(np.conj(np.conj(steps) + 1e-300j))) * factor @ factor.T


@pytest.mark.parametrize("energy", [0.5, -2.0, 3.9, 3.9999, 4.00001, 4.0000001, 1e-4, 5.0, 1 + 0.01j])
@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_diffraction_by_a_half_line(energy, tol):
    screen, places = SHEET.add_wire(Vacancy((0, 0)), start=0), np.array([0, 1, 5, 40, 299])
    values, error = screen.green(energy, np.outer(-1 - places, [0, 1]), tol=tol, return_error=True)
    exact = behind_a_screen(energy, 300)[np.ix_(places, places)]
    assert np.abs(values - exact).max() <= error <= tol * np.abs(exact).max()


@pytest.mark.parametrize("energy", [1e-6, 5e-6, 1e-5, 4 - 3e-7])
def test_the_error_holds_where_round_off_sets_it(energy):
    screen, places = SHEET.add_wire(Vacancy((0, 0)), start=0), np.array([0, 1, 5, 40, 299])
    with pytest.warns(AccuracyWarning):
        values, error = screen.green(energy, np.outer(-1 - places, [0, 1]), return_error=True)
    assert np.abs(values - behind_a_screen(energy, 300)[np.ix_(places, places)]).max() <= error < 1e-4


def test_a_step_in_the_potential_of_a_chain():
    chain = BulkSystem(models.chain()).add_wire({(0,): 0.7}, start=0)
    for energy in (0.0, 2.2, -1.5, 3.0):
        close(chain.green(energy, (0,))[0, 0], 1 / (energy - 0.7 - chain_end(energy) - chain_end(energy - 0.7)))


@given(seed=st.integers(0, 10**6), tol=st.sampled_from([1e-4, 1e-8]))
def test_random_models_at_a_real_energy(seed, tol):
    """Two ways to write one system, which differ in all their junctions."""
    rng = np.random.default_rng(seed)
    far, singular, overlap, half = rng.integers(2, size=4).astype(bool)
    host = BulkSystem(random_model(rng, 2, 2, far=far, singular=singular, overlap=overlap))
    host, value, energy = host.slice() if half else host, 2 * random_hermitian(rng, 2), rng.normal()
    sites = [(0, 0), (1, -7), (2, 30)]
    values, error = host.add_wire({(0, 0): value}, start=0).green(energy, sites, tol=tol, return_error=True)
    other = host.add_wire({(0, 0): value}).add_wire({(0, 0): -value}, stop=5).glue({(0, y): value for y in range(5)})
    exact, other_error = other.green(energy, sites, return_error=True)
    assert np.abs(values - exact).max() <= error + other_error


def test_a_guided_mode_is_reflected_and_radiated():
    device = SHEET.add_wire({(0, 0): 2.0}, start=0).glue(Lead((0, 12), name="tip"))
    inside = box(range(-4, 5), range(-5, 20)).reshape(-1, 2).tolist()
    bonds = [(tuple(a), (a[0] + i, a[1] + j)) for a in inside for i, j in ((1, 0), (-1, 0), (0, 1), (0, -1))]
    leaving = [(a, b) for a, b in bonds if list(b) not in inside]
    total = device.bond_currents(1.5, leaving, source="tip").sum()
    close(total, device.transmission(1.5, source="tip", drain="bulk"))
    assert total > 0.1


@pytest.mark.parametrize("energy", [0.3, 1e-5, 0.0])
def test_helical_states_pass_a_step_without_an_echo(energy):
    edge = BulkSystem(models.bhz()).slice()
    step = edge.add_layer(Vacancy((0, 0)), start=0)
    close(step.ldos(energy, [(0, -60), (1, 60)], tol=1e-6), edge.ldos(energy, [(0, 0), (0, 0)]), 1e-5)


@pytest.mark.parametrize("energy", [3.0, 4.25])
def test_a_finite_wire_of_any_length(energy):
    sites = [(0, -2), (1, 250), (0, 499)]
    short, long = (SHEET.add_wire({(0, 0): 2.0}, start=0, stop=stop) for stop in (500, 100_000))
    close(short.green(energy, sites), SHEET.glue({(0, y): 2.0 for y in range(500)}).green(energy, sites))
    ends = np.diag(long.green(energy, [(1, 3), (1, 99_996)], tol=1e-6))
    close(ends[0], ends[1], 1e-5)
    assert long.cache_info().solves < 3 * short.cache_info().solves


def test_end_states():
    dimers = BulkSystem(Model({(0,): sx, (1,): [[0, 0], [0.5, 0]]}))
    wall = dimers.add_wire({(0,): -0.5 * sx}, Hopping({((0,), (1,)): [[0, 0], [0.5, 0]]}), start=0)
    (state,) = wall.bound_states(-0.4, 0.3)
    assert abs(state.energy) < 1e-9
    close((np.abs(state.wavefunction(box(range(-30, 30)))) ** 2).sum(), 1.0, 1e-7)
    with pytest.warns(DivergenceWarning):
        assert np.isnan(wall.ldos(0.0, (0,)))


def test_the_end_of_a_chain_of_dimers_that_do_not_touch():
    """All the hopping is between the cells, so G ends after one, and is no sum of distinct powers."""
    chain = BulkSystem(Model({(0,): 0 * sx, (2,): [[0, 0], [1, 0]]}))
    half, sites = chain.add_wire({(0,): 0.3 * sz}, start=0), box(range(-3, 4))
    close(half.green(0.5, sites), chain.glue({(x,): 0.3 * sz for x in range(9)}).green(0.5, sites))


def test_a_domain_wall_on_a_topological_insulator_carries_one_chiral_state():
    face, moment = BulkSystem(models.topological_insulator()).slice(), 0.5 * np.kron(np.eye(2), sx)
    wall = face.add_layer({(0, 0, 0): moment}, along="y", start=0).add_layer({(0, 0, 0): -moment}, along="y", stop=0)
    (state,) = wall.bound_states(-0.2, 0.2, k_z=0.1, tol=1e-6)
    close(abs(state.energy), np.sin(0.1), 1e-6)
    close(wall.contour(state.energy, tol=1e-4), [0.1], 1e-4)


def test_a_flux_tube_does_not_depend_on_its_string():
    phase = np.exp(1.1j) - 1
    upwards = SHEET.add_wire(Hopping({((0, 0), (1, 0)): phase}), along="y", start=1)
    sideways = SHEET.add_wire(Hopping({((0, 0), (0, 1)): phase}), along="x", stop=1)
    sites = box(range(-3, 5), range(-3, 5))
    close(upwards.ldos(-2.5, sites), sideways.ldos(-2.5, sites))


def test_half_a_wire_in_three_dimensions():
    crystal, sites = BulkSystem(discretize("2*cos(k_x) + 2*cos(k_y) + 2*cos(k_z)")), [(0, 0, -1), (1, 0, 3)]
    values = crystal.add_wire({(0, 0, 0): 1.5}, start=0).green(3.0, sites, tol=1e-5)
    other = (
        crystal.add_wire({(0, 0, 0): 1.5}).add_wire({(0, 0, 0): -1.5}, stop=2).glue({(0, 0, 0): 1.5, (0, 0, 1): 1.5})
    )
    close(values, other.green(3.0, sites, tol=1e-5), 2e-5)
