"""The rows for large changed regions, wide ribbons and steps. The building is part of each time."""

import tracemalloc

import numpy as np
from rows import KWANT, NO_KWANT, QUIET, best, error, in_ordqz, kwant_peer, line, row, skipped
from scipy import sparse
from scipy.sparse.linalg import splu

from mtis import Attach, BulkSystem, Onsite, Vary, box, discretize, models

ENERGY = 0.5


def splu_seconds(size):
    chain = sparse.diags([1.0, 1.0], [-1, 1], (size, size))
    matrix = (complex(ENERGY) * sparse.eye(size**2) - sparse.kronsum(chain, chain)).tocsc()
    return best(lambda: splu(matrix), 2)[0]


def disorder(size):
    return Onsite(np.random.default_rng(0).uniform(-0.5, 0.5, (size, size)), sites=box(range(size), range(size)))


def ribbon_rows(size, memory):
    def transmission():
        wire = BulkSystem(models.square()).slice("y", 0, size)
        ends = Attach(wire.slice(stop=0), name="left"), Attach(wire.slice(start=size), name="right")
        device = wire.slice("x", 0, size).glue(disorder(size), *ends)
        return device.transmission(ENERGY, source="left", drain="right", **QUIET)

    work, (own, value) = f"transmission of a disordered ribbon, {size} x {size}", best(transmission, 2)
    used = memory()
    yield line(work, own, "one `splu`", splu_seconds(size), -6, used)
    if not KWANT.exists():
        yield skipped("the same", NO_KWANT)
        return
    theirs, peer = kwant_peer("ribbon", str(size))
    yield line("the same", own, "Kwant with MUMPS", theirs, 2, used, (error(value, peer), None))


@row
def ribbon_200(memory):
    yield from ribbon_rows(200, memory)


@row
def ribbon_400(memory):
    yield from ribbon_rows(400, memory)


@row
def large_patch(memory):
    def ldos(size, sites=None):
        system = BulkSystem(models.square()).glue(disorder(size))
        return system.ldos(ENERGY, (size // 2, size // 2) if sites is None else sites, **QUIET)

    small, (one, middle) = best(lambda: ldos(95), 3)[0], best(lambda: ldos(300), 2)
    used, (every, whole) = memory(), best(lambda: ldos(300, box(range(300), range(300))), 1)
    yield line("LDOS at one site of a disordered 300 x 300 patch", one, "one `splu`", splu_seconds(300), -8, used)
    yield line("the LDOS on all of it", every, "at one site", one, -5, memory(), (error(whole[150, 150], middle), None))
    peaks = []
    for size in (95, 300):
        tracemalloc.start()
        ldos(size)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    yield line(f"that patch ({peaks[1] / peaks[0]:.1f}x the memory)", one, "95 x 95", small, -35, used)


@row
def large_dot(memory):
    gas = discretize("k_x**2 + k_y**2 + V", params={"V": 0})

    def dot():
        return BulkSystem(gas).glue(Vary(gas.sites_within(50), {"V": lambda x, y: -0.3 * np.exp(-(x**2 + y**2) / 40)}))

    own, used = best(lambda: dot().bound_states(-0.3, -0.02, **QUIET), 1)[0], memory()
    one = best(lambda: dot().ldos(0.5, (0, 0), **QUIET), 3)[0]
    yield line("the three bound states of a dot of 7,845 sites", own, "its LDOS at one site", one, -200, used)


@row
def wide_ribbons(memory):
    for name, model, widths in (
        ("graphene ribbon", models.graphene(), (250, 1000)),
        ("square ribbon", models.square(), (250, 1000)),
        ("cubic slab", models.cubic(), (25, 100)),
    ):

        def ldos(width, model=model):
            return BulkSystem(model).slice("x", 0, width).ldos(0.45, (3,) * model.dim, tol=1e-6, **QUIET)

        narrow, wide = (best(lambda width=width: ldos(width), 2)[0] for width in widths)
        yield line(f"LDOS in a {name}, {widths[1]:,} cells wide", wide, "a quarter of that", narrow, -32, memory())


@row
def steps(memory):
    for name, model, energy, tol, calls in (
        ("BHZ edge", models.bhz(), 0.3, 1e-6, 2000),
        ("cubic surface", models.cubic(), 4.0, 1e-4, 100_000),
    ):
        sites = box(0, range(-50, 50), *[0] * (model.dim - 2))

        def ldos(tol, model=model, energy=energy, sites=sites):
            return BulkSystem(model).slice().add_layer(along="y", stop=0).ldos(energy, sites, tol=tol, **QUIET)

        (own, rho), used = best(lambda tol=tol: ldos(tol), 7 if model.dim == 2 else 2), memory()
        work = f"LDOS on 100 sites across a step on the {name}, `tol={tol:.0e}`".replace("e-0", "e-")
        yield in_ordqz(work, own, calls, used, (error(rho, ldos(tol / 30)), None))


@row
def finite_wire(memory):
    def ldos(length):
        chain = BulkSystem(models.square()).slice().add_wire(start=0, stop=length)
        return chain.ldos(3.0, box(0, range(-50, 50)), **QUIET)

    short, long = (best(lambda length=length: ldos(length), 3)[0] for length in (1000, 100_000))
    yield line("LDOS around the end of a chain of 100,000 adatoms", long, "1,000 adatoms", short, -167, memory())


@row
def tip_images(memory):
    side, sheet, cube = np.linspace(-32, 32, 512), models.graphene(), models.cubic()
    grid = np.stack([*np.meshgrid(side, side), np.full((512, 512), -0.8)], axis=-1)
    for name, build, cells in (
        ("graphene", lambda: BulkSystem(sheet).glue({(0, 0): 2.0}), sheet.sites_between(-32, 32)),
        ("the cubic face", lambda: BulkSystem(cube).slice("z").glue({(0, 0, 0): 2.0}), cube.sites_within(46, z=0)),
    ):
        cells = cells[np.abs(cells @ build().model.lattice).max(axis=1) <= 32]
        own = best(lambda build=build: build().ldos_at(0.4, grid, orbital=0.2, tol=1e-3, **QUIET), 2)[0]
        plain = best(lambda build=build, cells=cells: build().ldos(0.4, cells, tol=1e-3, **QUIET), 2)[0]
        yield line(f"512 x 512 image of {name}, 64 cells wide, `tol=1e-3`", own, "its cells' LDOS", plain, -3, memory())
