"""The rows for real materials and for models in three dimensions."""

import os
from pathlib import Path

import numpy as np
import plain_grids
from rows import QUIET, best, error, in_ordqz, line, row, skipped

import mtis
from mtis import BulkSystem, Model, models

ORIGIN = (0, 0, 0)
NO_FILES = "skipped: set MTIS_MATERIALS to a folder with the Wannier90 files in copper/, lavo3/, bi2se3/ and graphene/"


def material(name):
    files = sorted(Path(os.environ.get("MTIS_MATERIALS", "no such folder"), name).glob("*_hr.*"))
    return mtis.from_wannier90(files[0]) if files else None


@row
def copper(memory):
    if (model := material("copper")) is None:
        yield skipped("copper", NO_FILES)
        return
    fermi, peer = 7.7083, "64³ grid, four widths"
    green, g = best(lambda: BulkSystem(model).green(fermi, ORIGIN, tol=1e-4, **QUIET), 2)
    filling, rho = best(lambda: BulkSystem(model).density_matrix(fermi, ORIGIN, tol=1e-5, **QUIET), 2)
    face = best(lambda: BulkSystem(model).slice().ldos(fermi, ORIGIN, tol=1e-3, **QUIET), 1)[0]
    one = best(lambda: BulkSystem(model).green(fermi + 0.1j, ORIGIN, tol=1e-3, **QUIET), 3)[0]
    energies = fermi + np.linspace(-2, 2, 200) + 0.1j
    many, used = best(lambda: BulkSystem(model).green(energies, ORIGIN, tol=1e-3, **QUIET), 2)[0], memory()
    theirs, (their_g, their_rho) = best(lambda: plain_grids.smeared(model, fermi, 64, [0.3, 0.4, 0.5, 0.6]), 2)
    exact = BulkSystem(model).green(fermi, ORIGIN, tol=3e-6, **QUIET)
    errors = error(g, exact), error(their_g, exact)
    yield line("copper, G at the Fermi energy, `tol=1e-4`", green, peer, theirs, 2, used, errors)
    yield line("copper, density matrix, `tol=1e-5`", filling, peer, theirs, 2, used, (error(rho, their_rho), None))
    yield line("copper's face, LDOS at the Fermi energy, `tol=1e-3`", face, peer, theirs, -2, used)
    yield line("copper, 200 energies within 2 eV of it, broadened by 0.1 eV, `tol=1e-3`", many, "one", one, -10, used)


@row
def lavo3(memory):
    if (model := material("lavo3")) is None:
        yield skipped("LaVO3", NO_FILES)
        return

    def face(tol):
        return BulkSystem(model).slice().green(15.3 + 0.01j, ORIGIN, tol=tol, **QUIET)

    (own, g), used = best(lambda: face(1e-3)), memory()
    (theirs, peer), exact = best(lambda: plain_grids.decimated(model, 15.3 + 0.01j, 64), 3), face(1e-5)
    errors = error(g, exact), error(peer, exact)
    yield line("LaVO3's face at 15.3 + 0.01j, `tol=1e-3`", own, "64 x 64 decimations", theirs, 2, used, errors)


@row
def bi2se3_face(memory):
    if (model := material("bi2se3")) is None:
        yield skipped("Bi2Se3's face", NO_FILES)
        return
    k_x, k_y = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 400))
    own, used = best(lambda: BulkSystem(model).slice("z").green(4.4, ORIGIN, k_x=k_x, k_y=k_y, **QUIET), 3)[0], memory()
    matrix = np.random.default_rng(0).normal(size=(180, 360)).view(complex)
    inverse = best(lambda: np.linalg.inv(matrix), 30)[0]
    work = "Bi2Se3's face at a real energy, each of 400 momenta"
    yield line(work, own / 400, "two inverses of 180 x 180", 2 * inverse, -1, used)


@row
def layered(memory):
    if (model := material("graphene")) is None:
        yield skipped("graphene", NO_FILES)
        return
    sheet = Model({vector[:2]: matrix for vector, matrix in model.hoppings.items() if not vector[2]})
    own, flat = (
        best(lambda m=m: BulkSystem(m).green(-0.5, (0,) * m.dim, tol=1e-4, **QUIET))[0] for m in (model, sheet)
    )
    yield line("graphene from a 3D file, `tol=1e-4`", own, "its sheet alone", flat, -5, memory())


def random_case(seed):
    """Three orbitals, complex hoppings to the neighbours and for odd seeds along two diagonals; and an energy."""
    rng = np.random.default_rng(seed)

    def matrix():
        return rng.normal(size=(3, 6)).view(complex) / np.sqrt(6)

    onsite = matrix()
    hoppings = {ORIGIN: (onsite + onsite.conj().T) / 2} | {
        vector: matrix() for vector in [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
    }
    hoppings |= {vector: 0.4 * matrix() for vector in [(1, 1, 0), (0, 1, -1)] if seed % 2}
    return Model(hoppings), rng.choice(Model(hoppings).bands(rng.uniform(-3, 3, 3)))


@row
def random_models(memory):
    cases = [(model, energy, half) for model, energy in map(random_case, range(10)) for half in (False, True)]

    def run(tol):
        systems = [(BulkSystem(model).slice() if half else BulkSystem(model), energy) for model, energy, half in cases]
        return [system.green(energy, ORIGIN, tol=tol, **QUIET) for system, energy in systems]

    (quick, rough), (slow, fine) = best(lambda: run(1e-3), 2), best(lambda: run(1e-8), 1)
    work, worst = "mean of ten random models with 3 orbitals, crystal and face", max(map(error, rough, fine))
    yield in_ordqz(f"{work}, `tol=1e-3`", quick / len(cases), 3000, memory(), (worst, None))
    yield in_ordqz("the same, `tol=1e-8`", slow / len(cases), 30_000, memory())


@row
def dirac_face(memory):
    model = models.topological_insulator()

    def face(tol):
        return BulkSystem(model).slice().green(0.3, ORIGIN, tol=tol, **QUIET)

    own, g = best(lambda: face(1e-3), 9)
    yield in_ordqz("topological insulator's face, `tol=1e-3`", own, 1500, memory(), (error(g, face(1e-7)), None))


@row
def shiba(memory):
    def level(model):
        moment = {(0,) * model.dim: np.diag([1.5, -1.5])}
        return BulkSystem(model).glue(moment).bound_states(0, 0.98e-3, tol=1e-6, **QUIET)

    for dim, calls in ((2, 5000), (3, 100_000)):
        model = models.s_wave(mu=-1, Delta=1e-3, dim=dim)
        own = best(lambda model=model: level(model), 2)[0]
        yield in_ordqz(f"one Shiba level at a gap of 1e-3 in {dim}D, `tol=1e-6`", own, calls, memory())


@row
def far_off_the_axes(memory):
    model = models.cubic()
    near, far = (
        best(lambda site=site: BulkSystem(model).green(1.0, site, ORIGIN, tol=1e-6, **QUIET), repeats)[0]
        for site, repeats in (((10, 7, 4), 5), ((1000, 700, 400), 2))
    )
    yield line("cubic lattice, G at (1000, 700, 400), `tol=1e-6`", far, "at (10, 7, 4)", near, -100, memory())
