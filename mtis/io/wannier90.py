"""Models from Wannier90's files, and to them."""

from __future__ import annotations

import itertools
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, brief
from ..symbolic.hoppings import Table, adjoint
from ..symbolic.layout import Layout
from ..symbolic.model import Model
from . import wannier90_tables as tables
from .files import Text, as_path, read_texts, replacing
from .wannier90_tables import numbers

BOHR = 0.529177210903
PACKING = r"(\.tar\.gz|\.tgz|\.tar|\.gz)?$"
MAIN = re.compile(r"(^|[_/.])(hr|tb)(\.[^/]*)?$", re.I)
COMPANIONS = ("_wsvec.dat", ".win", "_centres.xyz")
KNOWN = re.compile(MAIN.pattern + r"|(_wsvec\.dat|\.win|_centres\.xyz)$", re.I)
SIGNATURE = "written by mtis"

Atoms = list[tuple[str, np.ndarray]]


def from_wannier90(
    path: str | os.PathLike[str], *, lattice: ArrayLike | None = None, positions: ArrayLike | None = None
) -> Model:
    """The model in a Wannier90 ``_hr.dat`` or ``_tb.dat``, in eV and angstrom.

    The ``_wsvec.dat``, ``.win`` and ``_centres.xyz`` beside it are read too, if they are there. Any of them may be
    packed as ``.gz``, or all as ``.tar.gz``.

    Parameters
    ----------
    path
        The file, or the seed name. For a seed, a ``_tb.dat`` is preferred, as it has more digits.
    lattice, positions
        In place of those in the files. Without a lattice from either, it is cubic with spacing 1.
    """
    main, companions = _gather(as_path(path))
    found = tables.read_hamiltonian(main)
    if "_wsvec.dat" in companions:
        found = tables.shifted(found, companions["_wsvec.dat"])
    size = found.matrices.shape[1]
    cell, atoms = _read_input(companions[".win"]) if ".win" in companions else (None, [])
    centres, listed = _read_centres(companions["_centres.xyz"], size) if "_centres.xyz" in companions else (None, [])
    lattice = next((vectors for vectors in (lattice, found.lattice, cell) if vectors is not None), None)
    if positions is None and lattice is not None:
        positions = centres if found.centres is None else found.centres
    try:
        layout = Layout.checked(lattice, positions, None, 3, size)
        table = Table.collect(
            (((), tuple(vector), matrix) for vector, matrix in zip(found.vectors.tolist(), found.matrices)), 3, size
        )
    except ModelError as error:
        raise ModelError(f"{main.name}: {error}") from None
    stack = table.matrices[()]
    layout = layout if positions is None or not (atoms or listed) else _on_atoms(layout, atoms or listed)
    return Model._assemble(Table(table.vectors, {(): (stack + adjoint(stack)) / 2}), {}, layout)


def _gather(path: Path) -> tuple[Text, dict[str, Text]]:
    """The Hamiltonian's file, and its companions by their endings."""
    try:
        folder = path if path.is_dir() else path.parent
        names = sorted(os.listdir(folder)) if folder.is_dir() else []
        companion = re.search(r"(_wsvec\.dat|\.win|_centres\.xyz|\.wout)(\.gz)?$", path.name, re.I)
        direct = path.is_file() and not companion
    except OSError as error:
        raise ModelError(f"{path} cannot be read: {error.strerror}.") from None

    def beside(pattern: str) -> list[Path]:
        matching = [name for name in names if re.fullmatch(pattern + PACKING, name, re.I) and (folder / name).is_file()]
        return [folder / name for name in sorted(matching, key=lambda name: (not re.match(pattern, name), len(name)))]

    if not direct:
        seed = ".*" if path.is_dir() else re.escape(_seed(path.name) if companion else path.name)
        options = beside(seed + r"_tb\.dat") + beside(seed + r"_hr(\.dat)?") + beside(seed + r"(?=\.t)")
        if not options or len({_seed(option.name).lower() for option in options}) > 1:
            present = [name for name in names if MAIN.search(name)][:6]
            raise ModelError(
                f"{path} is neither a file nor the seed of one _hr.dat or _tb.dat. That folder has: "
                f"{present or 'none'}."
            )
        path = options[0]
    texts = read_texts(path, KNOWN)
    mains = (
        list(texts)
        if len(texts) == 1
        else sorted((name for name in texts if MAIN.search(name)), key=lambda n: "tb." not in n.lower())
    )
    if len({_seed(name) for name in mains}) != 1:
        raise ModelError(
            f"{path} must hold the _hr.dat or _tb.dat of one run, and it has {brief(mains)}: unpack the one you want."
        )
    seeds, companions = [_seed(mains[0]), _seed(Path(mains[0]).name), _seed(path.name)], {}
    for ending in COMPANIONS:
        packed = [
            text for name, text in texts.items() if name.lower() == (seeds[0] + ending).lower() and name != mains[0]
        ]
        files = [file for seed in seeds[1:] for file in beside(re.escape(seed + ending))]
        for text in packed[:1] or [text for file in files[:1] for text in read_texts(file, KNOWN).values()][:1]:
            companions[ending] = text
    return texts[mains[0]], companions


