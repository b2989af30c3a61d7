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
# # Gates in graphene: a lens and a dot
#
# A gate cannot stop a Dirac electron: under it the electron goes on as a hole. That makes a flat junction a lens, and
# a round one a leaky resonator. Both need an infinite sheet, since any wall would send the waves back.
#
# A parameter of the formula, here $V$, is made a function of position by `mtis.Vary`. The hopping is 1.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

graphene = mtis.discretize(
    "V + sigma_x*(1 + cos(k_y) + cos(sqrt(3)*k_x/2 + k_y/2)) + sigma_y*(sin(k_y) + sin(sqrt(3)*k_x/2 + k_y/2))",
    params={"V": 0},
    lattice=[[np.sqrt(3) / 2, 0.5], [0, 1]],
    positions=[[0, 0], [np.sqrt(3) / 6, 0.5]],
)
sheet = mtis.BulkSystem(graphene)

# %% [markdown]
# ## Veselago focusing
#
# A hole moves against its momentum, so a ray that enters a region with $V = 2E$ is bent to the other side of the
# normal: the index of refraction is $-1$. An endless stripe of it focuses a point source twice, once inside and once
# behind. The wave from the source is one column of $G$. We multiply its square by the distance, which takes out the
# spreading of a free wave.

# %%
energy, width = 0.3, 52


def stripe(x, y):
    return energy * (np.tanh(x) - np.tanh(x - width))


lens = sheet.add_layer(mtis.Vary(mtis.box(range(-8, 68), 0), {"V": stripe}))
source, view = (-30, 15), graphene.sites_between((-40, -30), (105, 30))
wave = lens.green(energy, view, source, tol=1e-3).reshape(len(view), -1)
x, y = (view @ graphene.lattice).T
intensity = np.sum(np.abs(wave) ** 2, axis=1) * np.linalg.norm((view - source) @ graphene.lattice, axis=1)

fig, ax = plt.subplots(figsize=(9, 3.4), layout="constrained")
fig.colorbar(ax.tripcolor(x, y, intensity, shading="gouraud", cmap="magma"), label=r"$r\,|G|^2$")
ax.vlines([0, width], -30, 30, color="w", linestyle=":")
ax.set(xlabel="x", ylabel="y", aspect="equal", xlim=(-39, 104), ylim=(-29, 29))
fig.savefig(FIGURES / "14_veselago.png")

# %% [markdown]
# ## A gate-defined dot
#
# A round gate raises the Dirac point, the white line. A hole that meets the junction head on passes it for sure, which
# is Klein tunnelling; one that grazes it is reflected. So the dot has no bound state, but resonances that grow sharper
# with their angular momentum: whispering galleries. We give the energy the small imaginary part of a microscope's
# resolution, lest the sharpest fall between the points of the grid.

# %%
radius = 15


def bump(x, y):
    return 0.7 * np.maximum(1 - (x**2 + y**2) / radius**2, 0)


dot = sheet.glue(mtis.Vary(graphene.sites_within(radius), {"V": bump}))
energies, line = np.linspace(-0.1, 0.6, 71), np.arange(-20, 21)
spectra = dot.ldos(energies + 0.006j, mtis.box(0, line), tol=1e-3)

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
fig.colorbar(left.pcolormesh(line, energies, spectra, shading="gouraud", cmap="magma"), label="LDOS")
left.plot(line, bump(0, line), "w:")
left.set(xlabel="y", ylabel="energy", ylim=energies[[0, -1]])
resonance = energies[spectra[:, line == 8].argmax()]
mtis.plot.ldos_map(dot, resonance, graphene.sites_within(20), tol=1e-3, ax=right)
right.set_title(f"E = {resonance:.2f}")
fig.savefig(FIGURES / "14_dot.png")

# %% [markdown]
# ## Exercise
#
# Make the stripe's edges ten times as smooth. Only rays close to the normal then get through: what becomes of the
# foci? Then add a mass `m*sigma_z` to the formula, let it vary, and trap a true bound state.
