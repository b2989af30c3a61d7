"""Figures in Cartesian units, and the keywords that all figures share."""

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.quiver import Quiver
from reference import close

from mtis import BulkSystem, GeometryError, ModelError, Vacancy, box, discretize, models, plot

GRAPHENE, UNITS = models.graphene(), {"energy": "eV", "length": "nm"}
VACANCY = BulkSystem(GRAPHENE).glue(Vacancy((0, 0), orbitals=0))


FIGURES = {
    "bands": lambda **own: plot.bands(GRAPHENE, "G M K G", **own),
    "spectrum": lambda **own: plot.spectrum(VACANCY, np.linspace(0.2, 0.8, 5), (0, 0), **own),
    "surface_spectrum": lambda **own: plot.surface_spectrum(
        BulkSystem(models.bhz()).slice(), np.linspace(-2, 2, 6), "G X", points=6, **own
    ),
    "constant_energy": lambda **own: plot.constant_energy(BulkSystem(models.cubic()).slice(), 1.0, points=8, **own),
    "ldos_map": lambda **own: plot.ldos_map(VACANCY, 0.4, GRAPHENE.sites_within(3), **own),
    "ldos_image": lambda **own: plot.ldos_image(VACANCY, 0.4, orbital=0.2, height=0.5, width=4, points=16, **own),
    "interference": lambda **own: plot.interference(VACANCY, 0.4, GRAPHENE.sites_within(5), **own),
    "current_map": lambda **own: plot.current_map(
        BulkSystem(models.bhz()).slice(), 0.3, box(range(3), range(3)), source="bulk", operator=[0, 1], **own
    ),
}


@pytest.mark.parametrize("name", FIGURES)
def test_units_log_and_keywords(name):
    artist = FIGURES[name](units=UNITS, log=True, zorder=7)
    ax = artist.axes
    assert artist.get_zorder() == 7 and any(unit in ax.get_ylabel() for unit in UNITS.values())
    assert "Log" in type(getattr(artist, "norm", None)).__name__ or "log" in ax.get_yscale()
    assert all(word in getattr(plot, name).__doc__ for word in ("units", "log", "matplotlib"))
    with pytest.raises(ModelError, match="units"):
        FIGURES[name](units="eV")


def test_named_points_are_cartesian():
    lower, _ = plot.bands(GRAPHENE, "G K").get_segments()
    close(lower[-1], np.array([4 * np.pi / 3, 0]))


def test_one_bright_site_does_not_set_the_limits():
    artist = plot.ldos_map(
        BulkSystem(models.square()).glue({(0, 0): 20.0}), 20.2 + 0.1j, box(range(-5, 6), range(-5, 6))
    )
    assert artist.norm.vmax < artist.get_array().max() / 10


def test_a_dirac_cone_at_one_energy():
    model = discretize("tau_x*(k_x*sigma_y - k_y*sigma_x) + tau_y*k_z + (1 - 0.6*(k_x**2 + k_y**2 + k_z**2))*tau_z")
    artist = plot.constant_energy(BulkSystem(model).slice("z"), 0.5, width=2, points=24, spin=True)
    assert not artist.get_array().any()  # the gap's round-off is not drawn
    (curves,) = (own for own in artist.axes.collections if isinstance(own, LineCollection))
    close(
        np.linalg.norm(np.sin(np.concatenate(curves.get_segments())), axis=1),
        0.5 + np.zeros(2 * len(curves.get_segments())),
        1e-5,
    )
    (arrows,) = (own for own in artist.axes.collections if isinstance(own, Quiver))
    along = np.sin(arrows.X) * arrows.U + np.sin(arrows.Y) * arrows.V
    across = np.sin(arrows.X) * arrows.V - np.sin(arrows.Y) * arrows.U
    close(np.hypot(along, across), 0.5 + 0 * along, 1e-3)
    assert np.abs(along).max() < 1e-3 and np.ptp(across) < 1e-3


def test_a_path_starts_at_zero_unless_it_is_centred():
    assert plot.bands(GRAPHENE, "M G K").axes.get_xticks()[0] == 0
    edge = BulkSystem(models.square()).slice()
    ax = plot.surface_spectrum(edge, [0.5, 1], "-X G X", centred=True, points=4, norm="log").axes
    assert ax.get_xticks() == pytest.approx([-np.pi, 0, np.pi])


def test_a_spectrum_shows_the_deposited_layer():
    covered = BulkSystem(models.square()).slice().add_layer().add_layer({(-1, 0): 0.7})
    shown = [plot.surface_spectrum(covered, [0.5, 1], [0, 1], points=3, sites=own) for own in (None, (-1, 0))]
    assert np.array_equal(*(artist.get_array() for artist in shown))


def test_a_wrong_option_is_caught_before_the_work():
    with pytest.raises(TypeError, match="imaginary part"):
        plot.spectrum(VACANCY, (0, 1), (0, 0), eta=0.1)
    with pytest.raises(AttributeError, match="tol"):
        plot.bands(GRAPHENE, "G M", tol=1e-3)


def test_a_map_across_a_step_leaves_the_vacuum_blank():
    stepped, sites = BulkSystem(models.square()).slice().add_layer(start=0), box(range(-1, 2), range(-2, 3))
    values = plot.ldos_map(stepped, 1.0, sites).get_array()
    close(values, stepped.ldos(1.0, sites.reshape(-1, 2)[2:]))
    with pytest.raises(GeometryError, match="no cell was deposited there"):
        plot.ldos_map(stepped, 1.0, box(-1, range(-5, -1)))


def test_a_vacancy_does_not_stretch_a_logarithmic_scale():
    artist = plot.ldos_map(VACANCY, 0.4, GRAPHENE.sites_within(3), log=True)
    assert artist.norm.vmin >= np.sort(artist.get_array())[1] > 0


def test_the_atom_beside_a_vacancy_is_no_impurity():
    names = [text.get_text() for text in plot.geometry(VACANCY).axes.get_legend().get_texts()]
    assert sorted(names) == ["A", "B", "vacancy"]


def test_a_difference_has_a_centred_scale():
    artist = plot.ldos_map(VACANCY, 0.4, GRAPHENE.sites_within(3), reference=BulkSystem(GRAPHENE))
    artist.norm.halfrange = 0.25
    assert artist.get_clim() == (-0.25, 0.25)
