# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Pictures for a microscope and for photoemission
#
# An experiment sees Cartesian space and Cartesian momenta, and not cells and phases. These figures can go beside it.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

# %% [markdown]
# ## A vacancy in graphene
#
# A tip feels the tails of all the orbitals below it, and they interfere. `ldos_at` gives that density at any point, and
# `ldos_image` draws it at a constant height. A missing atom shows as a star with three arms, on the other sublattice.
# Lengths are in Å and energies in eV.

# %%
unit, units = mtis.models.graphene(t=-2.7), {"length": "Å", "energy": "eV"}
graphene = mtis.Model(unit.hoppings, lattice=2.46 * unit.lattice, positions=2.46 * unit.positions, labels="AB")
vacancy = mtis.BulkSystem(graphene).glue(mtis.Vacancy((0, 0), orbitals=0))

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
mtis.plot.ldos_map(vacancy, 0.1, graphene.sites_within(15), units=units, log=True, ax=left)
mtis.plot.ldos_image(vacancy, 0.1, orbital=0.4, height=2.0, width=30, units=units, ax=right)
fig.savefig(FIGURES / "17_vacancy.png")

# %% [markdown]
# ## A warped topological insulator
#
# On a triangular lattice a term in $k_x^3 - 3k_xk_y^2$ tilts the spins out of the surface, and turns the Fermi circle
# into a snowflake. We write the model with the sines along the three bonds of a layer.

# %%
bonds = ["k_x", "-k_x/2 + sqrt(3)*k_y/2", "-k_x/2 - sqrt(3)*k_y/2"]
spins = ["-sigma_y", "(sigma_y + sqrt(3)*sigma_x)/2", "(sigma_y - sqrt(3)*sigma_x)/2"]
in_layer = [
    f"2/3*(cos({bond}) - 1)*tau_z + sin({bond})*tau_x*(2/3*{spin} + warping*sigma_z)"
    for bond, spin in zip(bonds, spins)
]
warped = mtis.discretize(
    " + ".join(["(1.2*cos(k_z) - 0.2)*tau_z + sin(k_z)*tau_y", *in_layer]),
    params={"warping": 16},
    lattice=[[1, 0, 0], [0.5, np.sqrt(3) / 2, 0], [0, 0, 1]],
)
face, energy = mtis.BulkSystem(warped).slice("z"), 0.8

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
mtis.plot.surface_spectrum(face, np.linspace(-2, 2, 120), "K G M", centred=True, ax=left)
mtis.plot.constant_energy(face, energy, width=2.4, spin=True, points=100, ax=right)
fig.savefig(FIGURES / "17_warped.png")

# %% [markdown]
# Time reversal still forbids scattering straight back, but the snowflake's flat sides now scatter into each other. On
# a disc of sites the interference pattern has the full symmetry: six spots.

# %%
doped, disc = face.glue({(0, 0, 0): 0.3}), warped.sites_within(36, z=0)
fig, (left, right) = plt.subplots(1, 2, figsize=(11.5, 4), layout="constrained")
mtis.plot.ldos_map(doped, energy, disc, reference=face, tol=1e-4, ax=left)
mtis.plot.interference(doped, energy, disc, q=np.linspace(-2.5, 2.5, 151), tol=1e-4, ax=right)
fig.savefig(FIGURES / "17_interference.png")

# %% [markdown]
# ## A Fermi arc with its spins
#
# The grey pockets are the bulk's states around the two Weyl nodes. The arc between them is a bound state, which no grid
# of momenta would hit: it is drawn from `contour`. The arrows are its spin on the outermost cell.

# %%
fig, ax = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
mtis.plot.constant_energy(mtis.BulkSystem(mtis.models.weyl()).slice(), 0.3, width=2, spin=True, points=140, ax=ax)
fig.savefig(FIGURES / "17_arc.png")

# %% [markdown]
# ## Exercise
#
# Lower the energy on the warped surface until the six spots vanish, and compare with the shape of the Fermi line there.
# Then image the vacancy with a $p_z$ orbital: `orbital` takes any function of the displacement.
