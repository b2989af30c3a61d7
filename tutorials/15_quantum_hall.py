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
# # Quantum Hall edge currents through a point contact
#
# A magnetic field bends the electrons of a two-dimensional gas into Landau levels. Between two levels only the edges
# conduct, each in one direction. A point contact brings the two edges together, and sends their channels back one by
# one.

# %%
from fractions import Fraction
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

gas = mtis.discretize("k_x**2 + k_y**2 + V", params={"V": 0})
field, width, length, energy = 2 * np.pi / 50, 40, 60, 0.72

# %% [markdown]
# ## Landau levels and edge states
#
# `with_flux` gives the endless crystal in a uniform field, here of 1/50 of a flux quantum through each cell. Its lowest
# bands are flat, close to $2B(n + 1/2)$. `mtis.Peierls` takes any vector potential. In a wire it must be the same in
# every repeat, so we take $A = (-By, 0)$. At the ribbon's edges the levels bend up and cross the Fermi energy.

# %%
levels = gas.with_flux(Fraction(1, 50)).bands([0.0, 0.0])[:4]
print("Landau levels in units of 2B:", (levels / (2 * field)).round(3))

gauge = mtis.Peierls(mtis.box(0, range(width)), lambda x, y: (-field * (y - (width - 1) / 2), 0 * y))
ribbon = mtis.BulkSystem(gas).slice("y", 0, width).add_wire(gauge, along="x")
k = np.linspace(-np.pi, np.pi, 101)

fig, ax = plt.subplots(figsize=(5, 3.3), layout="constrained")
ax.plot(k, ribbon.dispersion(0, 1.2, k_x=k), color="C0")
ax.hlines(levels, -np.pi, np.pi, color="k", linestyle=":")
ax.axhline(energy, color="C1")
ax.set(xlabel="$k_x$", ylabel="energy", ylim=(0, 1))
fig.savefig(FIGURES / "15_levels.png")

# %% [markdown]
# ## The point contact
#
# Two gates make a saddle in the potential. The two halves of the ribbon, with their field, are the electrodes. As the
# saddle rises the conductance falls in steps of $e^2/h$.

# %%
sites = mtis.box(range(length), range(width))
ends = mtis.Attach(ribbon.slice(stop=0), name="left"), mtis.Attach(ribbon.slice(start=length), name="right")


def point_contact(gate):
    def saddle(x, y):
        return gate * np.exp(-(((x - length / 2) / 10) ** 2)) * (1 + ((y - (width - 1) / 2) / 10) ** 2)

    return ribbon.slice("x", 0, length).glue(mtis.Vary(sites, {"V": saddle}), *ends)


gates = np.linspace(0, 0.7, 36)
conductance = [point_contact(gate).transmission(energy, source="left", drain="right") for gate in gates]
fig, ax = plt.subplots(figsize=(5, 3.3), layout="constrained")
ax.plot(gates, conductance, ".-")
ax.set(xlabel="height of the saddle", ylabel="conductance in $e^2/h$", yticks=range(4))
fig.savefig(FIGURES / "15_plateaus.png")

# %% [markdown]
# ## Which channel gets through
#
# On the last plateau one channel passes, mostly the outermost. The others cross to the opposite edge and return. The
# scattering matrix says so mode by mode, and gives the wave function of each.

# %%
device = point_contact(0.45)
scattering = device.scattering_matrix(energy)
passed = np.sum(np.abs(scattering.block(source="left", drain="right")) ** 2, axis=0)
density = np.abs(scattering.wavefunction(sites, source="left")[:, :, 0]) ** 2

fig, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
mtis.plot.current_map(device, energy, sites, source="left", width=0.3, vmax=0.5, ax=axes[0, 0])
for mode, ax in enumerate(axes.flat[1:]):
    ax.pcolormesh(sites[..., 0], sites[..., 1], density[..., mode], cmap="magma", shading="gouraud")
    ax.set(xlabel="x", ylabel="y", aspect="equal", title=f"mode {mode}: transmission {passed[mode]:.3f}")
fig.savefig(FIGURES / "15_currents.png")

# %% [markdown]
# ## Exercise
#
# Add disorder with `mtis.Onsite(values, sites=sites)`, and see how strong it must be to spoil a plateau. Then take out
# the gates, cut a hole in the middle with `mtis.Vacancy`, and find the Aharonov-Bohm oscillations in a weak field.
