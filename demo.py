"""Three infinite systems, from their formulas to a figure. `make demo` runs this."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import SymLogNorm

import mtis

BHZ = "A*(k_x*sigma_x - k_y*sigma_y) + (M - B*(k_x**2 + k_y**2))*sigma_z"
WEYL = """
    tau_z*(t*(sigma_x*sin(k_x) + sigma_y*sin(k_y)) + t_z*sigma_z*sin(k_z))
    + (mu_0 + t*(2 - cos(k_x) - cos(k_y)) + t_z*(1 - cos(k_z)))*tau_x + beta*sigma_z/2
"""


def friedel(ax):
    """The ripples that a weak impurity makes in an infinite sheet, near the top of its band."""
    sheet = mtis.BulkSystem(mtis.discretize("2*(cos(k_x) + cos(k_y))"))
    view = mtis.box(range(-60, 61), range(-60, 61))
    mtis.plot.ldos_map(sheet.glue({(0, 0): 0.05}), 3.95, view, reference=sheet, ax=ax)
    ax.set_title("Friedel oscillations\nsquare lattice, impurity 0.05, E = 3.95")


def quantum_spin_hall_edge(ax):
    """Only the edge has states in the gap."""
    bulk = mtis.BulkSystem(mtis.discretize(BHZ, params={"A": 1, "B": 1, "M": 1}))
    edge, energies = bulk.slice(), np.linspace(-2, 2, 400)
    for depth in (0, 1, 3):
        mtis.plot.spectrum(edge, energies, (depth, 0), label=f"depth {depth}", ax=ax)
    mtis.plot.spectrum(bulk, energies, (0, 0), label="bulk", ax=ax).set(color="k", linewidth=1)
    ax.set(title="Quantum spin Hall edge\nBHZ model, one spin", xlim=(-2, 2), ylim=(0, 0.8), box_aspect=1)
    ax.legend(frameon=False, loc="upper center")


def weyl_surface(ax):
    """An impurity scatters the electrons of the Fermi arc."""
    model = mtis.discretize(WEYL, params={"t": 2, "t_z": 1, "mu_0": -0.1, "beta": 1})
    surface = mtis.BulkSystem(model).slice()
    view = mtis.box(0, range(-25, 26), range(-25, 26))
    artist = mtis.plot.ldos_map(surface.glue({(0, 0, 0): 2.0}), 0.6, view, reference=surface, tol=1e-7, ax=ax)
    artist.set_norm(SymLogNorm(1e-6, vmin=-1e-3, vmax=1e-3))
    ax.set_title("Surface of a Weyl semimetal\nimpurity 2, E = 0.6")


def main():
    figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
    for draw, ax in zip((friedel, quantum_spin_hall_edge, weyl_surface), axes):
        draw(ax)
    path = Path("figures/demo.png").resolve()
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"The figure is in {path}")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    main()
