"""Systems with changes, and the rules by which verbs may follow each other.

A chain is kept in one order: cuts first, then changes from the most periodic to the least. A verb that comes out of
that order is moved down to its place, and the later ones are applied again.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import GeometryError, ModelError, brief
from ..execution.structure import Cells
from ..solvers.assembly import Assembly, Bonds
from ..symbolic.model import Model
from . import adding, fields, joining
from .changes import Attach, Change, Fill, Hopping, Lead, Onsite, Peierls, Phases, Vacancy, Varied, Vary
from .crystal import CutLink
from .cutting import Cut
from .edit import Edit
from .geometry import padded
from .link import Link
from .sites import axis_names, axis_number, box

SHOWN = 6  # changes in a description


@dataclass(frozen=True, eq=False, repr=False)
class RawBonds(Change):
    """Bonds that an observable adds; their adjoints are among them."""

    bonds: Sequence[Bonds]


class ChangeLink(Link):
    """The parent with changes that repeat along ``axes``."""

    parent: Link

    def __init__(self, parent: Link, verb: str, axes: frozenset[int], changes: Sequence[Change]) -> None:
        self.verb, self.edit = verb, Edit(parent, axes)
        self.changes = _apply(self.edit, changes)
        super().__init__(parent, parent.model, self.edit.parts, parent.bounds)
        self.sources += [attached.system for attached in self.edit.attached]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.parent, self.verb, self.periodic, self.changes)

    def lookup(self, sites: np.ndarray) -> Cells:
        return self.edit.lookup(sites)

    def bonds_from(self, sites: np.ndarray) -> list[Bonds]:
        return self.edit.bonds_from(sites)

    def angles(self, bonds: Bonds) -> np.ndarray:
        return self.edit.angles(bonds)

    def waiting_from(self, sites: np.ndarray) -> list[Bonds]:
        return self.edit.waiting_from(sites)

    def models(self) -> list[Model]:
        return self.edit.models()

    @cached_property
    def has_overlaps(self) -> bool:
        return self.edit.has_overlaps

    @cached_property
    def assembly(self) -> Assembly:
        return self.edit.assembly()

    def cut(self, axis: int, start: int | None, stop: int | None) -> Link:
        parent = self.parent.cut(axis, start, stop) if axis not in self.periodic or None not in (start, stop) else None
        if parent is not None:
            changes = map(Cut(self, axis, start, stop).of, self.changes)
            return extend(
                parent, self.verb, self.periodic - {axis}, [change for change in changes if change is not None]
            )
        if self.assembly.components:
            raise GeometryError(
                f"A cut across {'xyz'[axis]} would end a layer or wire that runs along it, and half of one in an "
                "infinite crystal is not mostly invariant. Cut along another axis, or give both a start and a stop."
            )
        return CutLink(self, axis, start, stop)

    def describe(self) -> str:
        shown = [repr(change) for change in self.changes[:SHOWN]]
        if len(self.changes) > SHOWN:
            shown.append("...")
        comment = f"  # repeated along {axis_names(self.periodic)}" if self.periodic else ""
        return f".{self.verb}({', '.join(shown)}){comment}"


def extend(system: Link, verb: str, axes: frozenset[int], given: Iterable[Any]) -> Link:
    """The system with more changes, each verb in its place."""
    if axes <= system.periodic:
        return ChangeLink(system, verb, axes, _changes(given))
    assert isinstance(system, ChangeLink)
    if not axes > system.periodic:
        raise GeometryError(
            f"Changes that repeat along {axis_names(axes)} would cross the earlier ones along "
            f"{axis_names(system.periodic)}, which is not mostly invariant. Layers must be parallel to each other, "
            "and wires to each other and to them."
        )
    return extend(extend(system.parent, verb, axes, given), system.verb, system.periodic, system.changes)


def with_bonds(system: Any, bonds: Sequence[Bonds]) -> Link:
    """The system with bonds that an observable adds, in each of its repeats."""
    return extend(system, "add_layer", system.periodic, [RawBonds(bonds)])


def add_layer(system: Link, changes: Sequence[Any], normal: str | None) -> Link:
    """See `System.add_layer`."""
    free, cut = _free_axes(system), _cut_axes(system)
    layers = [s.periodic for s in system.chain() if s.verb == "add_layer" and s.periodic < free]
    axis = (
        axis_number(normal, system.model.dim)
        if normal is not None
        else cut[0]
        if cut
        else min(free - (layers[0] if layers else set()))
    )
    if system.surface_axis not in (None, axis) and axis in free:
        raise GeometryError(
            f"A layer across {'xyz'[axis]} would meet the surface in a corner, which is not mostly invariant. Leave "
            "normal out for a layer parallel to the surface, or use add_wire."
        )
    return extend(system, "add_layer", free - {axis}, changes or [_deposit(system, free - {axis}, axis, "add_layer")])


def add_wire(system: Link, changes: Sequence[Any], along: str | None) -> Link:
    """See `System.add_wire`."""
    free, cut = _free_axes(system), _cut_axes(system)
    default = system.periodic if len(system.periodic) == 1 else free
    axis = max(default, default=None) if along is None else axis_number(along, system.model.dim)
    if axis is None or axis not in free:
        raise GeometryError(
            f"A wire must run along an axis that is not sliced; those are: {axis_names(free) or 'none'}."
        )
    axes = frozenset({axis})
    return extend(system, "add_wire", axes, changes or [_deposit(system, axes, cut[0] if cut else 0, "add_wire")])


def _free_axes(system: Link) -> frozenset[int]:
    return frozenset(axis for axis, pair in enumerate(system.bounds) if pair == (None, None))


def _cut_axes(system: Link) -> list[int]:
    """The sliced axes, a half-infinite one first."""
    return sorted(
        set(range(system.model.dim)) - _free_axes(system), key=lambda axis: (axis != system.surface_axis, axis)
    )


def _deposit(system: Link, axes: frozenset[int], normal: int, verb: str) -> Fill:
    """More of the crystal, on its outermost cells: a whole layer, or the row through the origin."""
    start, stop = system.bounds[normal]
    if start is None and stop is None:
        raise GeometryError(
            f"{verb}() with no changes deposits cells on a surface, and there is none: slice first, or give changes."
        )
    system = next(s for s in system.chain() if axes <= s.periodic)
    ranges: list[Any] = [
        0 if a is None or b is None else range(a, b) if verb == "add_layer" else min(max(0, a), b - 1)
        for a, b in system.bounds
    ]
    ranges[normal], step = (stop, 1) if start is None else (start - 1, -1)
    while system.lookup(padded(box(*ranges).reshape(-1, len(ranges)))).sizes.any():
        ranges[normal] += step
    return Fill(box(*ranges))


def _changes(given: Iterable[Any]) -> list[Change]:
    changes: list[Change] = []
    for change in given:
        if isinstance(change, list | Iterator) or (
            isinstance(change, tuple) and all(isinstance(c, Change | Mapping) for c in change)
        ):
            changes += _changes(change)
        elif isinstance(change, Change | Mapping):
            changes.append(change if isinstance(change, Change) else Onsite(change))
        else:
            raise ModelError(
                f"A change is a dict {{site: value}}, or an Onsite, Hopping, Vacancy, Fill, Attach, Lead, Vary or "
                f"Peierls, not {brief(repr(change))}."
            )
    return changes


def _apply(edit: Edit, changes: Sequence[Change]) -> tuple[Change, ...]:
    """First the changes that bring or remove cells, in their order; then those that add to H; last the fields.

    Returns the changes as they are kept, with values in place of functions.
    """
    # Hoppings: the values, their overlaps, what they are, and whose sites the columns are
    added: list[tuple[Any, Any, str, int]] = []
    leads: list[Bonds] = []
    loose: list[tuple[str, np.ndarray | None, range]] = []
    for change in changes:
        if isinstance(change, Vacancy):
            edit.add_vacancies(change.sites, change.orbitals)
        elif isinstance(change, Fill):
            sites, replaced = joining.fill(edit, change)
            if isinstance(change.coupling, Mapping):
                added.append((change.coupling, change.overlap, "Fill's coupling", 0))
            if not replaced:
                loose.append((f"The Fill at {edit.site(sites[0])}", sites, range(0)))
        elif isinstance(change, Attach):
            first = joining.attach(edit, change)
            if change.coupling is not None:
                added.append((change.coupling, change.overlap, f"The coupling of {change.name!r}", first))
            loose.append((f"The part {change.name!r}", None, range(first, len(edit.parts))))
        elif isinstance(change, Lead):
            leads += joining.lead(edit, change, add_wire)
        elif isinstance(change, Hopping) and change.bonds is None:
            added.append((change.values, change.overlap, "Hopping", 0))
    for bonds in leads:
        edit.add_both_ways(bonds)
    for values, overlaps, what, part in added:
        adding.add_hoppings(edit, values, what, part)
        if overlaps is not None:
            adding.add_hoppings(edit, overlaps, f"{what}'s overlap", part, overlap=True)
    for change in changes:
        if isinstance(change, Onsite):
            adding.add_onsite(edit, change.values, change.sites)
        elif isinstance(change, Hopping) and change.bonds is not None:
            adding.add_hopping_array(edit, change.values, change.bonds)
            if change.overlap is not None:
                adding.add_hopping_array(edit, change.overlap, change.bonds, overlap=True)
        elif isinstance(change, RawBonds):
            edit.bonds += change.bonds
    for what, cells, parts in loose:
        if not edit.touches(cells, parts):
            raise GeometryError(f"{what} touches nothing: move it next to the system, or give it a coupling.")
    return _apply_fields(edit, changes)


def _apply_fields(edit: Edit, changes: Sequence[Change]) -> tuple[Change, ...]:
    kept = [change for change in changes if not isinstance(change, Vary)]
    if varying := [change for change in changes if isinstance(change, Vary)]:
        kept.append(fields.varied(edit, varying))
    for change in kept:
        if isinstance(change, Varied):
            adding.add_varied(edit, change)
    kept = [fields.phases(edit, change) if isinstance(change, Peierls) else change for change in kept]
    for change in kept:
        if isinstance(change, Phases):
            adding.add_phases(edit, change)
    return tuple(kept)
