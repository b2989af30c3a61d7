"""Formulas as people type them."""

import numpy as np
import pytest
import sympy
from reference import close, random_hermitian, s0, sx, sy, sz

import mtis
from mtis import BulkSystem, Model, ModelError, discretize, models
from mtis.symbolic.model import definition_of

K = [0.3]


@pytest.mark.parametrize(
    "formula, expected",
    [
        ("kron(sigma_0, tau_z) + 0.2*tau_x", np.kron(s0, sz + 0.2 * sx)),
        (
            "0.2*tau_x*sigma_y + sigma_z + kron(sigma_x, tau_z)",
            np.kron(0.2 * sy, sx) + np.kron(sz, s0) + np.kron(sx, sz),
        ),
        ("kron(tau_z, sigma_0) + 0.2*tau_x", np.kron(sz + 0.2 * sx, s0)),
        ("kron(sigma_z, identity(2)) + 0.2*sigma_x", np.kron(sz + 0.2 * sx, s0)),
        ("kron(sigma_z, sigma_z) + 0.2*sigma_x", np.kron(sz, sz) + np.kron(s0, 0.2 * sx)),
        ("kron(sigma_z, tau_0) + kron(tau_x, sigma_x)", np.kron(sz, s0) + np.kron(sx, sx)),
    ],
)
def test_a_bare_pauli_matrix_follows_kron(formula, expected):
    close(discretize(formula).H0, expected)


def test_that_order_holds_for_hoppings_the_charge_and_the_pairing():
    close(Model({0: "tau_x*sigma_y", 1: "kron(sigma_0, tau_z)"}).H0, np.kron(sy, sx))
    assert definition_of(discretize("cos(k_x)*kron(sigma_0, tau_z)", charge="tau_z")).charge.signs == (1, -1, 1, -1)
    paired = discretize("cos(k_x)*kron(sigma_0, tau_z)").bdg("I*sigma_y*tau_0")
    close(paired.H0[:4, 4:], np.kron(1j * sy, s0))


@pytest.mark.parametrize(
    "formula, params",
    [
        ("k_x**2 - \N{MICRO SIGN} + α*k_x*σ_y", {"\N{GREEK SMALL LETTER MU}": 1, "α": 0.4}),
        ("k_x² − μ + alpha·k_x·σ₂", {"mu": 1, "α": 0.4}),
        ("k_x**2 - 1  # kinetic, (1\n + 0.4*k_x*sigma_2 # spin-orbit", {}),
        ("k_x**2 - 1 + 0.4*k_x*S", {"S": [[0, -1j], [1j, 0]]}),
        ("1 - e**(I*k_x) - e^(-I*k_x) + 0.4*k_x*sigmay", {}),
        ("k_x**2 - sigma_1 + 0.4*k_x*sigma_y", {"sigma_1": 1}),
        (sympy.sympify("1 - e**(I*k_x) - e**(-I*k_x) + 0.4*k_x*sigma_y"), {}),
    ],
)
def test_other_spellings(formula, params):
    model = discretize(formula, params=params)
    close(model.hamiltonian(K), discretize("k_x**2 - 1 + 0.4*k_x*sigma_y").hamiltonian(K))
    assert model.params.keys() == params.keys() and "text/latex" in model._repr_mimebundle_() and repr(model)


def test_a_micro_sign_matches_the_keyword_that_python_makes_of_it():
    model = discretize("k_x**2 - \N{MICRO SIGN}", params={"\N{MICRO SIGN}": 1})
    close(model.with_params(**{"\N{GREEK SMALL LETTER MU}": 3}).H0, [[-1]])


def test_a_matrix_parameter_can_be_changed_and_saved(tmp_path):
    model = discretize("cos(k_x) + S*S + dagger(T) + T", params={"S": sx, "T": sz}).with_params(
        S=2 * sy, T=1j * sx + sy
    )
    BulkSystem(model).save(tmp_path / "a.h5")
    close(mtis.load(tmp_path / "a.h5").model.with_params(S=sz).H0, s0 + 2 * sy)
    large = random_hermitian(np.random.default_rng(0), 30)
    model = discretize("cos(k_x) + S", params={"S": large})
    close(model.H0, large)
    with pytest.raises(ModelError, match="large matrix"):
        model.with_params(S=2 * large)


@pytest.mark.parametrize(
    "formula, params, message",
    [
        ("i*k_x*sigma_x*sigma_y", {}, "imaginary unit, write I"),
        ("k**2", {}, r"k_x\*\*2 \+ k_y\*\*2"),
        ("e**2*k_x**2", {}, "'e' has no value"),
        ("kron(sigma_z, tau_0) + kron(tau_x, sigma_x) + tau_z", {}, "every term with kron"),
        ("S*tau_z + sigma_x*tau_x", {"S": sx}, "use kron"),
        ("S", {"S": [1, 2]}, "square matrix"),
    ],
)
def test_hints(formula, params, message):
    with pytest.raises(ModelError, match=message):
        discretize(formula, params=params)


def test_spins_are_joined_and_reordered():
    up, down = (
        models.graphene(),
        Model({(0, 0): sz, (1, 0): sx}, lattice=models.graphene().lattice, overlaps={(0, 1): 0.1}),
    )
    both, k = up.with_spin(down), [0.3, 0.2]
    close(both.bands(k), np.sort(np.append(up.bands(k), down.bands(k))))
    close(both.hamiltonian(k)[1::2, 1::2], down.hamiltonian(k))
    assert both.labels == ("A", "0", "B", "1")
    halves = up.with_spin().reordered([0, 2, 1, 3])
    close(halves.hamiltonian(k), np.kron(s0, up.hamiltonian(k)))
    with pytest.warns(UserWarning, match="all up spins first"):
        halves.bdg(0.1)
    close(np.abs(halves.reordered("interleaved").bdg(0.1, up.bands(k)[1]).bands(k)).min(), 0.1)
    for wrong in (lambda: up.reordered([0, 0]), lambda: up.reordered("up"), lambda: up.with_spin(models.square())):
        with pytest.raises(ModelError):
            wrong()
