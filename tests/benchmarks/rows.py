"""The rows of the benchmark. Every time is the best of a few runs, each from a new system with an empty cache."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.linalg
from filelock import FileLock

import mtis
from mtis import Attach, BulkSystem, Lead, box, models

HERE = Path(__file__).parent
KWANT = HERE.parents[1] / ".venv-kwant/bin/python"
NO_KWANT = "skipped: Kwant builds only in its own environment; run `make test-kwant` once to make it"
QUIET = {"progress": False}
ROWS, ON_REQUEST = {}, {"twenty_thousand"}


def row(function):
    ROWS[function.__name__] = function
    return function


def best(work, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - start)
    return min(times), value


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms" if value >= 1e-3 else f"{value * 1e6:.3g} µs"


def factor(value):
    return f"{float(f'{value:.3g}'):,g}x"


def error(value, exact):
    return np.abs(np.asarray(value) - exact).max() / np.abs(exact).max()


def line(work, own, peer, theirs, target, memory, errors=(None, None)):
    """``target`` is a speed-up to reach, or if it is negative a multiple of the peer's time to stay under."""
    ratio = f"{factor(theirs / own)} faster" if target > 0 else f"{factor(own / theirs)} the time"
    goal = factor(target) if target > 0 else f"at most {factor(-target)}"
    met = theirs / own >= target if target > 0 else own / theirs <= -target
    shown = ["" if value is None else f"{value:.0e}" for value in errors]
    return [
        work,
        seconds(own),
        peer,
        seconds(theirs),
        ratio,
        goal + " **missed**" * (not met),
        *shown,
        f"{memory:.2f} GB",
    ]


def alone(work, own, most, memory):
    """A time that has no peer, and the ``most`` seconds that it may take."""
    return [
        work,
        seconds(own),
        "",
        "",
        "",
        f"at most {most} s" + " **missed**" * (own > most),
        "",
        "",
        f"{memory:.2f} GB",
    ]


def in_ordqz(work, own, calls, memory, errors=(None, None)):
    """A time in units of a plain solve, of which it may take so many ``calls``."""
    return line(work, own, "one `ordqz`", ordqz_seconds(), -calls, memory, errors)


def skipped(work, reason):
    return [work, "", reason] + [""] * 6


def ordqz_seconds():
    pencil = np.random.default_rng(0).normal(size=(2, 8, 8, 2)) @ [1, 1j]
    return best(lambda: [scipy.linalg.ordqz(*pencil, sort="iuc", output="complex") for _ in range(1000)])[0] / 1000


def kwant_peer(*arguments):
    return json.loads(
        subprocess.run([KWANT, HERE / "kwant_peer.py", *arguments], capture_output=True, check=True).stdout
    )


def sisl_model(model):
    import sisl

    reach = np.abs(np.array(list(model.hoppings))).max(axis=0)
    cell = sisl.Lattice([1, 1, 1], nsc=[*(2 * reach + 1), 1, 1][:3])
    geometry = sisl.Geometry([0, 0, 0], sisl.Atom(1, R=[1.01] * model.norbs), cell)
    from scipy.sparse import csr_matrix

    zero, hoppings = np.zeros((model.norbs,) * 2), model.hoppings
    matrix = np.hstack([hoppings.get(tuple(offset[: model.dim].tolist()), zero) for offset in geometry.lattice.sc_off])
    return sisl.Hamiltonian.fromsp(geometry, csr_matrix(matrix if matrix.imag.any() else matrix.real))


@row
def weyl_surface(memory):
    model, (k_y, k_z) = models.weyl(), np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 20_000))
    own, g = best(lambda: BulkSystem(model).slice().green(0.2, (0, 0, 0), k_y=k_y, k_z=k_z, **QUIET), 9)
    cell = (
        0.2 * np.eye(4)
        - model.hamiltonian(np.stack([0 * k_y, k_y, k_z], axis=1))
        + model.V["x"]
        + model.V["x"].conj().T
    )
    residual = np.abs(np.linalg.inv(cell - model.V["x"] @ g @ model.V["x"].conj().T) - g).max(axis=(1, 2)) / np.abs(
        g
    ).max(axis=(1, 2))
    yield line(
        "Weyl surface G, each of 20,000 momenta",
        own / 20_000,
        "one `ordqz`",
        ordqz_seconds(),
        10,
        memory(),
        (residual.max(), None),
    )


