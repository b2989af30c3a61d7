"""What else a run of Wannier90 leaves beside its hoppings, and what other programs write."""

import gzip
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from reference import close, sx

from mtis import BulkSystem, ModelError, from_wannier90, models, to_wannier90

HOPPINGS = {(-1, 0, 0): [[0, -0.2], [0, 0]], (0, 0, 0): [[0, -1], [-1, 0]], (1, 0, 0): [[0, 0], [-0.2, 0]]}
CELL, CENTRES = np.diag([4.0, 9, 9]), np.array([[-0.01, 0, 0], [1.2, 0, 0]])
WRAPPED = CENTRES + np.array([[4, 0, 0], [0, 0, 0]])


def rows(label, vectors):
    return [f"{label} {x:.8f} {y:.8f} {z:.8f}" for x, y, z in vectors]


def elements(keep=lambda value: True):
    return [
        f"{x:5}{y:5}{z:5}{i + 1:5}{j + 1:5}{m[i][j]:12.6f}{0:12.6f}"
        for (x, y, z), m in HOPPINGS.items()
        for i, j in np.ndindex(2, 2)
        if keep(m[i][j])
    ]


def tb(centres):
    lines = ["tb", *rows("", CELL), "2", "3", "1 1 1"]
    for r, m in HOPPINGS.items():
        lines += ["", "{} {} {}".format(*r), *(f"{i + 1} {j + 1} {m[i][j]} 0" for i, j in np.ndindex(2, 2))]
    for r in HOPPINGS:
        lines += ["", "{} {} {}".format(*r)]
        lines += [
            f"{i + 1} {j + 1} " + " ".join(f"{x} 0" for x in centres[i] * (i == j and not any(r)))
            for i, j in np.ndindex(2, 2)
        ]
    return lines


def log(centres, unit="Ang", scale=1.0):
    table = [
        f"  WF centre and spread {n + 1:4}  ({x:10.6f},{y:10.6f},{z:10.6f} ) 1.5"
        for n, (x, y, z) in enumerate(centres / scale)
    ]
    lattice = [f" a_{n + 1} {x:.6f} {y:.6f} {z:.6f}" for n, (x, y, z) in enumerate(CELL / scale)]
    atoms = [
        f" | {name:2}   1   0.00000   0.00000   0.00000   | {x / scale:10.5f}   0.00000   0.00000    |"
        for name, x in (("Li", 0), ("H", 1.2))
    ]
    return [
        f"Lattice Vectors ({unit})",
        *lattice,
        *atoms,
        f"| Length Unit : {unit} |",
        " Final State",
        *table[::-1],
        " Final State",
        *table,
    ]


HR = ["test", "2", "3", "1 1 1", *elements()]
WIN = ["begin_unit_cell_cart", *rows("", CELL), "End_Unit_Cell_Cart"]
MOVING = ["translate_home_cell : T", *WIN]


def xyz(centres):
    return ["2", "centres", *rows("X", centres)]


def written(folder, files):
    for ending, lines in files.items():
        Path(folder, f"s{ending}").write_text("\n".join([*lines, ""]))
    return folder / "s"


@pytest.mark.parametrize(
    "files",
    [
        {"_hr.dat": HR, ".win": MOVING, "_centres.xyz": xyz(WRAPPED)},
        {"_hr.dat": HR, ".win": MOVING, "_centres.xyz": xyz(WRAPPED), ".wout": log(CENTRES)},
        {"_hr.dat": HR, ".win": MOVING, "_centres.xyz": xyz(CENTRES)},
        {"_hr.dat": HR, ".win": WIN, "_centres.xyz": xyz(CENTRES), ".wout": ["no centres yet"]},
        {"_hr.dat": HR, ".wout": log(CENTRES, "Bohr", 0.529177210903)},
        {"_tb.dat": tb(WRAPPED)},
        {"_tb.dat": tb(CENTRES + np.array([[0, 0, 0], [0, 9, 0]])), "_centres.xyz": xyz(CENTRES)},
    ],
)
def test_the_centres_are_those_of_the_hoppings(files, tmp_path):
    model = from_wannier90(written(tmp_path, files))
    close(model.positions, CENTRES, 1e-5)
    close(model.lattice, CELL, 1e-6)
    close(model.surface_cell((1, 0, 0)).H0, -sx)


