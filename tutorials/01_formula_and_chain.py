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
# # A formula and a chain
#
# The retarded Green's function $G = 1/(E + i0 - H)$ says how a wave of energy $E$ spreads from one site to all the
# others. `mtis` computes it for crystals that really are infinite: there is no box, no grid of momenta and no
# broadening. We begin with the one crystal that is easy to solve by hand, and compare.
#
# Each tutorial runs as a notebook or as a script, and leaves its pictures in the folder `figures`.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

# %% [markdown]
# ## From a formula to a model
#
# Type the Hamiltonian as it stands in a book. Powers of $k$ become finite differences, and every unknown name is a
# parameter. The model shows the Hamiltonian $H_0$ of one cell and the hopping $V$ to the next.

# %%
mtis.discretize("A*k_x*sigma_x + (M - B*k_x**2)*sigma_z", params={"A": 1, "B": 1, "M": 0.5})

# %% [markdown]
# Sines and cosines are read as exact hoppings. Our chain has one orbital and the hopping $t = 1$, so its band fills
# $-2 < E < 2$.

# %%
model = mtis.discretize("2*t*cos(k_x)", params={"t": 1})
chain = mtis.BulkSystem(model)
model

# %% [markdown]
# ## The chain by hand
#
# With a source on site 0, the equation $(E - H)G = 1$ reads $E G_x - G_{x-1} - G_{x+1} = \delta_{x0}$. Away from the
# source $G_x \propto \lambda^{|x|}$ solves it if $\lambda + 1/\lambda = E$, and the source fixes the amplitude:
#
# $$G_x = \frac{\lambda^{|x|}}{1/\lambda - \lambda}.$$
#
# Of the two roots we need the one that decays or, inside the band, the one that travels away from the source.


# %%
def outgoing_root(energy):
    return (energy - np.sqrt(energy - 2 + 0j) * np.sqrt(energy + 2 + 0j)) / 2


x = np.arange(-15, 16)
fig, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for ax, energy in zip(axes, [1.7, 2.1]):
    root = outgoing_root(energy)
    by_hand = root ** np.abs(x) / (1 / root - root)
    computed = chain.green(energy, mtis.box(range(-15, 16)), (0,))[:, 0]
    print(f"E = {energy}: the largest difference is {np.abs(computed - by_hand).max():.0e}")
    for part, name, colour in [(np.real, "Re", "C0"), (np.imag, "Im", "C1")]:
        ax.plot(x, part(by_hand), color=colour, label=f"{name} G by hand")
        ax.plot(x, part(computed), "o", color=colour, markersize=4, label=f"{name} G by mtis")
    ax.set(xlabel="x", ylabel="$G_x$", title=f"E = {energy}")
axes[1].legend()
fig.savefig(FIGURES / "01_green.png")

# %% [markdown]
# Inside the band the wave never fades. Outside it, $G$ is real and dies within a few sites.
#
# ## Cut it, and add an impurity
#
# A system is built by a chain of verbs, and computes nothing until it is asked. `slice` keeps the half $x \ge 0$;
# `glue` makes a finite change, here the potential $U = 1.5$ on one site. A site is a tuple of integers.

# %%
half = chain.slice()
doped = chain.glue({(0,): 1.5})
doped

# %% [markdown]
# The local density of states (LDOS) is $-\mathrm{Im}\,G_{xx}/\pi$. By hand, the end of the half chain has
# $G_{00} = \lambda$, and Dyson's equation gives the impurity $G_{00} = 1/(1/\lambda - \lambda - U)$.

# %%
energies = np.linspace(-1.95, 1.95, 27)
root = outgoing_root(energies)
fig, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, system, by_hand in [
    ("infinite chain", chain, 1 / (1 / root - root)),
    ("end of the half chain", half, root),
    ("impurity", doped, 1 / (1 / root - root - 1.5)),
]:
    line = mtis.plot.spectrum(system, (-3, 3), (0,), label=name, ax=ax)
    ax.plot(energies, -by_hand.imag / np.pi, ".", color=line.get_color())
ax.set(ylim=(0, 0.8), title="lines: mtis; dots: by hand")
ax.legend()
fig.savefig(FIGURES / "01_ldos.png")

# %% [markdown]
# The infinite chain diverges at its band edges; the end of the half chain has a semicircle. The impurity's curve
# encloses less than one state. The rest has gone into a bound state at $E = \sqrt{4 + U^2} = 2.5$, a delta peak that
# no list of energies would hit. It has its own method.

# %%
states = doped.bound_states(-5, 5)
print(f"its weight on the impurity: {abs(states[0].wavefunction((0,))[0]) ** 2:.6f}; by hand, U/E = {1.5 / 2.5}")
states

# %% [markdown]
# ## Exercise
#
# Put the impurity on the end of the half chain, with `half.glue({(0,): U})`. Show by hand that it binds a state only
# for $|U| > 1$, at $E = U + 1/U$, and check both claims with `bound_states`.
