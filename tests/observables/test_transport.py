import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import chain_end, close, random_hermitian, random_matrix, random_model, s0, sx, sz
from scipy.integrate import quad

import mtis
from mtis import Attach, BulkSystem, GeometryError, Hopping, Lead, Model, ModelError, Vacancy, box, models

CHAIN = BulkSystem(models.chain())


def dot(level=0.3, coupling=0.4):
    molecule = Attach(np.array([[level]]), name="dot", coupling={((0,), ("dot",)): coupling})
    return CHAIN.slice().glue(molecule, Attach(CHAIN.slice(), name="right", coupling={(("dot",), (0,)): coupling}))


def dot_transmission(energy, level=0.3, coupling=0.4):
    sigma = coupling**2 * chain_end(energy)
    return 4 * sigma.imag**2 / np.abs(energy - level - 2 * sigma) ** 2


def test_resonant_level():
    energies, device = np.array([-2.5, -1, 0.3, 1.9, 2.0]), dot()
    expected = dot_transmission(energies)
    close(device.transmission(energies, source="bulk", drain="right"), expected)
    close(device.transmission(energies, source="right", drain="right"), (np.abs(energies) < 2) - expected)
    close(device.shot_noise(energies, source="bulk", drain="right"), expected * (1 - expected))
    close(device.self_energy(energies, "right")[:, 0, 0], 0.16 * chain_end(energies))
    assert device.channels(energies, "bulk").tolist() == [0, 1, 1, 1, 0] and device.contacts("right") == [("dot",)]
    resistances = device.resistance(energies[:3], source="bulk", drain="right")
    assert resistances[0] == np.inf
    close(resistances[1:], 1 / expected[1:3])


def random_device(seed, reverse=False):
    rng = np.random.default_rng(seed)
    flip = np.conj if reverse else np.asarray
    models_ = [Model({v: flip(m) for v, m in random_model(rng, dim, 2).hoppings.items()}) for dim in (2, 1, 2)]
    edge = BulkSystem(models_[0]).slice().add_layer({(0, 0): flip(random_hermitian(rng, 2))})
    return edge.glue(
        Lead([(0, 0), (0, 1)], name="a"),
        Attach(BulkSystem(models_[1]).slice(), name="b", coupling={((0, 4), (0,)): flip(random_matrix(rng, 2))}),
        Attach(BulkSystem(models_[2]).slice(), name="c", coupling={((1, -2), (0, 0)): flip(random_matrix(rng, 2))}),
        Vacancy((1, 2)),
    )


@given(st.integers(0, 10**6))
def test_current_conservation_and_onsager(seed):
    device = random_device(seed)
    matrix = device.conductance_matrix(0.3)
    assert np.abs(matrix.sum(axis=1)).max() < 1e-7 and (matrix - np.diag(np.diag(matrix))).max() < 1e-8
    close(random_device(seed, reverse=True).conductance_matrix(0.3), matrix.T, 1e-7)
    gamma = [1j * (s - s.conj().T) for s in (device.self_energy(0.3, name) for name in "ac")]
    g = device.green(0.3, device.contacts("c"), device.contacts("a"))
    assert abs(np.trace(gamma[1] @ g @ gamma[0] @ g.conj().T) + matrix[3, 1]) < 1e-7


@given(st.integers(0, 10**6))
def test_injected_states(seed):
    device, sites = random_device(seed), [(0, 0), (2, 1), ("b", 1), ("c", 0, 3)]
    close(sum(device.ldos(0.3, sites, source=name) for name in device.terminals), device.ldos(0.3, sites), 1e-7)
    bonds = device.bonds([*box(range(3), range(-1, 6)).reshape(-1, 2).tolist(), ("b", 0), ("a", -1, 0), ("a", -1, 1)])
    currents = device.bond_currents(0.3, bonds, source="a")

    def leaving(site):
        return sum(current * ((a == site) - (b == site)) for (a, b), current in zip(bonds, currents))

    assert max(abs(leaving(site)) for site in [(0, 0), (1, 1), (0, 2), (0, 4), (1, 3)]) < 1e-7
    assert abs(leaving(("b", 0)) + device.transmission(0.3, source="a", drain="b")) < 1e-7


