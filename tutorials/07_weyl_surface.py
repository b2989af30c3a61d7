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
# # The surface of a Weyl semimetal
#
# In a Weyl semimetal two bands touch at isolated momenta, the nodes. Take each plane of fixed $k_z$ as a
# two-dimensional crystal: between the nodes it is a quantum Hall insulator, and outside them an ordinary one. The
# chiral edge states of all those planes line up into an open curve on the surface, the Fermi arc.
#
# Our model has four bands, with $t = 2$, $t_z = 1$, $\mu_0 = -0.1$, $b_0 = 0$ and $\beta = 1$. Its nodes are at
# $k_z = \pm 0.52$, and the crystal fills $x \ge 0$.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

model = mtis.models.weyl(t=2, t_z=1, mu_0=-0.1, b_0=0, beta=1)
surface = mtis.BulkSystem(model).slice()
model

# %% [markdown]
# ## What photoemission would see
#
# With both momenta resolved no integral is left, so a map is cheap. At $E = 0.2$ each node has grown into a small
# pocket of bulk states. The arc is infinitely sharp, and `contour` finds it: for each $k_z$, the $k_y$ of a bound
# state.

# %%
energy, k_y, k_z = 0.2, np.linspace(-0.25, 0.25, 150), np.linspace(-0.9, 0.9, 240)
continuum = surface.ldos(energy, (0, 0, 0), k_y=k_y[:, None], k_z=k_z)
arc = surface.contour(energy, k_z=k_z)

fig, ax = plt.subplots(figsize=(7, 3), layout="constrained")
picture = ax.pcolormesh(k_z, k_y, continuum, cmap="Greys", vmin=0, vmax=np.percentile(continuum, 99.5))
ax.plot(k_z, arc, color="C3", linewidth=2)
ax.set(xlabel="$k_z$", ylabel="$k_y$", title=f"E = {energy}")
fig.colorbar(picture, label="LDOS")
fig.savefig(FIGURES / "07_arc.png")

# %% [markdown]
# Two cuts show how the arc disperses. Along $k_z$ it is flat from one cone to the other. Along $k_y$ it rises as
# $E = t \sin k_y$, with no partner that falls. So all its states move towards $+y$, and none moves sideways.

# %%
energies = np.linspace(-0.6, 0.6, 160)
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
mtis.plot.surface_spectrum(surface, energies, [(0, -1.2), "G", (0, 1.2)], centred=True, ax=left)
mtis.plot.surface_spectrum(surface, energies, [(-0.5, 0), "G", (0.5, 0)], centred=True, ax=right)
left.set(xlabel="$k_z$", title="$k_y = 0$")
right.set(xlabel="$k_y$", title="$k_z = 0$")
fig.savefig(FIGURES / "07_spectra.png")
print("E at k_y = 0.1:", surface.dispersion(-0.3, 0.3, k_y=0.1, k_z=0), "; 2 sin(0.1) =", 2 * np.sin(0.1))

# %% [markdown]
# ## A beam on the surface
#
# Now we inject electrons at $E = 0.05$ through a metal rod of $3 \times 3$ sites. With `source=`, the LDOS counts only
# the states that come in from that terminal. The accuracy is `tol=1e-4`, ample for a picture.
#
# The electrons leave in one direction, as a beam that does not spread. Its width is set by the length of the arc, as
# that of a focus is by the aperture of a lens.

# %%
device = surface.glue(mtis.Lead(mtis.box(0, range(-1, 2), range(-1, 2)), name="contact", onsite=3))
sites, options = mtis.box(0, range(-10, 23), range(-8, 9)), {"source": "contact", "tol": 1e-4}
fig, (left, right) = plt.subplots(1, 2, figsize=(11, 2.6), layout="constrained")
picture = mtis.plot.ldos_map(device, 0.05, sites, ax=left, **options)
picture.set_clim(0, 0.002)  # the sites under the rod are far off this scale
mtis.plot.current_map(device, 0.05, sites, ax=right, **options)
fig.savefig(FIGURES / "07_beam.png")

# %% [markdown]
# ## Exercise
#
# Reverse the sign of `beta`, and predict the direction of the beam before you draw it. Then use `bound_states` and
# `wavefunction` to find how deep the arc's state reaches as $k_z$ approaches a node.