def _seed(name: str) -> str:
    name = re.sub(PACKING, "", name, flags=re.I)
    return re.sub(r"(_(hr|tb)(\.[^/]*)?|_wsvec\.dat|_centres\.xyz|\.win|\.wout|\.dat|\.txt)$", "", name, flags=re.I)


def _read_input(text: Text) -> tuple[np.ndarray | None, Atoms]:
    """The cell and the atoms of a .win."""
    blocks: dict[str, list[tuple[int, str]]] = {}
    lines = text.lines()
    for number, line in lines:
        if opening := re.fullmatch(r"\s*begin[\s:=]*(unit_cell_cart|atoms_cart|atoms_frac)", line, re.I):
            rows = blocks[opening[1].lower()] = [(number, "")]
            for row in lines:
                if re.match(r"\s*end[\s:=]*" + opening[1], row[1], re.I):
                    break
                rows.append(row)
            else:
                raise text.error(number, f"the block {opening[1]} has no end: the file is cut short.")

    def measured(name: str) -> tuple[float, list[tuple[int, str]]]:
        rows = blocks.get(name, [])[1:]
        if rows and (unit := re.fullmatch(r"\s*(bohr|ang)\w*", rows[0][1], re.I)):
            return BOHR if unit[1].lower() == "bohr" else 1.0, rows[1:]
        return 1.0, rows

    cell, (unit, rows) = None, measured("unit_cell_cart")
    if "unit_cell_cart" in blocks:
        cell = unit * np.array([numbers(text, *row, 3) for row in rows])
        if len(rows) != 3 or np.linalg.matrix_rank(cell) < 3:
            raise text.error(blocks["unit_cell_cart"][0][0], "unit_cell_cart must hold three independent vectors.")
    unit, rows = measured("atoms_cart")
    atoms = [(name, unit * place) for name, place in (_labelled(text, *row) for row in rows)]
    if cell is not None:
        atoms += [(name, place @ cell) for name, place in (_labelled(text, *row) for row in measured("atoms_frac")[1])]
    return cell, atoms


def _labelled(text: Text, number: int, line: str) -> tuple[str, np.ndarray]:
    name, *rest = line.split(maxsplit=1)
    return name.capitalize(), np.array(numbers(text, number, "".join(rest), 3))


def _read_centres(text: Text, size: int) -> tuple[np.ndarray, Atoms]:
    """The rows labelled X, and the atoms."""
    count, *rest = list(text.lines()) or [(0, "")]
    declared = int(numbers(text, *count, 1, 1)[0])
    if (
        rest
        and (rest[0][0] == count[0] + 1 or len(rest) > declared)
        and not re.match(r"\s*x\s+[-+.0-9]", rest[0][1], re.I)
    ):
        rest = rest[1:]  # the comment line
    rows = [_labelled(text, *row) for row in rest]
    centres = np.array([place for name, place in rows if name == "X"])
    if len(centres) != size or len(rows) < declared:
        raise text.error(
            ([count, *rest])[-1][0],
            f"it has {len(centres)} centres for {size} orbitals, and {len(rows)} of {declared} rows: it is cut short "
            "or of another run.",
        )
    return centres, [row for row in rows if row[0] != "X"]


