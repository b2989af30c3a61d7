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
# # The quantum spin Hall edge
#
# A quantum spin Hall insulator has a gap in its bulk, but every edge carries two states that cross the gap: one spin
# runs one way and the other spin the other. A ribbon has two edges, whose states overlap and open a small false gap.
# A half plane has just one.
#
# We use the model of Bernevig, Hughes and Zhang with $A = B = M = 1$ and $C = D = 0$. Its gap is $|E| < 0.82$.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

model = mtis.models.bhz(A=1, B=1, M=1)
bulk = mtis.BulkSystem(model)
edge = bulk.slice()
model

# %% [markdown]
# ## The spectrum of the edge
#
# The momentum along the edge is conserved. In grey is the continuum of bulk states as the outermost cell sees it; in
# red are the bound states, found exactly. The sign of $M$ decides whether they cross the gap.

# %%
fig, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for ax, mass in zip(axes, [1, -1]):
    system = mtis.BulkSystem(model.with_params(M=mass)).slice()
    mtis.plot.surface_spectrum(system, np.linspace(-3.5, 3.5, 200), [-2, 2], points=100, ax=ax)
    ax.set_title(f"M = {mass}: {'topological' if mass > 0 else 'trivial'}")
fig.savefig(FIGURES / "04_spectrum.png")

# %% [markdown]
# The two states at one momentum have opposite velocities. The first two orbitals have spin up, the others spin down.

# %%
spin = np.diag([1, 1, -1, -1])
for state in edge.bound_states(-0.9, 0.9, k_y=0.3):
    weights = np.abs(state.wavefunction(mtis.box(range(40), 0))) ** 2
    print(f"E = {state.energy:+.4f}, velocity {state.velocity['y']:+.4f}, spin {np.sum(weights @ spin):+.4f}")

# %% [markdown]
# ## Against energy and against depth
#
# Without `k_y` the library integrates over it, edge states included. In the gap the bulk's LDOS is exactly zero, while
# the edge's is not. That weight dies within a few cells. At the two energies in the band, the LDOS instead
# oscillates towards the bulk's value.

# %%
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
mtis.plot.spectrum(bulk, (-3, 3), (0, 0), label="bulk", points=200, ax=left)
mtis.plot.spectrum(edge, (-3, 3), (0, 0), label="outermost cell", points=200, ax=left)
left.legend()
for energy, colour in [(0.3, "C2"), (0.9, "C3"), (1.5, "C4")]:
    right.plot(edge.ldos(energy, mtis.box(range(16), 0)), "o-", color=colour, markersize=4, label=f"E = {energy}")
    right.axhline(bulk.ldos(energy, (0, 0)), color=colour, linestyle=":")
right.set(xlabel="depth x", ylabel="LDOS", title="dotted: the bulk")
right.legend()
fig.savefig(FIGURES / "04_ldos.png")

# %% [markdown]
# ## No way back
#
# To turn round, an electron must flip its spin. A potential cannot do that, so it leaves no standing wave along the
# edge. A magnetic impurity can. The incoming and the reflected wave have opposite spins, so they interfere not in the
# charge but in the transverse spin, which `operator=` selects. These ripples never fade, as the edge is
# one-dimensional.

# %%
flip = np.kron([[0, 1], [1, 0]], np.diag([1, 0]))  # flips the spin in the first of the two bands
y, sites = range(-40, 41), mtis.box(0, range(-40, 41))
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
for name, impurity in [("potential", 1.0), ("magnetic", flip)]:
    doped = edge.glue({(0, 0): impurity})
    left.plot(y, doped.ldos(0.3, sites), label=name)
    right.plot(y, doped.ldos(0.3, sites, operator=flip))
left.set(xlabel="y", ylabel="LDOS at E = 0.3", title="charge")
right.set(xlabel="y", title="transverse spin")
left.legend()
fig.savefig(FIGURES / "04_impurity.png")

# %% [markdown]
# ## Exercise
#
# Take $M = 0.2$ and a ribbon, `slice("x", 0, width)`. Use `bound_states` at `k_y=0` to find its false gap against the
# width, and compare the decay length with that of the LDOS in the half plane.
