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
# # Superconductors: Shiba, Majorana, Andreev and Josephson
#
# A superconductor mixes electrons and holes. `model.bdg(pairing, mu)` doubles a model accordingly, with all the
# electron orbitals first and then the holes, and energies then count from the chemical potential. Everything else works
# as before. States in the gap reach over a coherence length, often hundreds of sites, so an infinite host helps.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

SIGMA_0, SIGMA_Z = np.eye(2), np.diag([1.0, -1.0])

# %% [markdown]
# ## A Shiba state
#
# A magnetic impurity $J\sigma_z$ weakens the pairs around it and binds a state in the gap, seen at $\pm E$. As $J$
# grows the two levels cross zero, where the ground state captures one unpaired electron. The host is a square lattice
# with $t = 1$, $\mu = -1$ and $\Delta = 0.2$. A matrix on the electron orbitals is extended to the holes for us. The
# state's tails follow the diagonals, along which most electrons at the Fermi level move.

# %%
gap = 0.2
host = mtis.BulkSystem(mtis.models.s_wave(mu=-1, Delta=gap, dim=2))
couplings = np.linspace(0.5, 5, 10)
pairs = [host.glue({(0, 0): J * SIGMA_Z}).bound_states(-0.98 * gap, 0.98 * gap, tol=1e-5) for J in couplings]

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(couplings, [[state.energy / gap for state in pair] for pair in pairs], "o", color="C0")
left.set(xlabel="J", ylabel=r"$E/\Delta$", ylim=(-1, 1))
sites = mtis.box(range(-20, 21), range(-20, 21))
weight = np.sum(np.abs(pairs[2][1].wavefunction(sites)) ** 2, axis=-1)
fig.colorbar(right.pcolormesh(sites[..., 0], sites[..., 1], weight, norm="log", cmap="magma"), label=r"$|\psi|^2$")
right.set(xlabel="x", ylabel="y", aspect="equal", title=f"J = {couplings[2]}")
fig.savefig(FIGURES / "13_shiba.png")

# %% [markdown]
# ## A magnetic wire and its Majorana ends
#
# In a row of moments the Shiba states form a band. Spin-orbit coupling in the host opens a gap where that band crosses
# zero, and the row becomes a topological superconductor. A finite piece then has one Majorana state at each end;
# together they make a pair of levels close to zero. Here the host is a Rashba gas with $\alpha = 1$, $\mu = 1$ and
# $\Delta = 0.5$, and $J = 2.5$. Beyond $k_y \approx 2$ the wire's band leaves the window that we search, which ends
# just short of $\pm\Delta$.

# %%
host = mtis.BulkSystem(mtis.models.rashba(alpha=1.0).bdg(0.5, mu=1.0))
k = np.linspace(0, np.pi, 41)
bands = host.add_wire({(0, 0): 2.5 * SIGMA_Z}).dispersion(-0.49, 0.49, k_y=k, tol=1e-6)
states = host.glue({(0, y): 2.5 * SIGMA_Z for y in range(40)}).bound_states(-0.02, 0.02, tol=1e-6)
sites = mtis.box(range(-6, 7), range(-6, 46))
weight = np.sum(np.abs(states[-1].wavefunction(sites)) ** 2, axis=-1)

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained", width_ratios=[1, 2])
left.plot(k, bands, ".", color="C0")
left.set(xlabel="$k_y$", ylabel="energy", title="the endless wire")
picture = right.pcolormesh(sites[..., 1], sites[..., 0], np.sqrt(weight), cmap="magma")
fig.colorbar(picture, label=r"$|\psi|$", shrink=0.6)
right.set(xlabel="y", ylabel="x", aspect="equal", title=f"40 moments: E = {states[-1].energy:.1e}")
fig.savefig(FIGURES / "13_majorana.png")

# %% [markdown]
# ## Andreev reflection
#
# Below the gap an electron can enter a superconductor only with a partner, and a hole goes back. A clean contact thus
# conducts twice as well as in the normal state; a barrier of strength $Z$ turns it into a probe of the density of
# states. The formula of Blonder, Tinkham and Klapwijk (BTK) holds for a gap far below the bandwidth, so we take a chain
# with $\Delta = 0.001$.
#
# A Majorana state reflects perfectly at zero bias, however weak the contact: its peak always reaches $2e^2/h$.

