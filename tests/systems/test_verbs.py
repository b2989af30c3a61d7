import numpy as np
import pytest
from reference import Dense, chain_end, close, random_model, square_onsite, sx

import mtis
from mtis import Attach, BulkSystem, Fill, GeometryError, Hopping, Lead, Model, ModelError, Vacancy, box, models

SHEET, CUBE = BulkSystem(models.square()), BulkSystem(models.cubic())
MODEL = random_model(np.random.default_rng(0), 2, 2, far=True)


def test_building_computes_nothing():
    device = (
        BulkSystem(models.cubic()).slice().add_layer().add_wire().glue({(0, 1, 0): 0.5}, Lead((-1, 3, 0), name="tip"))
    )
    assert isinstance(device, mtis.GluedSystem) and device.cache_info().solves == 0
    assert device.periodic == () and device.terminals == ("bulk", "tip")
    assert repr(device).splitlines()[-1].strip() == ".glue(Onsite(1 site), Lead('tip'))"


def test_shapes():
    edge = BulkSystem(models.graphene()).slice()
    assert edge.ldos([[0.3], [0.4]], box(range(3), range(4)), k_y=[1, 2, 3]).shape == (2, 3, 3, 4)
    assert edge.green([0.3], box(0, range(3)), (0, 0)).shape == (1, 6, 2)
    assert isinstance(edge.ldos(0.3, (0, 0)), float) and edge.ldos([], (0, 0)).shape == (0,)


def test_one_impurity():
    g = square_onsite(3.95)
    close(SHEET.glue({(5, -2): 0.05}).green(3.95, (5, -2)), [[g / (1 - 0.05 * g)]])


@pytest.mark.parametrize(("axis", "start", "stop"), [("x", 3, None), ("y", None, -2), ("x", -1, 4), ("y", 0, 2)])
def test_slices(axis, start, stop):
    cut = range(-25 if start is None else start, 25 if stop is None else stop)
    sites = [(c, d) if axis == "x" else (d, c) for c in (cut[:2] if start is not None else cut[-2:]) for d in (0, 1)]
    dense = Dense.block(MODEL, *((cut, range(-25, 25)) if axis == "x" else (range(-25, 25), cut)))
    close(BulkSystem(MODEL).slice(axis, start, stop).green(0.2 + 2j, sites), dense.green(0.2 + 2j, sites))


def test_flakes_and_half_ribbons():
    sites = [(0, 0), (3, 2)]
    close(
        BulkSystem(MODEL).slice("x", 0, 14).slice("y", 0, 3).green(0.2, sites),
        Dense.block(MODEL, range(14), range(3)).green(0.2, sites),
    )
    close(
        BulkSystem(MODEL).slice().slice("y", 0, 3).green(2j, sites),
        Dense.block(MODEL, range(40), range(3)).green(2j, sites),
    )


def test_one_more_layer_moves_the_surface():
    for bounds, step in (((0, None), -1), ((None, 1), 1)):
        edge = BulkSystem(MODEL).slice("x", *bounds)
        close(
            edge.add_layer().add_layer().green(0.3, [(2 * step, 0), (0, 3)]),
            edge.green(0.3, [(0, 0), (-2 * step, 3)]),
            2e-8,
        )


def test_verbs_in_any_order():
    impurity, layer, sites = {(1, 1): sx}, Hopping({((0, 0), (0, 1)): 0.3j}), [(0, 0), (1, 1)]
    bulk = BulkSystem(MODEL)
    expected = bulk.slice().add_layer(layer).glue(impurity).green(0.3, sites)
    close(bulk.glue(impurity, {(-3, 0): 9}).add_layer(layer).slice().green(0.3, sites), expected)
    for start, stop in ((0, 3), (0, None)):
        dense = Dense.block(MODEL, range(2), range(start, stop or 40))
        for y in range(40):
            dense.add((0, y), (0, y + 1), 0.3j * np.eye(2))
        close(
            bulk.slice("x", 0, 2).add_layer(layer).slice("y", start, stop).green(0.3 + 2j, sites),
            dense.green(0.3 + 2j, sites),
        )
    cut = bulk.slice().add_layer(layer).slice("y", 0, 2)
    close(cut.green(0.3, sites), bulk.slice().slice("y", 0, 2).glue(layer).green(0.3, sites))


