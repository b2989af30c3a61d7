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
# # Quasiparticle interference
#
# An impurity scatters a wave from $k$ to $k'$, and the two interfere with the wave vector $q = k' - k$. The Fourier
# transform of a tunnelling microscope's map therefore shows which pairs of states are connected, and also which are
# not.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

# %% [markdown]
# ## The T-matrix
#
# All orders of scattering sum to $G = g + gTg$, with the clean crystal's $g$. For one site with the potential $U$,
# $T = U/(1 - U g_{00})$. We take the square lattice with the hopping $-1$. A weak impurity has $T \approx U$; a strong
# one saturates, and then acts like a missing atom.

# %%
sheet, energy, origin = mtis.BulkSystem(mtis.models.square(t=-1)), -2.0, (0, 0)
g = sheet.green(energy, origin)[0, 0]
for strength in [0.1, 2, 1000]:
    t_matrix = sheet.glue({origin: strength}).t_matrix(energy, origin)[0, 0]
    print(f"U = {strength}: T = {t_matrix:.4f}; by hand {strength / (1 - strength * g):.4f}")
print(f"a vacancy: T = {sheet.glue(mtis.Vacancy(origin)).t_matrix(energy, origin)[0, 0]:.4f}")

# %% [markdown]
# ## An ordinary metal
#
# Scattering straight back, from $k$ to $-k$, dominates the pattern. So the bright line is the Fermi line at twice its
# size, folded back into the zone where it does not fit.

# %%
doped, sites = sheet.glue({origin: 1.0}), mtis.box(range(-48, 48), range(-48, 48))
fig, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, energy in zip(axes, [-3.0, -1.0]):
    mtis.plot.interference(doped, energy, sites, tol=1e-6, ax=ax)
    ax.set_title(f"E = {energy}")
fig.savefig(FIGURES / "11_metal.png")

# %% [markdown]
# ## A topological insulator
#
# On its surface the spin is locked to the momentum, and the states at $k$ and $-k$ are orthogonal partners under time
# reversal. A potential cannot connect them, so the bright ring at $q = 2k_F$ is missing: the pattern merely ends there.
# A magnetic impurity does scatter back, and a tip that is sensitive to spin sees the ring.
#
# The model has $A = 1$, $B = 0.5$ and $M = 1$. At $E = 0.7$, in the bulk's gap, $k_F \approx 0.75$. Both impurities
# have the strength 0.3, and the moment points along the normal, $x$.

# %%
surface, energy, tol = mtis.BulkSystem(mtis.models.topological_insulator()).slice(), 0.7, 1e-5
spin = np.kron(np.eye(2), [[0, 1], [1, 0]])
cases = {
    "potential, seen in the charge": (surface.glue({(0, 0, 0): 0.3}), None),
    "moment, seen in the spin": (surface.glue({(0, 0, 0): 0.3 * spin}), spin),
}
sites = mtis.box(0, range(-32, 32), range(-32, 32))
fig, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, (title, (system, operator)) in zip(axes, cases.items()):
    mtis.plot.interference(system, energy, sites, operator=operator, tol=tol, ax=ax)
    ax.set_title(title)
fig.savefig(FIGURES / "11_topological.png")

# %% [markdown]
# In real space the missing backscattering costs one power of the distance: the ripples fall as $1/r^2$, where those of
# the moment keep the $1/r$ of an ordinary metal. We multiply both by $r$.

# %%
r, line = np.arange(2, 41), mtis.box(0, 0, range(2, 41))
fig, ax = plt.subplots(figsize=(7, 3), layout="constrained")
for title, (system, operator) in cases.items():
    doped_ldos, clean_ldos = (each.ldos(energy, line, operator=operator, tol=tol) for each in (system, surface))
    ax.plot(r, r * (doped_ldos - clean_ldos), ".-", label=title)
ax.set(xlabel="distance r", ylabel=r"$r\ \delta$LDOS")
ax.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
fig.savefig(FIGURES / "11_decay.png")

# %% [markdown]
# ## Exercise
#
# Look at the magnetic impurity with a tip that measures only the charge. Use time reversal to show that the signal
# vanishes to first order in the moment, and check how it scales with the strength.
