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
# # One-way transport along a Fermi arc
#
# The arc of the last tutorial carries electrons towards $+y$ only. To measure that, we put two metal rods on the
# surface: contact 1 stays at the origin, and tip 2 moves. The half-infinite crystal is a third terminal, `"bulk"`.
#
# Each rod has $5 \times 5$ sites, the on-site energy 3, the hopping $-1$ and the coupling 1. The size of a transmission
# depends on these choices; its direction does not. We work at $E = 0.02$, close to the nodes, where the bulk has few
# states, and with `tol=1e-4`.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

surface = mtis.BulkSystem(mtis.models.weyl()).slice()
energy, tol = 0.02, 1e-4


def device(y, z):
    """The surface with the contact at the origin and the tip at (y, z)."""
    pad = mtis.box(0, range(5), range(5))
    return surface.glue(mtis.Lead(pad, name="1", onsite=3), mtis.Lead(pad + np.array([0, y, z]), name="2", onsite=3))


device(25, 0).conductance_matrix(energy, tol=tol)

# %% [markdown]
# Off the diagonal, the entry in row $a$ and column $b$ is $-T_{ab}$, minus the transmission from $b$ to $a$. The matrix
# is far from symmetric: much goes from 1 to 2, and next to nothing comes back.
#
# ## Scanning the tip
#
# The tip starts downstream of the contact (A to B), leaves the line (B to C), travels back (C to D), and returns to
# the line upstream (D to E to F). The clean surface is integrated once, and every position reuses it.
#
# For the resistances, a current $I$ enters through 1 and leaves through 2, while the bulk floats.

# %%
path = [(y, 0) for y in (6, 12, 18, 24)]
path += [(30, z) for z in (0, 1, 2, 3, 4, 6, 9)]
path += [(y, 12) for y in (30, 15, 0, -15, -30)]
path += [(-30, z) for z in (9, 6, 4, 3, 2, 1, 0)]
path += [(y, 0) for y in (-24, -18, -12, -6)]
corners = {"A": (6, 0), "B": (30, 0), "C": (30, 12), "D": (-30, 12), "E": (-30, 0), "F": (-6, 0)}

matrices, resistances = [], []
for position in path:
    system = device(*position)
    matrices.append(system.conductance_matrix(energy, tol=tol))
    resistances.append([system.resistance(energy, source="1", drain="2", probes=(a, "bulk"), tol=tol) for a in "12"])


def draw_transmissions(ax, x, matrices):
    for (drain, source), label in {(2, 1): "1 to 2", (1, 2): "2 to 1", (0, 1): "1 to bulk"}.items():
        ax.plot(x, -np.array(matrices)[:, drain, source], "o-", markersize=4, label=label)
    ax.set_ylabel("transmission")
    ax.legend()


fig, (top, middle, bottom) = plt.subplots(3, figsize=(7, 7), layout="constrained", height_ratios=[2, 3, 3])
top.plot(*np.transpose(path), ".-", color="0.4")
top.add_patch(plt.Rectangle((-2.5, -2.5), 5, 5, color="C1"))
for name, corner in corners.items():
    top.annotate(name, corner, xytext=(3, 4), textcoords="offset points")
top.set(xlabel="y", ylabel="z", ylim=(-4, 16), aspect="equal", title="the tip's path around the contact")
draw_transmissions(middle, range(len(path)), matrices)
bottom.plot(resistances, "o-", markersize=4, label=[r"$(V_1 - V_\mathrm{bulk})/I$", r"$(V_2 - V_\mathrm{bulk})/I$"])
bottom.set(xlabel="position of the tip", ylabel="resistance in $h/e^2$")
bottom.legend()
for ax in (middle, bottom):
    ax.set_xticks([path.index(corner) for corner in corners.values()], list(corners))
fig.savefig(FIGURES / "08_scan.png")

# %% [markdown]
# At A the rods almost touch, and a little current goes both ways. From there to B the transmission from 1 to 2 settles
# on a plateau, and that from 2 to 1 vanishes. Nine sites off the line the plateau is gone too, and all that the contact
# injects is lost to the crystal. From E to F the two rods have swapped their roles. The voltages tell the same story:
# only the rod that lies downstream notices the other.
#
# ## Away from the nodes
#
# At a higher energy the bulk has more states, and they take a growing share of the current. Transport between the rods
# stays one-way. Each energy needs new integrals, so we take only a few.

# %%
energies = [0.02, 0.1, 0.2, 0.3]
fig, ax = plt.subplots(figsize=(5.5, 3.3), layout="constrained")
draw_transmissions(ax, energies, device(25, 0).conductance_matrix(energies, tol=tol))
ax.set(xlabel="energy", title="the tip at y = 25, z = 0")
fig.savefig(FIGURES / "08_energy.png")

# %% [markdown]
# ## Exercise
#
# Put a third rod halfway between the two, and see how much of the beam it takes. Then check Onsager's relation: with
# `beta=-1`, which reverses time, the conductance matrix must become its transpose.
