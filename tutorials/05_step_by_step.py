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
# # A device, step by step
#
# Each verb gives up some translation symmetry and keeps the rest. A surface and its layers still conserve two momenta,
# a wire one, and impurities none. The library follows the same order: it solves each change while the momenta that the
# change conserves are still resolved, and integrates only afterwards. So every matrix stays small, although the layers
# and the wire are endless.
#
# The host is a cubic metal with the hopping $-1$. The other materials differ from it by their on-site energy.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

metal = mtis.discretize("epsilon - 2*(cos(k_x) + cos(k_y) + cos(k_z))", params={"epsilon": 0})

surface = mtis.BulkSystem(metal).slice()
layered = surface.add_layer(
    mtis.Fill((-1, 0, 0), metal.with_params(epsilon=0.5)),  # a coat on top
    mtis.Fill((2, 0, 0), metal.with_params(epsilon=-1.5)),  # a buried quantum well
)
wired = layered.add_wire(mtis.Fill((-2, 0, 0), metal.with_params(epsilon=-5)))
device = wired.glue({(-2, 0, 3): 1.5, (-1, 2, -2): -1.0}, mtis.Lead((-2, 0, -3), name="tip", onsite=-5, coupling=0.5))
device

# %% [markdown]
# Nothing has been computed yet, so this is the moment to check the geometry. What fades out goes on for ever.

# %%
fig = plt.figure(figsize=(11, 8), layout="constrained")
steps = {"slice": surface, "add_layer": layered, "add_wire": wired, "glue": device}
for number, (verb, system) in enumerate(steps.items(), start=1):
    ax = fig.add_subplot(2, 2, number, projection="3d")
    mtis.plot.geometry(system, margin=3, ax=ax)
    ax.set_title(verb)
fig.savefig(FIGURES / "05_geometry.png")

# %% [markdown]
# ## Each step binds its own states
#
# The well holds a state for each $(k_y, k_z)$, just below the continuum of the bulk. The wire guides one for each
# $k_z$.

# %%
(well_state,) = layered.bound_states(-9, -6.01, k_y=0, k_z=0)
k = np.linspace(0, np.pi, 5)
guided = wired.dispersion(-8, -3, k_z=k, tol=1e-6)[:, 0]

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
left.bar(range(-1, 10), np.abs(well_state.wavefunction(mtis.box(range(-1, 10), 0, 0))[:, 0]) ** 2)
left.set(xlabel="depth x", ylabel=r"$|\psi|^2$", title=f"the well's state, E = {well_state.energy:.3f}")
fine = np.linspace(0, np.pi, 100)
right.fill_between(fine, -4 - 2 * np.cos(fine), 0, color="0.85", label="bulk")
right.plot(fine, well_state.energy + 2 - 2 * np.cos(fine), label="bottom of the well's band")
right.plot(k, guided, "o", color="C3", label="wire")
right.set(xlabel="$k_z$", ylabel="energy", ylim=(-8, -1))
right.legend(loc="upper left")
fig.savefig(FIGURES / "05_states.png")

# %% [markdown]
# ## The whole device
#
# At $E = -5$ the wire's mode, the well's band and the bulk all have states. We ask for four digits, since in three
# dimensions each further digit costs time. The clean wire's LDOS is flat. The tip at $z = -3$ and the impurity at
# $z = 3$ reflect the guided mode into standing waves, which do not fade along the wire. Their period is close to two
# sites, so it beats with the lattice.

# %%
energy, tol, along = -5.0, 1e-4, mtis.box(-2, 0, range(-15, 16))
ldos = device.ldos(energy, along, tol=tol)
fig, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.plot(range(-15, 16), ldos, "o-", label="device")
ax.plot(range(-15, 16), wired.ldos(energy, along, tol=tol), label="clean wire")
ax.set(xlabel="z", ylabel="LDOS on the wire", ylim=(0, 0.3))
ax.legend(ncols=2, loc="lower left")
fig.savefig(FIGURES / "05_ldos.png")

# %% [markdown]
# The crystal, with its layers and its wire, is the terminal `"bulk"`.

# %%
device.conductance_matrix(energy, tol=tol)

# %% [markdown]
# ## Keep the expensive part
#
# The integrals belong to `wired`, and all that is glued on it shares them. `save` writes them to a file along with the
# chain of verbs. After `load`, a different impurity costs a small matrix equation, and no new one-dimensional problem.

# %%
with tempfile.TemporaryDirectory() as folder:
    wired.save(Path(folder) / "wire.h5")
    restored = mtis.load(Path(folder) / "wire.h5")
before = restored.cache_info().solves
print("LDOS on a new impurity:", restored.glue({(-2, 0, 1): -0.7}).ldos(energy, (-2, 0, 1), tol=tol))
print(f"problems solved at first: {wired.cache_info().solves}; now: {restored.cache_info().solves - before}")

# %% [markdown]
# ## Exercise
#
# Lay a second wire three sites from the first, with another `add_wire`. Find the splitting of the two guided modes at
# $k_z = 0$. After what length has an electron passed from one wire to the other?