def test_a_chiral_edge_is_quantised():
    sheet = BulkSystem(models.haldane())
    leads = [Lead(box(0, range(y, y + 22)), name=name, hopping=-1, coupling=1.0) for name, y in (("a", 0), ("b", 40))]
    device = sheet.slice().glue(*leads, {(0, 28): 3.0, (1, 27): -2 * sx}, Vacancy((0, 30)))
    forward, backward = sorted(device.transmission(0.1, source=a, drain=b) for a, b in ("ab", "ba"))[::-1]
    assert abs(forward - 1) < 1e-3 and backward < 1e-9
    assert abs(device.conductance_matrix(0.1)[0, 0] - 1) < 1e-6


def test_a_perfect_ribbon_counts_its_channels():
    ribbon = BulkSystem(models.square()).slice("y", 0, 5)
    device = ribbon.slice("x", 0, 300).glue(
        Attach(ribbon.slice(stop=0), name="l"), Attach(ribbon.slice(start=300), name="r")
    )
    energies = np.array([-3.9, -3.2, 0.1, 2.5])
    close(device.transmission(energies, source="l", drain="r"), [0, 1, 5, 2])
    assert device.channels(energies, "l").tolist() == [0, 1, 5, 2] and ribbon.channels(0.1, "bulk") == 10


def interface(coupling):
    sheet = BulkSystem(models.square())
    return sheet.slice().add_layer(Attach(sheet.slice(), name="left", coupling={((0, 0), (0, 0)): coupling}))


def test_an_interface_by_momentum_and_per_cell():
    def expected(k):
        g = chain_end(0.7 - 2 * np.cos(k))
        return 4 * 0.25 * g.imag**2 / np.abs(1 - 0.25 * g**2) ** 2

    k = np.linspace(0, 3, 7)
    close(interface(0.5).transmission(0.7, source="left", drain="bulk", k_y=k), expected(k))
    close(interface(0.5).transmission(0.7, source="left", drain="bulk"), quad(expected, 0, np.arccos(-0.65))[0] / np.pi)


def test_a_narrow_resonance_counts_per_cell():
    sheet, weak = BulkSystem(models.square()), 2e-3
    sides = [Attach(sheet.slice(), name=name, coupling={((0, 0), (0, 0)): weak}) for name in "lr"]
    total = sheet.slice("x", 0, 1).add_layer(*sides).transmission(0.7, source="l", drain="r")
    close(total, 2 * weak**2 / np.sqrt(4 - 0.49), 1e-4)


def test_a_tip_on_an_interface_tells_the_two_sides_apart():
    junction = interface(0.5).add_layer(Hopping({((0, 0), ("left", 0, 1)): 0.3j}))
    device = junction.glue(Lead((0, 0), name="tip"), {("left", 0, 2): 1.0})
    for direction in (lambda name: {"source": "tip", "drain": name}, lambda name: {"source": name, "drain": "tip"}):
        shares = [device.transmission(0.7, **direction(name)) for name in ("bulk", "left")]
        gamma, g = -2 * chain_end(0.7).imag, device.green(0.7, (0, 0))[0, 0]
        close(sum(shares), -2 * gamma * g.imag - gamma**2 * abs(g) ** 2, 1e-7)
        assert shares[0] > shares[1] > 0.01
    close(shares[1], 2 * np.pi * gamma * device.ldos(0.7, (0, 0), source="left"), 1e-7)
    with pytest.raises(GeometryError, match="infinite"):
        device.conductance_matrix(0.7)


def test_spin_resolved_transmission():
    spinful = BulkSystem(Model({(1,): s0})).slice()

    def device(level):
        return spinful.glue({(0,): level}, Attach(spinful, name="right", coupling={((0,), (0,)): 1}))

    close(device(np.diag([1, 0])).transmission(0.0, source="bulk", drain="right", conserved=sz), np.diag([1, 0.8]))
    flips = device(sx).transmission(0.0, source="bulk", drain="right", conserved=sz)
    close(flips, [[0.64, 0.16], [0.16, 0.64]])
    with pytest.raises(ModelError, match="not conserved"):
        BulkSystem(models.rashba(B=0.3)).glue(Lead((0, 0), name="a")).transmission(
            2.0, source="a", drain="bulk", conserved=sx
        )