def test_vacancies_read_zero_and_can_be_filled_again():
    hole = BulkSystem(MODEL).glue(Vacancy([(0, 0)]))
    assert not hole.green(0.3, (0, 0), (1, 0)).any()
    close(hole.glue(Fill([(0, 0)])).green(0.3, [(0, 0), (2, 1)]), BulkSystem(MODEL).green(0.3, [(0, 0), (2, 1)]), 2e-8)


def test_parts_on_the_lattice_rebuild_the_crystal():
    bulk = BulkSystem(MODEL)
    whole = bulk.slice("x", 0, 1).add_layer(
        Attach(bulk.slice(stop=0), name="left"), Attach(bulk.slice(start=1), name="right")
    )
    close(whole.green(0.3, [("left", -1, 0), (0, 2), (3, 1)]), bulk.green(0.3, [(-1, 0), (0, 2), (3, 1)]), 2e-8)


def test_a_part_of_lower_dimension_runs_along_the_wire():
    wire = Attach(BulkSystem(models.chain()), name="wire", coupling={((0, 0), (0,)): 1})
    close(
        SHEET.slice().add_wire(wire).green(0.3, [("wire", 0), ("wire", 4)]),
        SHEET.slice().green(0.3, [(0, 0), (0, 4)]),
        2e-8,
    )
    sheet = Attach(SHEET, name="sheet", coupling={((0, 0, 0), (0, 0)): 1})
    close(
        CUBE.slice().add_layer(sheet).green(0.3, ("sheet", 0, 3), ("sheet", 0, 0), k_y=1),
        CUBE.slice().green(0.3, (0, 0, 3), (0, 0, 0), k_y=1),
        2e-8,
    )


def test_the_sites_of_a_lead():
    rod = CUBE.slice("y", 0, 2).slice("z", 0, 3).slice()
    whole = rod.glue(Lead(box(0, range(2), range(3)), name="tip", hopping=1))
    close(
        whole.green(0.3, [("tip", -2, 1, 2), (1, 0, 0)]),
        CUBE.slice("y", 0, 2).slice("z", 0, 3).green(0.3, [(-2, 1, 2), (1, 0, 0)]),
    )
    pad = SHEET.glue(Lead(box(range(2), range(2)), name="pad", coupling=0))
    close(pad.green(0.3, ("pad", -1, 0, 0))[0, 0], chain_end(0.3 - np.array([-2, 0, 0, 2])).mean())


def test_a_system_keeps_its_own_copy_of_a_change():
    values = {(0,): np.array([[0.5]])}
    system = BulkSystem(models.chain()).glue(values)
    values[(0,)][0, 0] = 7
    close(system.green(0.0, (0,)), [[1 / (2j - 0.5)]])


