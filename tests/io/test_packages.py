"""Each importer against the real package, on a complex model with no time reversal."""

import numpy as np
import pytest
from reference import close, random_hermitian, random_matrix, random_model

import mtis

K = np.array([0.13, -0.31])  # in units of the reciprocal lattice
LATTICE, ORBITALS = np.array([[1, 0.2], [0.4, 1.1]]), np.array([[0, 0], [0.3, 0.6]])
BONDS = [(0, 1, (0, 0)), (1, 0, (1, 0)), (0, 1, (1, -1)), (0, 0, (0, 1)), (1, 1, (2, 0))]


@pytest.mark.parametrize("spins", [1, 2])
def test_pythtb(spins):
    pythtb, rng = pytest.importorskip("pythtb"), np.random.default_rng(0)
    modern = hasattr(pythtb, "TBModel")
    if modern:
        source = pythtb.TBModel(pythtb.Lattice(LATTICE, ORBITALS, periodic_dirs=[0, 1]), spinful=spins == 2)
    else:
        source = pythtb.tb_model(2, 2, LATTICE, ORBITALS, nspin=spins)
    source.set_onsite([random_hermitian(rng, 2) if spins == 2 else rng.normal() for _ in range(2)])
    for i, j, vector in BONDS:
        source.set_hop(random_matrix(rng, 2) if spins == 2 else random_matrix(rng, 1).item(), i, j, list(vector))
    theirs = (source.hamiltonian([K]) if modern else source._gen_ham(K)).reshape(2 * spins, 2 * spins)
    model, gauge = mtis.from_pythtb(source), np.repeat(np.exp(2j * np.pi * ORBITALS @ K), spins)
    close(model.hamiltonian(2 * np.pi * K), gauge[:, None] * theirs / gauge, 1e-13)
    close(model.positions[-1], ORBITALS[1] @ LATTICE)


