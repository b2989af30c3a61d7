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
# # Steps on a surface, and the end of a chain
#
# With `start=` or `stop=`, a layer or a wire covers only half of its plane or line. It is still infinite: no length is
# cut off, and nothing comes back from a second step or a second end. Each momentum along a step is a problem of its
# own, so the two steps below take about a minute.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

distance = np.arange(1, 21)


def ripples(step, flat, energy):
    """The relative change of the LDOS on the lower terrace."""
    return step.ldos(energy, mtis.box(0, distance, 0), tol=1e-3) / flat.ldos(energy, (0, 0, 0), tol=1e-5) - 1


# %% [markdown]
# ## An ordinary surface state
#
# The outermost atoms of a cubic crystal have a lower energy, which binds a band of surface states below those of the
# bulk. For $y < 0$ there is one more layer. The step reflects the surface state, and the standing wave has the wave
# vector $2k_F$. Waves that arrive at an angle wash it out only slowly, as $y^{-1/2}$.

# %%
face, outermost = mtis.BulkSystem(mtis.models.cubic(t=-1)).slice(), -3.0
flat = face.add_layer({(0, 0, 0): outermost})
step = (
    face.add_layer(along="y", stop=0)
    .add_layer({(-1, 0, 0): outermost}, along="y", stop=0)
    .add_layer({(0, 0, 0): outermost}, along="y", start=0)
)
ordinary = ripples(step, flat, -6.8)

# %% [markdown]
# ## A topological insulator
#
# Its surface state cannot be sent straight back, and the waves that arrive head on are the ones that reach farthest.
# The others leave a standing wave that falls as $y^{-3/2}$. Both states have $k_F \approx 0.75$. In this
# isotropic model a bare step hardly reflects at all, so we give the atoms on its edge a potential.

# %%
flat = mtis.BulkSystem(mtis.models.topological_insulator()).slice()
step = flat.add_layer(along="y", stop=0).add_wire({(-1, -1, 0): 5.0}, along="z")
topological = ripples(step, flat, 0.7)

fig, axes = plt.subplots(1, 2, figsize=(10, 3.3), layout="constrained")
cases = [("ordinary", ordinary, 1), ("topological", topological, 3)]
for ax, (name, change, halves) in zip(axes, cases):
    decay = distance ** (-halves / 2)
    envelope = decay * np.abs(change / decay)[10:].max()
    ax.plot(distance, change, ".-")
    ax.fill_between(distance, -envelope, envelope, color="0.9", label=f"$y^{{-{halves}/2}}$")
    ax.set(xlabel="distance y from the step", title=name, ylim=np.array([-1, 1]) * envelope[0])
    ax.legend()
axes[0].set_ylabel("relative change of the LDOS")
fig.savefig(FIGURES / "16_standing_waves.png")

# %% [markdown]
# ## One Majorana state
#
# A finite magnetic chain on a superconductor has a Majorana state at each end, and the two split into a pair of levels.
# Half a chain has a single state, at exactly zero energy, and half electron and half hole on every site. The model is
# that of the tutorial on superconductors.

# %%
host = mtis.BulkSystem(mtis.models.rashba(alpha=1.0).bdg(0.5, mu=1.0))
chain = host.add_wire({(0, 0): np.diag([2.5, -2.5])}, start=0)
(state,) = chain.bound_states(-0.02, 0.02, tol=1e-3)
sites = mtis.box(range(-4, 5), range(-6, 25))
weights = np.abs(state.wavefunction(sites)) ** 2
electron, hole = weights[..., :2].sum(axis=-1), weights[..., 2:].sum(axis=-1)
print(f"E = {state.energy:.0e}; in view: electron {electron.sum():.3f}, hole {hole.sum():.3f}")

fig, ax = plt.subplots(figsize=(8, 2.8), layout="constrained")
fig.colorbar(ax.pcolormesh(sites[..., 1], sites[..., 0], np.sqrt(electron + hole), cmap="magma"), label=r"$|\psi|$")
ax.plot(range(25), np.zeros(25), "c.", markersize=3)
ax.set(xlabel="y", ylabel="x", aspect="equal")
fig.savefig(FIGURES / "16_majorana.png")

# %% [markdown]
# ## Exercise
#
# Give `k_z=0` to `ldos` at the topological step, and see that the wave which arrives head on makes no ripple at all.
# Then give the chain a `stop` as well, and follow the splitting of its two Majorana states with its length.
