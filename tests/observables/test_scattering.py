"""Scattering matrices and states."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import close, random_hermitian, random_model

from mtis import AccuracyWarning, Attach, BulkSystem, GeometryError, Lead, ModelError, Onsite, Vacancy, box, models


def between_leads(wire, length, *changes):
    leads = Attach(wire.slice(stop=0), name="left"), Attach(wire.slice(start=length), name="right")
    return wire.slice("x", 0, length).glue(*leads, *changes)


def test_one_impurity_in_a_chain():
    s, speed = BulkSystem(models.chain()).glue({(3,): 0.8}).scattering_matrix(0.5), np.sqrt(3.75)
    k, through = -np.arccos(0.25), 1 / (1 + 0.8j / speed)  # with the hopping +1, a wave of negative k goes right
    close(s.incoming["bulk"].momenta, [k, -k])
    close(s.incoming["bulk"].velocities, [speed, -speed])
    x = np.arange(-5, 12)
    expected = np.exp(1j * k * x) + (through - 1) * np.exp(1j * k * (3 + np.abs(x - 3)))
    amplitude = s.incoming["bulk"].wavefunctions[0, 0, 0]
    close(abs(amplitude), speed**-0.5)
    close(s.wavefunction(x[:, None], source="bulk")[:, 0, 0], amplitude * expected)
    leaving = s.matrix[:, 0] * s.outgoing["bulk"].wavefunctions[0, 0] / amplitude
    close(leaving, [(through - 1) * np.exp(6j * k), through])


@given(seed=st.integers(0, 10**6))
def test_random_devices(seed):
    rng = np.random.default_rng(seed)
    far, singular, overlap = rng.integers(2, size=3).astype(bool)
    wire = BulkSystem(random_model(rng, 2, 2, far=far, singular=singular, overlap=overlap)).slice("y", 0, 3)
    changes = {(1, 1): random_hermitian(rng, 2), (-3, 0): random_hermitian(rng, 2)}, Vacancy((6, 2), [0])
    device, energy = between_leads(wire, 4, *changes, Lead((2, 0), name="tip")), 0.3 * rng.normal()
    s, sites = device.scattering_matrix(energy), box(range(-6, 9), range(3))
    close(s.matrix @ s.matrix.conj().T, np.eye(len(s.matrix)))
    for source, drain in (("left", "right"), ("tip", "left"), ("right", "right")):
        own = (np.abs(s.block(source=source, drain=drain)) ** 2).sum()
        assert abs(own - device.transmission(energy, source=source, drain=drain)) < 1e-8
    if not overlap:
        density = (np.abs(s.wavefunction(sites, source="left")) ** 2).sum(axis=(2, 3)) / (2 * np.pi)
        assert np.abs(density - device.ldos(energy, sites, source="left")).max() < 1e-8 * max(1, density.max())


@pytest.mark.parametrize(
    "model, width, energy",
    [
        (models.square(), 5, 0.0),
        (models.square(t=300), 30, 100.0),
        (models.bhz(), 12, 0.0),
        (models.bhz(), 4, 1.5),
        (models.kane_mele(), 5, 0.4),
        (models.graphene(), 6, 0.3),
    ],
)
def test_a_clean_wire_passes_each_mode_on_as_it_is(model, width, energy):
    s = between_leads(BulkSystem(model).slice("y", 0, width), 3).scattering_matrix(energy)
    count = len(s.incoming["left"].momenta)
    assert np.abs(s.matrix - np.eye(2 * count)[np.r_[count : 2 * count, :count]]).max(initial=0) < 1e-8


def test_at_a_momentum_and_in_a_long_disordered_wire():
    barrier = BulkSystem(models.square()).add_layer({(0, 0): 1.0})
    speed = np.sqrt(4 - (0.5 - 2 * np.cos(1.0)) ** 2)
    close(abs(barrier.scattering_matrix(0.5, k_y=1.0).matrix[1, 0]) ** 2, 1 / (1 + speed**-2))
    sites = box(range(60), range(8))
    wire = BulkSystem(models.square()).slice("y", 0, 8)
    disorder = Onsite(np.random.default_rng(0).normal(size=(60, 8)), sites=sites)
    s, device = wire.glue(disorder).scattering_matrix(0.5), between_leads(wire, 60, disorder)
    close(np.abs(s.matrix), np.abs(device.scattering_matrix(0.5).matrix))


def test_no_open_channel_and_one_that_just_opens():
    chain = BulkSystem(models.chain()).glue({(0,): 0.5})
    closed = chain.scattering_matrix(3.0)
    assert closed.matrix.shape == (0, 0) and closed.wavefunction((0,), source="bulk").shape == (1, 0)
    close(abs(chain.scattering_matrix(2 - 1e-6).matrix[1, 0]) ** 2, 1 / (1 + 0.25 / 4e-6), 1e-6)
    with pytest.warns(AccuracyWarning):
        chain.scattering_matrix(2 - 1e-13, tol=1e-12)


def test_bad_requests():
    with pytest.raises(GeometryError, match="quasi-1D"):
        BulkSystem(models.square()).glue(Lead((0, 0), name="tip")).scattering_matrix(0.5)
    with pytest.raises(ModelError, match="one energy"):
        BulkSystem(models.chain()).scattering_matrix([0.1, 0.2])
    with pytest.raises(GeometryError, match="no terminal 'a'"):
        BulkSystem(models.chain()).scattering_matrix(0.1).block(source="a", drain="bulk")