def test_the_log_names_the_atoms(tmp_path):
    assert from_wannier90(written(tmp_path, {"_hr.dat": HR, ".wout": log(CENTRES)})).labels == ("Li", "H")


def test_terminations_say_that_they_lack_positions(tmp_path):
    seed = written(tmp_path, {"_hr.dat": HR, ".win": WIN, ".wout": log(CENTRES[:1])})
    with pytest.warns(UserWarning, match="no positions"):
        from_wannier90(seed).supercell([1, 2, 1]).terminations((1, 0, 0))
    assert len(from_wannier90(seed, positions=CENTRES).terminations((1, 0, 0))) == 2


@pytest.mark.parametrize(
    "lines",
    [
        [*HR[:4], HR[4][:25] + "  0.1-100 -0.25-101", *HR[5:]],
        ["! sparse", "4 ! lines", "2 ! functions", *elements(bool)],
        ["! sparse", "4 ! Number of non-zeros lines", "2", "3 ! R points", "1 1 1", *elements(bool)],
    ],
)
def test_other_ways_to_write_the_hoppings(lines, tmp_path):
    model = from_wannier90(written(tmp_path, {"_hr.dat": lines}))
    close([model.hoppings[r] for r in HOPPINGS], list(HOPPINGS.values()))


def test_images_that_were_applied_are_not_applied_again(tmp_path):
    images = ["## with use_ws_distance=.true. and write_ndegen_applied=.true.", "5 0 0 1 1", "1", "0 0 0"]
    close(from_wannier90(written(tmp_path, {"_hr.dat": HR, "_wsvec.dat": images})).H0, -sx)


@pytest.mark.parametrize(
    "lines, message",
    [
        (["Si", "5.43", "0 0.5 0.5", "0.5 0 0.5", "0.5 0.5 0", "Si", "2", "Direct", "0 0 0"], "POSCAR"),
        (['{"hoppings": []}'], "XML or JSON"),
        (["some", "words"], "another program"),
        (["! sparse", "9 ! non-zeros", "2", *elements(bool)], "cut short"),
        (["! sparse", "3 ! non-zeros", "2", *elements(bool)[1:]], "not Hermitian"),
    ],
)
def test_a_file_that_is_something_else(lines, message, tmp_path):
    with pytest.raises(ModelError, match=message):
        from_wannier90(written(tmp_path, {"_hr.dat": lines}))


def test_a_saved_system_and_an_empty_input(tmp_path):
    BulkSystem(models.chain()).save(tmp_path / "a.h5")
    with pytest.raises(ModelError, match="mtis.load"):
        from_wannier90(tmp_path / "a.h5")
    with pytest.warns(UserWarning, match="s.win is empty"):
        from_wannier90(written(tmp_path, {"_hr.dat": HR, ".win": []}))


@pytest.mark.parametrize("name", ["s_tb.dat.gz", "s_wsvec.dat.gz", "S_HR.DAT", "s.tar.gz", "s.wout"])
def test_no_older_file_is_left_to_be_mixed_in(name, tmp_path):
    (tmp_path / name).write_bytes(gzip.compress(b"older"))
    with pytest.raises(ModelError, match=name):
        to_wannier90(models.cubic(), tmp_path / "s")
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_labels_and_atoms_survive_writing(tmp_path):
    model = from_wannier90(written(tmp_path, {"_hr.dat": HR, ".wout": log(CENTRES)}))
    for _twice in range(2):
        again = from_wannier90(to_wannier90(model, tmp_path / "t"))
    assert again.labels == model.labels and again.terminations((1, 0, 0))[0].gap == pytest.approx(2.8)


def test_reading_in_threads_leaves_the_warning_filters_alone(tmp_path, monkeypatch):
    seed = written(tmp_path, {"_hr.dat": HR})
    from_wannier90(seed)
    before = list(warnings.filters)
    monkeypatch.setattr(warnings, "catch_warnings", None)  # it is not safe in threads
    with ThreadPoolExecutor(4) as pool:
        sizes = [model.norbs for model in pool.map(from_wannier90, [seed] * 16)]
    monkeypatch.undo()
    assert sizes == [2] * 16 and warnings.filters == before
