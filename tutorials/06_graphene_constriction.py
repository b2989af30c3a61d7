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
# # A graphene constriction
#
# A perfect ribbon conducts in steps: each open channel transmits exactly one. Calculations usually continue the ribbon
# for ever and call that the electrodes. In a real sample it opens into wide sheets, and a wave can be reflected at
# either mouth. We compare the two, with true half planes as the electrodes.
#
# The hopping is $t = 1$ and there is no spin. A rectangular cell of four atoms makes a cut across $x$ a zigzag edge and
# a cut across $y$ an armchair edge. The ribbon is 7 cells (14 rows of atoms) wide, which is metallic, and 6 cells long.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

bond = 1 / np.sqrt(3)
graphene = mtis.Model(
    {
        (0, 0): [[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0]],
        (1, 0): [[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0]],
        (0, 1): [[0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]],
    },
    lattice=[[3 * bond, 0], [0, 1]],
    positions=[[0, 0], [bond / 2, 0.5], [1.5 * bond, 0.5], [2 * bond, 0]],
    labels="ABAB",
)
length, width = 6, 7
sheet = mtis.BulkSystem(graphene)
strip = sheet.slice("y", 0, width)


def between(electrode):
    """The short ribbon, between the two halves of ``electrode``."""
    return strip.slice("x", 0, length).glue(
        mtis.Attach(electrode.slice(stop=0), name="left"), mtis.Attach(electrode.slice(start=length), name="right")
    )


constriction, ribbon = between(sheet), between(strip)
fig, ax = plt.subplots(figsize=(7, 4), layout="constrained")
mtis.plot.geometry(constriction, ax=ax)
fig.savefig(FIGURES / "06_geometry.png")

# %% [markdown]
# ## Transmission and noise
#
# The two mouths act as the mirrors of a cavity, and the steps turn into resonances. The ribbon's channels remain an
# upper bound. Towards $E = 0$ the sheets run out of states that could carry the current away: the mirrors become
# nearly perfect, and only a sharp resonance gets through.
#
# A channel that is only partly open splits the stream of electrons at random, which makes shot noise
# $\sum_n T_n(1 - T_n)$. Its ratio to the transmission, the Fano factor, is zero for the perfect ribbon.

# %%
energies, ends = np.linspace(0.07, 0.95, 200) ** 2, {"source": "left", "drain": "right", "tol": 1e-5}
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
for name, system in [("perfect ribbon", ribbon), ("between two sheets", constriction)]:
    transmission = system.transmission(energies, **ends)
    left.plot(energies, transmission, label=name)
    right.plot(energies, system.shot_noise(energies, **ends) / transmission)
left.set(xlabel="energy", ylabel="transmission")
right.set(xlabel="energy", ylabel="Fano factor")
left.legend()
fig.savefig(FIGURES / "06_transmission.png")

# %% [markdown]
# ## Where the current flows
#
# The states that come in from the left sheet converge on the ribbon and fan out behind it. A site in an attached part
# starts with the part's name.

# %%
sites = [(x, y) for x in range(length) for y in range(width)]
sites += [("left", x, y) for x in range(-6, 0) for y in range(-7, width + 7)]
sites += [("right", x, y) for x in range(length, length + 6) for y in range(-7, width + 7)]
fig, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
mtis.plot.current_map(constriction, 0.3, sites, source="left", tol=1e-5, ax=ax)
fig.savefig(FIGURES / "06_current_map.png")

# %% [markdown]
# ## A finite bias
#
# `current` integrates the transmission between the Fermi functions of the two sheets. The bias sets their chemical
# potentials, here around $\mu = 0.3$, and does not change the Hamiltonian. A temperature averages over the resonances.

# %%
biases = np.array([0.02, 0.1, 0.2, 0.3])
fig, ax = plt.subplots(figsize=(5, 3.3), layout="constrained")
for temperature in [0, 0.02]:
    currents = [
        constriction.current({"left": 0.3 + bias / 2, "right": 0.3 - bias / 2}, temperature=temperature, tol=1e-2)
        for bias in biases
    ]
    ax.plot(biases, [current["left"] for current in currents] / biases, "o-", label=f"temperature {temperature}")
ax.set(xlabel="bias eV", ylabel="I/V in $e^2/h$")
ax.legend()
fig.savefig(FIGURES / "06_bias.png")

# %% [markdown]
# ## Exercise
#
# Double the length: how does the spacing of the resonances change? Then make the ribbon 6 cells wide, which opens a
# gap, and find how the transmission at $E = 0.05$ falls with the length.
