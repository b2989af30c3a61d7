import gzip
import io
import random
import re
import tarfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import close, random_model

from mtis import Model, ModelError, from_wannier90, limits, models, to_wannier90

MODEL = Model({v: np.round(m, 6) for v, m in random_model(np.random.default_rng(0), 3, 2, far=True).hoppings.items()})
CELL = np.array([[0, 2.0, 2], [2, 0, 2], [2, 2, 0]])
K = np.array([0.3, -1.2, 2.0])
WIN = """num_wann = 2 ! two
Begin Unit_Cell_Cart
  Bohr
  0 2.d0 2
\t2 0 2 # the second
  2 2 0
End Unit_Cell_Cart
begin atoms_frac
ga 0 0 0
As 0.25 0.25 0.25
end atoms_frac
"""


def hr(model=MODEL, transposed=False):
    """As Wannier90 writes it, with weights."""
    weights = [1 + abs(vector[0]) for vector in model.hoppings]
    lines = ["written on a day", f"{model.norbs:12d}", f"{len(weights):12d}", "".join(f"{w:5d}" for w in weights)]
    for (vector, matrix), weight in zip(model.hoppings.items(), weights):
        for a, b in np.ndindex(matrix.shape):
            m, n = (a, b) if transposed else (b, a)
            value = matrix[m, n] * weight
            lines.append("".join(f"{i:5d}" for i in (*vector, m + 1, n + 1)) + f"{value.real:12.6f}{value.imag:12.6f}")
    return "\n".join(lines) + "\n"


def tb():
    lines = [
        "header",
        *(" ".join(map(str, row)) for row in CELL),
        "2",
        str(len(MODEL.hoppings)),
        " 1" * len(MODEL.hoppings),
    ]
    for position in (False, True):
        for vector, matrix in MODEL.hoppings.items():
            lines += ["", " ".join(map(str, vector))]
            for n, m in np.ndindex(2, 2):
                values = (
                    [m * (m == n) * (not any(vector)), 0] * 3 if position else [matrix[m, n].real, matrix[m, n].imag]
                )
                lines.append(f"{m + 1} {n + 1} " + " ".join(f"{value:.8E}" for value in values))
    return "\n".join(lines) + "\n"


def wsvec():
    """It moves half of the hopping along z one cell further."""
    lines = ["## written with use_ws_distance=.true."]
    for vector in MODEL.hoppings:
        for m, n in np.ndindex(2, 2):
            lines += [
                " ".join(map(str, (*vector, m + 1, n + 1))),
                *(["2", "0 0 0", f"0 0 {vector[2]}"] if vector[2] else ["1", "0 0 0"]),
            ]
    return "\n".join(lines) + "\n"


