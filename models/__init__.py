"""A catalogue of ready models, installed as ``mtis.models``."""

from .bhz import bhz
from .chain import chain
from .cubic import cubic
from .graphene import graphene
from .haldane import haldane
from .kane_mele import kane_mele
from .lieb import lieb
from .rashba import rashba
from .square import square
from .ssh import ssh
from .superconductors import d_wave, p_wave, s_wave
from .topological_insulator import topological_insulator
from .weyl import weyl

__all__ = [
    "bhz",
    "chain",
    "cubic",
    "d_wave",
    "graphene",
    "haldane",
    "kane_mele",
    "lieb",
    "p_wave",
    "rashba",
    "s_wave",
    "square",
    "ssh",
    "topological_insulator",
    "weyl",
]