@pytest.mark.parametrize("spin", ["unpolarized", "polarized", "spin-orbit"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_sisl(spin):
    sisl, rng = pytest.importorskip("sisl"), np.random.default_rng(1)
    cell = sisl.Lattice([[1, 0.2, 0], [0.4, 1.1, 0], [0, 0, 9]], nsc=[5, 3, 1])
    geometry = sisl.Geometry([[0, 0, 0], [0.5, 0.7, 0]], [sisl.Atom(6), sisl.Atom(7)], cell)
    source = sisl.Hamiltonian(geometry, spin=spin, orthogonal=False, dtype=np.complex128)
    for i, j, vector in [(0, 0, (0, 0)), (1, 1, (0, 0)), *BONDS]:
        values = random_matrix(rng, 1, source.dim)[0]
        values[-1] = 1 if (i == j and not any(vector)) else 0.1 * values[-1].real
        source[i, j, (*vector, 0)] = values
    source = (source + source.transpose(conjugate=True, spin=spin == "spin-orbit")) / 2
    model = mtis.from_sisl(source)
    options = [{"spin": 0}, {"spin": 1}] if spin == "polarized" else [{}]
    close(model.bands(2 * np.pi * K), np.sort(np.concatenate([source.eigh([*K, 0], **own) for own in options])), 1e-12)
    if spin == "unpolarized":
        close(model.hoppings[1, -1][0, 1], source[0, 1, (1, -1, 0)][0])
        assert model.labels == ("C", "N") and model.dim == 2


@pytest.fixture
def kwant():
    return pytest.importorskip("kwant")


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:MUMPS")
class TestKwant:
    def test_builder(self, kwant):
        rng, lattice = np.random.default_rng(2), kwant.lattice.general(LATTICE, ORBITALS @ LATTICE, norbs=2)
        builder, atoms = kwant.Builder(kwant.TranslationalSymmetry(*LATTICE)), lattice.sublattices
        builder[atoms[0](0, 0)] = random_hermitian(rng, 2)
        builder[atoms[1](0, 0)] = lambda site, m: m * np.diag([1, -1])
        for i, j, vector in BONDS:
            builder[atoms[i](0, 0), atoms[j](*vector)] = random_matrix(rng, 2)
        model = mtis.from_kwant(builder, params={"m": 0.4})
        close(model.hoppings[1, -1][:2, 2:], builder[atoms[0](0, 0), atoms[1](1, -1)])
        wrapped = kwant.wraparound.wraparound(builder).finalized()
        theirs = wrapped.hamiltonian_submatrix(params={"m": 0.4, "k_x": 0.8, "k_y": -2.0})
        close(model.bands([0.8, -2.0]), np.linalg.eigvalsh(theirs), 1e-13)
        with pytest.raises(mtis.ModelError, match="add them to params"):
            mtis.from_kwant(builder)

    def test_discretizers_agree(self, kwant):
        import kwant.continuum

        formula = "k_x**4 + k_x**3*sigma_x + k_x**2*k_y*sigma_y + k_x*k_y*sigma_z + k_y**2"
        builder = kwant.continuum.discretize(formula.replace("k_x**4 +", "k_x**4*sigma_0 +") + "*sigma_0", grid=0.5)
        close(
            mtis.from_kwant(builder).hamiltonian([0.8, -2]),
            mtis.discretize(formula, a=0.5).hamiltonian([0.8, -2]),
            1e-13,
        )

    def test_half_sheets_as_leads(self, kwant):
        lattice, sheet = kwant.lattice.square(norbs=1), mtis.BulkSystem(mtis.Model({(1, 0): 1, (0, 1): np.exp(0.3j)}))
        builder = kwant.Builder()
        builder[(lattice(x, y) for x in range(3) for y in range(4))] = 0
        for x, y in np.ndindex(3, 4):
            for vector, value in (((1, 0), 1), ((0, 1), np.exp(0.3j))):
                if lattice(x + vector[0], y + vector[1]) in builder:
                    builder[lattice(x, y), lattice(x + vector[0], y + vector[1])] = value
        halves = {"left": sheet.slice(stop=0), "right": sheet.slice(start=3)}
        for half, (inside, outside) in zip(halves.values(), ((0, -1), (2, 3))):
            builder.leads.append(
                mtis.to_kwant_lead(half, {(lattice(inside, y), (outside, y)): 1 for y in (2, 0, 3, 1)})
            )
        device = (
            sheet.slice("x", 0, 3)
            .slice("y", 0, 4)
            .glue(*(mtis.Attach(half, name=name) for name, half in halves.items()))
        )
        close(
            kwant.greens_function(builder.finalized(), 0.7).transmission(1, 0),
            device.transmission(0.7, source="left", drain="right"),
        )

    def test_scattering_matrix_and_states(self, kwant):
        rng, lattice, energy = np.random.default_rng(3), kwant.lattice.square(norbs=2), 0.2
        model, levels = random_model(rng, 2, 2), {site: random_hermitian(rng, 2) for site in np.ndindex(5, 4)}
        builder, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
        for site, level in levels.items():
            builder[lattice(*site)], lead[lattice(0, site[1])] = model.H0 + level, model.H0
        for own in (builder, lead):
            own[kwant.HoppingKind((-1, 0), lattice)] = model.V["x"]
            own[kwant.HoppingKind((0, -1), lattice)] = model.V["y"]
        builder.attach_lead(lead), builder.attach_lead(lead.reversed())
        finite = builder.finalized()
        theirs, wire = kwant.smatrix(finite, energy), mtis.BulkSystem(model).slice("y", 0, 4)
        ends = mtis.Attach(wire.slice(stop=0), name="left"), mtis.Attach(wire.slice(start=5), name="right")
        ours = wire.slice("x", 0, 5).glue(levels, *ends).scattering_matrix(energy)
        # Kwant counts momenta away from the device, and has its own order and phases.
        orders = []
        for modes, half in ((ours.incoming, 0), (ours.outgoing, 1)):
            momenta = [sign * np.split(info.momenta, 2)[half] for sign, info in zip((-1, 1), theirs.lead_info)]
            close(np.append(modes["left"].momenta, modes["right"].momenta), np.concatenate(list(map(np.sort, momenta))))
            orders.append(np.append(np.argsort(momenta[0]), len(momenta[0]) + np.argsort(momenta[1])))
        close(np.abs(ours.matrix), np.abs(theirs.data[np.ix_(orders[1], orders[0])]))
        states = ours.wavefunction([tuple(site.tag) for site in finite.sites], source="left").reshape(40, -1)
        their_states = kwant.wave_function(finite, energy)(0)[orders[0][: states.shape[1]]].T
        close(states, their_states * states[0] / their_states[0])
        close(np.abs(states), np.abs(their_states))

    def test_a_varying_mass(self, kwant):
        import kwant.continuum

        def mass(x):
            return 1 + 0.3 * np.sin(x)

        template = kwant.continuum.discretize("k_x*B(x)*k_x", grid=0.5)
        builder = kwant.Builder()
        builder.fill(template, lambda site: 0 <= site.tag[0] < 9, (0,))
        theirs = np.linalg.eigvalsh(builder.finalized().hamiltonian_submatrix(params={"B": mass}))
        chain = mtis.BulkSystem(mtis.discretize("B*k_x**2", params={"B": 1}, a=0.5)).slice("x", 0, 9)
        varied = chain.glue(mtis.Vary(mtis.box(range(9)), {"B": mass}))
        close([state.energy for state in varied.bound_states(-1, 99)], theirs)

    def test_a_wide_ribbon_has_the_edge_of_the_half_plane(self, kwant):
        model, lattice = mtis.models.bhz(), kwant.lattice.square(norbs=4)
        lead = kwant.Builder(kwant.TranslationalSymmetry((0, 1)))
        lead[(lattice(x, 0) for x in range(60))] = model.H0
        lead[kwant.HoppingKind((-1, 0), lattice)] = model.V["x"]
        lead[kwant.HoppingKind((0, -1), lattice)] = model.V["y"]
        modes = lead.finalized().modes(0.3)[0].wave_functions
        first = [site.tag[0] for site in lead.finalized().sites].index(0)
        expected = (np.abs(modes[4 * first : 4 * first + 4]) ** 2).sum() / (2 * np.pi)
        close(mtis.BulkSystem(model).slice().ldos(0.3, (0, 0), tol=1e-11), expected, 1e-11)


@pytest.mark.parametrize("importer", [mtis.from_kwant, mtis.from_pythtb, mtis.from_sisl])
def test_something_else(importer):
    with pytest.raises(mtis.ModelError, match="takes a"):
        importer(np.eye(2))


def sisl_chain(**options):
    sisl = pytest.importorskip("sisl")
    geometry = sisl.Geometry([0, 0, 0], sisl.Atom(1, R=1.1), sisl.Lattice([1, 9, 9], nsc=[3, 1, 1]))
    return sisl.Hamiltonian(geometry, **options)


def test_siesta_is_hermitian_only_to_its_digits():
    chain = sisl_chain(orthogonal=False)
    chain[0, 0], chain[0, 0, (1, 0, 0)], chain[0, 0, (-1, 0, 0)] = (0, 1), (-1, 0.1), (-1 - 3e-7, 0.1 + 1e-8)
    close(mtis.from_sisl(chain).bands([0.0]), [-2 / 1.2], 1e-6)
    chain[0, 0, (-1, 0, 0)] = (-1.01, 0.1)
    with pytest.raises(mtis.ModelError, match="not Hermitian"):
        mtis.from_sisl(chain)


def test_a_nambu_model_from_sisl_has_its_holes():
    chain = sisl_chain(spin="nambu")
    chain[0, 0] = [0] * 8 + [0.3] + [0] * 7
    chain[0, 0, (1, 0, 0)] = chain[0, 0, (-1, 0, 0)] = [-1, -1] + [0] * 14
    changes = {(1,): np.diag([1.0, 0.2])}, mtis.Lead((0,), name="tip")
    imported, own = (
        mtis.BulkSystem(model).slice().glue(*changes).andreev_conductance(0.1, "tip")
        for model in (mtis.from_sisl(chain), mtis.Model({(1,): -np.eye(2)}).bdg(0.3))
    )
    close(imported, own)