def read(folder, content, name="x_hr.dat"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return from_wannier90(folder / name)


VARIANTS = {
    "plain": hr(),
    "other index order": hr(transposed=True),
    "crlf": hr().replace("\n", "\r\n"),
    "cr": hr().replace("\n", "\r"),
    "bom": hr().encode("utf-8-sig"),
    "utf-16": hr().encode("utf-16"),
    "utf-16 without a mark": hr().encode("utf-16-be"),
    "code page": ("Å " + hr()).encode("cp1252"),
    "tabs": re.sub(" +", "\t", hr()),
    "comments and blank lines": hr().replace("\n", " ! note\n\n# more\n   "),
    "d exponents": re.sub(r"(\.\d+)", r"\1D+00", hr()),
    "no header": hr().split("\n", 1)[1],
    "a number as header": "2024\n" + hr().split("\n", 1)[1],
    "no last newline": hr().rstrip(),
    "gzip": gzip.compress(hr().encode()),
    "tb": tb(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_they_are_really_saved(tmp_path, variant):
    close(read(tmp_path, VARIANTS[variant]).hamiltonian(K), MODEL.hamiltonian(K), 1e-12)


def test_fields_that_touch(tmp_path):
    large = Model({(0, 0, 1): [[-1234.5 - 2345.5j, 12345.5 + 1234.5j], [1, 2]]})
    close(read(tmp_path, hr(large)).hamiltonian(K), large.hamiltonian(K), 1e-12)


@pytest.mark.parametrize("packing", ["plain", "gz", "tar"])
@pytest.mark.parametrize("given_as", ["x", "x.win", "", None])
def test_companions_and_packings(tmp_path, packing, given_as):
    files = {
        "x_hr.dat": hr(),
        "X.WIN": WIN,
        "x_wsvec.dat": wsvec(),
        "x_centres.xyz": "3\nc\nX 0 0.1 0\nX .5 .5 .5\nGa 0 0 0\n",
    }
    main = {"plain": "x_hr.dat", "gz": "x_hr.dat.gz", "tar": "x.tar.gz"}[packing]
    if packing == "tar":
        with tarfile.open(tmp_path / main, "w:gz") as archive:
            for name, text in files.items():
                member = tarfile.TarInfo(f"run/{name}")
                member.size = len(text)
                archive.addfile(member, io.BytesIO(text.encode()))
    else:
        for name, text in files.items():
            (tmp_path / (name + ".gz" * (packing == "gz"))).write_bytes(
                gzip.compress(text.encode()) if packing == "gz" else text.encode()
            )
    model = from_wannier90(tmp_path / (main if given_as is None else given_as))
    close(model.lattice, CELL * 0.529177211)
    close(model.hoppings[0, 0, 2], MODEL.V["z"] / 2)
    assert model.labels == ("Ga", "As") and model.positions[0, 1] == 0.1


def test_tb_holds_the_lattice_and_the_centres(tmp_path):
    model = read(tmp_path, tb(), "x_tb.dat")
    assert (model.lattice == CELL).all() and model.positions.tolist() == [[0, 0, 0], [1, 1, 1]]


def edited(number, change):
    lines = hr().split("\n")
    lines[number - 1] = change(lines[number - 1])
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n".join(hr().split("\n")[:20]), "line 20: the file is cut short"),
        (hr()[:-4], "line 48: the file is cut short"),
        (tb()[:1500], "cut short"),
        (edited(9, lambda line: line[:-12] + "*" * 12), "line 9: .*asterisks"),
        (edited(9, lambda line: line[:-12] + "  NaN"), "line 9: .*nan"),
        (edited(9, lambda line: line[:-12] + "  0.500000"), "line 9: H is not Hermitian"),
        (edited(9, lambda line: line[:20] + "    3" + line[25:]), "line 9: an orbital's index"),
        (edited(9, lambda line: line[:20] + "    2" + line[25:]), "given again"),
        (edited(2, lambda line: "99999999"), "line 2: .*limits"),
        (edited(4, lambda line: line.replace("1", "0")), "line 4: .*weights"),
        (hr() + hr(), "comes after"),
        ("", "is empty"),
        (gzip.compress(hr().encode())[:200], "cut short"),
    ],
    ids=lambda value: value[:20] if len(value) < 40 else "",
)
def test_damaged_files(tmp_path, content, message):
    with pytest.raises(ModelError, match=f"x_hr.dat.*{message}"):
        read(tmp_path, content)


def test_a_missing_file_and_an_oversized_one(tmp_path, monkeypatch):
    read(tmp_path, hr())
    with pytest.raises(ModelError, match="That folder has.*x_hr.dat"):
        from_wannier90(tmp_path / "y")
    monkeypatch.setattr(limits, "FILE_BYTES", 2**20)
    with pytest.raises(ModelError, match="limit"):
        read(tmp_path, gzip.compress(b" " * 2**22) + gzip.compress(b"1"))


@pytest.mark.parametrize("model", [MODEL, models.haldane(), models.ssh(1e-20, 3e-20)], ids=repr)
def test_round_trip(tmp_path, model):
    again = from_wannier90(to_wannier90(model, tmp_path / "out"))
    close(again.hamiltonian(K), model.hamiltonian(K[: model.dim]), 1e-14)
    close(again.lattice[: model.dim, : model.dim], model.lattice)
    assert np.allclose(again.positions[:, : model.dim], model.positions) and np.linalg.det(again.lattice) > 0


def test_another_run_is_never_overwritten(tmp_path):
    to_wannier90(MODEL, tmp_path / "x"), to_wannier90(MODEL, tmp_path / "x")
    (tmp_path / "x.win").write_text(WIN)
    with pytest.raises(ModelError, match="another run"):
        to_wannier90(MODEL, tmp_path / "x")
    assert (tmp_path / "x.win").read_text() == WIN


@given(seed=st.integers(0, 10**9))
def test_fuzzed_files_give_a_model_or_a_model_error(tmp_path, seed):
    rng = random.Random(seed)
    for _ in range(15):
        files = {
            "x_hr.dat": rng.choice([hr(), tb()]),
            "x.win": WIN,
            "x_wsvec.dat": wsvec(),
            "x_centres.xyz": "2\n\nX 0 0 0\nX 1 1 1\n",
        }
        victim = rng.choice(list(files))
        for name, text in files.items():
            data = bytearray(gzip.compress(text.encode()) if rng.random() < 0.1 else text.encode())
            for _ in range(rng.choice([1, 1, 2, 6]) * (name == victim)):
                start = rng.randrange(len(data) + 1)
                junk = rng.choice(
                    [b"", b"\n", b"-", b"9" * 30, b"1e999", b" 0 ", b"\xff\xfe", b"\0", b".", b"7", b"1e45"]
                )
                data[start : start + rng.choice([0, 1, 1, 5, 60, 10**6])] = junk
            (tmp_path / name).write_bytes(data)
        try:
            assert np.isfinite(from_wannier90(tmp_path / "x").bands(K)).all()
        except ModelError as error:
            assert "x" in str(error)