@row
def square_patch(memory):
    model, patch = models.square(), box(range(10), range(10))
    own, g = best(lambda: BulkSystem(model).green(0.5, patch, **QUIET), 30)
    exact, used = BulkSystem(model).green(0.5, patch, tol=1e-11), memory()
    import sisl

    theirs, peer = best(lambda: sisl.RealSpaceSE(sisl_model(model), 0, 1, (10, 10, 1)).green(0.5), 2)
    yield line(
        "square lattice, 10 x 10 patch, E = 0.5",
        own,
        "sisl `RealSpaceSE`",
        theirs,
        300,
        used,
        (error(g, exact), error(peer, exact)),
    )


@row
def cubic(memory):
    model = models.cubic()
    own, g = best(lambda: BulkSystem(model).green(1.0, (0, 0, 0), **QUIET), 15)
    exact, used = BulkSystem(model).green(1.0, (0, 0, 0), tol=1e-10), memory()
    import sisl

    theirs, peer = best(
        lambda: sisl.RealSpaceSE(sisl_model(model), 0, (1, 2), (1, 1, 1), eta=1e-2, dk=30).green(1.0), 2
    )
    yield line(
        "cubic lattice, on-site G, E = 1",
        own,
        "sisl, `eta=1e-2, dk=30`",
        theirs,
        100,
        used,
        (error(g, exact), error(peer, exact)),
    )


def friedel_map(reach, **options):
    return (
        BulkSystem(models.square())
        .glue({(0, 0): 0.05})
        .ldos(3.95, box(*[range(-reach, reach + 1)] * 2), **QUIET, **options)
    )


@row
def friedel(memory):
    work, (own, rho) = "Friedel map, 201 x 201", best(lambda: friedel_map(100), 7)
    exact, used = friedel_map(100, tol=1e-11), memory()
    if not KWANT.exists():
        yield skipped(work, NO_KWANT)
        return
    theirs, peer = kwant_peer("friedel")
    yield line(
        work,
        own,
        "Kwant, 200 x 200, four leads",
        theirs,
        30,
        used,
        (error(rho, exact), error(peer, exact[100:160, 100])),
    )


@row
def map_scaling(memory):
    import tracemalloc

    times, peaks = [best(lambda reach=reach: friedel_map(reach))[0] for reach in (100, 317)], []
    for reach in (100, 317):
        tracemalloc.start()
        friedel_map(reach)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    yield line(
        f"Friedel map, 635 x 635 ({peaks[1] / peaks[0]:.1f}x the memory)",
        times[1],
        "201 x 201",
        times[0],
        -12,
        memory(),
    )


@row
def constriction(memory):
    model = models.graphene()

    def transmission(**options):
        sheet = BulkSystem(model)
        halves = Attach(sheet.slice(stop=0), name="left"), Attach(sheet.slice(start=12), name="right")
        return (
            sheet.slice("x", 0, 12)
            .slice("y", 0, 6)
            .glue(*halves)
            .transmission(0.15, source="left", drain="right", **QUIET, **options)
        )

    work, (own, value) = "graphene constriction, 12 x 6 cells, E = 0.15", best(transmission, 20)
    exact, used = transmission(tol=1e-11), memory()
    if not KWANT.exists():
        yield skipped(work, NO_KWANT)
        return
    theirs, peer = kwant_peer("constriction")
    yield line(work, own, "Kwant, leads 200 cells wide", theirs, 50, used, (error(value, exact), error(peer, exact)))


@row
def weyl_device(memory):
    model, rng = models.weyl(), np.random.default_rng(0)
    leads = [Lead(box(0, range(y, y + 5), range(5)), name=name, onsite=3) for name, y in (("1", 0), ("2", 30))]

    def conductance(surface, impurities, tol=1e-6):
        return surface, surface.glue(*leads, impurities).conductance_matrix(0.02, tol=tol, **QUIET)

    def disorder():
        return {(0, int(rng.integers(-10, 45)), int(rng.integers(-4, 9))): rng.uniform(-2, 2) for _ in range(30)}

    own, (surface, matrix) = best(lambda: conductance(BulkSystem(model).slice(), {}), 3)
    used, sample = memory(), np.median([best(lambda: conductance(surface, disorder()), 1)[0] for _ in range(9)])
    exact = conductance(BulkSystem(model).slice(), {}, 1e-9)[1]
    yield in_ordqz("Weyl three-terminal matrix, `tol=1e-6`", own, 30_000, used, (error(matrix, exact), None))
    yield in_ordqz("each further sample of 30 impurities", sample, 3000, used)


