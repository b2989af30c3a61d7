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
# # Scattering rates on a Fermi surface
#
# Boltzmann's equation needs the rate at which an impurity scatters one Bloch state into another. The golden rule is
# exact for it, if the T-matrix stands in for the potential:
# $W_{k'k} = 2\pi\,|T_{k'k}|^2\,\delta(E_{k'} - E_k)$, for one impurity in each cell and $\hbar = 1$.
#
# The host is a square lattice, and the impurity a bar of three sites, so that the direction matters.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

model, energy = mtis.models.square(t=-1), -1.0
sheet, bar = mtis.BulkSystem(model), np.array([(-1, 0), (0, 0), (1, 0)])

# %% [markdown]
# ## The Fermi line
#
# Along each ray from the centre of the zone we find $k_F$. A point's weight is its share of the density of states,
# $k\,d\theta/(4\pi^2\,\partial E/\partial k)$, so the weights must add up to the LDOS.

# %%
angles = np.linspace(0, 2 * np.pi, 160, endpoint=False)
rays = np.column_stack([np.cos(angles), np.sin(angles)])
k_fermi = np.array([brentq(lambda k, ray=ray: model.bands(k * ray)[0] - energy, 0, np.pi, xtol=1e-14) for ray in rays])
momenta = k_fermi[:, None] * rays
velocities = 2 * np.sin(momenta)
weights = k_fermi * angles[1] / (4 * np.pi**2 * np.sum(velocities * rays, axis=1))
print(f"sum of the weights {weights.sum():.10f}; LDOS {sheet.ldos(energy, (0, 0)):.10f}")

# %% [markdown]
# ## The rates, and the optical theorem
#
# `t_matrix` is between sites, and plane waves turn it into $T_{k'k}$. All that is scattered must be missing from the
# wave that goes on: $\sum_{k'} W_{k'k} = -2\,\mathrm{Im}\,T_{kk}$. The two sides share no integral, so this is a sharp
# test. Born's approximation, $T \approx U$, has no imaginary part and fails it.

# %%
strength, waves = 1.5, np.exp(1j * bar @ momenta.T)
amplitudes = waves.conj().T @ sheet.glue(mtis.Onsite(strength, sites=bar)).t_matrix(energy, bar) @ waves
rates = 2 * np.pi * np.abs(amplitudes) ** 2
total, optical = weights @ rates, -2 * amplitudes.diagonal().imag
born = 2 * np.pi * weights @ np.abs(strength * waves.conj().T @ waves) ** 2
print(f"the optical theorem holds to {np.abs(total / optical - 1).max():.0e}")

degrees = np.degrees(angles)
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
fig.colorbar(left.pcolormesh(degrees, degrees, rates, cmap="magma"), label=r"$2\pi\,|T_{k'k}|^2$")
left.set(xlabel="direction of k in degrees", ylabel="direction of k'", aspect="equal")
right.plot(degrees, total, label="sum of the rates")
right.plot(degrees[::4], optical[::4], "k.", label=r"$-2\,\mathrm{Im}\,T_{kk}$")
right.plot(degrees, born, ":", label="Born")
right.set(xlabel="direction of k in degrees", ylabel=r"$1/\tau$", ylim=0)
right.legend(ncols=3, loc="lower center")
fig.savefig(FIGURES / "18_rates.png")

# %% [markdown]
# ## The resistivity
#
# The mean free paths solve $v_k = \sum_{k'} W_{k'k}\,(\Lambda_k - \Lambda_{k'})$, and the conductivity is
# $\sum_k v_k \Lambda_k\,\delta(E_k - E)$. Aligned bars hinder the current across them more than that along them.

# %%
paths = np.linalg.lstsq(np.diag(total) - rates * weights, velocities, rcond=1e-8)[0]
along, across = 1 / (weights @ (velocities * paths))
print(f"resistivity in hbar/e^2, divided by the impurities per cell: {along:.2f} along, {across:.2f} across")

# %% [markdown]
# ## Exercise
#
# Raise the strength to 100. Born's rates grow without bound: where do the true ones stop? Compare with `mtis.Vacancy`.