def _on_atoms(layout: Layout, atoms: Atoms) -> Layout:
    """Name each orbital after the atom that it sits on, or the two that it lies between."""
    places, inverse = np.array([place for _, place in atoms[:2000]]), np.linalg.inv(layout.lattice)
    images = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ layout.lattice
    labels, anchors = [], layout.positions.copy()
    for orbital, centre in enumerate(layout.positions):
        candidates = ((places + np.rint((centre - places) @ inverse) @ layout.lattice)[:, None] + images).reshape(-1, 3)
        distances = np.linalg.norm(candidates - centre, axis=1)
        nearest = np.argsort(distances)[:2]
        alone = distances[nearest[0]] < 0.5 * distances[nearest[1]]
        labels.append("-".join(sorted(atoms[i // len(images)][0] for i in nearest[: 2 - alone])))
        anchors[orbital] = candidates[nearest[0]] if alone else centre
    return replace(layout, labels=tuple(labels), atoms=anchors)


def to_wannier90(model: Model, seed: str | os.PathLike[str]) -> Path:
    """Write ``seed_hr.dat``, with the lattice in ``seed.win`` and the positions in ``seed_centres.xyz``.

    A model in fewer than three dimensions gains axes without hopping. Files of that seed that mtis did not write are
    never replaced. Returns the path of the ``_hr.dat``.
    """
    if not isinstance(model, Model) or model.overlaps is not None:
        raise ModelError(
            "to_wannier90 takes a Model in an orthonormal basis, and then a seed name: the format has no overlaps."
        )
    stem = re.sub(r"_hr\.dat$", "", str(as_path(seed)))
    for path in (Path(stem + ending) for ending in ("_hr.dat", "_tb.dat", *COMPANIONS)):
        if path.exists():
            with open(path, "rb") as file:
                if SIGNATURE.encode() not in file.read(100):
                    raise ModelError(
                        f"{path} belongs to another run, which would be lost or mixed in: choose another seed name."
                    )
    hoppings, size, space = model.hoppings, model.norbs, model.lattice.shape[1]
    lines = [SIGNATURE, f"{size:12d}", f"{len(hoppings):12d}"] + [
        "    1" * min(15, len(hoppings) - i) for i in range(0, len(hoppings), 15)
    ]
    for vector, matrix in hoppings.items():
        start = "".join(
            f"{component:5d}" if component > -1000 else f" {component}" for component in (*vector, 0, 0)[:3]
        )
        lines += [
            f"{start}{m + 1:5d}{n + 1:5d} {value.real:24.16e} {value.imag:24.16e}"
            for (n, m), value in np.ndenumerate(matrix.T)
        ]
    cell = np.pad(model.lattice, ((0, 0), (0, 3 - space)))
    across = np.linalg.svd(cell)[2][model.dim :] * 10 * np.linalg.norm(cell, axis=1).max()
    across[-1:] *= np.sign(np.linalg.det(np.concatenate([cell, across])))

    def rows(label: str, vectors: np.ndarray) -> list[str]:
        return [label + "".join(f" {component:22.14f}" for component in vector) for vector in vectors]

    contents = {
        ".win": [
            f"! {SIGNATURE}",
            f"num_wann = {size}",
            "begin unit_cell_cart",
            "ang",
            *rows("", np.concatenate([cell, across])),
            "end unit_cell_cart",
        ],
        "_centres.xyz": [str(size), SIGNATURE, *rows("X", np.pad(model.positions, ((0, 0), (0, 3 - space))))],
        "_hr.dat": lines,
    }
    for ending, content in contents.items():
        with replacing(Path(stem + ending)) as output:
            output.write("\n".join([*content, ""]).encode())
    return Path(stem + "_hr.dat")