@row
def distance(memory):
    cases = [
        ("square lattice", models.square(), 0.5, False),
        ("BHZ edge", models.bhz(), 1.5, True),
        ("cubic lattice", models.cubic(), 1.0, False),
    ]
    for name, model, energy, half in cases:

        def element(site, model=model, energy=energy, half=half):
            system = BulkSystem(model).slice() if half else BulkSystem(model)
            return system.green(energy, tuple(site), (0,) * model.dim, **QUIET)

        steps = [*np.eye(model.dim, dtype=int), np.ones(2, dtype=int)][:3]
        for step in steps:
            near, far = (best(lambda site=d * step: element(site), 9 if model.dim == 2 else 2)[0] for d in (10, 1000))
            yield line(
                f"{name}, one element at {tuple((1000 * step).tolist())}",
                far,
                "at a hundredth of that",
                near,
                -3,
                memory(),
            )


def impurities(count, side):
    rng = np.random.default_rng(0)
    places = np.stack(np.divmod(rng.choice(side**2, count, replace=False), side), axis=1)
    system = BulkSystem(models.square()).glue(
        dict(zip(map(tuple, places.tolist()), rng.uniform(-1, 1, count).tolist()))
    )
    return system.ldos(0.5, box(range(100, 140), range(100, 125)), **QUIET)


def lu_seconds(size, repeats):
    matrix = np.random.default_rng(0).normal(size=(size, 2 * size)).view(complex).T
    return best(lambda: scipy.linalg.lu_factor(matrix, overwrite_a=repeats == 1, check_finite=False), repeats)[0]


@row
def many_impurities(memory):
    own, used = best(lambda: impurities(4000, 283), 2)[0], memory()
    yield line("4,000 impurities on 5% of the sites, LDOS at 1,000", own, "one dense LU", lu_seconds(4000, 2), -3, used)


@row
def twenty_thousand(memory):
    own, used = best(lambda: impurities(20_000, 632), 1)[0], memory()
    yield line("20,000 impurities (one matrix takes 6.4 GB)", own, "one dense LU", lu_seconds(20_000, 1), -3, used)


@row
def two_cores(memory):
    model, times = models.bhz(), {"1": [], "2": []}
    for cores in "12" * 4:
        os.environ["OMP_NUM_THREADS"] = cores
        times[cores].append(
            best(lambda: BulkSystem(model).slice().ldos(np.linspace(-3.01, 3.02, 200), box(range(4), 0), **QUIET), 1)[0]
        )
    yield line("200 energies on the BHZ edge, two cores", min(times["2"]), "one core", min(times["1"]), 1.7, memory())


@row
def start_up(memory):
    def run(code, **environment):
        return subprocess.run(
            [sys.executable, "-c", code], env=os.environ | environment, check=True, capture_output=True
        )

    answer = "import mtis; mtis.BulkSystem(mtis.models.bhz()).slice().ldos(0.3, (0, 0))"
    yield alone("`import mtis`", best(lambda: run("import mtis"), 3)[0], 1, memory())
    yield alone("the first answer in a new process", best(lambda: run(answer), 3)[0], 3, memory())
    example = (HERE.parents[1] / "README.md").read_text().split("```python")[1].split("```")[0]
    with tempfile.TemporaryDirectory() as empty:
        script = f"import os; os.chdir({empty!r})\n{example}"
        first = best(lambda: run(script, NUMBA_CACHE_DIR=empty, MPLBACKEND="Agg"), 1)[0]
        with FileLock(Path(empty, "mtis", "helper.lock")):  # it goes on to compile the rest
            pass
    yield in_ordqz("the README's example with no kernels on disk", first, 200_000, memory())
    with tempfile.TemporaryDirectory() as empty:
        compiling = best(lambda: run("from mtis.__main__ import main; main(['compile'])", NUMBA_CACHE_DIR=empty), 1)[0]
    yield alone("`python -m mtis compile`", compiling, 60, memory())


