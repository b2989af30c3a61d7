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
# # Poles, residues and integrals
#
# In a crystal, $G$ is the Fourier transform of $1/(E + i0 - H(k))$, which is singular on the whole Fermi surface. A
# sum over a grid of momenta therefore needs a broadening, and converges slowly. Here we watch how `mtis` does without:
# residues for the first momentum, and a quadrature that knows the singular points for the others.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtis

FIGURES = Path("figures")
FIGURES.mkdir(exist_ok=True)

# %% [markdown]
# ## The first momentum: residues
#
# With $\lambda = e^{ik}$, the transform for the chain with hopping 1 runs around the unit circle:
#
# $$G_x = \oint \frac{d\lambda}{2\pi i}\, \frac{\lambda^{x}}{E\lambda - \lambda^2 - 1}, \qquad x \ge 0.$$
#
# The poles are the chain's modes at the energy $E$. Those inside the circle count. In the band both lie *on* the
# circle, and $+i0$ decides: a small imaginary part of $E$ pulls in the mode that moves to the right.

# %%
chain = mtis.BulkSystem(mtis.models.chain())
fig, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained", sharey=True)
for ax, energy in zip(axes, [2.3, 1 + 0.4j, 1]):
    inner, outer = sorted(np.roots([-1, energy + 1e-12j, -1]), key=abs)
    residue = inner**3 / (energy - 2 * inner)
    print(f"E = {energy}: the residue is {residue:.8f}, and G_3 = {chain.green(energy, (3,), (0,))[0, 0]:.8f}")
    ax.add_patch(plt.Circle((0, 0), 1, fill=False, color="0.6"))
    ax.plot(inner.real, inner.imag, "o", label="counts")
    ax.plot(outer.real, outer.imag, "x", label="does not")
    ax.set(xlim=(-1.3, 2), ylim=(-1.4, 1.4), aspect="equal", xlabel=r"Re $\lambda$", title=f"E = {energy}")
axes[0].set_ylabel(r"Im $\lambda$")
axes[0].legend(loc="upper left")
fig.savefig(FIGURES / "02_poles.png")

# %% [markdown]
# With many orbitals the poles are the eigenvalues of a matrix problem, and the idea is the same.
#
# ## The second momentum: branch points
#
# At a fixed $k_y$ the square lattice is a chain at the energy $E - 2\cos k_y$. Passing `k_y=` keeps that momentum
# resolved, and so shows the function that remains to be integrated. At $E = 1$ the chain's band edge is crossed at
# $k_y = \pm 2\pi/3$. There two poles meet, and the integrand diverges as an inverse square root.
#
# Between two such branch points, the substitution $k_y = \text{middle} - \text{half width} \times \cos\theta$ makes it
# smooth. We try the midpoint rule in $k_y$ and in $\theta$.

# %%
sheet, energy, branch = mtis.BulkSystem(mtis.models.square()), 1.0, 2 * np.pi / 3


def integrand(k):
    return sheet.green(energy, (0, 0), k_y=k)[:, 0, 0]


def even_grid(count):
    return integrand(2 * np.pi * (np.arange(count) + 0.5) / count).mean()


def substituted(count):
    theta, total = np.pi * (np.arange(count // 2) + 0.5) / (count // 2), 0
    for middle, half_width in [(0, branch), (np.pi, np.pi - branch)]:
        total += half_width * np.mean(np.sin(theta) * integrand(middle - half_width * np.cos(theta))) / 2
    return total


exact = sheet.green(energy, (0, 0), tol=1e-11)[0, 0]
k, counts = np.linspace(-np.pi, np.pi, 800), np.array([4, 8, 12, 16, 24, 32, 48, 64, 128])
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.plot(k, integrand(k).real, k, integrand(k).imag)
left.legend(["Re", "Im"])
left.set(xlabel="$k_y$", ylabel="$G_{00}(k_y)$", ylim=(-3, 3))
for rule, name in [(even_grid, "even in $k_y$"), (substituted, r"even in $\theta$")]:
    right.loglog(counts, [abs(rule(count) - exact) for count in counts], "o-", label=name)
right.set(xlabel="points", ylabel="error of the integral")
right.legend()
fig.savefig(FIGURES / "02_branch_points.png")

# %% [markdown]
# The even grid hardly converges; the substitution gives twelve digits with 64 points. `mtis` finds the branch
# points itself, refines until `tol` is met, and can report its error.

# %%
value, error = sheet.green(0.5, (0, 0), return_error=True)
print(f"G = {value[0, 0]:.10f}, with an estimated error of {error:.0e}")

# %% [markdown]
# ## An edge state is a pole on the path
#
# Cut a quantum spin Hall insulator (the BHZ model with $A = B = M = 1$) and take $E = 0.3$, in its gap. No wave
# travels into the bulk, so the integrand's trace is real. Yet the edge conducts: each edge state is a pole on the real
# $k_y$ axis, and `contour` finds them.

# %%
edge, energy = mtis.BulkSystem(mtis.models.bhz()).slice(), 0.3
poles = edge.contour(energy)
k = np.linspace(-1, 1, 600)
trace = np.trace(edge.green(energy, (0, 0), k_y=k), axis1=1, axis2=2)
fig, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.plot(k, np.where(np.abs(trace) < 60, trace.real, np.nan), label="Re")
ax.plot(k, trace.imag, label="Im")
ax.vlines(poles, -40, 40, color="k", linestyle=":", label="edge states")
ax.set(xlabel="$k_y$", ylabel="Tr $G_{00}(k_y)$", ylim=(-40, 40))
ax.legend()
fig.savefig(FIGURES / "02_edge_poles.png")

# %% [markdown]
# Sampling the imaginary part would give an LDOS of zero. All of it comes from the poles: a state $\psi$ of velocity
# $v$ adds $|\psi|^2 / (2\pi |v|)$. The library includes these terms unasked.

# %%
from_poles = 0
for pole in poles:
    (state,) = edge.bound_states(energy - 0.01, energy + 0.01, k_y=pole)
    from_poles += np.sum(np.abs(state.wavefunction((0, 0))) ** 2) / (2 * np.pi * abs(state.velocity["y"]))
print(f"from the two poles: {from_poles:.8f}; from ldos: {edge.ldos(energy, (0, 0)):.8f}")

# %% [markdown]
# ## Exercise
#
# Draw the square lattice's integrand at $E = 0.3$, $0.1$ and $0.01$. What happens to the two branch points as $E$ goes
# to zero, and what does that do to the LDOS? Then ask for `sheet.ldos(0, (0, 0))` and read the reply.
