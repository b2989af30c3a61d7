import random

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from reference import close, s0, sx, sy, sz

from mtis import Model, ModelError, discretize, limits, models

K = np.random.default_rng(0).uniform(-3, 3, (5, 3))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("k_x**3", lambda x, y, z: np.sin(x) ** 3),
        ("kx^4 - ky*kx", lambda x, y, z: (2 - 2 * np.cos(x)) ** 2 - np.sin(x) * np.sin(y)),
        ("k_x**2*k_y*k_z**2", lambda x, y, z: (2 - 2 * np.cos(x)) * np.sin(y) * (2 - 2 * np.cos(z))),
        ("sin(k_x)**3*cos(2*k_y - 0.3)", lambda x, y, z: np.sin(x) ** 3 * np.cos(2 * y - 0.3)),
        ("cos(k_x/2)**2 + k_y*sin(k_x)", lambda x, y, z: np.cos(x / 2) ** 2 + np.sin(y) * np.sin(x)),
        ("exp(I*k_z) + 1/exp(1j*k_z)", lambda x, y, z: 2 * np.cos(z)),
        ("-2**2*cos(k_x)/2/2 + 2**-1 - -sqrt(4)", lambda x, y, z: 2.5 - np.cos(x)),
    ],
)
def test_scalar_formulas(formula, expected):
    model = discretize(formula)
    close(model.hamiltonian(K[:, : model.dim])[:, 0, 0], expected(*K.T) + 0j, 1e-14)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("tau_x*sigma_y + sigma_z + 2", np.kron(sx, sy) + np.kron(s0, sz) + 2 * np.eye(4)),
        ("sigma_y*tau_x", np.kron(sx, sy)),
        ("tau_y", sy),
        ("I*sigma_x*sigma_y", -sz),
        ("kron(sigma_x, sigma_0, tau_z)", np.kron(np.kron(sx, s0), sz)),
        ("[[sigma_z, 1], [1, -sigma_z]]", np.kron(sz, sz) + np.kron(sx, s0)),
        ("diag(1, sigma_z) + identity(3)", np.diag([2, 2, 0])),
        ("[[0, I], [0, 0]] + dagger([[0, I], [0, 0]])", -sy),
    ],
)
def test_matrices(formula, expected):
    close(discretize(formula).H0, expected, 1e-15)


def test_spacing_and_parameters():
    model = discretize("k_x**2/(2*m) + lambda*k_x*sigma_y + sqrt(E)", params={"m": 0.25, "lambda": 3, "E": 4}, a=0.5)
    close(model.V["x"], -8 * s0 - 3j * sy, 1e-15)
    close(model.with_params(m=1, E=9).H0, 7 * s0, 1e-15)
    assert model.params["m"] == 0.25
    assert model.symbolic[(1,)][0, 0] == -2 / sympy.Symbol("m")


def test_complex_parameter():
    model = discretize("t*exp(I*k_x) + conj(t)*exp(-I*k_x)", params={"t": 1 + 2j})
    close(model.with_params(t=1j).V["x"], [[1j]])
    with pytest.raises(ModelError, match="Hermitian"):
        models.chain().with_params(t=1j)


def test_honeycomb_written_with_its_bonds():
    f = "(exp(-I*k_x/sqrt(3)) + 2*exp(I*k_x/(2*sqrt(3)))*cos(k_y/2))"
    graphene = models.graphene()
    model = discretize(f"[[0, {f}], [conj({f}), 0]]", lattice=graphene.lattice, positions=graphene.positions)
    close(model.hamiltonian(K[:, :2]), graphene.hamiltonian(K[:, :2]), 1e-14)
    close(graphene.hoppings[0, 1], [[0, 0], [1, 0]])


def test_polynomial_on_a_skew_lattice_has_the_right_limit():
    model = discretize("k_x**2 + 3*k_x*k_y + k_y", lattice=1e-3 * models.graphene().lattice)
    close(model.bands(model.to_phases([0.4, 0.7])), [0.16 + 0.84 + 0.7], 1e-6)


@pytest.mark.parametrize("assumptions", [{}, {"real": True}, {"commutative": False}, {"positive": True}])
def test_sympy_objects(assumptions):
    kx, ky = sympy.symbols("kx k_y", **assumptions)
    m = sympy.Symbol("m", positive=True)
    model = discretize(sympy.Matrix([[m + kx**2, sympy.sin(ky)], [sympy.sin(ky), -sympy.sqrt(m)]]), params={m: 4})
    close(model.hamiltonian([0.3, 0.5]), [[6 - 2 * np.cos(0.3), np.sin(0.5)], [np.sin(0.5), -2]], 1e-14)


