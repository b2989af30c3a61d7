"""The results that every system gives. Each method is one call into ``observables``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..execution.call import Options
from ..observables import bias, bound, contours, equilibrium, images, interference, local, scattering, transport
from . import modified
from .link import Face


class Results(Face):
    """The methods of `System` that compute something; its docstring lists their common keywords."""

    def green(
        self,
        E: ArrayLike,
        rows: Any,
        cols: Any = None,
        *,
        return_error: bool = False,
        **options: Unpack[Options],
    ) -> Any:
        """``<rows| 1/(E + i0 - H) |cols>``, site by site with the orbitals within; ``cols`` defaults to ``rows``.

        With ``return_error`` it also returns, for each energy, the estimated absolute error of the worst element.

        Examples
        --------
        >>> mtis.BulkSystem(mtis.models.chain()).slice().green(2.5, (0,))
        array([[0.5+0.j]])
        """
        return local.green(self._link, E, rows, cols, return_error, options)

    def ldos(
        self,
        E: ArrayLike,
        sites: Any,
        *,
        operator: Any = None,
        source: str | None = None,
        by_orbital: bool = False,
        **options: Unpack[Options],
    ) -> Any:
        """``-Im Tr(operator G)/pi`` on each site, in the shape of ``sites``.

        With ``source``, only the states that come in from that terminal count. With overlaps it is Mulliken's share.
        ``by_orbital`` adds a last axis, with each orbital's part.

        Here and everywhere, an ``operator`` is a Hermitian matrix on a cell's orbitals, or is given by name:

        - a label or an index, or a list of them, projects on those orbitals;
        - ``"up"`` and ``"down"`` project on a spin, and ``"electron"`` and ``"hole"`` on a charge;
        - ``"sigma_x"``, ``"sigma_y"`` and ``"sigma_z"`` are the spin of the electrons.

        In a list, those words multiply the projector: ``["Bi", "sigma_z"]`` is the spin on the bismuth atoms.

        Examples
        --------
        >>> zigzag = mtis.BulkSystem(mtis.models.graphene()).slice()
        >>> both = zigzag.ldos(0.5, (0, 0), by_orbital=True)
        >>> print(np.isclose(both[1], zigzag.ldos(0.5, (0, 0), operator="B")))
        True
        """
        return local.ldos(self._link, E, sites, operator, source, by_orbital, options)

    def ldos_at(
        self, E: ArrayLike, points: ArrayLike, *, orbital: Any, radius: float | None = None, **options: Unpack[Options]
    ) -> Any:
        """``-Im sum_ij w_i(r) G_ij conj(w_j(r))/pi``: the density between and above the atoms, which a tip measures.

        Orbitals on one atom that have the same wave function count as different spins, and do not interfere. Nor do
        electrons and holes. For a polarised tip, hide one spin at a time with None, and add the results. Parts that are
        not on the host's lattice have no position, and are not seen.

        Parameters
        ----------
        points
            Cartesian, of the shape (..., 3), whatever the dimension of the lattice.
        orbital
            The wave function w: a decay length, for ``exp(-r/length)``; or a function of the displacement from the
            orbital's centre, an array of the shape (..., 3). Or a list with one for each orbital, or None to hide it.
        radius
            Only orbitals within this distance of a point count. By default, all do that matter at ``tol``.
        """
        return images.ldos_at(self._link, E, points, orbital, radius, options)

    def bound_states(self, emin: float, emax: float, **options: Unpack[Options]) -> bound.BoundStates:
        """The normalisable states with energies in the window, by rising energy, degenerate ones each listed.

        In a periodic system give one value of every conserved momentum; the states are then normalised per cell.

        Examples
        --------
        >>> (state,) = mtis.BulkSystem(mtis.models.chain()).glue({(0,): 1.5}).bound_states(2, 5)
        >>> print(round(state.energy, 9))
        2.5
        """
        return bound.bound_states(self._link, emin, emax, options)

    def dispersion(self, emin: float, emax: float, **options: Unpack[Options]) -> np.ndarray:
        """The energies of the bound states along arrays of momenta: shape (..., states), rising and padded with nan."""
        return bound.dispersion(self._link, emin, emax, options)

    def contour(self, E: ArrayLike, **options: Unpack[Options]) -> np.ndarray:
        """The momenta at which a bound state has the energy ``E``, such as a Fermi arc.

        Give all the conserved momenta but one. The result holds that one, in [-pi, pi): shape (..., points), rising
        and padded with nan. States closer than 1e-7 in momentum, such as degenerate ones, give one point.
        """
        return contours.contour(self._link, E, options)

    def transmission(
        self,
        E: ArrayLike,
        *,
        source: str,
        drain: str,
        conserved: Any = None,
        **options: Unpack[Options],
    ) -> Any:
        """The total transmission from one terminal to another; per cell along periodic axes that are not resolved.

        ``source == drain`` gives the reflection of a quasi-1D lead. With ``conserved``, an operator such as spin that
        both terminals conserve, the result gains two axes: its rising eigenvalues in the drain, and in the source.
        """
        return transport.transmission(self._link, E, source, drain, conserved, options)

    def channels(self, E: ArrayLike, terminal: str, **options: Unpack[Options]) -> Any:
        """The number of modes that come in from a quasi-1D terminal; from both ends if it has two."""
        return transport.channels(self._link, E, terminal, options)

    def scattering_matrix(self, E: float, **options: Unpack[Options]) -> scattering.ScatteringMatrix:
        """The amplitudes between the modes of all the terminals, which must be quasi-1D, with the scattering states.

        It takes one energy, and one value of every conserved momentum.

        Examples
        --------
        >>> s = mtis.BulkSystem(mtis.models.chain()).glue({(0,): 2.0}).scattering_matrix(0.0)
        >>> (abs(s.matrix) ** 2).round(6)
        array([[0.5, 0.5],
               [0.5, 0.5]])
        """
        return scattering.scattering_matrix(self._link, E, options)

    def conductance_matrix(self, E: ArrayLike, **options: Unpack[Options]) -> np.ndarray:
        """``dI_a/dV_b`` in e^2/h, in the order of `terminals`; ``I_a`` flows from terminal a into the device."""
        return transport.conductance_matrix(self._link, E, options)

    def resistance(
        self,
        E: ArrayLike,
        *,
        source: str,
        drain: str,
        probes: tuple[str, str] | None = None,
        **options: Unpack[Options],
    ) -> Any:
        """``(V[probes[0]] - V[probes[1]]) / I`` in h/e^2, for a current from ``source`` to ``drain`` and none
        elsewhere.

        The probes default to the source and the drain. It is inf if no current can flow, and nan if a probe is cut off.
        """
        return transport.resistance(self._link, E, source, drain, probes, options)

    def contacts(self, terminal: str) -> list[Any]:
        """The sites that a terminal is coupled to, in the order of the rows of its `self_energy`."""
        return transport.contacts(self._link, terminal)

    def self_energy(self, E: ArrayLike, terminal: str, **options: Unpack[Options]) -> np.ndarray:
        """``W g W^+`` of an electrode, on its `contacts`."""
        return transport.self_energy(self._link, E, terminal, options)

    def shot_noise(self, E: ArrayLike, *, source: str, drain: str, **options: Unpack[Options]) -> Any:
        """``sum_n T_n (1 - T_n)``: the noise in the drain, in 2 e^3 V/h, for a small bias V on the source at T = 0."""
        return transport.shot_noise(self._link, E, source, drain, options)

    def current(
        self, mu: Mapping[str, float], *, temperature: float = 0, **options: Unpack[Options]
    ) -> dict[str, float]:
        """``int dE sum_b T_ab (f_a - f_b)``: the current from each terminal into the device, in e/h times the unit of
        energy.

        ``mu`` holds the chemical potential of every terminal. The bias does not change the Hamiltonian.
        """
        return bias.current(self._link, mu, temperature, options)

    def andreev_conductance(self, E: ArrayLike, terminal: str, **options: Unpack[Options]) -> Any:
        """``N - R_ee + R_he`` in e^2/h: dI/dV of a normal terminal at the bias ``eV = E``, all others grounded."""
        return transport.andreev_conductance(self._link, E, terminal, options)

    def bonds(self, sites: Any) -> list[tuple[Any, Any]]:
        """The pairs among these sites that a hopping joins, each once: what `bond_currents` takes."""
        return local.bonds_among(self._link, sites)

    def bond_currents(
        self,
        E: ArrayLike,
        bonds: Any,
        *,
        source: str,
        operator: Any = None,
        **options: Unpack[Options],
    ) -> Any:
        """The current from a to b on each bond (a, b), of the states that come in from ``source``.

        Across a section they sum to the transmission. ``operator`` gives the current of spin, say, in place of charge.
        """
        return local.bond_currents(self._link, E, bonds, source, operator, options)

    def t_matrix(self, E: ArrayLike, sites: Any, **options: Unpack[Options]) -> np.ndarray:
        """The T-matrix of all that was glued on, between these sites: ``G = g + g T g`` with the clean system's g."""
        return local.t_matrix(self._link, E, sites, options)

    def interference(
        self,
        E: ArrayLike,
        sites: Any,
        *,
        operator: Any = None,
        taper: float = 0,
        q: Any = None,
        **options: Unpack[Options],
    ) -> Any:
        """The quasiparticle interference of all that was glued on: the Fourier transform of its change of the LDOS.

        ``sites`` is the field of view. ``taper``, from 0 to 1, is the fraction of it over which the map is faded out,
        which suppresses the streaks that its edges cause.

        A `box` gives an `Interference`, against phases per cell. Any other flat region gives a `CartesianInterference`,
        which has the crystal's symmetry if the region has it, as a disc from `Model.sites_within` does. So does a box
        with ``q``: the Cartesian momenta along each side of the square frame, or True for a frame around the zone.
        """
        return interference.interference(self._link, E, sites, operator, taper, q, options)

    def density_matrix(
        self, mu: ArrayLike, rows: Any, cols: Any = None, *, temperature: float = 0, **options: Unpack[Options]
    ) -> np.ndarray:
        """``<rows|f(H)|cols>``, bound states included. Here ``tol`` is an absolute error."""
        return equilibrium.density_matrix(self._link, mu, rows, cols, temperature, options)

    def density(
        self,
        mu: ArrayLike,
        sites: Any,
        *,
        temperature: float = 0,
        operator: Any = None,
        by_orbital: bool = False,
        **options: Unpack[Options],
    ) -> Any:
        """``Tr(operator f(H))`` on each site: the number of particles, or the spin density. See `ldos`."""
        return equilibrium.density(self._link, mu, sites, temperature, operator, by_orbital, options)

    def equilibrium_currents(
        self,
        mu: ArrayLike,
        bonds: Any,
        *,
        temperature: float = 0,
        operator: Any = None,
        **options: Unpack[Options],
    ) -> Any:
        """The persistent particle current from a to b on each bond (a, b), in the unit of energy over hbar."""
        return equilibrium.currents(self._link, mu, bonds, temperature, operator, options)

    def dos_change(self, E: ArrayLike, **options: Unpack[Options]) -> Any:
        """Lloyd's formula: what all that was glued on adds to the density of states of the whole infinite system."""
        return equilibrium.dos_change(self._link, E, options)

    def number_change(self, mu: ArrayLike, *, temperature: float = 0, **options: Unpack[Options]) -> Any:
        """What all that was glued on adds to the number of particles, at a fixed chemical potential."""
        return equilibrium.number_change(self._link, mu, temperature, options)

    def grand_potential_change(self, mu: ArrayLike, *, temperature: float = 0, **options: Unpack[Options]) -> Any:
        """What all that was glued on adds to the grand potential.

        That of two defects, less each alone, is their interaction.
        """
        return equilibrium.grand_potential_change(self._link, mu, temperature, options)

    def exchange(
        self,
        mu: ArrayLike,
        site: Any,
        others: Any,
        *,
        spin: ArrayLike | None = None,
        orbitals: Sequence[int] | None = None,
        temperature: float = 0,
        **options: Unpack[Options],
    ) -> equilibrium.Exchange:
        """The RKKY interaction ``S_1 . J . S_2`` between a moment on ``site`` and one on each of the ``others``.

        Each moment adds ``S . spin`` to its site, with unit strength.

        Parameters
        ----------
        spin
            For a model with spin: the three matrices that a moment couples to, shape (3, n, n); or (2, 3, n, n) if they
            differ between the two moments.
        orbitals
            For a model without spin: the orbital that each of the two moments sits on. Both spins of the electrons
            then count. A model with one orbital needs neither argument.
        """
        return equilibrium.exchange(self._link, mu, site, others, spin, orbitals, temperature, options)

    def josephson_current(
        self, phase: ArrayLike, terminal: str, *, temperature: float = 0, **options: Unpack[Options]
    ) -> Any:
        """``(2e/hbar) dF/dphase``, in e/hbar times the unit of energy, with ``phase`` added to a terminal's pair
        potential.

        It is per cell along periodic axes that are not resolved.
        """
        return equilibrium.josephson_current(self._link, modified.with_bonds, phase, terminal, temperature, options)
