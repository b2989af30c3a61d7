"""Parameters that vary in space, magnetic fields, and changes as arrays."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import Dense, close, random_model, sx, sz

import mtis
from mtis import (
    Attach,
    BulkSystem,
    Fill,
    GeometryError,
    Hopping,
    Model,
    ModelError,
    Onsite,
    Peierls,
    Vacancy,
    Vary,
    box,
    discretize,
    models,
)

GAS = discretize("B*(k_x**2 + k_y**2) + V", params={"B": 1, "V": 0})
SHEET, PATCH = BulkSystem(GAS), box(range(4), range(3))


def hamiltonian(system, sites, **momenta):
    """That of a finite system, in an orthonormal basis."""
    g = system.green(1j, sites, **momenta)
    return 1j * np.eye(len(g)) - np.linalg.inv(g)


def between_leads(wire, length, *changes):
    leads = Attach(wire.slice(stop=0), name="left"), Attach(wire.slice(start=length), name="right")
    return wire.slice("x", 0, length).glue(*leads, *changes)


def test_arrays_are_the_same_as_dicts():
    rng, sheet = np.random.default_rng(0), BulkSystem(models.square().with_spin().bdg(0.2))
    levels, hops, keys = rng.normal(size=(4, 3)), rng.normal(size=(4, 3, 2, 2)) + 0.3j, list(np.ndindex(4, 3))
    bonds = np.stack([PATCH, PATCH + np.array([1, 2])], axis=-2)
    arrays = Onsite(levels, sites=PATCH), Onsite(sx, sites=PATCH), Hopping(hops, bonds=bonds, overlap=0.05)
    pairs = {key: (key, (key[0] + 1, key[1] + 2)) for key in keys}
    dicts = (
        {key: levels[key] * np.eye(2) + sx for key in keys},
        Hopping({pairs[key]: hops[key] for key in keys}, overlap=dict.fromkeys(pairs.values(), 0.05)),
    )
    for cut in (lambda system: system, lambda system: system.slice("y", 1, 4)):
        close(cut(sheet.glue(arrays)).green(0.4 + 1j, (2, 2)), cut(sheet.glue(dicts)).green(0.4 + 1j, (2, 2)))


@pytest.mark.parametrize(
    "form", [lambda m: m, lambda m: m.with_spin().reordered([1, 0]), lambda m: m.bdg(0), lambda m: m.supercell([2, 1])]
)
def test_a_varying_mass_adds_no_potential(form):
    """k B k gives a constant wave no energy, so each row of H sums to zero."""
    flake, sites = BulkSystem(form(GAS)).slice("x", -2, 6).slice("y", -2, 5), box(range(-2, 6), range(-2, 5))
    changed = flake.glue(Vary(PATCH, {"B": lambda x, y: 2 + np.sin(x + 2 * y)}))
    change = hamiltonian(changed, sites) - hamiltonian(flake, sites)
    assert np.abs(change).max() > 1 and np.abs(change.sum(axis=1)).max() < 1e-10


def test_a_step_in_the_mass_and_two_regions_that_touch():
    chain, cells = BulkSystem(discretize("B*k_x**2", params={"B": 1})).slice("x", 0, 6), box(range(6))
    h = hamiltonian(chain.glue(Vary([(1,), (2,)], {"B": 2}), Vary([(3,)], {"B": 4})), cells)
    close(-np.diag(h, 1), [2, 2, 3, 4, 1])
    close(np.diag(h), [3, 4, 5, 7, 5, 2])


def test_a_texture_a_pair_potential_and_a_term_that_was_zero():
    params = {"S": 0 * sz, "Delta": 0j, "t": 0, "J": 1, "theta": 0}
    normal = discretize("2*cos(k_x)*sigma_0 + S + t*cos(3*k_x)", params={"S": 0 * sz, "t": 0})
    model = normal.bdg("Delta*I*sigma_y", params={"Delta": params["Delta"]})
    chain, cells = BulkSystem(model).slice("x", 0, 5), box(range(5))

    def texture(x):
        return np.multiply.outer(np.cos(x), sz) + np.multiply.outer(np.sin(x), sx)

    h = hamiltonian(chain.glue(Vary(cells, {"S": texture, "Delta": lambda x: np.exp(1j * x), "t": lambda x: x})), cells)
    close(h[8:12, 8:12], model.with_params(S=texture(2.0), Delta=np.exp(2j)).H0)
    close(h[4:8, 16:20], model.with_params(t=2.5).hoppings[3,])


def test_functions_of_several_parameters_vary_together():
    model = discretize("cos(k_x) + J*cos(theta)*sigma_z + sqrt(J)*sigma_x", params={"J": 1, "theta": 0})
    changed = BulkSystem(model).slice("x", 0, 3).glue(Vary((2,), {"J": 4}), Vary((2,), {"theta": lambda x: x}))
    close(hamiltonian(changed, box(range(3)))[4:, 4:], model.with_params(J=4, theta=2).H0)


def test_a_fill_has_its_share_of_a_bond():
    chain = BulkSystem(discretize("2*t*cos(k_x)", params={"t": 1})).slice("x", 0, 5)
    filled = chain.glue(Fill((0,), Model({(1,): 5})), Fill((4,), coupling=0.1), Vary(box(range(1, 4)), {"t": 3}))
    close(np.diag(hamiltonian(filled, box(range(5))), 1), [4, 3, 3, 0.1])


@pytest.mark.parametrize(
    "change",
    [
        Vary(box(0, range(6)), {"B": lambda x, y: 1 + 0.2 * y}),
        Peierls(box(0, range(6)), lambda x, y: (-0.2 * y, 0.1)),
    ],
)
def test_a_wire_that_is_cut_and_joined_again_is_whole(change):
    wire = SHEET.slice("y", 0, 6).add_wire(change, along="x")
    device = between_leads(wire, 3)
    close(device.transmission(2.0, source="left", drain="right"), wire.channels(2.0, "bulk") / 2)
    close(device.green(2.0, [(0, 1), (-2, 4), (5, 0)]), wire.green(2.0, [(0, 1), (-2, 4), (5, 0)]))


def test_later_hoppings_feel_an_earlier_field():
    flake, sites = SHEET.slice("x", 0, 6).slice("y", 0, 5), box(range(6), range(5))
    field, changes = Peierls(sites, lambda x, y: (0.3 * y**2, x)), [Fill((5, 4)), Vary(PATCH, {"B": 2})]
    close(hamiltonian(flake.glue(field).glue(changes), sites), hamiltonian(flake.glue(changes, field), sites))


@given(seed=st.integers(0, 10**6))
def test_a_gradient_is_a_change_of_gauge(seed):
    rng = np.random.default_rng(seed)
    plain, (a, b) = random_model(rng, 2, 3, far=True, overlap=True), rng.normal(size=2)
    lattice, positions = np.eye(2) + 0.3 * rng.random((2, 2)), rng.random((3, 2))
    model = Model(plain.hoppings, overlaps=plain.overlaps, lattice=lattice, positions=positions).bdg(0)
    flake = BulkSystem(model).slice("x", 0, 4).slice("y", 0, 3)
    threaded = flake.glue(Peierls(PATCH, lambda x, y: (a * y * np.cos(x * y) + b * (x > 1.3), a * x * np.cos(x * y))))
    x, y = ((PATCH.reshape(-1, 1, 2) @ lattice) + model.positions).reshape(-1, 2).T
    phases = np.exp(1j * np.tile([1, 1, 1, -1, -1, -1], 12) * (a * np.sin(x * y) + b * np.maximum(x - 1.3, 0)))
    close(threaded.green(0.3j, PATCH), phases[:, None] * flake.green(0.3j, PATCH) * phases.conj(), 1e-10)


@pytest.mark.parametrize("model", [models.graphene(), models.haldane(), models.lieb(), models.square().bdg(0)])
def test_a_magnetic_cell_is_the_same_field(model):
    field = 2 * np.pi * 2 / 5 / np.linalg.det(model.lattice)
    sites = box(range(10), range(3))
    threaded = BulkSystem(model).slice("x", 0, 10).slice("y", 0, 3).glue(Peierls(sites, lambda x, y: (0, field * x)))
    cells = BulkSystem(model.with_flux(Fraction(2, 5))).slice("x", 0, 2).slice("y", 0, 3)
    levels = (hamiltonian(threaded, sites), hamiltonian(cells, box(range(2), range(3))))
    close(*map(np.linalg.eigvalsh, levels))


def test_landau_levels():
    field, flux = 2 * np.pi / 200, Fraction(1, 200)
    close(GAS.with_flux(flux).bands([0.1, 0.2])[:3], 2 * field * (np.arange(3) + 0.5), 0.015)
    levels = models.graphene().with_flux(flux).bands([0.1, 0.2])[[200, 201, 203]]
    close(levels, np.sqrt(np.sqrt(3) * field * np.arange(3)), 0.015)


def test_an_aharonov_bohm_ring():
    wire, ring = BulkSystem(models.square()).slice("y", 1, 2), box(range(3), range(3))

    def transmission(quanta):
        def tube(x, y):
            return quanta * (1 - y) / ((x - 1) ** 2 + (y - 1) ** 2), quanta * (x - 1) / ((x - 1) ** 2 + (y - 1) ** 2)

        around = [site for site in ring.reshape(-1, 2).tolist() if site != [1, 1]]
        device = between_leads(wire, 3).glue(Fill(ring), Vacancy((1, 1)), Peierls(around, tube))
        return device.transmission(0.3, source="left", drain="right")

    close(transmission(1.2), transmission(0.2))
    assert transmission(0.5) < 1e-20 < 0.1 < transmission(0)


def test_a_field_may_cover_a_vacancy_with_a_flux_tube_in_it():
    flake, sites = BulkSystem(models.square()).slice("x", -1, 2).slice("y", -1, 2), box(range(-1, 2), range(-1, 2))
    ring = flake.glue(Vacancy((0, 0)), Peierls(sites, lambda x, y: (-0.3 * y / (x**2 + y**2), 0.3 * x / (x**2 + y**2))))
    close([state.energy for state in ring.bound_states(-3, 3)], np.sort(2 * np.cos(np.pi * (np.arange(8) + 0.3) / 4)))


def test_a_layer_in_three_dimensions_against_a_dense_piece():
    model = discretize("2*cos(k_x) + 2*t*cos(k_y) + 2*cos(k_z)", params={"t": 1})
    cells = box(range(3), 0, 0)
    layer = (
        BulkSystem(model)
        .slice()
        .add_layer(Vary(cells, {"t": lambda x, y, z: 2 - x / 3}), Peierls(cells, lambda x, y, z: (0, 0, 0.4 * x)))
    )
    dense = Dense.block(model, range(7), range(-6, 7), range(-6, 7))
    for x, y, z in box(range(3), range(-6, 7), range(-6, 7)).reshape(-1, 3).tolist():
        dense.add((x, y, z), (x, y + 1, z), np.array([[1 - x / 3]]))
        dense.add((x, y, z), (x, y, z + 1), np.array([[np.exp(-0.4j * x) - 1]]))
    close(layer.green(8j, [(0, 0, 0), (1, 1, 1)]), dense.green(8j, [(0, 0, 0), (1, 1, 1)]), 1e-7)


def test_functions_are_saved_as_their_values(tmp_path):
    wire = SHEET.slice("y", 0, 4).add_wire(Peierls(box(0, range(4)), lambda x, y: (0.3 * y, 0)), along="x")
    device = between_leads(wire, 5, Vary(PATCH, {"B": lambda x, y: 1 + x / 9}), Onsite(0.1, sites=PATCH))
    device.save(tmp_path / "device.h5")
    more = Vary((2, 2), {"B": 3})
    for copy in (mtis.load(tmp_path / "device.h5"), pickle.loads(pickle.dumps(device))):
        assert repr(copy) == repr(device) and "Vary(12 sites)" in repr(copy)
        close(copy.glue(more).green(2.0, PATCH), device.glue(more).green(2.0, PATCH), 1e-12)


WAVY = discretize("cos(a*k_x) + V", params={"a": 1, "V": 0})


@pytest.mark.parametrize(
    "build, error, message",
    [
        (lambda: discretize("k_x**2 + V(x)"), ModelError, "Vary"),
        (lambda: discretize("(k_x - B*y)**2", params={"B": 1}), ModelError, "Peierls"),
        (lambda: discretize("V", params={"V": np.sin}), ModelError, "Vary"),
        (lambda: SHEET.glue(Vary(PATCH, {"V": lambda x, y: x[:2]})), ModelError, "shape"),
        (lambda: SHEET.glue(Vary(PATCH, {"V": lambda x, y: sz})), ModelError, "shape"),
        (lambda: SHEET.glue(Vary(PATCH, {"V": lambda x, y: None})), ModelError, "numbers"),
        (lambda: SHEET.glue(Vary(PATCH, {"V": lambda x: x})), ModelError, r"\(x, y\)"),
        (lambda: SHEET.glue(Vary(PATCH, {"V": lambda x, y: 1 if x > 0 else 0})), ModelError, "numpy.where"),
        (lambda: SHEET.glue(Vary(PATCH, {"V": lambda x, y: 1 / x})), ModelError, "infinite at"),
        (lambda: SHEET.glue(Vary(PATCH, {"V": 1j})), ModelError, "Hermitian"),
        (lambda: SHEET.glue(Vary(PATCH, {"B": lambda x, y: 1j * x})), ModelError, "Hermitian"),
        (lambda: SHEET.glue(Vary(PATCH, {"W": 1})), ModelError, "no parameter 'W'"),
        (lambda: Vary(PATCH, np.sin), ModelError, "dict"),
        (lambda: BulkSystem(WAVY).glue(Vary((0,), {"a": 2})), ModelError, "sets the lattice"),
        (lambda: SHEET.add_wire(Vary((0, 0), {"V": lambda x, y: y > 50})), GeometryError, "repeats along y"),
        (lambda: SHEET.add_wire(Peierls(box(range(2), 0), lambda x, y: (y, 0))), GeometryError, "gauge"),
        (lambda: SHEET.glue(Peierls(PATCH, lambda x, y: x)), ModelError, "2 components"),
        (lambda: SHEET.glue(Peierls(PATCH, lambda x, y: (1j, 0))), ModelError, "real"),
        (lambda: SHEET.glue(Peierls(PATCH, lambda x, y: (np.nan, 0))), ModelError, "nan"),
        (lambda: SHEET.glue(Peierls(PATCH, lambda x, y: (1 / (x - 0.3), 0))), ModelError, "flux tube|infinite"),
        (lambda: Peierls(PATCH, 0.1), ModelError, "function"),
        (lambda: GAS.with_flux(Fraction(1, 10**6)), ModelError, "too large"),
        (lambda: GAS.with_flux(np.pi / 100), ModelError, "simpler fraction"),
        (lambda: models.chain().with_flux(0.5), ModelError, "two lattice vectors"),
        (lambda: SHEET.glue(Onsite(np.ones(5), sites=PATCH)), ModelError, "shape"),
        (lambda: SHEET.glue(Onsite(np.nan, sites=PATCH)), ModelError, "finite"),
        (lambda: Onsite(np.ones(5)), ModelError, "sites="),
        (lambda: SHEET.glue(Hopping(1, bonds=PATCH)), GeometryError, "pairs"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_function_that_mixes_the_points():
    gas = discretize("k_x**2 + k_y**2 + V", params={"V": 0})
    with pytest.raises(ModelError, match="one value for all the points"):
        BulkSystem(gas).glue(Vary(gas.sites_within(3), {"V": lambda x, y: np.linalg.norm([x, y])}))