def test_qsymm_models():
    import qsymm

    close(discretize(qsymm.Model("v*k_x*sigma_x + k_y**2*sigma_z"), params={"v": 2}).V["x"], -1j * sx)
    bloch = qsymm.BlochModel("t*cos(k_x)*sigma_z + sin(k_y)*sigma_y")
    close(discretize(bloch, params={"t": 2}).hamiltonian([0.3, 0.5]), 2 * np.cos(0.3) * sz + np.sin(0.5) * sy)


@pytest.mark.parametrize(
    ("formula", "params", "message"),
    [
        ("k_x**2 + I*b*k_y + 1", {"b": 1}, "term 'I\\*b\\*k_y'"),
        ("1 + sqrt(k_x**2 + 1)", {}, r"neither polynomial(.|\n)*\n {8}\^{16}"),
        ("1/k_x", {}, "Dividing"),
        ("exp(k_x)", {}, "not periodic"),
        ("cos(k_x**2)", {}, "linear in k"),
        ("cos(0.7*k_x)", {}, "not periodic on this lattice"),
        ("2 k_x", {}, "needs its '\\*'"),
        ("(k_x", {}, "Expected '\\)'"),
        ("", {}, "formula ends"),
        ("k_x.real", {}, "Expected an operator"),
        ("alpha*k_x", {"alhpa": 1}, "Did you mean 'alhpa'"),
        ("alpha*k_x", {"alpha": 1, "beta": 2}, "no parameter 'beta'"),
        ("t*k_x", {"t": np.nan}, "finite"),
        ("t*k_x", {"t": "1"}, "finite"),
        ("k_x/t", {"t": 0}, "not finite at t = 0"),
        ("[[1, 0], [0]]", {}, "square"),
        ("sigma_x + identity(3)", {}, "use kron"),
        ("9**9**9**9", {}, "not finite"),
        ("k_x**1000000", {}, "limit"),
        ("cos(100000*k_x)", {}, "limit"),
        ("identity(10**9)", {}, "up to"),
        ("(" * 500 + "1" + ")" * 500, {}, "limit"),
        ("1+" * limits.FORMULA_LENGTH + "1", {}, "limit"),
        ("(a + b + c + k_x + k_y + cos(k_z))**30", {"a": 1, "b": 1, "c": 1}, "limit"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_formulas(formula, params, message):
    with pytest.raises(ModelError, match=message):
        discretize(formula, params=params)


def test_a_string_is_never_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'made')!r}, 'w')"
    for build in (discretize, lambda text: Model({(0,): text}), lambda text: discretize([[text]])):
        with pytest.raises(ModelError):
            build(code)
    assert not list(tmp_path.iterdir())


def random_formula(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice("k_x k_y kz t I pi 0 1 2 0.5 31 1e308 1e-320 sigma_x tau_y sigma_z".split())
    shape = rng.choice(
        "(#+#) (#-#) #*# #*# #/# #**# -# cos(#) sin(#) exp(#) exp(I*#) sqrt(#) log(#) conj(#) kron(#,#) [[#,#],[#,#]] "
        "diag(#,#) identity(#) abs(#) dagger(#) tan(#)".split()
    )
    return "".join(random_formula(rng, depth - 1) if letter == "#" else letter for letter in shape)


@given(st.integers(0, 10**9))
def test_fuzzed_formulas_give_a_hermitian_model_or_a_model_error(seed):
    rng = random.Random(seed)
    for _ in range(40):
        text = list(random_formula(rng, rng.randrange(1, 6)) + " + t")
        for _ in range(rng.choice([0, 0, 1, 3])):
            text[rng.randrange(len(text))] = rng.choice(["", *"()[],*.e_ \n\0é²'٣"])
        try:
            model = discretize("".join(text), params={"t": rng.choice([0, 1.5, -2, 1e200])})
        except ModelError:
            continue
        matrix = model.hamiltonian(np.ones(model.dim))
        assert np.abs(matrix - matrix.conj().T).max() <= 1e-12 * np.abs(list(model.hoppings.values())).sum()
