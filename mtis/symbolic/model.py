"""The tight-binding model of an infinite crystal."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, suggestion
from ..hooks import Displayed
from . import hoppings as tables
from .charge import Charge, Nambu, generic_hoppings, nambu_of
from .coefficients import checked_params
from .hoppings import Table, Vector
from .layout import Layout, real_array
from .names import matching
from .terms import Algebra, Terms, in_one_order

if TYPE_CHECKING:
    from .cells import Termination


class Model(Displayed):
    """``H(k) = sum_R hoppings[R] exp(i k.R)``, with ``hoppings[R] = <0|H|R>``. Immutable.

    Parameters
    ----------
    hoppings
        ``{R: matrix or number}``. A value may be numeric, a sympy object or a string without momenta; a number stands
        for that multiple of the identity. A missing ``-R`` is filled in.
    params
        A number or a square matrix for every symbol.
    lattice
        The lattice vectors as rows; cubic with spacing 1 by default.
    positions
        The Cartesian position of each orbital in the cell. They enter no phase.
    overlaps
        ``{R: <0|R>}`` for a non-orthogonal basis, numeric. A missing ``R = 0`` is the identity.
    labels
        A name for each orbital, such as that of its atom.
    charge
        For a superconductor: the diagonal matrix that is +1 on electrons and -1 on holes, in any order.

    Examples
    --------
    >>> model = mtis.Model({(0,): [[0, 1], [1, 0]], (1,): [[0, 0], [0.5, 0]]})
    >>> model.bands([0.0])
    array([-1.5,  1.5])
    """

    _table: Table
    _params: dict[str, complex]
    _layout: Layout
    _overlap: Table | None
    _matrices: np.ndarray
    _formula: str | None = None
    _structural: frozenset[str] = frozenset()
    _charge: Charge | None = None

    def __init__(
        self,
        hoppings: Mapping[Any, Any],
        *,
        params: Mapping[str, Any] | None = None,
        lattice: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        overlaps: Mapping[Any, Any] | None = None,
        labels: Sequence[str] | None = None,
        charge: Any = None,
    ) -> None:
        self._params = checked_params(params)
        self._table, algebra = in_one_order(partial(tables.read_table, hoppings), self._params)
        check_all_used(self._params, algebra.used)
        self._matrices = tables.hermitian_values(self._table, self._params)
        self._layout = replace(Layout.checked(lattice, positions, labels, self.dim, self.norbs), outer=algebra.outer)
        self._structural, self._charge = frozenset(algebra.structural), read_charge(charge, self._layout)
        self._overlap = None if overlaps is None else self._read_overlaps(overlaps)

    @classmethod
    def _assemble(
        cls,
        table: Table,
        params: Mapping[str, complex],
        layout: Layout,
        *,
        overlap: Table | None = None,
        formula: str | None = None,
        structural: frozenset[str] = frozenset(),
        charge: Charge | None = None,
    ) -> Model:
        model = cls.__new__(cls)
        model._table, model._params, model._layout, model._overlap = table, dict(params), layout, overlap
        model._formula, model._structural, model._charge = formula, structural, charge
        model._matrices = tables.hermitian_values(table, params)
        return model

    def _read_overlaps(self, overlaps: Mapping[Any, Any]) -> Table:
        table = tables.read_table(overlaps, Algebra({}), "overlaps")
        stack = tables.hermitian_values(table, {}, "overlaps")
        if table.vectors.shape[1] != self.dim or stack.shape[1] not in (1, self.norbs):
            raise ModelError(f"overlaps must match the hoppings: {self.dim} axes and {self.norbs} orbitals.")
        stack = stack * np.eye(self.norbs) if stack.shape[1] == 1 else stack.copy()
        if (0,) * self.dim not in overlaps and 0 not in overlaps:
            stack[len(stack) // 2] = np.eye(self.norbs)
        tables.check_positive_definite(table.vectors, stack)
        stack.flags.writeable = False
        return Table(table.vectors, {(): stack})

    @property
    def dim(self) -> int:
        """The number of lattice vectors."""
        return int(self._table.vectors.shape[1])

    @property
    def norbs(self) -> int:
        """The number of orbitals in a cell."""
        return int(self._matrices.shape[1])

    @property
    def params(self) -> dict[str, Any]:
        """The parameters' values."""
        return dict(self._params)

    @property
    def hoppings(self) -> dict[Vector, np.ndarray]:
        """``{R: <0|H|R>}``, for R and -R."""
        return dict(zip(self._table.keys(), self._matrices))

    @property
    def overlaps(self) -> dict[Vector, np.ndarray] | None:
        """``{R: <0|R>}``, or None in an orthonormal basis."""
        return None if self._overlap is None else dict(zip(self._overlap.keys(), self._overlap.matrices[()]))

    @property
    def H0(self) -> np.ndarray:
        """The Hamiltonian of one cell."""
        return self._matrices[len(self._matrices) // 2]

    @property
    def V(self) -> dict[str, np.ndarray]:
        """The hopping to the next cell along each axis, so that ``V["x"]`` is ``hoppings[1, 0, ...]``."""
        hoppings, steps = self.hoppings, np.eye(self.dim, dtype=int).tolist()
        return {axis: hoppings.get(tuple(step), np.zeros_like(self.H0)) for axis, step in zip("xyz", steps)}

    @property
    def symbolic(self) -> dict[Vector, Any]:
        """``{R: sympy matrix}``, with the parameters as symbols."""
        from . import expressions

        return dict(zip(self._table.keys(), expressions.write(self._table.matrices, self._params)))

    @property
    def lattice(self) -> np.ndarray:
        """The lattice vectors as rows."""
        return self._layout.lattice

    @property
    def positions(self) -> np.ndarray:
        """The Cartesian position of each orbital in its cell."""
        return self._layout.positions

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each orbital."""
        return self._layout.labels

    @cached_property
    def _nambu(self) -> Nambu | None:
        """The structure of its electrons and holes, if it has both."""
        if self._charge is None or not len(self._charge.holes):
            return None
        return nambu_of(self._charge, generic_hoppings(self._table, self._params))

    @cached_property
    def _bonds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Vectors, and H and S for each, without the vectors that carry neither."""
        hoppings, overlaps = self.hoppings, self.overlaps or {(0,) * self.dim: np.eye(self.norbs, dtype=complex)}
        vectors = sorted({vector for table in (hoppings, overlaps) for vector, m in table.items() if m.any()})
        zero = np.zeros_like(self.H0)
        hamiltonian, overlap = (np.array([table.get(v, zero) for v in vectors]) for table in (hoppings, overlaps))
        return np.array(vectors, dtype=np.int64), hamiltonian, overlap

    def hamiltonian(self, k: ArrayLike) -> np.ndarray:
        """H(k), shape (..., norbs, norbs), at the phases per cell ``k`` of shape (..., dim)."""
        return tables.bloch_sum(self._table.vectors, self._matrices, self._vectors(k, "k", self.dim))

    def bands(self, k: ArrayLike) -> np.ndarray:
        """The rising energies, shape (..., norbs), at the phases per cell ``k`` of shape (..., dim)."""
        matrices = self.hamiltonian(k)
        if self._overlap is not None:
            overlap = tables.bloch_sum(
                self._overlap.vectors, self._overlap.matrices[()], self._vectors(k, "k", self.dim)
            )
            inverse = np.linalg.inv(np.linalg.cholesky(overlap))
            matrices = inverse @ matrices @ inverse.conj().swapaxes(-1, -2)
        return np.linalg.eigvalsh(matrices)

    def with_params(self, /, **values: Any) -> Model:
        """The same model at other values of some parameters. It takes microseconds."""
        new = {matching(name, self._params): value for name, value in checked_params(values).items()}
        check_all_used(new, self._params)
        for name, value in new.items():
            if np.shape(value) != np.shape(old := self._params[name]):
                raise ModelError(f"The parameter {name!r} must keep its shape, {np.shape(old)}: build the model again.")
            if name in self._structural and not np.array_equal(value, old):
                cause = "is a large matrix" if np.ndim(old) else "multiplies k in a plane wave and so sets the lattice"
                raise ModelError(f"{name!r} {cause}: call discretize again.")
        model = copy.copy(self)
        for cached in ("_bonds", "_nambu"):
            model.__dict__.pop(cached, None)
        model._params = self._params | new
        model._matrices = tables.hermitian_values(self._table, model._params)
        return model

    def to_cartesian(self, sites: ArrayLike, *, orbital: int | None = None) -> np.ndarray:
        """The Cartesian position of the origin of each of the ``sites`` (..., dim), or of one orbital in them."""
        return self._vectors(sites, "sites", self.dim) @ self.lattice + self._offset(orbital)

    def to_sites(self, points: ArrayLike, *, orbital: int | None = None) -> np.ndarray:
        """The sites whose origin, or whose ``orbital``, is nearest to each Cartesian point: undoes `to_cartesian`."""
        places = self._vectors(points, "points", self.lattice.shape[1]) - self._offset(orbital)
        steps = np.stack(np.meshgrid(*[[0, -1, 1]] * self.dim), axis=-1).reshape(-1, self.dim)
        candidates = np.rint(places @ np.linalg.pinv(self.lattice)).astype(int)[..., None, :] + steps
        nearest = np.linalg.norm(candidates @ self.lattice - places[..., None, :], axis=-1).argmin(axis=-1)
        return candidates[..., 0, :] + steps[nearest]

    def to_phases(self, momenta: ArrayLike) -> np.ndarray:
        """The phases per cell ``k.a_i``, which all other methods take, of Cartesian momenta."""
        return self._vectors(momenta, "momenta", self.lattice.shape[1]) @ self.lattice.T

    def supercell(self, vectors: ArrayLike) -> Model:
        """The same crystal with a larger cell.

        ``vectors`` are the new lattice vectors as integer rows in units of the old ones, or one multiple an axis.
        The new cell lists the old cells in it by rising coordinates, each with its orbitals.
        """
        from . import cells

        return cells.supercell(self, vectors)

    def reordered(self, order: Sequence[int] | str) -> Model:
        """The same crystal with its orbitals in this order: the new orbital i is the old ``order[i]``.

        ``"interleaved"`` turns all up spins followed by all down spins, as VASP lists them, into up, down, up, down.
        """
        from . import orbitals

        return orbitals.reordered(self, order)

    def with_spin(self, down: Model | None = None) -> Model:
        """This model as the up spins and ``down``, by default the same, as the down spins: up, down, up, down."""
        from . import orbitals

        return orbitals.with_spin(self, down)

    def terminations(self, miller: Sequence[int], *, conventional: ArrayLike | None = None) -> list[Termination]:
        """The ways in which the crystal can end at the face ``miller``; see `surface_cell`."""
        from . import cells

        return cells.terminations(self, miller, conventional)

    def surface_cell(
        self, miller: Sequence[int], termination: int | str | Termination = 0, *, conventional: ArrayLike | None = None
    ) -> Model:
        """The same crystal in a cell whose y and z lie in the face ``miller``, so that ``slice()`` exposes that face.

        Parameters
        ----------
        miller
            The Miller indices of the face. Its outward normal is along them; x points into the crystal.
        termination
            One of `terminations`, its index there, or the label of an outermost orbital.
        conventional
            The Cartesian vectors, as rows, of the cell that the indices refer to; by default the model's own.
        """
        from . import cells

        return cells.surface_cell(self, miller, termination, conventional)

    def truncate(self, *, threshold: float = 0.0, max_range: int | Sequence[int] | None = None) -> tuple[Model, float]:
        """Drop small or far hoppings.

        Parameters
        ----------
        threshold
            Elements between cells that are smaller than this are dropped.
        max_range
            Hoppings over more cells than this, along any axis or for each, are dropped.

        Returns
        -------
        The new model, and the largest change of a band that a search of the zone finds.
        """
        from . import cells

        return cells.truncate(self, threshold, max_range)

    def bdg(self, pairing: Any, mu: float = 0, *, params: Mapping[str, complex] | None = None) -> Model:
        """The Bogoliubov-de Gennes model ``[[H(k) - mu, D(k)], [D(k)^+, mu - H(-k)^*]]``.

        The Nambu basis is ``(c_1, ..., c_n, c_1^+, ..., c_n^+)``: all electron orbitals, then all hole orbitals in the
        same order. Fermions need ``D(k) = -D(-k)^T``.

        Parameters
        ----------
        pairing
            D as a formula in k, as ``{R: matrix}`` (a missing -R is filled in) or as one on-site matrix. A number is
            the singlet ``pairing * i sigma_y`` on each pair of orbitals (up, down); 0 gives a normal metal.
        mu
            The chemical potential.
        params
            Values for the new symbols in ``pairing``.
        """
        from . import nambu

        return nambu.bdg(self, pairing, mu, params)

    def symmetries(self, candidates: Collection[Any] | None = None) -> tuple[list[Any], list[Any]]:
        """The discrete symmetries and the generators of the continuous ones, as qsymm objects.

        They are those at the present values of the parameters. By default the candidates are the point group of the
        lattice, with time reversal and particle-hole conjugation.
        """
        from . import symmetry

        return symmetry.symmetries(self, candidates)

    def _offset(self, orbital: int | None) -> Any:
        if orbital is not None and orbital not in range(self.norbs):
            raise ModelError(f"orbital must be one of 0 to {self.norbs - 1}, not {orbital!r}.")
        return 0 if orbital is None else self.positions[orbital]

    @staticmethod
    def _vectors(values: ArrayLike, what: str, length: int) -> np.ndarray:
        array = real_array(values, what, 1)
        if array.shape[-1] != length:
            raise ModelError(
                f"{what} must have the shape (..., {length}), not {array.shape}: add or stack the last axis."
            )
        return array

    def __repr__(self) -> str:
        details = [f"{self.dim}D", f"{self.norbs} orbital{'s' * (self.norbs > 1)}"]
        details += [f"{name}={shown(value)}" for name, value in self._params.items()]
        details += ["with overlaps"] * (self._overlap is not None) + ["Nambu"] * (self._nambu is not None)
        return f"Model({', '.join(details + [self._layout.face] * bool(self._layout.face))})"


def shown(value: Any) -> str:
    """A parameter's value, briefly."""
    return f"({len(value)} x {len(value)} matrix)" if np.ndim(value) else f"{value:g}"


def read_charge(given: Any, layout: Layout) -> Charge | None:
    """A user's charge: a matrix, its diagonal, or a formula in the model's Pauli matrices."""
    if given is None:
        return None
    size = len(layout.positions)
    try:
        return Charge.checked(np.array(given, dtype=complex), size)
    except (TypeError, ValueError) as error:
        if isinstance(error, ModelError):
            raise
    algebra = Algebra({}, layout.outer)
    terms = algebra.add([*(terms for _, terms in tables.read_formula(given, algebra)), Terms(size=size)])
    if algebra.dim:
        raise ModelError("The charge must not depend on the momentum.")
    return Charge.checked(sum(terms.parts.values(), np.zeros((size, size))), size)


def check_all_used(params: Collection[str], used: Collection[str]) -> None:
    """Refuse a parameter that the model does not have, since it is probably misspelt."""
    for name in params:
        if name not in used:
            raise ModelError(
                f"The model has no parameter {name!r}; it has {sorted(used)[:20] or 'none'}.{suggestion(name, used)}"
            )