# %%
gap = 1e-3
chain = mtis.Model({(1,): -SIGMA_0})
superconductor, metal = mtis.BulkSystem(chain.bdg(gap)), mtis.BulkSystem(chain.bdg(0))


def btk(x, z):
    below = 2 / (x**2 + (1 - x**2) * (1 + 2 * z**2) ** 2)
    above = 2 * x / (x + np.sqrt(np.abs(x**2 - 1)) * (1 + 2 * z**2))
    return 2 * np.where(x < 1, below, above)


fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
x, fine = np.arange(0.04, 2.5, 0.1), np.linspace(0.001, 2.5, 1000)
for z in [0, 0.5, 1.5]:
    junction = superconductor.slice().glue(mtis.Attach(metal.slice(stop=0), name="metal"), {(0,): 2 * z * SIGMA_0})
    (line,) = left.plot(fine, btk(fine, z), label=f"Z = {z}")
    left.plot(x, junction.andreev_conductance(x * gap, "metal", tol=1e-6), ".", color=line.get_color())
left.set(xlabel=r"$eV/\Delta$", ylabel="dI/dV in $e^2/h$", title="dots: mtis; lines: BTK")

kitaev, biases = mtis.BulkSystem(mtis.models.p_wave(mu=-1, Delta=0.5, dim=1)).slice(), np.linspace(-0.3, 0.3, 301)
for coupling in [0.15, 0.3]:
    probed = kitaev.glue(mtis.Lead((0,), name="tip", coupling=coupling))
    right.plot(biases, probed.andreev_conductance(biases, "tip", tol=1e-4), label=f"coupling {coupling}")
right.set(xlabel="eV", title="the end of a p-wave chain")
left.legend()
right.legend()
fig.savefig(FIGURES / "13_andreev.png")

# %% [markdown]
# ## The Josephson current
#
# A difference of phase between two superconductors drives a current with no voltage. We join two half chains, and then
# two half planes along their whole edge, by a hopping $t_c$; $\mu = -0.5$, $\Delta = 0.02$, and the temperature is
# $\Delta/20$. In units of $G_N \Delta/4$, with the normal transmission $G_N$, a weak link follows Ambegaokar and
# Baratoff's $\sin\phi$, less some 6% because the gap is not negligible beside the bandwidth. A perfect one gives
# $2\sin(\phi/2)$, until the temperature rounds off the jump at $\pi$.

# %%
gap, mu, phases = 0.02, -0.5, np.pi * np.array([0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.85, 0.93, 1])


def link(model, hopping):
    half, origin = mtis.BulkSystem(model).slice(), (0,) * model.dim
    return half.add_layer(mtis.Attach(half, name="right", coupling={(origin, origin): hopping * SIGMA_0}))


fig, axes = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained", sharey=True)
plane, fine = mtis.Model({(1, 0): -SIGMA_0, (0, 1): -SIGMA_0}), np.linspace(0, np.pi, 100)
for ax, normal, title in zip(axes, [chain, plane], ["two half chains", "two half planes, per cell"]):
    for hopping in [0.1, 1.0]:
        unit = link(normal, hopping).transmission(mu, source="bulk", drain="right") * gap / 4
        current = link(normal.bdg(gap, mu=mu), hopping).josephson_current(
            phases, "right", temperature=gap / 20, tol=1e-6
        )
        ax.plot(phases / np.pi, current / unit, "o", label=f"$t_c$ = {hopping}")
    ax.plot(fine / np.pi, np.sin(fine), "k:", fine / np.pi, 2 * np.sin(fine / 2), "k:")
    ax.set(xlabel=r"$\phi/\pi$", title=title)
axes[0].set_ylabel(r"current in $G_N \Delta/4$")
axes[0].legend()
fig.savefig(FIGURES / "13_josephson.png")

# %% [markdown]
# ## Exercise
#
# Find the wire's gap at $k_y = 0$ against $J$. Where it closes, the topology changes: check that a chain of 40 moments
# has its pair of levels near zero on one side only. Then find the Shiba state in a three-dimensional host, with
# `dim=3`.
