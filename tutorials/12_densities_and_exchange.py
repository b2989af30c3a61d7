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
# # Densities, currents and magnetic exchange
#
# A property of the ground state sums over all the occupied states. Along the real energies that would mean every van
# Hove point and every bound state. But $G$ is analytic above the real axis, so the library takes the integral along a
# line in the complex plane, where it is smooth. You give the chemical potential `mu`, and a `temperature` if you like.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

# %% [markdown]
# ## Around a magnetic impurity
#
# In a Rashba gas ($t = 1$, $\alpha = 0.5$, $\mu = 1$) the spin is tied to the direction of motion. We add a moment
# $1.0\,\sigma_z$ on one site. It polarises the gas in rings, and because of the spin-orbit coupling it also drives
# currents that circle it for ever, with no voltage, in a sense that changes from ring to ring.

# %%
gas, mu = mtis.BulkSystem(mtis.models.rashba(t=1, alpha=0.5)), 1.0
system, sites = gas.glue({(0, 0): PAULI[2]}), mtis.box(range(-8, 9), range(-8, 9))
charge = system.density(mu, sites, tol=1e-7) - gas.density(mu, (0, 0), tol=1e-7)
spin = system.density(mu, sites, operator=PAULI[2], tol=1e-7)
bonds = system.bonds(mtis.box(range(-3, 4), range(-3, 4)))
currents = system.equilibrium_currents(mu, bonds, tol=1e-7)

fig, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
for ax, values, title in zip(axes, [charge, spin], ["change of the density", r"spin density $\sigma_z$"]):
    limit = np.percentile(np.abs(values), 95)  # let the centre saturate
    fig.colorbar(ax.pcolormesh(sites[..., 0], sites[..., 1], values, cmap="RdBu_r", vmin=-limit, vmax=limit))
    ax.set_title(title)
starts, ends = np.array(bonds).transpose(1, 2, 0)
arrows = (ends - starts) * currents / np.abs(currents).max()
axes[2].quiver(*(starts + ends) / 2, *arrows, pivot="middle", units="xy", scale=1, width=0.06)
axes[2].set_title(f"current, at most {np.abs(currents).max():.4f}")
for ax in axes:
    ax.set(xlabel="x", ylabel="y", aspect="equal")
fig.savefig(FIGURES / "12_moment.png")

# %% [markdown]
# ## Lloyd's formula
#
# How many electrons does an impurity displace in the whole infinite crystal? No sum over sites is needed: the number
# is $-\arg\det(1 - gU)/\pi$, a determinant on the impurity's sites alone. The same determinant gives the grand
# potential. That of two defects, less that of each alone, is their interaction through the electrons; it oscillates
# between attraction and repulsion. Here the host is the square lattice with the hopping $-1$, $\mu = -3.6$ and $U = 2$.

# %%
sheet = mtis.BulkSystem(mtis.models.square(t=-1))
one, mu = sheet.glue({(0, 0): 2.0}), -3.6
friedel = -np.angle(1 - 2.0 * sheet.green(mu, (0, 0))[0, 0]) / np.pi
print(f"electrons added: {one.number_change(mu, tol=1e-6):.6f}; from the phase shift: {friedel:.6f}")

distances, alone = np.arange(2, 20), one.grand_potential_change(mu)
interaction = np.array([one.glue({(r, 0): 2.0}).grand_potential_change(mu) - 2 * alone for r in distances])
fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.plot(distances, distances**2 * interaction, "o-")
ax.axhline(0, color="0.6", linewidth=0.5)
ax.set(xlabel="distance r", ylabel=r"$r^2 \times$ interaction")
fig.savefig(FIGURES / "12_interaction.png")

# %% [markdown]
# ## The RKKY interaction
#
# One moment polarises the electrons, and a second feels that: the energy is $S_1 \cdot J \cdot S_2$. In a
# two-dimensional metal $J$ oscillates under an envelope $1/r^2$. Neutral graphene has no Fermi line, and $J$ falls as
# $1/r^3$; it is ferromagnetic (negative) within a sublattice and antiferromagnetic between the two. We follow the
# armchair direction, where the two valleys do not beat.

# %%
r = np.arange(1, 61)
metal = sheet.exchange(-3.6, (0, 0), mtis.box(range(1, 61), 0), tol=1e-7).heisenberg
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
left.loglog(r, np.abs(metal), ".", label="square lattice")
left.loglog(r, 0.03 / r**2, "k:", label="$1/r^2$")

honeycomb = mtis.models.graphene()
graphene, armchair = mtis.BulkSystem(honeycomb), np.outer(np.arange(1, 25), [2, -1])
for orbital, label in enumerate(["A and A", "A and B"]):
    coupling = graphene.exchange(0.0, (0, 0), armchair, orbitals=(0, orbital), tol=1e-7).heisenberg
    separation = np.linalg.norm(honeycomb.to_cartesian(armchair, orbital=orbital), axis=1)
    sign = "J < 0" if coupling.max() < 0 else "J > 0"
    right.loglog(separation, np.abs(coupling), ".", label=f"graphene, {label}: {sign}")
right.loglog(separation, 0.02 / separation**3, "k:", label="$1/r^3$")
for ax in (left, right):
    ax.set(xlabel="distance r", ylabel="|J|", xlim=(0.9, 70))
    ax.legend()
fig.savefig(FIGURES / "12_power_laws.png")

# %% [markdown]
# In the Rashba gas, now at $\mu = 0.3$, an electron's spin precesses on its way from one moment to the other. For a
# pair along $x$ it turns about $y$. That gives a Dzyaloshinskii-Moriya term $D_y\,(S_1 \times S_2)_y$, which prefers
# moments at an angle, and which is as large as the Heisenberg term. So is the symmetric anisotropy.

# %%
r = np.arange(1, 26)
found = gas.exchange(0.3, (0, 0), mtis.box(range(1, 26), 0), spin=PAULI, tol=1e-7)
fig, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.plot(r, r**2 * found.heisenberg, ".-", label="Heisenberg")
ax.plot(r, r**2 * found.dzyaloshinskii_moriya[:, 1], ".-", label="$D_y$")
ax.plot(r, r**2 * found.anisotropic[:, 1, 1], ".-", label="anisotropic, yy")
ax.set(xlabel="distance r", ylabel=r"$r^2 \times$ coupling")
ax.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
fig.savefig(FIGURES / "12_rashba.png")

# %% [markdown]
# ## Exercise
#
# Repeat the square lattice's exchange with `temperature=0.05`. Beyond which distance does the power law turn into an
# exponential? Compare with the thermal length $v_F/(2\pi T)$.
