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
# # A self-consistent loop: the magnetism of a zigzag edge
#
# Graphene's zigzag edge has a flat band at the Fermi energy, so the weakest repulsion $U$ makes it magnetic. In the
# mean field, an electron feels the potential $U(n - 1/2)$ of the other spin. mtis gives the densities $n$ for a
# potential, and SciPy finds the potential that gives itself back.
#
# At half filling $n_\uparrow + n_\downarrow = 1$ on every atom. So one spin is enough: with the moment
# $m = n_\uparrow - n_\downarrow$, it feels $-Um/2$. We let the first six cells respond; behind them the sheet is clean.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import anderson

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

edge, cells = mtis.BulkSystem(mtis.models.graphene(t=-1)).slice(), mtis.box(range(6), 0)
repulsion, temperature = 1.2, 0.01


def polarised(moments):
    """The edge as a spin up sees it. ``moments`` has a row for each cell, and a column for each atom."""
    return edge.add_layer(mtis.Onsite(-repulsion / 2 * moments[..., None] * np.eye(2), sites=cells))


# %% [markdown]
# ## The loop
#
# Anderson's method mixes the last few guesses so that their residuals cancel. Each residual is one call of `density`,
# which includes the states that are bound to the edge. `tol` must be finer than the residual that we ask for.

# %%
history = []


def residual(moments):
    up = polarised(moments).density(0, cells, temperature=temperature, by_orbital=True, tol=1e-6)
    history.append(np.abs(2 * up - 1 - moments).max())
    return 2 * up - 1 - moments


guess = np.zeros((len(cells), 2))
guess[0, 0] = 0.3
moments = anderson(residual, guess, alpha=1.0, f_tol=1e-5, line_search=None)
print(f"{len(history)} steps; the outermost atom has {moments[0, 0]:.3f}, and the edge {moments.sum():.3f} a cell")

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
left.semilogy(history, "o-")
left.set(xlabel="step", ylabel="largest residual")
right.bar(np.arange(moments.size), moments.ravel(), color=["C3", "C0"])
right.set(xlabel="row of atoms", ylabel="moment")
fig.savefig(FIGURES / "19_moments.png")

# %% [markdown]
# The two sublattices have opposite moments. The sum is close to 1/3 a cell, the share of the zone that the flat band
# covers; the temperature and the cells that we left out take a little of it.
#
# ## The bands of each spin
#
# The flat band has split. That of the spin up is full, and that of the spin down is empty.

# %%
fig, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained", sharey=True)
for ax, (name, sign) in zip(axes, [("up", 1), ("down", -1)]):
    mtis.plot.surface_spectrum(polarised(sign * moments), np.linspace(-0.6, 0.6, 80), "G X", points=80, ax=ax)
    ax.set_title(f"spin {name}")
fig.savefig(FIGURES / "19_bands.png")

# %% [markdown]
# ## Exercise
#
# Raise the temperature until the moments vanish, starting each loop from the last solution. Then dope the edge: the two
# spins now need a density each.