def test_overlaps_in_the_local_density():
    model, energy = Model({(1,): -1}, overlaps={(1,): 0.2 * np.exp(0.3j)}), 0.3 + 0.2j
    levels = model.bands(np.linspace(0, 2 * np.pi, 2000, endpoint=False)[:, None])
    close(BulkSystem(model).ldos(energy, (0,)), -np.mean(1 / (energy - levels)).imag / np.pi)
    system = BulkSystem(model).slice().glue(Fill([(-1,)]), {(1,): 5})
    close(system.density(50.0, [(-1,), (0,), (1,), (4,)]), np.ones(4), 1e-7)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: SHEET.slice().glue({(-1, 0): 1}), GeometryError, r"\(-1, 0\) is outside.*Fill"),
        (lambda: SHEET.glue({(0, 0, 0): 1}), GeometryError, "2 coordinates"),
        (lambda: SHEET.glue({(0.5, 0): 1}), GeometryError, "integers"),
        (lambda: SHEET.glue({((0, 0), (1, 0)): 1}), GeometryError, "use Hopping"),
        (lambda: SHEET.glue({(0, 0): 1j}), ModelError, "not Hermitian"),
        (lambda: SHEET.glue({(0, 0): np.eye(2)}), ModelError, "1 x 1"),
        (lambda: SHEET.glue({(0, 0): np.nan}), ModelError, "finite"),
        (lambda: SHEET.glue(Hopping({((0, 0), (0, 0)): 1})), GeometryError, "use Onsite"),
        (lambda: SHEET.glue(Vacancy((0, 0)), {(0, 0): 1}), GeometryError, "vacant"),
        (lambda: SHEET.glue(Vacancy((0, 0), [3])), GeometryError, "orbitals from 0 to 0"),
        (lambda: SHEET.glue(Lead((0, 0), name="a")).glue(Lead((1, 0), name="a")), GeometryError, "Two parts"),
        (lambda: SHEET.glue(Lead((0, 0), name="bulk")), GeometryError, "other than"),
        (lambda: SHEET.glue(Attach(np.eye(2), name="a")), GeometryError, "give coupling"),
        (lambda: SHEET.glue(Attach(np.eye(2), name="a", coupling={})), GeometryError, "touches nothing"),
        (lambda: SHEET.glue(Attach([[0, 1], [0, 0]], name="a", coupling={})), ModelError, "Hermitian"),
        (lambda: SHEET.slice().glue(Attach(SHEET.slice(stop=-3), name="a")), GeometryError, "touches nothing"),
        (lambda: SHEET.slice().glue(Attach(SHEET.slice(stop=0), name="a")), GeometryError, "add_layer"),
        (lambda: SHEET.slice().add_layer(Attach(SHEET.slice(stop=2), name="a")), GeometryError, "both have"),
        (lambda: SHEET.slice().glue(Fill((-5, 0))), GeometryError, "touches nothing"),
        (lambda: SHEET.glue(Fill((0, 0), models.graphene())), ModelError, "coupling="),
        (lambda: SHEET.glue(5), ModelError, "A change is"),
        (lambda: SHEET.glue(Lead((0, 0), name="a")).glue(Fill((0, 0), MODEL, {})), GeometryError, "fill first"),
        (lambda: SHEET.slice().slice("y"), GeometryError, "corner"),
        (lambda: SHEET.slice("z"), GeometryError, "one of"),
        (lambda: SHEET.slice("x", 3, 3), GeometryError, "No cell"),
        (lambda: SHEET.add_layer(), GeometryError, "slice first"),
        (lambda: SHEET.slice().add_wire(along="x"), GeometryError, "not sliced"),
        (lambda: CUBE.add_wire({(0, 0, 0): 1}, along="x").add_layer({(0, 0, 0): 1}), GeometryError, "cross"),
        (lambda: CUBE.add_wire({(0, 0, 0): 1}).add_wire({(0, 0, 0): 1}, along="y"), GeometryError, "cross"),
        (lambda: CUBE.add_wire({(0, 0, 0): 1}).slice("z"), GeometryError, "not mostly invariant"),
        (lambda: CUBE.slice().add_layer({(0, 0, 0): 1}, normal="y"), GeometryError, "corner"),
        (lambda: BulkSystem("k_x"), ModelError, "takes a Model"),
        (lambda: SHEET.ldos(np.nan, (0, 0)), ModelError, "finite"),
        (lambda: SHEET.ldos(1 - 1j, (0, 0)), ModelError, "retarded"),
        (lambda: SHEET.ldos(1, (0, 0), tol=0), ModelError, "between 0 and 1"),
        (lambda: SHEET.ldos(1, (0, 0), ky=0), TypeError, "Did you mean 'k_y'"),
        (lambda: SHEET.ldos(1, (0, 0), operator=sx), ModelError, "shape"),
        (lambda: SHEET.ldos([1, 2], (0, 0), k_y=[1, 2, 3]), ModelError, "broadcast"),
        (lambda: SHEET.slice().ldos(1, (0, 0), k_x=0), GeometryError, "not conserved"),
        (lambda: SHEET.ldos(1, ("tip", 0)), GeometryError, "no part 'tip'"),
        (lambda: SHEET.green(1, box(range(1000), range(1000))), mtis.SizeError, "GB"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_number_on_a_superconductor_keeps_particle_hole_symmetry():
    host = BulkSystem(models.s_wave(dim=1))
    expected = host.glue({(0,): np.diag([0.7, 0.7, -0.7, -0.7])}).green(0.5, (0,))
    for value in (0.7, 0.7 * np.eye(2)):
        close(host.glue({(0,): value}).green(0.5, (0,)), expected)
    assert (host.glue(Vacancy(0, orbitals=0)).green(0.5, 0).diagonal() == 0).tolist() == [True, False, True, False]


def test_a_deposited_neck_can_carry_a_second_sheet_in_either_order():
    neck, left = Fill(box(range(-3, 0), range(2))), Attach(SHEET.slice(stop=-3), name="left")
    first, second = (SHEET.slice().glue(*changes) for changes in ((neck, left), (left, neck)))
    close(*(system.transmission(1.2, source="left", drain="bulk") for system in (first, second)))
