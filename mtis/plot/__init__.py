"""Figures on matplotlib. Each function takes ``ax=``, labels its axes, and returns its artist."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .maps import current_map, ldos_image, ldos_map
    from .momenta import constant_energy, interference
    from .sketch import geometry
    from .spectra import bands, spectrum, surface_spectrum

__all__ = [
    "bands",
    "constant_energy",
    "current_map",
    "geometry",
    "interference",
    "ldos_image",
    "ldos_map",
    "spectrum",
    "surface_spectrum",
]

_MODULES = {"geometry": "sketch", "bands": "spectra", "spectrum": "spectra", "surface_spectrum": "spectra"}
_MODULES |= {"constant_energy": "momenta", "interference": "momenta"}


def __getattr__(name: str) -> Any:
    """Load matplotlib only for a figure: a notebook's tables and formulas do without it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'maps')}"), name)


def __dir__() -> list[str]:
    return __all__
