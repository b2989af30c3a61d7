import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
from reference import close

import mtis
from mtis import Attach, BulkSystem, Lead, Vacancy, box, models, plot


def labelled(artist, bar=True):
    ax = artist.axes
    return ax.get_xlabel() and ax.get_ylabel() and (not bar or artist.colorbar.ax.get_ylabel())


def test_bands():
    _, ax = plt.subplots()
    artist = plot.bands(models.square(), [("G", (0, 0)), ("X", (np.pi, 0)), ("G", (0, 0))], ax=ax)
    (band,) = artist.get_segments()
    assert (
        artist.axes is ax
        and labelled(artist, False)
        and band[[0, -1], 1].tolist() == [4, 4]
        and abs(band[:, 1].min()) < 1e-12
    )


def test_the_honeycomb_is_mapped_atom_by_atom():
    system, sites = BulkSystem(models.graphene()).glue(Vacancy((0, 0), [0])), box(range(-2, 3), range(-2, 3))
    artist = plot.ldos_map(system, 0.3, sites)
    close(artist.get_array().reshape(2, 5, 5).sum(axis=0), system.ldos(0.3, sites))
    assert artist.get_paths()[25 + 12].contains_point(system.model.positions[1], radius=-0.1)
    assert labelled(artist) and artist.get_array()[12] == 0


def test_currents_leave_the_tip():
    system = BulkSystem(models.square()).glue(Lead((0, 0), name="$tip"))
    arrows = plot.current_map(system, 1.0, box(range(-3, 4), range(-3, 4)), source="$tip")
    assert labelled(arrows) and (arrows.U * arrows.X + arrows.V * arrows.Y).min() > -1e-6


def test_surface_spectrum_draws_the_exact_states():
    artist = plot.surface_spectrum(BulkSystem(models.bhz()).slice(), np.linspace(-0.8, 0.8, 9), [-0.5, 0.5], points=12)
    points = np.concatenate(artist.axes.collections[-1].get_segments())
    close(np.abs(points[:, 1]), np.abs(np.sin(points[:, 0])))
    assert labelled(artist)


def test_spectrum_finds_a_narrow_peak():
    system = BulkSystem(models.chain()).slice().glue(Attach([[0.31]], name="dot", coupling={((0,), ("dot",)): 0.01}))
    energies, values = plot.spectrum(system, (-3, 3), ("dot",)).get_data()
    assert len(energies) <= 250 and abs(np.diff(energies) @ (values[1:] + values[:-1]) / 2 - 1) < 0.02


def test_interference():
    assert labelled(
        plot.interference(BulkSystem(models.graphene()).glue({(0, 0): 1}), 0.5, box(range(-8, 8), range(-8, 8)))
    )


def test_geometry_tells_the_changes_apart():
    for model, origin in ((models.cubic(), (0, 0, 0)), (models.graphene(), (0, 0))):
        changes = [
            {(1, 2, 0)[: model.dim]: 1},
            Vacancy((2, 1, 1)[: model.dim]),
            Lead((-1, 3, 0)[: model.dim], name="tip"),
        ]
        artist = plot.geometry(BulkSystem(model).slice().add_layer().add_wire({origin: 1}).glue(*changes))
        names = {text.get_text() for text in artist.axes.get_legend().get_texts()}
        assert names >= {"layer", "wire", "impurity", "vacancy", "tip"} and artist.get_facecolors()[:, 3].min() < 0.2


def test_displays_escape_the_users_names():
    name = "<script>$x$"
    device = (
        BulkSystem(models.chain())
        .slice()
        .glue({(1,): 5}, Attach(BulkSystem(models.chain()).slice(), name=name, coupling={((0,), (0,)): 1}))
    )
    for value in (device, device.conductance_matrix(0.1)):
        html = value._repr_mimebundle_()["text/html"]
        assert "<script>" not in html and "&lt;script&gt;" in html and "$x$" not in html
    assert "<table>" in device.bound_states(2, 9)._repr_mimebundle_()["text/html"]
    import sympy

    latex = mtis.Model({(1,): sympy.Symbol(r"\bad{$")}, params={r"\bad{$": 1})._repr_mimebundle_()["text/latex"]
    assert r"\bad" not in latex and r"\{\$" in latex
    latex = models.bhz()._repr_mimebundle_()["text/latex"]
    assert "H_0" in latex and "V_y" in latex and r"\sigma_{x}" in latex and latex.count("{") == latex.count("}")


def test_import_loads_no_heavy_package():
    heavy = ["matplotlib", "qsymm", "sympy", "h5py", "dask", "kwant", "sisl", "pythtb"]
    code = f"import sys, mtis; print([name for name in {heavy} if name in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == "[]"
    )