def test_overlaps_in_transport():
    bulk = BulkSystem(random_model(np.random.default_rng(0), 1, 3, overlap=True))
    device = bulk.slice("x", 0, 4).glue(Attach(bulk.slice(stop=0), name="l"), Attach(bulk.slice(start=4), name="r"))
    count = device.channels(0.2, "l")
    close(device.transmission(0.2, source="l", drain="r"), count)
    close(device.bond_currents(0.2, [((1,), (2,))], source="l"), [count])


@pytest.mark.parametrize(("temperature", "coupling"), [(0, 0.4), (0.05, 0.4), (0, 0.003)])
def test_current_at_a_finite_bias(temperature, coupling):
    def filling(energy, mu):
        return (1 - np.tanh((energy - mu) / (2 * temperature))) / 2 if temperature else float(energy < mu)

    def flow(energy):
        return dot_transmission(energy, coupling=coupling) * (filling(energy, 2.3) - filling(energy, -0.2))

    points = [-0.2, *(0.3 + side * 10.0**-power for side in (-1, 1) for power in range(1, 6))]
    expected = quad(flow, -2, 2, points=points, limit=300, epsabs=0, epsrel=1e-10)[0]
    currents = dot(coupling=coupling).current({"bulk": 2.3, "right": -0.2}, temperature=temperature)
    close([currents["bulk"], currents["right"]], [expected, -expected])


def test_a_weyl_surface_conducts_one_way():
    leads = [Lead(box(0, range(y, y + 5), range(5)), name=name, onsite=3) for name, y in (("1", 0), ("2", 30))]
    matrix = BulkSystem(models.weyl()).slice().glue(*leads).conductance_matrix(0.02, tol=1e-6)
    close(
        -np.array([matrix[2, 1], matrix[1, 2], matrix[0, 1]]), [0.4332077468513, 7.35071867e-05, 0.3190972581459], 1e-6
    )
    assert "dI/dV" in repr(matrix) and type(matrix * 2) is np.ndarray


def test_disorder_average():
    edge, sites = BulkSystem(models.square()).slice(), box(0, range(6))
    found = edge.disorder_average(
        lambda rng: {(0, 0): rng.normal()}, lambda system: system.ldos(0.5, sites), samples=5, seed=3
    )
    draws = [np.random.default_rng(child).normal() for child in np.random.SeedSequence(3).spawn(5)]
    g = edge.green(0.5, (0, 0))[0, 0]
    values = -(g / (1 - np.array(draws) * g)).imag / np.pi
    close([found.mean[0], found.error[0]], [values.mean(), values.std(ddof=1) / np.sqrt(5)])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: dot().transmission(0, source="dot", drain="right"), "no terminal 'dot'"),
        (lambda: dot().transmission(1j, source="bulk", drain="right"), "real energies"),
        (lambda: interface(1).transmission(0.1, source="left", drain="left"), "infinitely many channels"),
        (lambda: interface(1).self_energy(0.1, "left"), "give k_y="),
        (lambda: dot().current({"bulk": 1}), "for each of"),
        (lambda: dot().current({"bulk": 1, "right": 0}, temperature=-1), "temperature"),
        (lambda: dot().andreev_conductance(0.1, "right"), "no Nambu structure"),
    ],
)
def test_bad_input(ask, message):
    with pytest.raises(mtis.MtisError, match=message):
        ask()


def test_no_current_through_a_gap_means_an_infinite_resistance():
    device = BulkSystem(models.ssh(1, 0.5)).slice().glue(Lead(0, name="a"))
    assert device.resistance(0.1, source="a", drain="bulk") == np.inf
    assert abs(device.current({"a": 0.1, "bulk": 0})["a"]) < 1e-14


def test_a_lead_is_an_attached_chain_whatever_is_filled_under_it():
    half, coupling = BulkSystem(models.ssh()).slice(), np.array([[0, 1j], [0.3, 0]])
    chain = Attach(BulkSystem(Model({(1,): -s0})).slice(), name="a", coupling={((0,), (0,)): coupling})
    devices = half.glue(Lead(0, name="a", coupling=coupling), mtis.Fill(0)), half.glue(chain)
    close(*(device.transmission(1.2, source="a", drain="bulk") for device in devices))
