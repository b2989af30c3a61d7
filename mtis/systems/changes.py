"""The vocabulary of changes, which `add_layer`, `add_wire` and `glue` all take."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from ..errors import GeometryError, ModelError, brief
from ..symbolic.model import Model
from .link import Face, Link
from .sites import HOST


@dataclass(frozen=True, eq=False, repr=False)
class Change:
    """A change keeps its own copy of what it was given, so that a system never changes after it is built."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name == "name" and (not isinstance(value, str) or value in ("", HOST)):
                raise GeometryError(f"A part's name must be a string other than {HOST!r}, the host's; it is {value!r}.")
            if field.name == "overlap" and value is not None and getattr(self, "coupling", True) is None:
                raise ModelError("An overlap goes with a coupling: without one, the models' own overlaps apply.")
            if field.name == "values" and not isinstance(value, Mapping):
                raise ModelError(
                    f"{type(self).__name__} takes a dict, as its documentation shows, not {brief(repr(value))}."
                )
            value = list(value) if isinstance(value, Iterator | set | frozenset | type({}.keys())) else value
            if isinstance(value, Mapping):
                value = {
                    key: copy.copy(item) if hasattr(item, "shape") else copy.deepcopy(item)
                    for key, item in value.items()
                }
            elif not isinstance(value, Model | Face | Link):
                value = copy.deepcopy(value)
            object.__setattr__(self, field.name, value)

    def __repr__(self) -> str:
        first = getattr(self, fields(self)[0].name)
        if hasattr(self, "name"):
            return f"{type(self).__name__}({self.name!r})"
        count = (
            len(first)
            if isinstance(first, Mapping | list)
            else getattr(first, "size", 1) // getattr(first, "shape", (1,))[-1]
        )
        return f"{type(self).__name__}({count} {'bond' if isinstance(self, Hopping) else 'site'}{'s' * (count != 1)})"


@dataclass(frozen=True, eq=False, repr=False)
class Onsite(Change):
    """``Onsite({site: value})`` adds a number or a Hermitian matrix to each site. A bare dict does the same.

    In a model with electrons and holes, a number or a matrix h on the electron orbitals alone also gives the holes
    ``-conj(h)``. So it is for the values of every change.
    """

    values: Mapping[Any, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Hopping(Change):
    """``Hopping({(a, b): value})`` adds a number or matrix to ``<a|H|b>``, and its adjoint to ``<b|H|a>``.

    In a layer or a wire, ``b`` may lie in another repeat. ``overlap`` adds to ``<a|b>``, in the same form.
    """

    values: Mapping[Any, Any]
    _: KW_ONLY
    overlap: Mapping[Any, Any] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Vacancy(Change):
    """Removes the sites, or only their ``orbitals``, exactly. G and the LDOS read 0 there.

    In a model with electrons and holes, electron orbitals take their holes with them.
    """

    sites: Any
    orbitals: Any = None


@dataclass(frozen=True, eq=False, repr=False)
class Fill(Change):
    """Makes these cells of ``model``, by default the host's: outside the crystal it deposits, inside it replaces.

    A bond between two models is the mean of their hoppings. ``coupling`` replaces those bonds: either by one value
    ``<filled|H|host>`` for each pair of cells that are face to face, or by ``{(a, b): <a|H|b>}``. Their
    ``overlap`` has the same form.
    """

    sites: Any
    model: Model | None = None
    coupling: Any = None
    _: KW_ONLY
    overlap: Any = None


@dataclass(frozen=True, eq=False, repr=False)
class Attach(Change):
    """Joins another system, or a molecule given as a Hermitian matrix, whose one site is ``(name,)``.

    ``coupling`` is ``{(host_site, part_site): <host|H|part>}``, the part's site with or without its name.
    Without it the part lies on the host's lattice, and the
    host's hoppings join the two. In a layer or a wire, the part continues along the axes on which it is infinite, and
    is copied along the others; further coordinates of its sites then say which copy is meant.
    ``overlap`` holds ``<host|part>``, in the form of ``coupling``.
    """

    part: Any
    _: KW_ONLY
    name: str
    coupling: Mapping[Any, Any] | None = None
    overlap: Mapping[Any, Any] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Lead(Change):
    """A half-infinite rod of simple metal that stands on ``sites``, with one copy for each orbital::

              | | |      onsite on each of its sites,
              o-o-o      hopping between neighbours,
              | | |
              o-o-o
              : : :      coupling, <host|H|rod>, to the sites below
        ----o-o-o-o-o----

    On a flat footprint the rod continues the host's coordinates outwards: ``(name, -1, y, z)`` is above ``(0, y, z)``.
    In a model with electrons and holes the rod is a normal metal, with the opposite signs for holes. ``overlap`` is
    ``<host|rod>`` on the bonds of the coupling.
    """

    sites: Any
    _: KW_ONLY
    name: str
    onsite: Any = 0
    hopping: Any = -1
    coupling: Any = 1
    overlap: Any = None
