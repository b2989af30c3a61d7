"""Exact Green's functions of infinite crystals with surfaces, layers, wires, impurities and electrodes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import AccuracyWarning, DivergenceWarning, GeometryError, ModelError, MtisError, SizeError
from .symbolic.discretizer import discretize
from .symbolic.model import Model
from .systems.changes import Attach, Fill, Hopping, Lead, Onsite, Vacancy
from .systems.crystal import BulkSystem, SlicedSystem
from .systems.modified import GluedSystem, LayeredSystem
from .systems.sites import box
from .systems.system import System

if TYPE_CHECKING:
    from . import models, plot  # type: ignore[attr-defined]  # noqa: F401

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Attach",
    "BulkSystem",
    "DivergenceWarning",
    "Fill",
    "GeometryError",
    "GluedSystem",
    "Hopping",
    "LayeredSystem",
    "Lead",
    "Model",
    "ModelError",
    "MtisError",
    "Onsite",
    "SizeError",
    "SlicedSystem",
    "System",
    "Vacancy",
    "box",
    "discretize",
]


def __getattr__(name: str) -> Any:
    """Load the catalogue and the plots on first use."""
    if name in ("models", "plot"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
