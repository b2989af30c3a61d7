"""The linear chain."""

from mtis import Model, discretize


def chain(t: float = 1) -> Model:
    """One orbital a site and the hopping ``+t``: the band ``2 t cos k``."""
    return discretize("2*t*cos(k_x)", params={"t": t})