@row
def bi2se3(memory):
    if not (path := os.environ.get("MTIS_BI2SE3")):
        yield skipped("Bi2Se3", "skipped: set MTIS_BI2SE3 to the unpacked _hr.dat of WannierTools' Bi2Se3 example")
        return
    own, model = best(lambda: mtis.from_wannier90(path), 3)
    skip = 3 + -(-len(model.hoppings) // 15)
    yield line(
        "loading Bi2Se3, 25 MB",
        own,
        "`numpy.loadtxt`",
        best(lambda: np.loadtxt(path, skiprows=skip), 3)[0],
        -2,
        memory(),
    )
    energies, k = np.linspace(4.0, 4.6, 8) + 0.005j, np.linspace(0.02, 0.3, 5)
    own, rho = best(
        lambda: BulkSystem(model).slice("z").ldos(energies[:, None], (0, 0, 0), k_x=k, k_y=0.02, **QUIET), 2
    )
    used = memory()
    exact = BulkSystem(model).slice("z").green(energies[0], [(0, 0, 0), (0, 0, 7)], k_x=k[0], k_y=0.02)[:30, :30]
    import sisl

    merged = sisl_model(model).tile(6, 2)
    merged.set_nsc(c=3)
    peer = sisl.RecursiveSI(merged, "+C")

    def spectrum():
        inverses = [
            peer.self_energy(energy, [q / (2 * np.pi), 0.02 / (2 * np.pi), 0], bulk=True)
            for energy, q in zip(energies, k)
        ]
        return [-np.trace(np.linalg.inv(matrix)[:30, :30]).imag / np.pi for matrix in inverses]

    (theirs, values), exact = best(spectrum, 2), -np.trace(exact).imag / np.pi
    yield line(
        "Bi2Se3 surface spectrum, each point",
        own / rho.size,
        "sisl `RecursiveSI`",
        theirs / len(k),
        2,
        used,
        (error(rho[0, 0], exact), error(values[0], exact)),
    )


@row
def energy_integrals(memory):
    for name, model, mu in (("BHZ edge", models.bhz(), 1.5), ("cubic surface", models.cubic(), 1.0)):
        sites, options = box(range(3), range(3), *[0] * (model.dim - 2)), {"tol": 1e-6, **QUIET}
        own, rho = best(lambda: BulkSystem(model).slice().density_matrix(mu, sites, **options), 3)  # noqa: B023
        one = best(lambda: BulkSystem(model).slice().green(mu, sites, **options))[0]  # noqa: B023
        exact = BulkSystem(model).slice().density_matrix(mu, sites, tol=1e-9, **QUIET)
        yield line(
            f"density matrix on the {name}, `tol=1e-6`",
            own,
            "one G at a real energy",
            one,
            -60,
            memory(),
            (error(rho, exact), None),
        )


@row
def exchange(memory):
    model = models.square()
    for name, step in (("y", [0, 1]), ("x", [1, 0])):
        sites = np.outer(np.arange(1, 201), step)
        many, one = (
            best(lambda own=own: BulkSystem(model).exchange(-1.0, (0, 0), own, **QUIET), 3)[0]
            for own in (sites, sites[99])
        )
        yield line(f"exchange at 200 distances along {name}", many, "at the middle one", one, -3, memory())


@row
def interference(memory):
    model = mtis.discretize("sin(k_x)*sigma_x + sin(k_y)*sigma_y + (2 - cos(k_x) - cos(k_y) - cos(k_z))*sigma_z")
    sites, options = box(0, range(-128, 128), range(-128, 128)), {"tol": 1e-6, **QUIET}
    own = best(lambda: BulkSystem(model).slice().glue({(0, 0, 0): 1}).interference(0.3, sites, **options), 2)[0]
    clean = best(lambda: BulkSystem(model).slice().green(0.3, sites, (0, 0, 0), **options), 2)[0]
    yield line(
        "256 x 256 interference map, two-band Weyl surface", own, "the clean G to those sites", clean, -3, memory()
    )
