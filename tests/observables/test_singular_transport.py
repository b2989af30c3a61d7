"""Transport where a terminal alone has a state, where little gets through, and where terminals share an interface."""

import numpy as np
import pytest
from reference import chain_end, close, s0

from mtis import Attach, BulkSystem, GeometryError, Lead, Model, box, models


def rejoined(wire, axis):
    return wire.slice(axis, start=0).glue(Attach(wire.slice(axis, stop=0), name="left"))


def armchair(width):
    return BulkSystem(models.graphene().surface_cell((1, -1))).slice("x", 0, width)


@pytest.mark.parametrize("width", [7, 8, 20])
def test_an_armchair_ribbon_at_the_energy_of_its_end_states(width):
    energies, metallic = [0.0, 1e-15, -1e-12, 1e-7], float(width % 3 == 2)
    device = rejoined(armchair(width), "y")
    assert np.abs(device.transmission(energies, source="left", drain="bulk") - metallic).max() < 1e-8
    assert np.abs(device.conductance_matrix(energies)[:, 0, 0] - metallic).max() < 1e-8
    assert device.shot_noise(energies, source="left", drain="bulk").max() < 1e-8


@pytest.mark.parametrize("energy", [0.0, 1e-12])
def test_densities_and_currents_there(energy):
    ribbon, sites = armchair(8), box(range(8), range(-1, 3))
    device, density = rejoined(ribbon, "y"), ribbon.ldos(energy, sites)
    close(device.ldos(energy, sites), density)
    close(device.ldos(energy, sites, source="left"), density / 2)
    section = [
        (a, b) if a[-1] < b[-1] else (b, a) for a, b in device.bonds(box(range(8), range(1, 3))) if a[-1] != b[-1]
    ]
    close(device.bond_currents(energy, section, source="left").sum(), 1.0)


@pytest.mark.parametrize("width, energy", [(4, 1e-5), (6, -1e-7), (20, 1e-6)])
def test_a_zigzag_ribbon_beside_its_flat_band(width, energy):
    device = rejoined(BulkSystem(models.graphene()).slice("x", 0, width), "y")
    close(device.transmission(energy, source="left", drain="bulk", tol=1e-4), 1.0, 1e-6)


def barrier(energy, height, length):
    step = np.exp(1j * np.arccos(energy / 2))
    m = np.linalg.matrix_power(np.array([[energy - height, -1], [1, 0]]), length)
    return 4 * step.imag**2 / abs(m[0, 0] / step + m[0, 1] - m[1, 0] - m[1, 1] * step) ** 2


@pytest.mark.parametrize("length", [3, 8, 11, 12, 60])
def test_a_tunnel_barrier_keeps_its_digits(length):
    device = rejoined(BulkSystem(models.chain()), "x").glue({(x,): 4.0 for x in range(length)})
    close(device.transmission(-0.5, source="left", drain="bulk"), barrier(-0.5, 4, length))


def test_a_planar_barrier_keeps_its_digits():
    sheet = BulkSystem(models.square())
    junction = sheet.slice().add_layer(Attach(sheet.slice(stop=0), name="left"), {(x, 0): 8.0 for x in range(9)})
    k, weights = np.polynomial.legendre.leggauss(200)
    edge = np.arccos(0.75)  # the channels are open from 0 to here, at E = 3.5
    k, weights = edge * np.sin(np.pi / 4 * (1 + k)), weights * edge * np.cos(np.pi / 4 * (1 + k)) / 4
    expected = weights @ [barrier(3.5 - 2 * np.cos(own), 8, 9) for own in k]
    assert expected < 1e-14
    close(junction.transmission(3.5, source="left", drain="bulk"), expected)


def test_closed_channels_transmit_exactly_nothing():
    edge = BulkSystem(models.square()).slice().glue(Lead((0, 0), name="tip", onsite=5.0))
    assert edge.transmission([1.0, 4.5], source="tip", drain="bulk").tolist() == [0, 0]


def test_two_terminals_with_one_interface_in_the_gap_of_one():
    sheet, insulator = BulkSystem(models.square()), BulkSystem(Model({(0, 0): 9.0, (1, 0): 1, (0, 1): 1}))
    junction = sheet.slice().add_layer(Attach(insulator.slice(stop=0), name="left"))
    device = junction.glue(Lead((0, 0), name="tip"))
    g, tip = junction.green(1.0, (0, 0)).item(), chain_end(1.0)
    expected = 4 * g.imag * tip.imag / abs(1 - g * tip) ** 2
    close(np.asarray(device.conductance_matrix(1.0)), expected * np.array([[1, 0, -1], [0, 0, 0], [-1, 0, 1]]))


def test_and_where_that_interface_conducts():
    sheet = BulkSystem(models.square())
    device = sheet.slice().add_layer(Attach(sheet.slice(stop=0), name="left")).glue(Lead((0, 0), name="tip"))
    with pytest.raises(GeometryError, match="conducts at E = 1,"):
        device.conductance_matrix([5.0, 1.0])


def test_an_impurity_opens_an_interface_that_conserves_spin():
    def polarised(up):
        return BulkSystem(Model({(0, 0): np.diag([0, 9] if up else [9, 0]), (1, 0): s0, (0, 1): s0}))

    junction = polarised(True).slice().add_layer(Attach(polarised(False).slice(stop=0), name="left"))
    g, flip = junction.green(1.0, (0, 0)).diagonal(), 0.7
    expected = 4 * flip**2 * g[0].imag * g[1].imag / abs(1 - flip**2 * g[0] * g[1]) ** 2
    device = junction.glue({(0, 0): [[0, flip], [flip, 0]]})
    close(device.transmission(1.0, source="left", drain="bulk"), expected, 1e-7)
