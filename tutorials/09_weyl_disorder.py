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
# # Disorder on a Weyl surface
#
# An electron on the Fermi arc cannot be scattered backwards, as the surface has no state that runs that way. Impurities
# can only push it sideways, or into the bulk. So one-way transport should survive disorder. We test that on many
# samples, which is affordable because they all share the integrals of the clean surface.
#
# Two rods of $3 \times 3$ sites stand 20 sites apart along $y$. Around them, 15 impurities cover 5% of a patch of the
# surface. The energy is $E = 0.2$, where the bulk already has states to scatter into, and `tol=1e-3`.

# %%
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

surface = mtis.BulkSystem(mtis.models.weyl()).slice()
device = surface.glue(
    mtis.Lead(mtis.box(0, range(-11, -8), range(-1, 2)), name="1", onsite=3),
    mtis.Lead(mtis.box(0, range(9, 12), range(-1, 2)), name="2", onsite=3),
)
patch = [(0, y, z) for y in range(-16, 17) for z in range(-4, 5)]


def measure(system):
    """The transmissions from 1 to 2, from 2 to 1, and from 1 to the bulk."""
    matrix = system.conductance_matrix(0.2, tol=1e-3)
    return -matrix[[2, 1, 0], [1, 2, 1]]


clean = measure(device)
solved_when_clean = surface.cache_info().solves
print("clean transmissions:", clean.round(4))

# %% [markdown]
# ## Two kinds of disorder
#
# The first shifts the energy of all four orbitals of a site by $w$. The second adds
# $w \sum_{ij} h_{ij}\,\tau_i \sigma_j$, with each $h_{ij}$ drawn from $[-1, 1]$, and so leaves no symmetry intact. A
# sample is any function from a random generator to changes.

# %%
PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
PRODUCTS = np.array([np.kron(tau, sigma) for tau in PAULI for sigma in PAULI])


def places(rng):
    return [patch[index] for index in rng.choice(len(patch), 15, replace=False)]


def potentials(strength, rng):
    return dict.fromkeys(places(rng), strength)


def random_matrices(strength, rng):
    return {site: strength * np.tensordot(rng.uniform(-1, 1, 16), PRODUCTS, 1) for site in places(rng)}


# %% [markdown]
# `disorder_average` returns the mean, its standard error and each sample. With one seed for all strengths, each of the
# 20 thin lines follows one arrangement of impurities as it grows stronger.

# %%
strengths = [0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4]
fig, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
for ax, draw, title in zip(axes, [potentials, random_matrices], ["potentials", "random matrices"]):
    averages = [device.disorder_average(partial(draw, w), measure, samples=20, seed=1) for w in strengths]
    means, errors, samples = map(np.array, zip(*averages))
    for i, label in enumerate(["1 to 2", "2 to 1", "1 to bulk"]):
        ax.plot(strengths, samples[:, :, i], color=f"C{i}", linewidth=0.5, alpha=0.4)
        ax.errorbar(strengths, means[:, i], errors[:, i], color=f"C{i}", marker="o", label=label)
        ax.axhline(clean[i], color=f"C{i}", linestyle=":")
    ax.set(xlabel="strength w", title=f"{title} (dotted: clean)")
axes[0].set_ylabel("transmission")
axes[0].legend()
fig.savefig(FIGURES / "09_disorder.png")

# %% [markdown]
# Weak impurities do almost nothing. Strong ones, comparable to the hoppings, make the samples differ widely, but move
# the mean little. The transmission backwards stays close to zero in every sample: disorder does not turn the current
# round.
#
# ## What the samples cost
#
# `cache_info` counts the one-dimensional problems that were solved, one for each point $(k_y, k_z)$ of an integral.

# %%
print(f"the clean device: {solved_when_clean} problems")
print(f"{2 * 20 * len(strengths)} samples: {surface.cache_info().solves - solved_when_clean} more")

# %% [markdown]
# ## Exercise
#
# Replace the impurities by missing atoms, with `mtis.Vacancy(places(rng))`. Then cut a trench of vacancies right across
# the beam. Does the current stop, or dive underneath?
