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
# # Friedel oscillations
#
# An impurity in a metal reflects electrons, and each reflected wave interferes with the one that came in. A scanning
# tunnelling microscope sees the standing wave as ripples in the LDOS, half a wavelength apart. They fade so slowly
# that in a finite sample the echoes of the walls would soon hide them. Our sample has no walls.
#
# We take the square lattice with the hopping $-1$, whose band fills $-4 < E < 4$, and the potential $U = 2$ on one
# site.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

clean = mtis.BulkSystem(mtis.models.square(t=-1))
system = clean.glue({(0, 0): 2.0})

# %% [markdown]
# ## The ripples show the Fermi surface
#
# Near the bottom of the band the Fermi line is a circle, and so are the ripples. Towards the band's centre it becomes
# a square. All the electrons on one flat side share a velocity, so the pattern gathers into beams along the diagonals.

# %%
sites = mtis.box(range(-30, 31), range(-30, 31))
fig, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, energy in zip(axes, [-3.5, -0.5]):
    picture = mtis.plot.ldos_map(system, energy, sites, reference=clean, ax=ax)
    picture.set_clim(-0.01, 0.01)  # the impurity's own site is far off this scale
    ax.set_title(f"E = {energy}")
fig.savefig(FIGURES / "03_maps.png")

# %% [markdown]
# ## How they fade
#
# The change of $G$ is $g(r)\,T\,g(r)$: out to the impurity, scatter, and back. In two dimensions the clean $g$ falls as
# $e^{ikr}/\sqrt r$, so the LDOS at one energy oscillates as $\cos(2kr + \delta)/r$. The density adds up all the
# energies below the chemical potential. Their ripples cancel but for those at the Fermi level, which leaves $1/r^2$.
#
# We multiply each by its power of $r$: the amplitudes then stay constant.

# %%
energy, r, line = -3.8, np.arange(1, 101), mtis.box(range(1, 101), 0)
ldos = system.ldos(energy, line) - clean.ldos(energy, line)
density = system.density(energy, line) - clean.density(energy, line)
print(f"half a wavelength is {np.pi / np.arccos(-energy / 2 - 1):.2f} sites")

fig, (top, bottom) = plt.subplots(2, figsize=(8, 4), layout="constrained", sharex=True)
top.plot(r, r * ldos, ".-")
top.set(ylabel=r"$r\ \delta$LDOS", title=f"$E = \\mu = {energy}$")
bottom.plot(r, r**2 * density, ".-", color="C1")
bottom.set(xlabel="distance r", ylabel=r"$r^2\ \delta$density")
fig.savefig(FIGURES / "03_decay.png")

# %% [markdown]
# ## Exercise
#
# Replace the impurity by an endless line of them, `clean.add_wire({(0, 0): 2.0})`. Predict the two powers of $r$, then
# measure them. Which defect is felt from further away?
